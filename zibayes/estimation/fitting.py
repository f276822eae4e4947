"""Send a specification to the optimiser or the sampler that suits it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from numpy.linalg import LinAlgError

from zibayes.arguments import check_choice
from zibayes.estimation.mixed.maximum import find_mixed_maximum
from zibayes.estimation.offsets import offset_warnings
from zibayes.estimation.optimiser.estimate import NoEstimateError
from zibayes.estimation.optimiser.maximum import Maximum, find_maximum
from zibayes.estimation.sampler.joint.posterior import sample_mixed_posterior
from zibayes.estimation.sampler.posterior import Posterior, sample_posterior
from zibayes.estimation.sampler.settings import Settings
from zibayes.exceptions import ZibayesError
from zibayes.specification.specification import Specification

INTEGRATIONS = ("auto", "laplace", "quadrature")


@contextmanager
def _blaming_offsets(specification: Specification) -> Iterator[None]:
    """If the fit fails and an offset looks wrong, give that as the cause."""
    try:
        yield
    except (NoEstimateError, LinAlgError) as error:
        if doubts := offset_warnings(specification):
            raise ZibayesError(f"The model could not be fitted. {' '.join(map(str, doubts))}") from error
        raise


def maximum_of(
    specification: Specification, method: Literal["mle", "map"], integration: str = "auto"
) -> Maximum:
    """The MLE or the MAP estimate. `integration` matters only where there are random terms."""
    check_choice("integration", integration, INTEGRATIONS)
    with _blaming_offsets(specification):
        if specification.random is None:
            return find_maximum(specification, method)
        return find_mixed_maximum(specification, method, integration)


def posterior_of(specification: Specification, settings: Settings) -> Posterior:
    """Draws from the posterior."""
    sample = sample_posterior if specification.random is None else sample_mixed_posterior
    with _blaming_offsets(specification):
        return sample(specification, settings)
