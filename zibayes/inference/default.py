"""Choose how each kind of result gets its limits and p-values."""

from typing import cast

from zibayes.arguments import check_choice
from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.pooled import PooledEstimate, refuse
from zibayes.estimation.result import PointEstimate, Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.inference.draws import Draws, Refits
from zibayes.inference.maximum import adjusted_limits, plain_profile, with_profiles
from zibayes.inference.rubin import pooled_limits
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


def unprofiled(estimate: PointEstimate) -> Wald:
    """Return the default limits, but for a maximum without the search for coefficients that need a profile."""
    if isinstance(estimate, PooledEstimate):
        each = estimate.members
        return estimate.remember("pooled", lambda: pooled_limits(list(map(unprofiled, each)), each))
    if isinstance(estimate, Maximum):
        return estimate.remember("adjusted", lambda: adjusted_limits(estimate))
    return estimate.remember("sandwich limits", lambda: sandwich_uncertainty(cast(Solution, estimate)))


def wald_of(result: Result, method: str | None = None) -> Wald:
    """Return the limits that need no draws, by one of the `METHODS`. By default a bootstrap gives their covariance.

    With "wald" they are the plain normal limits and chi-square tests that R prints.
    """
    check_choice("method", method, METHODS)
    if isinstance(result, PooledEstimate) and method == "wald":
        return pooled_limits([wald_of(each, method) for each in result.members], result.members)
    if isinstance(result, PooledEstimate) and method == "profile":
        refuse(
            "be profiled", "each data set has a likelihood of its own. Use the default limits, or sample()"
        )
    if method == "wald":
        if not isinstance(result, PointEstimate | Bootstrap):
            raise ZibayesError(
                'method="wald" is for a point estimate. A posterior has limits of its own; or use mle().'
            )
        return Wald(result.on_data_scale)
    if method is not None and result.estimated_by != "mle":
        instead = _INSTEAD_OF_PROFILE[result.estimated_by]
        raise ZibayesError(f'method="profile" is for a maximum likelihood fit; for {instead}.')
    estimate = result.point_estimate()
    if method is not None:
        return estimate.remember("profile", lambda: plain_profile(cast(Maximum, estimate)))
    if isinstance(result, Bootstrap):
        return result.remember("wald", lambda: unprofiled(estimate).with_covariance(result.on_data_scale))
    if isinstance(estimate, Maximum):
        return estimate.remember("wald", lambda: with_profiles(unprofiled(estimate)))
    return unprofiled(estimate)


def quadratic_of(result: Result, method: str | None = None) -> Wald:
    """Return the same as `wald_of` for a caller that takes no profile, and so need not wait for one."""
    if method is not None or isinstance(result, Bootstrap):
        return wald_of(result, method)
    return unprofiled(result.point_estimate()).quadratic


def uncertainty_of(result: Result, method: str | None = None) -> Uncertainty:
    """Return what gives a result's limits and p-values on the data's scale, by one of the `METHODS`."""
    if method is None and isinstance(result, Posterior):
        return Draws(result.plug_ins, chains=result.chains)
    # Percentiles would take no account of how few clusters a robust fit has.
    if method is None and isinstance(result, Bootstrap) and result.estimated_by != "robust":
        return Refits(result.refits, result.original.on_data_scale)
    return wald_of(result, method)


def evaluations(result: Result, method: str | None = None) -> int:
    """Return how many coefficient vectors an interval needs. Refuses a method that the result does not offer."""
    if method is None and isinstance(result, PointEstimate):
        method = "wald"  # which needs as many, and no search
    found = uncertainty_of(result, method)
    return len(found.values) if isinstance(found, Draws) else 2 * len(found.gaussian.sds) + 1
