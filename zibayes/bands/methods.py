"""The methods of finding a band, and which of them each kind of fit offers."""

from collections.abc import Callable
from functools import partial

import numpy as np

from zibayes.bands.posterior import max_t_band, posterior_band, rank_band
from zibayes.bands.request import Request
from zibayes.estimation.bootstrap import Bootstrap, bootstrap, resampling_warnings
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.pooled import PooledEstimate
from zibayes.estimation.replicates import Plan
from zibayes.estimation.result import PointEstimate, Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ApproximationWarning, ZibayesWarning
from zibayes.inference.likelihood import Profile
from zibayes.inference.simultaneous import Scheffe, Simulated
from zibayes.inference.wald import Limits
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.groups import View

PROFILED = "monte_carlo_profile"  # where the likelihood is quadratic, it is "monte_carlo"
_REFITS_FOR_A_BAND = 500
_GAUSSIAN_DRAWS = 10_000
_WEAK_SE = 0.2  # on the internal scale

# The last two arguments are the level and the seed. The values found are a band's `LIMITS`, along the first axis.
Method = Callable[[Result, Request, float, int | None], Limits]


def _wald_warnings(estimate: PointEstimate, takes_groups: bool) -> list[ZibayesWarning]:
    """Return a list with one warning if a Wald-type band around this estimate is unreliable, or else an empty list."""
    problem = estimate.specification.problem
    if estimate.internal.flat.any():
        reason = "the estimate is on the boundary"
    elif not estimate.converged:
        reason = "the fit did not converge"
    elif problem.family.is_weakly_identified(problem.distinct) and estimate.internal.sds.max() > _WEAK_SE:
        reason = "a binary response identifies the inflation only weakly"
    else:
        return []
    can_profile = isinstance(estimate, Maximum) and estimate.converged and not takes_groups
    default = "the default method, or " if can_profile else ""
    message = f"This Wald-type band may miss the curve far more often than it says: {reason}."
    return [ApproximationWarning(f"{message} Use {default}the posterior band, model.sample().band(...).")]


def _coefficients_involved(view: View, quantity: str) -> int:
    """Count the coefficients, spline terms and random effects that a quantity depends on, for Scheffé's bound."""
    specification, behind = view.result.specification, view.family.parts_behind(quantity)
    smooths, predictor_parts = view.given[0].smooths, specification.family.predictor_parts
    parts = specification.problem.parts[: -len(smooths) or None]
    parts = parts if view.groups == "average" else parts[: len(specification.names)]
    bases = sum(len(term.columns) for term in smooths if predictor_parts[term.predictor] in behind)
    pairs = zip(view.levels, view.given[0].groupings, strict=False)
    effects = sum(len(levels) * len(term.columns) for levels, term in pairs)
    return max(sum(part in behind for part in parts) + bases + effects, 1)


@one_blas_thread()
def _point_band(method: str, result: Result, request: Request, level: float, seed: int | None) -> Limits:
    """Compute a simultaneous band as estimate ± c·SE, or from the profile likelihood with the same critical value c.

    For "scheffe" and "profile", c is Scheffé's for all the coefficients that the curve depends on. Otherwise it is
    simulated from the normal approximation, with enough draws for the level.
    """
    estimate, draws = result.point_estimate(), max(_GAUSSIAN_DRAWS, min(int(100 / (1 - level)), 10**6))
    source = result if method == "bootstrap" else estimate  # of the covariance
    view = request.view(source, "profile" if method == "profile" else None)
    jointly = (
        Scheffe(_coefficients_involved(view, request.quantity))
        if method in ("scheffe", "profile")
        else Simulated(np.random.default_rng(seed), draws)
    )
    wald = view.wald(profiles=method == PROFILED)
    found = wald.band(request.function(view), level, jointly)
    if view.needs_expected:
        found.values[0] = request.expected(view).natural()[0]
    if isinstance(wald, Profile):
        return found
    return found._replace(warnings=_wald_warnings(estimate, view.takes_groups))


def _bootstrap_band(result: Result, request: Request, level: float, seed: int | None) -> Limits:
    """Compute the band from the covariance of a bootstrap's refits, running one first if the result is not one."""
    if not isinstance(result, Bootstrap):
        plan = Plan(_REFITS_FOR_A_BAND, seed, progressbar=True)
        result = bootstrap(result.point_estimate(), plan, announce=False)
    found = _point_band("bootstrap", result, request, level, seed)
    return found._replace(warnings=[*found.warnings, *resampling_warnings(result)])


def methods_for(result: Result) -> dict[str, Method]:
    """Return the methods that a result offers, by name. The first is its default."""
    if isinstance(result, Posterior):
        return {"rank": partial(posterior_band, rank_band), "max_t": partial(posterior_band, max_t_band)}
    if isinstance(result, PooledEstimate):
        return {name: partial(_point_band, name) for name in ("monte_carlo", "scheffe")}
    names = ["monte_carlo", "scheffe", "bootstrap", *(["profile"] if result.estimated_by == "mle" else [])]
    if isinstance(result, Bootstrap | Maximum):
        names.insert(0, "bootstrap" if isinstance(result, Bootstrap) else PROFILED)
    return {name: _bootstrap_band if name == "bootstrap" else partial(_point_band, name) for name in names}
