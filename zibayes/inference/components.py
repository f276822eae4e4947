"""Limits for the SDs and correlations of a maximum.

They are by profile likelihood, which holds near the boundary too. Where the data are ample, Wald limits on the scale
of log SDs and Fisher's z are the same, and cost nothing.
"""

import numpy as np

from zibayes.estimation.mixed.maximum import MixedMaximum, mixed_maximum
from zibayes.estimation.result import PointEstimate
from zibayes.exceptions import ApproximationWarning, warn
from zibayes.families.quantities import Curve
from zibayes.inference.default import unprofiled, wald_of
from zibayes.inference.functions import linearise, standard_errors
from zibayes.inference.intervals import normal_quantile
from zibayes.inference.likelihood import Profile
from zibayes.inference.profile.nulls import constrained_fall
from zibayes.inference.profile.region import Region, unconverged_search
from zibayes.inference.profile.targets import Curved, Targets
from zibayes.inference.wald import Wald
from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import IDENTITY
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.mixed_problem import MixedProblem

_AMPLE = 0.03  # an SE on that scale
_NO_VARIANCE, _AT_THE_END = 1e-7, 1e-5  # on the internal scale; and a correlation's distance from 1
_LAST_SHAPE = np.tanh(5.0 / 2)  # a correlation is there within 1e-4 of its bound
# The entries of the effects' factor, times the squared number of parameters; and how much longer a level stretch takes.
_MOST_WORK, _ON_A_PLATEAU = 3e6, 15
_NO_LIMIT = 2500.0  # a variance on that scale


def _wald_limits(problem: MixedProblem, wald: Wald, multiples: Array) -> tuple[Array, Array]:
    """Return Wald limits (side, component) for the SDs and correlations, and their SEs as log SDs and Fisher's z."""
    covariances, is_sd = problem.random.covariances, problem.random.covariances.on_diagonal

    def unbounded(points: Array) -> Curve:
        values = problem.random.components(parameters := points[:, problem.variance_parameters])
        of_others = np.where(covariances.is_shape, parameters + 0 * values, np.arctanh(values))
        return Curve(np.where(is_sd, np.log(values), of_others), IDENTITY)

    centre, loadings = linearise(unbounded, wald.gaussian)
    se = np.where(np.isfinite(centre.values), standard_errors(loadings), np.nan)
    ends = centre.values + np.outer([-1, 1], multiples * se)
    limits = np.where(is_sd, np.exp(ends), np.tanh(ends))
    for j, _, correlation in covariances.shapes:
        limits[:, j] = correlation.reported(ends[:, j])
    return limits, se


def _bartlett(problem: MixedProblem) -> Array:
    """Return each variance component's Bartlett correction, 1 + 1 / (3 df), where df is its number of groups less 1."""
    return 1 + 1 / (3 * np.maximum(problem.random.group_counts - 1, 1))


def _fall_at_zero(problem: MixedProblem, region: Region, sd: int) -> float:
    """Return how far the profile log-likelihood is below its maximum when the random-effect SD numbered `sd` is 0."""
    covariances, axes = problem.random.covariances, np.eye(len(problem.names))[problem.variance_parameters]
    block, _, _, row = covariances.entries[:, sd]
    contrasts = (covariances.blocks[block].scale[row] @ covariances.triangles(axes.T)[block]).T
    return constrained_fall(region.surface(), region.peak.point, contrasts, np.zeros(len(contrasts)))


def _profile_limits(
    problem: MixedProblem, region: Region, drops: Array, limits: Array, searched: Array
) -> Array:
    """Replace the `limits` of the `searched` components by profile limits. Return which of them converged."""
    random, axes = problem.random, np.eye(len(problem.names))[problem.variance_parameters]
    is_sd, (blocks, _, columns, rows) = random.covariances.on_diagonal, random.covariances.entries
    is_shape = random.covariances.is_shape
    unit, converged = random.components(1.0 * is_sd), np.ones(limits.shape, dtype=bool)

    def values(parameters: Array, which: Array) -> Array:
        """Return the correlations as they are, each SD as a variance on the internal scale, and a shape's tanh."""
        parameters = np.moveaxis(parameters, 0, -1)
        found = np.where(is_shape, np.tanh(parameters / 2), random.components(parameters))[
            :, np.arange(len(which)), which
        ]
        return np.where(is_sd[which], (found / unit[which]) ** 2, found)

    def search(chosen: Array, bounds: tuple[float, float]) -> Array:
        curved = Curved(np.tile(axes, (len(axes), 1, 1)), np.zeros((len(axes), len(axes))), values)
        # On the boundary a component's gradient vanishes, so the ends of its block's parameters lead the way.
        guides = axes[np.isin(blocks, blocks[chosen]) & (np.bincount(blocks)[blocks] > 1)]
        found = region.extremes(Targets(axes[:0], curved, chosen, bounds), drops[None, chosen], guides=guides)
        converged[:, chosen] = found.reliable[0]
        return found.values[0]

    if len(sds := np.flatnonzero(searched & is_sd)):
        limits[:, sds] = unit[sds] * np.sqrt(np.maximum(search(sds, (_NO_VARIANCE, _NO_LIMIT)), 0.0))
    # Among correlated effects an SD's profile has a corner at 0, which the search may near and never reach.
    for sd in sds[~converged[0, sds]]:
        if _fall_at_zero(problem, region, sd) <= drops[sd]:
            limits[0, sd], converged[0, sd] = 0.0, True
    # Near an SD of 0, every correlation is as likely as any other.
    lacking = [
        (limits[0, is_sd & (blocks == b) & np.isin(rows, pair)] == 0).any()
        for b, *pair in zip(blocks, rows, columns, strict=True)
    ]
    limits[:] = np.where(searched & ~is_sd & lacking, random.widest_limits, limits)
    is_left = searched & ~is_sd & ~np.array(lacking)
    if len(rest := np.flatnonzero(is_left & ~is_shape)):
        limits[:, rest] = np.clip(search(rest, (_AT_THE_END - 1, 1 - _AT_THE_END)), -1.0, 1.0)
    for j, _, correlation in random.covariances.shapes:
        if is_left[j]:
            ends = search(np.array([j]), (-_LAST_SHAPE, _LAST_SHAPE))[:, 0]
            limits[:, j] = correlation.reported(
                np.where(np.abs(ends) < _LAST_SHAPE, 2 * np.arctanh(ends), np.inf * ends)
            )
    return converged.all(axis=0)


def _is_affordable(maximum: MixedMaximum) -> bool:
    """Say whether the profiles would take well under a minute. Otherwise Wald's limits stand in for them."""
    problem = maximum.problem
    structure, unbounded = (
        problem.likelihood.structure,
        maximum.internal.unbounded[problem.variance_parameters],
    )
    if not structure.fields:
        return True
    if problem.likelihood.integrator.propagates:  # that is slower, and stops short of a huge SD
        return False
    work = len(structure.identity) * len(unbounded) ** 2
    return work * (_ON_A_PLATEAU if unbounded.any() else 1) <= _MOST_WORK


def _multiples(result: PointEstimate, level: float, method: str | None) -> Array:
    """Return how many of the model's SEs each parameter's limits span. By default a sandwich may widen them.

    It may not narrow them, since a variance's sandwich rests on fourth moments, which few groups understate.
    """
    ratios = np.diag(result.covariance) / np.diag(mixed_maximum(result).covariance)
    effects = np.fmax(ratios[len(result.specification.names) :] * (method is None), 1.0)
    return normal_quantile(level) * np.sqrt(effects)


@one_blas_thread()
@np.errstate(all="ignore")
def _limits(result: PointEstimate, level: float, method: str | None) -> tuple[Array, Array]:
    """Return the estimate, lower and upper limit (rows) of each SD and correlation, and which searches converged."""
    maximum, multiples = mixed_maximum(result), _multiples(result, level, method)
    problem, wald = maximum.problem, wald_of(result, method) if method else unprofiled(maximum)
    wald = wald.of_dispersions or wald if isinstance(wald, Profile) else wald
    count, blocks = len(problem.random.of_groups), problem.random.covariances.entries[0]
    estimate = problem.random.components(maximum.internal.point[problem.variance_parameters])
    limits, se = _wald_limits(problem, wald, multiples)
    runs_off = (maximum.internal.unbounded & (maximum.internal.point != 0))[problem.variance_parameters]
    runs_off &= ~problem.random.covariances.is_shape  # the ends of its range are ordinary values
    is_lost, converged = np.isin(blocks, blocks[runs_off]), np.ones(len(se), dtype=bool)
    if isinstance(wald, Profile) and (method or _is_affordable(maximum)):
        is_open, drops = np.isin(blocks, blocks[np.isnan(se)]) | (se >= _AMPLE), multiples**2 / 2
        if wald.region.is_adjusted:
            drops[:count] *= _bartlett(problem)
        searched = is_open & ~is_lost & (np.arange(len(se)) < count)
        converged = _profile_limits(problem, wald.region, drops, limits, searched)
    # Corrected limits are not centred on the estimate, and could leave it out.
    limits = np.where([limits[0] > estimate, limits[1] < estimate], estimate, limits)
    return np.vstack([estimate, np.where(is_lost, np.nan, limits)])[:, :count], converged[:count]


def component_limits(result: PointEstimate, level: float, method: str | None = None) -> Array:
    """Return the estimate, lower and upper limit of each of the groups' components, along the first axis."""
    found, converged = result.remember(("components", level, method), lambda: _limits(result, level, method))
    problem, first = result.specification.problem, len(result.specification.names)
    if (failed := np.isnan(found[1:]).any(axis=0)).any():
        names = problem.listed(first + np.flatnonzero(failed))
        if method == "wald":
            message = f"Wald's method gives no limit on the boundary, for [{names}]. Take it from the default method."
        else:
            message = f"The likelihood gives no finite limit, or none was found, for [{names}]. Take it from sample()."
        warn(ApproximationWarning(message))
    if (doubtful := ~converged & ~failed).any():
        warn(unconverged_search(f"[{problem.listed(first + np.flatnonzero(doubtful))}]"))
    return found.copy()
