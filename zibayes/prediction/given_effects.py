"""Condition a fit on draws of its random effects, so that the checks can treat it as a plain model.

Estimated effects have taken up some of the rows' noise, which would hide overdispersion; new effects would
swamp it. A draw from their distribution given the data does neither: if the model is right, the data and that
draw are together a sample from it. So each check applies as it does without random effects. The checks average
their statistics over many draws, which removes the noise of a single one.
"""

import numpy as np

from zibayes.estimation.mixed.maximum import mixed_maximum
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.numerics.integration.structure import factors_within
from zibayes.numerics.rows import Array, Rows

_FEWEST_SWEEPS, _MOST_SWEEPS = 50, 2000  # of the chain that draws effects given the data
_SWEPT_ROWS = 20_000_000  # its sweeps times the rows


def given_effects(
    result: Result, count: int, rng: np.random.Generator, sweeps: int = 1
) -> tuple[Rows, Array]:
    """Return the fitted rows, and `count` coefficient vectors for them that end with any random effects.

    A posterior gives its draws. A point estimate gives draws of the effects, `sweeps` Metropolis sweeps apart, or
    just itself if it has none.
    """
    rows, points = result.specification.rows_with_effects, result.plug_ins
    if isinstance(result, Posterior):
        return rows, result.with_effects(rng.choice(len(points), count, replace=count > len(points)))
    if not result.specification.random:
        return rows, points
    effects = mixed_maximum(result).conditional.draws(count * sweeps, rng)[::sweeps]
    return rows, np.hstack([points.repeat(count, axis=0), effects])


def affordable_sweeps(result: Result) -> int:
    """Return the length of a chain of the effects given the data, which is shorter for many rows."""
    return int(np.clip(_SWEPT_ROWS // len(result.specification.sample.rows), _FEWEST_SWEEPS, _MOST_SWEEPS))


def factors_to_draw(result: Result) -> list[int]:
    """Return the grouping factors for whose effects no one value can stand in the predictions of a point estimate.

    These lie within clusters that may be structural zeros as a whole. The effects of a cluster of zeros are either low
    or arbitrary, so their modes would give too low a mean, and the wrong number of such clusters.
    """
    family, rows = result.specification.family, result.specification.sample.rows
    is_needed = family.is_clustered and family.has_structural_zeros and not isinstance(result, Posterior)
    return factors_within(rows, rows.unit_of_row) if is_needed else []


def drawn_effects(result: Result) -> Array:
    """Return all effects (draw, effect): those of the `factors_to_draw` given the data, and the rest at their modes."""

    def draw() -> Array:
        if (count := len(result.members)) > 1:
            return np.vstack([drawn_effects(each)[::count] for each in result.members])
        conditional = mixed_maximum(result).conditional
        structure, is_drawn = conditional.structure, np.zeros(len(conditional.modes), dtype=bool)
        for f in factors_to_draw(result):
            is_drawn[structure.effects_of(f, np.arange(structure.levels[f]))] = True
        draws = conditional.draws(affordable_sweeps(result), np.random.default_rng(0))
        return np.where(is_drawn, draws, conditional.modes)

    return result.remember("drawn effects", draw)


def fitted_directions(result: Result) -> Array:
    """Return (axis, coefficient): one SE along each direction in which `given_effects` has been fitted to the rows.

    A posterior's draws have not been fitted to them, so they have no such direction.
    """
    if isinstance(result, Posterior):
        return np.empty((0, 0))
    root = result.point_estimate().on_data_scale.root
    if result.specification.random:
        root = np.vstack([root, mixed_maximum(result).conditional.slopes @ root])
    return root.T
