"""Coefficient vectors with the random effects that some rows take: fitted ones, or newly drawn."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from zibayes.estimation.mixed.conditional import ConditionalEffects
from zibayes.estimation.mixed.maximum import mixed_maximum
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.numerics.rows import Array, Rows
from zibayes.specification.mixed_problem import MixedProblem

_ALL = slice(None)
_CONDITIONAL_DRAWS, _DRAWN_ROWS = (
    (50, 2000),
    20_000_000,
)  # the fewest and the most; and their number times the rows


def conditional_of(result: Result) -> ConditionalEffects:
    """Return the distribution of a result's random effects given the data, about its point estimate."""
    return mixed_maximum(result).conditional


def levels_in(rows: Sequence[Rows], of_groups: bool = True) -> list[Array]:
    """Return, for each grouping factor, the levels that some sets of rows have, or none; then all those of each smooth."""
    by_factor = zip(*(some.groupings for some in rows), strict=True)
    codes = [np.concatenate([grouping.codes for grouping in groupings]) for groupings in by_factor]
    return [
        *(np.unique(levels if of_groups else levels[:0]) for levels in codes),
        *(np.arange(len(smooth.columns)) for smooth in rows[0].smooths),
    ]


def taking_levels(rows: Rows, levels: list[Array], first: int) -> Rows:
    """Return the rows, for coefficients that have the effects of these levels, and no others, from the `first` on."""
    taken = [(grouping, its) for grouping, its in zip(rows.groupings, levels, strict=False) if len(its)]
    sizes = [
        *(len(its) * len(grouping.columns) for grouping, its in taken),
        *(len(smooth.columns) for smooth in rows.smooths),
    ]
    groupings = tuple(
        replace(grouping, codes=np.searchsorted(its, grouping.codes)) for grouping, its in taken
    )
    return replace(rows, groupings=groupings).placed(np.cumsum([first, *sizes]).tolist())


def with_effects(
    problem: MixedProblem,
    points: Array,
    effects: Array,
    levels: list[Array],
    noise: Callable[[tuple[int, int, int]], Array],
    chosen: Array | slice = _ALL,
) -> Array:
    """Return the `chosen` coefficient vectors, each followed by some levels' effects: from all `effects`, or else newly drawn."""
    points = points[chosen]
    structure, pieces = problem.likelihood.structure, [points]
    roots = problem.random.covariances.roots(points[:, problem.variance_parameters])
    for f, (wanted, root) in enumerate(zip(levels, roots, strict=True)):
        seen = wanted[wanted < structure.levels[f]]
        new = noise((len(points), len(wanted) - len(seen), structure.widths[f])) @ root.swapaxes(1, 2)
        pieces += [
            effects.take(structure.effects_of(f, seen).ravel(), axis=1)[chosen],
            new.reshape(len(points), -1),
        ]
    return np.hstack(pieces)


def fitted_effects(result: Result, levels: list[Array]) -> Array:
    """Return the effects (draw, effect) for each of the result's `plug_ins`.

    Warn if the modes of some `levels` would mislead.
    """
    if isinstance(result, Posterior):
        return result.chains.all_effects
    conditional_of(result).warn_if_unclear(levels)
    return conditional_of(result).modes[None]


def given_the_data(result: Result) -> tuple[Rows, Array]:
    """Return the fitted rows, and coefficient vectors for them whose effects are drawn given the data."""
    problem, rows, points = (
        result.specification.problem,
        result.specification.sample.rows,
        result.plug_ins,
    )
    if not isinstance(problem, MixedProblem):
        return rows, points
    if isinstance(result, Posterior):
        return problem.with_effects(rows), np.hstack([points, result.chains.all_effects])
    count = int(np.clip(_DRAWN_ROWS // len(rows), *_CONDITIONAL_DRAWS))
    effects = conditional_of(result).draws(count, np.random.default_rng(0))
    return problem.with_effects(rows), np.hstack([points.repeat(count, axis=0), effects])
