"""Limits for functions of a smooth, from a fit that is smoothed less than the estimate.

The smoothness that estimates a curve best leaves a bias as large as the SE wherever the curve bends most, and that
smoothness is itself uncertain. So limits about the estimate miss there. They come instead from the same model with a
larger SD for each smooth, whose bias is small. It is then treated as any other maximum, and profiled if it needs to be.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.mixed.conditional import ConditionalEffects
from zibayes.estimation.mixed.maximum import MixedMaximum, mixed_maximum
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.result import Result
from zibayes.families.quantities import Curve
from zibayes.inference.adjustment import adjusted
from zibayes.inference.functions import Function, standard_errors
from zibayes.inference.likelihood import Profile
from zibayes.inference.maximum import not_quadratic, plain_profile
from zibayes.inference.profile.region import Region
from zibayes.inference.profile.search import Extremes
from zibayes.inference.sandwich import sandwich_uncertainty
from zibayes.inference.wald import Found, Wald
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem
from zibayes.specification.ridge_problem import Ridge, RidgeProblem

# Both were chosen by simulation, on the curves of benchmarks/smooths.py.
_WIDER = 3.0  # times each smooth's widened SD; the edf then grows by up to about 70%
_BIAS_SHARE = 0.5  # of the squared bias that so large an SD would imply


@dataclass(frozen=True, eq=False)
class Undersmoothed(Maximum):
    """The maximum of the ridge problem. Its coefficients are that problem's, and not the specification's."""

    ridge: RidgeProblem
    penalty: Ridge

    @property
    def problem(self) -> Problem:
        problem = self.ridge.problem
        if not isinstance(problem, MixedProblem):
            return problem
        return problem.with_likelihood(problem.likelihood.afresh(problem.likelihood.nodes))

    @property
    def objective(self) -> Objective:
        return Objective(self.problem.likelihood, self.penalty)


@one_blas_thread()
@np.errstate(all="ignore")
def _undersmoothed(maximum: MixedMaximum) -> Undersmoothed | None:
    """Return None if the fit, or this one, did not converge."""
    if not maximum.converged:
        return None
    ridge = maximum.ridge
    problem, penalty = (
        ridge.problem,
        ridge.penalty(_WIDER * maximum.conditional.widened_sds, maximum.objective.prior),
    )
    objective = Objective(problem.likelihood, penalty)
    starts = [problem.off_the_boundary(maximum.ridge_point(ridge))]
    # From a plateau, such as that of no inflation, no search finds its way back.
    starts += [problem.first_guess()] * bool(maximum.internal.flat.any())
    optima = [own for start in starts if (own := maximise(objective, start)).converged]
    if not optima:
        return None
    best = max(optima, key=lambda optimum: optimum.value)
    gaussian = laplace(objective, best.point, best.information, best.value)
    on_data_scale = gaussian.mapped(problem.coordinates.data_from_internal)
    return Undersmoothed(
        maximum.specification,
        maximum.method,
        True,
        (),
        gaussian,
        on_data_scale,
        best.value,
        ridge,
        penalty,
    )


@one_blas_thread()
@np.errstate(all="ignore")
def _default_profile(fit: Undersmoothed) -> Profile:
    wald, region = Wald(fit.on_data_scale), Region(fit, fit.penalty, fit.internal)
    if (found := adjusted(fit)) is not None:
        wald = Wald(found.widened.mapped(fit.problem.coordinates.data_from_internal), found.degrees)
    return Profile(wald.gaussian, wald.degrees, region=region, profiled=not_quadratic(region))


@one_blas_thread()
def _with_sandwich(fit: Undersmoothed, solution: Solution) -> Wald:
    """Return limits for the undersmoothed fit from the same kind of sandwich as the solution has."""
    return sandwich_uncertainty(solution.penalised(fit.problem, fit.penalty, fit.internal)[0])


@dataclass(frozen=True, eq=False)
class _CurveWald(Wald):
    """Limits from an undersmoothed fit, for functions that take the coefficients in the original's order.

    A penalised fit's covariance is its sampling covariance plus the expected square of its smoothing bias. The true
    curve is smoother than this fit assumes, so only a share of the latter is counted.
    """

    # (basis column, axis): it takes a function's loadings to those of its bias.
    bias: Array = field(kw_only=True)

    def limits(self, function: Function, centre: Curve, loadings: Array, multiples: Array) -> Found:
        bias = standard_errors(np.tensordot(self.bias, loadings[: self.bias.shape[1]], 1))
        se = standard_errors(loadings)
        share = np.minimum(np.divide(bias, se, out=np.zeros(se.shape), where=se > 0), 1.0) ** 2
        return super().limits(function, centre, loadings, multiples * np.sqrt(1 - (1 - _BIAS_SHARE) * share))


@dataclass(frozen=True, eq=False)
class _CurveProfile(_CurveWald, Profile):
    """The same, by the profile of the penalised likelihood."""

    ridge: RidgeProblem = field(kw_only=True)

    @cached_property
    def to_data(self) -> Array:
        return self.ridge.in_original_order(self.ridge.problem.coordinates.data_from_internal)

    def searched(self, level: float) -> Extremes | None:
        """No summary shows these coefficients, so their own limits are never sought."""
        return None


def _with_refits(wald: Wald, fit: Undersmoothed, refits: Gaussian, fitted: Gaussian) -> Wald:
    """Add what a bootstrap's covariance has beyond the fit's own. The smooths follow by their regression on the rest."""
    scales, shared = fit.problem.coordinates, fit.ridge.shared
    own = wald.gaussian.mapped(scales.internal_from_data)
    first, second = (
        scales.internal_from_data[np.ix_(shared, shared)] @ it.root[: len(shared)] for it in (refits, fitted)
    )
    covariance = own.root @ own.root.T
    slopes = covariance[:, shared] @ np.linalg.pinv(covariance[np.ix_(shared, shared)], hermitian=True)
    covariance += slopes @ (first @ first.T - second @ second.T) @ slopes.T
    return wald.with_covariance(own.with_covariance(covariance).mapped(scales.data_from_internal))


def curve_limits(
    result: Result,
    like: Wald,
    fitted: Gaussian,
    with_groups: Callable[[ConditionalEffects, Gaussian], Gaussian] | None,
    further_df: Array | float,
) -> Wald | None:
    """Return limits for the coefficients, any groups' effects and the smooths' coefficients; None if the refit fails.

    `like` is what gives the coefficients' own limits, and these use the same method. `fitted` gives the estimates and
    SEs, and `with_groups` adds the effects of groups to a distribution of the coefficients.
    """
    estimate, maximum = result.point_estimate(), mixed_maximum(result)
    if (fit := maximum.remember("undersmoothed", lambda: _undersmoothed(maximum))) is None:
        return None
    is_plain = isinstance(like, Profile) and like.exact
    profile: Wald
    if isinstance(estimate, Solution):
        profile = fit.remember("sandwich", lambda: _with_sandwich(fit, estimate))
    else:
        profile = plain_profile(fit) if is_plain else fit.remember("profile", lambda: _default_profile(fit))
    wald, scales, ridge = profile.quadratic, fit.problem.coordinates, fit.ridge
    if like.reported is not estimate.on_data_scale:  # the covariance is a bootstrap's
        wald = _with_refits(wald, fit, like.reported, estimate.on_data_scale)
    internal = wald.gaussian.mapped(scales.internal_from_data)
    root = internal.axes * internal.sds * ~internal.flat
    bias = (np.sqrt(fit.penalty.precisions)[:, None] * root)[ridge.bases]
    bias *= not isinstance(
        estimate, Solution
    )  # a sandwich's root does not separate the bias, so all of it counts
    if with_groups is not None:
        problem = fit.problem
        assert isinstance(problem, MixedProblem)
        effects = ConditionalEffects.at(problem, internal.point)
        wald = wald.extended(with_groups(effects, wald.gaussian), fitted, further_df)
    order = ridge.in_original_order
    gaussian = replace(wald.gaussian, point=order(wald.gaussian.point), axes=order(wald.gaussian.axes))
    common = gaussian, wald.degrees, like.description, fitted
    if with_groups is not None or not isinstance(like, Profile) or not isinstance(profile, Profile):
        return _CurveWald(*common, bias=bias)
    # The plain profile keeps to chi-square, whatever the bias.
    return _CurveProfile(
        *common,
        bias=bias * (not is_plain),
        region=profile.region,
        profiled=order(profile.profiled),
        exact=is_plain,
        ridge=ridge,
    )
