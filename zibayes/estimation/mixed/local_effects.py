"""A normal distribution for the coefficients together with the few random effects that some rows need."""

from dataclasses import replace

import numpy as np

from zibayes import limits
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.conditional import ConditionalEffects
from zibayes.numerics.normal_average import semidefinite_root
from zibayes.numerics.rows import Array, Grouping, Rows


def _given_coefficients(
    effects: ConditionalEffects, new: list[Array], f: int, a: Array, g: int, b: Array
) -> Array:
    """Return the covariances (..., effect, effect) of levels `a` of factor f with levels `b` of factor g."""
    (a, b), levels = np.broadcast_arrays(a, b), effects.structure.levels
    seen, found = (a < levels[f]) & (b < levels[g]), np.zeros((*a.shape, len(new[f]), len(new[g])))
    found[seen] = effects.between(f, a[seen], g, b[seen])
    if f == g:
        found[~seen & (a == b)] = new[f]
    return found


def _modes_and_slopes(effects: ConditionalEffects, f: int, levels: Array) -> Array:
    """Return each effect's mode and then its slopes in the coefficients, as (level, effect, ...). A new level's are 0."""
    seen = levels < effects.structure.levels[f]
    places = effects.structure.effects_of(f, levels * seen)
    return (
        np.concatenate([effects.modes[places, None], effects.slopes[places]], axis=-1) * seen[:, None, None]
    )


def _with_smooth_axes(effects: ConditionalEffects, f: int, levels: Array) -> Array:
    """Return `_modes_and_slopes`, followed by each effect's loadings on the smooths' axes."""
    seen = levels < effects.structure.levels[f]
    axes = effects.smooth_axes[effects.structure.effects_of(f, levels * seen)] * seen[:, None, None]
    return np.concatenate([_modes_and_slopes(effects, f, levels), axes], axis=-1)


def _extended(coefficients: Gaussian, moves: Array, root: Array) -> Gaussian:
    """Append values to the coefficients' distribution. Each has its mode and slopes in `moves`, plus noise `root @ z`."""
    noise = root.shape[1]
    axes = np.block(
        [
            [coefficients.axes, np.zeros((len(coefficients.point), noise))],
            [moves[:, 1:] @ coefficients.axes, root],
        ]
    )
    return Gaussian(
        np.append(coefficients.point, moves[:, 0]),
        axes,
        np.append(coefficients.sds, np.ones(noise)),
        np.pad(coefficients.flat, (0, noise)),
    )


def jointly(effects: ConditionalEffects, coefficients: Gaussian, levels: list[Array]) -> Gaussian:
    """Return the joint distribution of the coefficients and the effects of some `levels` of each factor."""
    levels = levels[: len(effects.structure.widths)]  # a ridge problem has its smooths among the coefficients
    size = int(np.dot(list(map(len, levels)), effects.structure.widths))
    way_out = 'Use groups="average" or "typical", or a fit from sample().'
    limits.check_limit(
        size, limits.JOINT_EFFECTS, "random effects in one interval or band of a point estimate", way_out
    )
    effects.warn_if_unclear(levels)
    new = effects.of_a_new_group(coefficients)

    def block(f: int, g: int) -> Array:
        found = _given_coefficients(effects, new, f, levels[f][:, None], g, levels[g]).swapaxes(1, 2)
        return found.reshape(len(levels[f]) * len(new[f]), len(levels[g]) * len(new[g]))

    variances, axes = np.linalg.eigh(
        np.block([[block(f, g) for g in range(len(new))] for f in range(len(new))])
    )
    moves = [
        _modes_and_slopes(effects, f, codes).reshape(-1, 1 + len(coefficients.point))
        for f, codes in enumerate(levels)
    ]
    return _extended(coefficients, np.vstack(moves), axes * np.sqrt(np.maximum(variances, 0.0)))


def row_by_row(effects: ConditionalEffects, coefficients: Gaussian, rows: Rows) -> tuple[Gaussian, Rows]:
    """Return the distribution of the coefficients, what the groups add to each row's predictors, and any smooths.

    Also return rows that take those values. All rows share one set of noise axes, which keeps the cost linear. So each
    row's distribution is right, but their joint distribution is not.
    """
    effects.warn_if_unclear([grouping.codes for grouping in rows.groupings])
    moved, new = np.unique(effects.problem.random.of_groups.loadings[0]), effects.of_a_new_group(coefficients)
    loads = [
        grouping.columns.T[:, None] * (grouping.predictor == moved[:, None]) for grouping in rows.groupings
    ]  # (row, moved, effect)
    moves, covariance = np.zeros(()), np.zeros(())
    for f, (grouping, load) in enumerate(zip(rows.groupings, loads, strict=True)):
        moves = moves + load @ _with_smooth_axes(effects, f, grouping.codes)
        for g, (other, its_load) in enumerate(zip(rows.groupings, loads, strict=True)):
            covariance = covariance + load @ _given_coefficients(
                effects, new, f, grouping.codes, g, other.codes
            ) @ its_load.swapaxes(1, 2)
    moves, shared = np.split(moves, [1 + len(coefficients.point)], axis=-1)
    root = np.moveaxis(
        semidefinite_root(np.moveaxis(covariance - shared @ shared.swapaxes(1, 2), 0, -1)), -1, 0
    )
    lines = [np.concatenate([moves, shared, root], axis=-1).reshape(len(rows) * len(moved), -1)]
    for f, count in enumerate(effects.structure.smooths, len(rows.groupings)):
        lines.append(np.pad(_with_smooth_axes(effects, f, np.arange(count))[:, 0], [(0, 0), (0, len(moved))]))
    gaussian = _extended(coefficients, *np.split(np.vstack(lines), [1 + len(coefficients.point)], axis=1))
    by_row = Grouping(np.arange(len(rows)), np.ones((len(moved), len(rows))), moved)
    firsts = np.cumsum([len(coefficients.point), *map(len, lines)]).tolist()
    return gaussian, replace(rows, groupings=(by_row,), smooths=rows.smooths[: len(lines) - 1]).placed(firsts)
