"""Limits for the SDs and correlations of a maximum.

They are by profile likelihood, which holds near the boundary too. Where the data are ample, Wald limits on the scale
of log SDs and Fisher's z are the same, and cost nothing.
"""

from collections.abc import Callable

import numpy as np

from zibayes.estimation.mixed.maximum import MixedMaximum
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


def _wald_limits(problem: MixedProblem, wald: Wald, level: float) -> tuple[Array, Array]:
    """Return the limits (side, component), and the SEs on the unbounded scale."""
    is_sd, own = problem.random.covariances.on_diagonal, problem.variance_parameters

    def unbounded(points: Array) -> Curve:
        values = problem.random.components(points[:, own])
        return Curve(np.where(is_sd, np.log(values), np.arctanh(values)), IDENTITY)

    centre, loadings = linearise(unbounded, wald.gaussian)
    se = np.where(np.isfinite(centre.values), standard_errors(loadings), np.nan)
    ends = centre.values + np.outer([-1, 1], normal_quantile(level) * se)
    return np.where(is_sd, np.exp(ends), np.tanh(ends)), se


def _bartlett(problem: MixedProblem) -> Array:
    """Return each component's mean likelihood ratio, which for a variance on so many degrees is 1 + 1 / (3 df)."""
    covariances = problem.random.of_groups
    df = np.array([max(len(problem.random.factors[block.factor]) - 1, 1) for block in covariances.blocks])
    return 1 + 1 / (3 * df[covariances.entries[0]])


def _search(
    region: Region, level: float, chosen: Array, values: Callable[[Array], Array], ends: tuple[float, float]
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
    drops = np.full(len(blocks), normal_quantile(level) ** 2 / 2)
    if region.is_adjusted:
        drops[: len(problem.random.of_groups)] *= _bartlett(problem)
    found = region.extremes(Targets(axes[:0], curved), drops[None, chosen], guides=guides)
    return np.where(found.reliable[0], found.values[0], np.nan)


def _profile_limits(
    problem: MixedProblem, region: Region, level: float, limits: Array, searched: Array
) -> None:
    """Replace the `limits` of the `searched` components."""
    random = problem.random
    is_sd, (blocks, _, columns, rows) = random.covariances.on_diagonal, random.covariances.entries
    unit = random.components(1.0 * is_sd)

    def variances(parameters: Array) -> Array:
        return (random.components(parameters) / unit) ** 2

    if len(sds := np.flatnonzero(searched & is_sd)):
        found = np.maximum(_search(region, level, sds, variances, (_NO_VARIANCE, _NO_LIMIT)), 0.0)
        limits[:, sds] = unit[sds] * np.sqrt(found)
    # Near an SD of 0, every correlation is as likely as any other.
    lacking = [
        (limits[0, is_sd & (blocks == b) & np.isin(rows, pair)] == 0).any()
        for b, *pair in zip(blocks, rows, columns, strict=True)
    ]
    limits[:, searched & ~is_sd & lacking] = [[-1.0], [1.0]]
    if len(rest := np.flatnonzero(searched & ~is_sd & ~np.array(lacking))):
        ends = (_AT_THE_END - 1, 1 - _AT_THE_END)
        limits[:, rest] = np.clip(_search(region, level, rest, random.components, ends), -1.0, 1.0)


@one_blas_thread()
@np.errstate(all="ignore")
def _limits(maximum: MixedMaximum, level: float, method: str | None) -> Array:
    problem, wald = maximum.problem, wald_of(maximum, method) if method else unprofiled(maximum)
    wald = wald.of_dispersions or wald if isinstance(wald, Profile) else wald
    count, blocks = len(problem.random.of_groups), problem.random.covariances.entries[0]
    estimate = problem.random.components(maximum.internal.point[problem.variance_parameters])
    limits, se = _wald_limits(problem, wald, level)
    is_lost = np.isin(
        blocks,
        blocks[(maximum.internal.unbounded & (maximum.internal.point != 0))[problem.variance_parameters]],
    )
    if isinstance(wald, Profile):
        is_open = np.isin(blocks, blocks[np.isnan(se)]) | (se >= _AMPLE)
        _profile_limits(
            problem, wald.region, level, limits, is_open & ~is_lost & (np.arange(len(se)) < count)
        )
    # Corrected limits are not centred on the estimate, and could leave it out.
    limits = np.where([limits[0] > estimate, limits[1] < estimate], estimate, limits)
    return np.vstack([estimate, np.where(is_lost, np.nan, limits)])[:, :count]


def component_limits(maximum: MixedMaximum, level: float, method: str | None = None) -> Array:
    """Return the estimate, lower and upper limit of each of the groups' components, along the first axis."""
    found = maximum.remember(("components", level, method), lambda: _limits(maximum, level, method)).copy()
    if (failed := np.isnan(found[1:]).any(axis=0)).any():
        names = maximum.specification.problem.listed(
            len(maximum.specification.names) + np.flatnonzero(failed)
        )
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
