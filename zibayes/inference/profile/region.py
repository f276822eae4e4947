"""Which fits can be profiled, and the warnings about what profiling found."""

from collections.abc import Sequence

from scipy import special

from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.result import Result
from zibayes.exceptions import ApproximationWarning, MultipleOptimaWarning, ZibayesError, ZibayesWarning
from zibayes.inference.profile.ascent import Points
from zibayes.inference.profile.peaks import is_ragged
from zibayes.inference.profile.surface import Surface

_HIGHER = 1e-3
WITH_RANDOM_TERMS = (
    'method="profile" takes no random terms or smooths, as each of its many steps would have to integrate them out. For '
    "limits that need no normal approximation, use sample()."
)
_INSTEAD = {
    "map": "a MAP estimate, use mle() or, to keep the priors, sample()",
    "posterior": "a posterior, use its own limits, which need no normal approximation, or mle()",
    "gee": "a GEE, which has no likelihood, use fit.bootstrap()",
    "ipw": "a weighted estimate, which has no likelihood, use fit.bootstrap()",
    "robust": "a sandwich covariance, which the likelihood knows nothing of, use fit.bootstrap()",
}


def check_profiled(method: str) -> None:
    """Refuse a way of estimating that has no profile likelihood."""
    if method != "mle":
        raise ZibayesError(f'method="profile" is for a maximum likelihood fit; for {_INSTEAD[method]}.')


def maximum_behind(result: Result) -> Maximum:
    """The MLE that a result is, or that it is a bootstrap of."""
    check_profiled(result.estimated_by)
    if result.specification.random is not None:
        raise ZibayesError(WITH_RANDOM_TERMS)
    maximum = result.before_resampling
    assert isinstance(maximum, Maximum)
    return maximum


def drop_at(level: float, df: int) -> float:
    """The fall in log-likelihood that bounds a region."""
    return float(special.chdtri(df, 1 - level)) / 2


def profile_warnings(surface: Surface, peaks: Points, unreliable: str) -> Sequence[ZibayesWarning]:
    """`unreliable` names the limits whose search did not converge, if there are any."""
    warnings: list[ZibayesWarning] = []
    if surface.least_fall < -_HIGHER:
        message = (
            f"Profiling found a log-likelihood higher than the fit's by {-surface.least_fall:.3g}, so the estimate "
            "is not the highest maximum. The limits are measured from the fit's, which can only widen them. "
            "Compare with sample(), or try a simpler model."
        )
        warnings.append(MultipleOptimaWarning(message))
    if is_ragged(surface.problem, peaks):
        message = (
            "The likelihood has several maxima nearly as high as the fit's, at which a predictor is a step. The "
            "search may have missed others, so the profile limits may be too narrow. Compare with sample(), or "
            "try a simpler model."
        )
        warnings.append(ApproximationWarning(message))
    if unreliable:
        message = (
            f"The search for the profile limits of {unreliable} did not converge. They are the widest that it "
            "reached, and may be too narrow. Compare with sample(), or try a simpler model."
        )
        warnings.append(ApproximationWarning(message))
    return warnings
