"""Choose how each kind of result gets its limits and p-values."""

from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.result import PointEstimate, Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.inference.draws import Draws, PosteriorDraws, Refits
from zibayes.inference.likelihood import Profile
from zibayes.inference.maximum import adjusted_limits, plain_profile, with_profiles
from zibayes.inference.sandwich import sandwich_uncertainty
from zibayes.inference.wald import Wald

Uncertainty = Wald | Draws

METHODS = (None, "wald", "profile")
_INSTEAD_OF_PROFILE = {
    "map": "a MAP estimate, use its default limits, which profile the posterior density where they need to, or mle()",
    "posterior": "a posterior, use its own limits, which need no normal approximation, or mle()",
    "gee": "a GEE, which has no likelihood, use fit.bootstrap()",
    "ipw": "a weighted estimate, use its default limits, which take the weighted profile where they need to",
    "robust": "a sandwich covariance, use its default limits, which scale the profile to it where they need to",
}


def _of_estimate(estimate: PointEstimate) -> Wald:
    if isinstance(estimate, Solution):
        return sandwich_uncertainty(estimate)
    assert isinstance(estimate, Maximum)
    return with_profiles(unprofiled(estimate))


def quadratic_of(result: Result, method: str | None = None) -> Wald:
    """Return the same as `wald_of` for a caller that takes no profile, and so need not wait for one."""
    if method is not None:
        return wald_of(result, method)
    if isinstance(result, Bootstrap):
        return result.remember(
            "wald", lambda: unprofiled(result.original).with_covariance(result.on_data_scale)
        )
    return unprofiled(result.point_estimate()).quadratic


def unprofiled(estimate: PointEstimate) -> Wald:
    """Return the default limits, but for a maximum without the search for coefficients that need a profile."""
    if isinstance(estimate, Maximum):
        return estimate.remember("adjusted", lambda: adjusted_limits(estimate))
    return wald_of(estimate)


def wald_of(result: Result, method: str | None = None) -> Wald:
    """Return the limits that need no draws. For a bootstrap they take the refits' covariance."""
    if method is not None:
        return _plain_wald(result) if method == "wald" else _plain_profile(result)
    if isinstance(result, Bootstrap):
        return quadratic_of(result)
    estimate = result.point_estimate()
    return estimate.remember("wald", lambda: _of_estimate(estimate))


def uncertainty_of(result: Result, method: str | None = None) -> Uncertainty:
    """Return what gives a result's limits and p-values on the data's scale, by one of the `METHODS`."""
    if method is not None:
        return wald_of(result, method)
    if isinstance(result, Posterior):
        return PosteriorDraws(result.plug_ins, result.chains)
    # Percentiles would take no account of how few clusters a robust fit has.
    if isinstance(result, Bootstrap) and result.estimated_by != "robust":
        return Refits(result.refits, result.original.on_data_scale)
    return wald_of(result)


def evaluations(result: Result, method: str | None = None) -> int:
    """Return how many coefficient vectors an interval needs. Refuses a method that the result does not offer."""
    if method is None and isinstance(result, PointEstimate):
        return Wald(result.on_data_scale).evaluations
    return uncertainty_of(result, method).evaluations


def _plain_wald(result: Result) -> Wald:
    """Return the plain normal limits and chi-square tests of a result's own covariance, as R prints them."""
    if isinstance(result, Posterior):
        raise ZibayesError(
            'method="wald" is for a point estimate. A posterior has limits of its own; or use mle().'
        )
    assert isinstance(result, PointEstimate | Bootstrap)
    return Wald(result.on_data_scale)


def _plain_profile(result: Result) -> Profile:
    """Return the plain likelihood-ratio limits and tests of an MLE, or of the one behind a bootstrap."""
    if (method := result.estimated_by) != "mle":
        raise ZibayesError(
            f'method="profile" is for a maximum likelihood fit; for {_INSTEAD_OF_PROFILE[method]}.'
        )
    maximum = result.before_resampling
    assert isinstance(maximum, Maximum)
    return maximum.remember("profile", lambda: plain_profile(maximum))
