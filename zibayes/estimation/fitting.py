"""Send a specification to the optimiser or the sampler that suits it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, TypeVar

from numpy.linalg import LinAlgError

from zibayes.arguments import check_choice
from zibayes.estimation.maximisation import find_maximum
from zibayes.estimation.offsets import offset_warnings
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.optimiser.multistart import NoEstimateError
from zibayes.estimation.optimiser.uncentred import uncentred_warnings
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior, sample_posterior
from zibayes.estimation.sampler.settings import Settings
from zibayes.exceptions import ZibayesError, raise_warnings
from zibayes.specification.specification import Specification

INTEGRATIONS = ("auto", "laplace", "quadrature")

_Result = TypeVar("_Result", bound=Result)


def checked_fit(fit: Callable[..., _Result], specification: Specification, *options: object) -> _Result:
    """Call `fit`, after warning of any offset that seems to lack its log. Blame that offset if the fit fails.

    Afterwards, warn of any prior for a whole part that has pulled the slopes through the intercept.
    """
    suspect = offset_warnings(specification)
    raised = raise_warnings(suspect)
    try:
        result = fit(specification, *options)
    except (NoEstimateError, LinAlgError) as error:
        if suspect:
            raise ZibayesError(f"The model could not be fitted. {' '.join(map(str, suspect))}") from error
        raise
    pulled = raise_warnings(uncentred_warnings(result))
    return replace(result, warnings=(*raised, *result.warnings, *pulled)) if raised or pulled else result


def maximum_of(
    specification: Specification, method: Literal["mle", "map"], integration: str = "auto"
) -> Maximum:
    """Return the MLE or the MAP estimate. `integration` matters only where there are random terms."""
    check_choice("integration", integration, INTEGRATIONS)
    return checked_fit(find_maximum, specification, method, integration)


def posterior_of(specification: Specification, settings: Settings) -> Posterior:
    """Sample the posterior."""
    return checked_fit(sample_posterior, specification, settings)
