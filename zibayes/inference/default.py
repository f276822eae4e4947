"""Choose how each kind of result gets its limits and p-values."""

from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.result import PointEstimate, Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.inference.draws import Draws, PosteriorDraws, Refits
from zibayes.inference.sandwich import sandwich_uncertainty
from zibayes.inference.wald import Wald

Uncertainty = Wald | Draws


def _of_estimate(estimate: PointEstimate) -> Wald:
    if isinstance(estimate, Solution):
        return sandwich_uncertainty(estimate)
    return Wald(estimate.on_data_scale)


def wald_of(result: Result) -> Wald:
    """Return the limits that need no draws. For a bootstrap they take the refits' covariance."""
    if isinstance(result, Bootstrap):
        return result.remember("wald", lambda: wald_of(result.original).with_covariance(result.on_data_scale))
    estimate = result.point_estimate()
    return estimate.remember("wald", lambda: _of_estimate(estimate))


def uncertainty_of(result: Result) -> Uncertainty:
    """Return what gives a result's default limits and p-values, on the data's scale."""
    if isinstance(result, Posterior):
        return PosteriorDraws(result.plug_ins, result.chains)
    # Percentiles would take no account of how few clusters a robust fit has.
    if isinstance(result, Bootstrap) and result.estimated_by != "robust":
        return Refits(result.refits, result.original.on_data_scale)
    return wald_of(result)


def plain_wald(result: Result) -> Wald:
    """Return the plain normal limits and chi-square tests of a result's own covariance, as R prints them."""
    if isinstance(result, Posterior):
        raise ZibayesError(
            'method="wald" is for a point estimate. A posterior has limits of its own; or use mle().'
        )
    assert isinstance(result, PointEstimate | Bootstrap)
    return Wald(result.on_data_scale)
