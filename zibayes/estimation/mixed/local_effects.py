"""A normal distribution for the coefficients together with the few random effects that some rows need."""

from dataclasses import replace

import numpy as np

from zibayes import limits
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.conditional import ConditionalEffects
from zibayes.numerics.integration.normal_average import semidefinite_root
from zibayes.numerics.rows import Array, Grouping, Rows


def _given_coefficients(
    effects: ConditionalEffects, new: list[Array], f: int, a: Array, g: int, b: Array
) -> Array:
    """Return the covariances, given the coefficients, of factor f's effects at levels `a` with g's at levels `b`.

    The result is (..., effect, effect). A level not seen in the fit is independent, with covariance `new[f]`.
    """
    (a, b), levels = np.broadcast_arrays(a, b), effects.structure.levels
    seen, found = (a < levels[f]) & (b < levels[g]), np.zeros((*a.shape, len(new[f]), len(new[g])))
    found[seen] = effects.between(f, a[seen], g, b[seen])
    if f == g:
        found[~seen & (a == b)] = new[f]
    return found


def _modes_and_slopes(effects: ConditionalEffects, f: int, levels: Array) -> Array:
    """Return each effect's mode, its derivatives in the coefficients and its loadings on the smooths' axes.

    The result is (level, effect, value). A new level's values are 0.
    """
    seen = levels < effects.structure.levels[f]
    places = effects.structure.effects_of(f, levels * seen)
    values = effects.modes[places, None], effects.slopes[places], effects.smooth_axes[places]
    return np.concatenate(values, axis=-1) * seen[:, None, None]


def _extended(coefficients: Gaussian, moves: Array, root: Array) -> Gaussian:
    """Return the joint normal distribution of the coefficients and of random effects that are linear in them.

    A row of `moves` holds an effect's mode, then its derivatives in the coefficients. `root @ z` is its noise.
    """
    noise = root.shape[1]
    of_values = np.hstack([moves[:, 1:] @ coefficients.axes, root])
    axes = np.vstack([np.pad(coefficients.axes, [(0, 0), (0, noise)]), of_values])
    point, sds = np.append(coefficients.point, moves[:, 0]), np.append(coefficients.sds, np.ones(noise))
    return Gaussian(point, axes, sds, np.pad(coefficients.flat, (0, noise)))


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

    factors = range(len(levels))
    variances, axes = np.linalg.eigh(np.block([[block(f, g) for g in factors] for f in factors]))
    width = 1 + len(coefficients.point)  # the smooths' axes are left out, since `block` has their share
    moves = [_modes_and_slopes(effects, f, levels[f])[..., :width].reshape(-1, width) for f in factors]
    return _extended(coefficients, np.vstack(moves), axes * np.sqrt(np.maximum(variances, 0.0)))


def row_by_row(effects: ConditionalEffects, coefficients: Gaussian, rows: Rows) -> tuple[Gaussian, Rows]:
    """Return the distribution of the coefficients, what the groups add to each row's predictors, and any smooths.

    Also return rows that take those values. All rows share one set of noise axes, which keeps the cost linear. So each
    row's distribution is right, but their joint distribution is not.
    """
    effects.warn_if_unclear([grouping.codes for grouping in rows.groupings])
    moved, new = np.unique(effects.problem.random.of_groups.loadings[0]), effects.of_a_new_group(coefficients)
    # Each row's columns (row, moved predictor, effect), for each factor.
    loads = [term.columns.T[:, None] * (term.predictor == moved[:, None]) for term in rows.groupings]
    moves, covariance = np.zeros(()), np.zeros(())
    for f, (grouping, load) in enumerate(zip(rows.groupings, loads, strict=True)):
        moves = moves + load @ _modes_and_slopes(effects, f, grouping.codes)
        for g, (other, its_load) in enumerate(zip(rows.groupings, loads, strict=True)):
            between = _given_coefficients(effects, new, f, grouping.codes, g, other.codes)
            covariance = covariance + load @ between @ its_load.swapaxes(1, 2)
    moves, shared = np.split(moves, [1 + len(coefficients.point)], axis=-1)
    rest = covariance - shared @ shared.swapaxes(1, 2)
    root = np.moveaxis(semidefinite_root(np.moveaxis(rest, 0, -1)), -1, 0)
    lines = [np.concatenate([moves, shared, root], axis=-1).reshape(len(rows) * len(moved), -1)]
    for f, count in enumerate(effects.structure.smooths, len(rows.groupings)):
        lines.append(np.pad(_modes_and_slopes(effects, f, np.arange(count))[:, 0], [(0, 0), (0, len(moved))]))
    gaussian = _extended(coefficients, *np.split(np.vstack(lines), [1 + len(coefficients.point)], axis=1))
    by_row = Grouping(np.arange(len(rows)), np.ones((len(moved), len(rows))), moved)
    firsts = np.cumsum([len(coefficients.point), *map(len, lines)]).tolist()
    return gaussian, replace(rows, groupings=(by_row,), smooths=rows.smooths[: len(lines) - 1]).placed(firsts)
