"""Limits for functions of a smooth, from a fit that is smoothed less than the estimate.

The smoothness that estimates a curve best leaves a bias as large as the SE wherever the curve bends most, and that
smoothness is itself uncertain. So limits about the estimate miss there. They come instead from the same model with a
larger SD for each smooth, whose bias is small. It is then treated as any other maximum, and profiled if it needs to be.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.gaussian import Gaussian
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
from zibayes.inference.wald import Limits, Wald
from zibayes.numerics.arrays import safe_divide
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem
from zibayes.specification.ridge_problem import Ridge, RidgeProblem

# Both were chosen by simulation, on the curves of benchmarks/smooths.py.
_SD_FACTOR = 3.0  # times each smooth's widened SD; the edf then grows by up to about 70%
_BIAS_SHARE = 0.5  # of the squared bias that so large an SD would imply


@dataclass(frozen=True, eq=False)
class Undersmoothed(Maximum):
    """The maximum of the ridge problem. Its coefficients are that problem's, and not the specification's."""

    ridge: RidgeProblem
    penalty: Ridge

    @property
    def problem(self) -> Problem:
        return self.ridge.problem.afresh()

    @property
    def objective(self) -> Objective:
        return Objective(self.problem.likelihood, self.penalty)


@one_blas_thread()
@np.errstate(all="ignore")
def _undersmoothed(maximum: MixedMaximum) -> Undersmoothed | None:
    """Refit a maximum with a larger, fixed SD for each smooth. Return None if either fit did not converge."""
    if not maximum.converged:
        return None
    ridge = maximum.ridge
    penalty = ridge.penalty(_SD_FACTOR * maximum.conditional.widened_sds, maximum.objective.prior)
    objective = Objective(ridge.problem.likelihood, penalty)
    starts = [ridge.problem.off_the_boundary(maximum.ridge_point(ridge))]
    # From a plateau, such as that of no inflation, no search finds its way back.
    starts += [ridge.problem.first_guess()] * bool(maximum.internal.flat.any())
    best = max((maximise(objective, start) for start in starts), key=lambda run: (run.converged, run.value))
    if not best.converged:
        return None
    gaussian = best.normal(objective)
    scales = gaussian, gaussian.to_data_scale(ridge.problem)
    return Undersmoothed(maximum.specification, maximum.method, True, (), *scales, best.value, ridge, penalty)


@one_blas_thread()
@np.errstate(all="ignore")
def _default_profile(fit: Undersmoothed) -> Profile:
    """Return the refit's limits, adjusted for its dispersions and profiled where it is not quadratic."""
    wald, region = Wald(fit.on_data_scale), Region(fit, fit.penalty, fit.internal)
    if (found := adjusted(fit)) is not None:
        wald = Wald(found.widened.to_data_scale(fit.problem), found.degrees)
    return Profile(wald.gaussian, wald.degrees, region=region, profiled=not_quadratic(region))


@one_blas_thread()
def _sandwich_limits(fit: Undersmoothed, solution: Solution) -> Wald:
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

    def limits(self, function: Function, centre: Curve, loadings: Array, multiples: Array) -> Limits:
        bias = standard_errors(np.tensordot(self.bias, loadings[: self.bias.shape[1]], 1))
        share = np.minimum(safe_divide(bias, standard_errors(loadings)), 1.0) ** 2
        return super().limits(function, centre, loadings, multiples * np.sqrt(1 - (1 - _BIAS_SHARE) * share))


@dataclass(frozen=True, eq=False)
class _CurveProfile(_CurveWald, Profile):
    """Limits from an undersmoothed fit that use the profile of its penalised likelihood."""

    ridge: RidgeProblem = field(kw_only=True)

    @cached_property
    def to_data(self) -> Array:
        return self.ridge.in_original_order(self.ridge.problem.coordinates.data_from_internal)

    def searched(self, level: float) -> Extremes | None:
        """Return no limits for the coefficients themselves, since no summary shows them."""
        return None


def _with_bootstrap_covariance(
    wald: Wald, fit: Undersmoothed, bootstrap: Gaussian, by_model: Gaussian
) -> Wald:
    """Add the bootstrap covariance's excess over the model's to `wald`, carrying it to the smooths by regression."""
    problem, shared = fit.problem, fit.ridge.shared
    internal = wald.gaussian.to_internal_scale(problem)
    to_internal = problem.coordinates.internal_from_data[np.ix_(shared, shared)]
    of_refits, of_model = (to_internal @ normal.root[: len(shared)] for normal in (bootstrap, by_model))
    covariance = internal.root @ internal.root.T
    slopes = covariance[:, shared] @ np.linalg.pinv(covariance[np.ix_(shared, shared)], hermitian=True)
    covariance += slopes @ (of_refits @ of_refits.T - of_model @ of_model.T) @ slopes.T
    return wald.with_covariance(internal.with_covariance(covariance).to_data_scale(problem))


def curve_limits(
    result: Result,
    of_coefficients: Wald,
    fitted: Gaussian,
    with_groups: Callable[[ConditionalEffects, Gaussian], Gaussian] | None,
    further_df: Array | float,
) -> Wald | None:
    """Return limits for the coefficients, any groups' effects and the smooths' coefficients; None if the refit fails.

    They use the same method as `of_coefficients`, the limits of the coefficients alone. `fitted` gives the
    estimates and SEs, and `with_groups` adds the effects of groups to a distribution of the coefficients.
    """
    estimate, maximum = result.point_estimate(), mixed_maximum(result)
    if (fit := maximum.remember("undersmoothed", lambda: _undersmoothed(maximum))) is None:
        return None
    is_plain = isinstance(of_coefficients, Profile) and of_coefficients.exact
    profile: Wald
    if isinstance(estimate, Solution):
        profile = fit.remember("sandwich", lambda: _sandwich_limits(fit, estimate))
    else:
        profile = plain_profile(fit) if is_plain else fit.remember("profile", lambda: _default_profile(fit))
    wald, ridge = profile.quadratic, fit.ridge
    if of_coefficients.reported is not estimate.on_data_scale:  # the covariance is a bootstrap's
        wald = _with_bootstrap_covariance(wald, fit, of_coefficients.reported, estimate.on_data_scale)
    internal = wald.gaussian.to_internal_scale(ridge.problem)
    root = internal.scaled_axes * ~internal.flat
    bias = (np.sqrt(fit.penalty.precisions)[:, None] * root)[ridge.bases]
    # A sandwich's root does not separate the bias, so all of it counts.
    bias *= not isinstance(estimate, Solution)
    if with_groups is not None:
        effects = ConditionalEffects.at(cast(MixedProblem, fit.problem), internal.point)
        wald = wald.extended(with_groups(effects, wald.gaussian), fitted, further_df)
    order = ridge.in_original_order
    gaussian = replace(wald.gaussian, point=order(wald.gaussian.point), axes=order(wald.gaussian.axes))
    common = gaussian, wald.degrees, of_coefficients.description, fitted
    if (
        with_groups is not None
        or not isinstance(of_coefficients, Profile)
        or not isinstance(profile, Profile)
    ):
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
