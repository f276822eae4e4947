"""Send a specification to the optimiser or the sampler that suits it."""

from typing import Literal

from zibayes.arguments import check_choice
from zibayes.estimation.mixed.maximum import find_mixed_maximum
from zibayes.estimation.optimiser.maximum import Maximum, find_maximum
from zibayes.estimation.sampler.joint.posterior import sample_mixed_posterior
from zibayes.estimation.sampler.posterior import Posterior, sample_posterior
from zibayes.estimation.sampler.settings import Settings
from zibayes.specification.specification import Specification

INTEGRATIONS = ("auto", "laplace", "quadrature")


def maximum_of(
    specification: Specification, method: Literal["mle", "map"], integration: str = "auto"
) -> Maximum:
    """The MLE or the MAP estimate. `integration` matters only where there are random terms."""
    check_choice("integration", integration, INTEGRATIONS)
    if specification.random is None:
        return find_maximum(specification, method)
    return find_mixed_maximum(specification, method, integration)


def posterior_of(specification: Specification, settings: Settings) -> Posterior:
    """Draws from the posterior."""
    return (sample_posterior if specification.random is None else sample_mixed_posterior)(
        specification, settings
    )
