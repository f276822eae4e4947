"""The methods of finding a band, and which of them each kind of fit offers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from zibayes.bands.limits import Limits, max_t_band, rank_band
from zibayes.bands.posterior import posterior_band
from zibayes.bands.request import Request
from zibayes.estimation.bootstrap import Bootstrap, bootstrap, resampling_warnings
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.replicates import Plan
from zibayes.estimation.result import PointEstimate, Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ApproximationWarning, ZibayesWarning
from zibayes.inference.default import quadratic_of, wald_of
from zibayes.inference.likelihood import Profile
from zibayes.inference.simultaneous import Scheffe, Simulated, Simultaneous
from zibayes.inference.wald import Wald
from zibayes.numerics.threads import one_blas_thread

PROFILED = "monte_carlo_profile"  # where the likelihood is quadratic, it is "monte_carlo"
_REFITS_FOR_A_BAND = 500
_GAUSSIAN_DRAWS = 10_000
_WEAK_SE = 0.2  # on the internal scale

Method = Callable[[Result, Request, float, int | None], Limits]  # the last two are the level and the seed


def _wald_warnings(estimate: PointEstimate, takes_groups: bool) -> tuple[ZibayesWarning, ...]:
    """Warn if a Wald-type band around this estimate cannot be trusted, and say why."""
    problem = estimate.specification.problem
    if estimate.internal.flat.any():
        reason = "the estimate is on the boundary"
    elif not estimate.converged:
        reason = "the fit did not converge"
    elif problem.family.is_weakly_identified(problem.distinct) and estimate.internal.sds.max() > _WEAK_SE:
        reason = "a binary response identifies the inflation only weakly"
    else:
        return ()
    default = "the default method, or " * (
        isinstance(estimate, Maximum) and estimate.converged and not takes_groups
    )
    message = f"This Wald-type band may miss the curve far more often than it says: {reason}."
    return (ApproximationWarning(f"{message} Use {default}the posterior band, model.sample().band(...)."),)


@one_blas_thread()
def _wald(
    estimate: PointEstimate, wald: Wald, request: Request, level: float, jointly: Simultaneous
) -> Limits:
    """Compute a point estimate's band from its uncertainty `wald`. `jointly` gives the critical value."""
    view = request.view(estimate)
    wald = view.wald(wald)
    table, warnings, by_profile = wald.band(request.function(view), level, jointly)
    if view.has_new_groups:
        table[0] = request.expected(view).natural()[0]
    return Limits(
        table,
        tuple(warnings) if isinstance(wald, Profile) else _wald_warnings(estimate, view.takes_groups),
        by_profile=by_profile,
    )


def _simulated(level: float, seed: int | None) -> Simulated:
    """Set up the simulation of a critical value, with enough normal draws for the level."""
    return Simulated(np.random.default_rng(seed), max(_GAUSSIAN_DRAWS, min(int(100 / (1 - level)), 10**6)))


def _monte_carlo_profile(result: Result, request: Request, level: float, seed: int | None) -> Limits:
    """Compute the band with a simulated critical value, and profile limits where they are needed."""
    estimate = result.point_estimate()
    wald = quadratic_of(estimate) if request.view(estimate).takes_groups else wald_of(estimate)
    return _wald(estimate, wald, request, level, _simulated(level, seed))


def _monte_carlo(result: Result, request: Request, level: float, seed: int | None) -> Limits:
    """Compute estimate ± c·SE, with c simulated from the normal approximation."""
    estimate = result.point_estimate()
    return _wald(estimate, quadratic_of(estimate), request, level, _simulated(level, seed))


def _scheffe(result: Result, request: Request, level: float, seed: int | None) -> Limits:
    """Compute estimate ± c·SE, with Scheffé's c for all the coefficients that the curve depends on."""
    estimate = result.point_estimate()
    return _wald(estimate, quadratic_of(estimate), request, level, Scheffe(request.coefficients_involved()))


def _bootstrap(result: Result, request: Request, level: float, seed: int | None) -> Limits:
    """Compute the band from a bootstrap's refits, running a bootstrap first if the result is not one."""
    if not isinstance(result, Bootstrap):
        result = bootstrap(
            result.point_estimate(), Plan(_REFITS_FOR_A_BAND, seed, progressbar=True), announce=False
        )
    found = _wald(result.original, wald_of(result), request, level, _simulated(level, seed))
    return replace(found, warnings=(*found.warnings, *resampling_warnings(result)))


def _profile(result: Result, request: Request, level: float, seed: int | None) -> Limits:
    """Compute the likelihood-ratio band, with a degree of freedom for each coefficient that the curve depends on."""
    return _wald(
        result.point_estimate(),
        wald_of(result, "profile"),
        request,
        level,
        Scheffe(request.coefficients_involved()),
    )


def methods_for(result: Result) -> dict[str, Method]:
    """Return the methods that a result offers, by name. The first is its default."""
    if isinstance(result, Posterior):
        return {"rank": partial(posterior_band, rank_band), "max_t": partial(posterior_band, max_t_band)}
    profile = {"profile": _profile} if result.estimated_by == "mle" else {}
    if isinstance(result, Bootstrap):
        return {"bootstrap": _bootstrap, "monte_carlo": _monte_carlo, "scheffe": _scheffe, **profile}
    default = {PROFILED: _monte_carlo_profile} if isinstance(result, Maximum) else {}
    return {**default, "monte_carlo": _monte_carlo, "scheffe": _scheffe, "bootstrap": _bootstrap, **profile}
