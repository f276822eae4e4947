"""Limits for the SDs and correlations of a maximum.

They are by profile likelihood, which holds near the boundary too. Where the data are ample, Wald limits on the scale
of log SDs and Fisher's z are the same, and cost nothing.
"""

from collections.abc import Callable

import numpy as np

from zibayes.estimation.mixed.maximum import mixed_maximum
from zibayes.estimation.result import PointEstimate
from zibayes.exceptions import ApproximationWarning, warn
from zibayes.families.quantities import Curve
from zibayes.inference.default import unprofiled, wald_of
from zibayes.inference.functions import linearise, standard_errors
from zibayes.inference.intervals import normal_quantile
from zibayes.inference.likelihood import Profile
from zibayes.inference.profile.region import Region
from zibayes.inference.profile.targets import Curved, Targets
from zibayes.inference.wald import Wald
from zibayes.numerics.links import IDENTITY
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.mixed_problem import MixedProblem

_AMPLE = 0.03  # an SE on that scale
_NO_VARIANCE, _AT_THE_END = 1e-7, 1e-5  # on the internal scale; and a correlation's distance from 1
_NO_LIMIT = 2500.0  # a variance on that scale


def _wald_limits(problem: MixedProblem, wald: Wald, multiples: Array) -> tuple[Array, Array]:
    """Return the limits (side, component), and the SEs on the unbounded scale."""
    is_sd, own = problem.random.covariances.on_diagonal, problem.variance_parameters

    def unbounded(points: Array) -> Curve:
        values = problem.random.components(points[:, own])
        return Curve(np.where(is_sd, np.log(values), np.arctanh(values)), IDENTITY)

    centre, loadings = linearise(unbounded, wald.gaussian)
    se = np.where(np.isfinite(centre.values), standard_errors(loadings), np.nan)
    ends = centre.values + np.outer([-1, 1], multiples * se)
    return np.where(is_sd, np.exp(ends), np.tanh(ends)), se


def _bartlett(problem: MixedProblem) -> Array:
    """Return each component's mean likelihood ratio, which for a variance on so many degrees is 1 + 1 / (3 df)."""
    covariances = problem.random.of_groups
    df = np.array([max(len(problem.random.factors[block.factor]) - 1, 1) for block in covariances.blocks])
    return 1 + 1 / (3 * df[covariances.entries[0]])


def _search(
    region: Region,
    multiples: Array,
    chosen: Array,
    values: Callable[[Array], Array],
    ends: tuple[float, float],
) -> Array:
    """Return the limits (side, chosen) of some `values` of the covariance parameters; NaN where the search failed."""
    problem = region.maximum.specification.problem
    assert isinstance(problem, MixedProblem)
    axes, blocks = (
        np.eye(len(problem.names))[problem.variance_parameters],
        problem.random.covariances.entries[0],
    )

    def function(parameters: Array, which: Array) -> Array:
        return values(np.moveaxis(parameters, 0, -1))[:, np.arange(len(which)), chosen[which]]

    curved = Curved(np.tile(axes, (len(chosen), 1, 1)), np.zeros((len(chosen), len(axes))), function, ends)
    # On the boundary a component's gradient vanishes, so the ends of its block's parameters lead the way.
    guides = axes[np.isin(blocks, blocks[chosen]) & (np.bincount(blocks)[blocks] > 1)]
    drops = multiples**2 / 2
    if region.is_adjusted:
        drops[: len(problem.random.of_groups)] *= _bartlett(problem)
    found = region.extremes(Targets(axes[:0], curved), drops[None, chosen], guides=guides)
    return np.where(found.reliable[0], found.values[0], np.nan)


def _profile_limits(
    problem: MixedProblem, region: Region, multiples: Array, limits: Array, searched: Array
) -> None:
    """Replace the `limits` of the `searched` components."""
    random = problem.random
    is_sd, (blocks, _, columns, rows) = random.covariances.on_diagonal, random.covariances.entries
    unit = random.components(1.0 * is_sd)

    def variances(parameters: Array) -> Array:
        return (random.components(parameters) / unit) ** 2

    if len(sds := np.flatnonzero(searched & is_sd)):
        found = np.maximum(_search(region, multiples, sds, variances, (_NO_VARIANCE, _NO_LIMIT)), 0.0)
        limits[:, sds] = unit[sds] * np.sqrt(found)
    # Near an SD of 0, every correlation is as likely as any other.
    lacking = [
        (limits[0, is_sd & (blocks == b) & np.isin(rows, pair)] == 0).any()
        for b, *pair in zip(blocks, rows, columns, strict=True)
    ]
    limits[:, searched & ~is_sd & lacking] = [[-1.0], [1.0]]
    if len(rest := np.flatnonzero(searched & ~is_sd & ~np.array(lacking))):
        ends = (_AT_THE_END - 1, 1 - _AT_THE_END)
        limits[:, rest] = np.clip(_search(region, multiples, rest, random.components, ends), -1.0, 1.0)


def _multiples(result: PointEstimate, level: float, method: str | None) -> Array:
    """Return how many of the model's SEs each parameter's limits span. By default a sandwich may widen them.

    It may not narrow them, since a variance's sandwich rests on fourth moments, which few groups understate.
    """
    ratios = np.diag(result.covariance) / np.diag(mixed_maximum(result).covariance)
    effects = np.fmax(ratios[len(result.specification.names) :] * (method is None), 1.0)
    return normal_quantile(level) * np.sqrt(effects)


@one_blas_thread()
@np.errstate(all="ignore")
def _limits(result: PointEstimate, level: float, method: str | None) -> Array:
    maximum, multiples = mixed_maximum(result), _multiples(result, level, method)
    problem, wald = maximum.problem, wald_of(result, method) if method else unprofiled(maximum)
    wald = wald.of_dispersions or wald if isinstance(wald, Profile) else wald
    count, blocks = len(problem.random.of_groups), problem.random.covariances.entries[0]
    estimate = problem.random.components(maximum.internal.point[problem.variance_parameters])
    limits, se = _wald_limits(problem, wald, multiples)
    is_lost = np.isin(
        blocks,
        blocks[(maximum.internal.unbounded & (maximum.internal.point != 0))[problem.variance_parameters]],
    )
    if isinstance(wald, Profile):
        is_open = np.isin(blocks, blocks[np.isnan(se)]) | (se >= _AMPLE)
        _profile_limits(
            problem, wald.region, multiples, limits, is_open & ~is_lost & (np.arange(len(se)) < count)
        )
    # Corrected limits are not centred on the estimate, and could leave it out.
    limits = np.where([limits[0] > estimate, limits[1] < estimate], estimate, limits)
    return np.vstack([estimate, np.where(is_lost, np.nan, limits)])[:, :count]


def component_limits(result: PointEstimate, level: float, method: str | None = None) -> Array:
    """Return the estimate, lower and upper limit of each of the groups' components, along the first axis."""
    found = result.remember(("components", level, method), lambda: _limits(result, level, method)).copy()
    if (failed := np.isnan(found[1:]).any(axis=0)).any():
        names = result.specification.problem.listed(len(result.specification.names) + np.flatnonzero(failed))
        reason = (
            "Wald's method gives no limit on the boundary"
            if method == "wald"
            else "The likelihood gives no finite limit, or none was found"
        )
        warn(
            ApproximationWarning(
                f"{reason}, for [{names}]. Take it from {'the default method' if method == 'wald' else 'sample()'}."
            )
        )
    return found
