"""An integral over the random effects that is anchored at their mode, and its exact gradient.

The value depends on the predictors and loadings directly, through the precision H at the mode, and through the
mode itself. Laplace's method and adaptive quadrature differ only in how much through each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zibayes.numerics.kernel import compiled
from zibayes.numerics.mixed import bases, cholesky
from zibayes.numerics.mixed.derivatives import Expansion
from zibayes.numerics.mixed.loadings import Loadings, add_transposed, row_products, shifted
from zibayes.numerics.mixed.modes import Mode, ModeFinder
from zibayes.numerics.rows import Array

FLAT = 0.3


class Partials(NamedTuple):
    """An integral's derivatives, each with the others' arguments held."""

    slopes: Array  # (predictor, row): the mean of the rows' slopes
    spread: Array | None  # (moved, effect, row): the mean of those slopes times u less its mode
    precision: Array  # in H, as a symmetric matrix
    mode: Array


class Integral(NamedTuple):
    """The log-likelihood of each independent set, less its constant."""

    values: Array
    partials: Callable[[], Partials]


def squared_pivots(finder: ModeFinder, mode: Mode) -> Array:
    """Return the log integrand's curvature in each effect, with the earlier effects maximised out.

    It is 1 without data.
    """
    return mode.factor[finder.structure.diagonal] ** 2


def least_curvature(finder: ModeFinder, mode: Mode) -> float:
    """Return the least of the `squared_pivots`; 0 if there is no mode."""
    return float(squared_pivots(finder, mode).min()) if mode.found else 0.0


def eased(pivots: Array) -> tuple[Array, Array]:
    """Ease squared pivots under `FLAT` smoothly towards half of that.

    Where a group's zeros could be of either kind, its mode can flatten out, and Laplace's approximation would grow
    without bound. Also return the scales of the factor's columns under which its inverse gives the derivative.
    """
    found = np.where(pivots < FLAT, (pivots**2 / FLAT + FLAT) / 2, pivots)
    return found, np.sqrt(found * np.maximum(pivots, FLAT)) / pivots


def eased_factor(finder: ModeFinder, mode: Mode) -> Array:
    """Return a factor of the matrix whose inverse is the derivative of the eased log determinant."""
    pivots = squared_pivots(finder, mode)
    return (
        mode.factor * eased(pivots)[1][finder.structure.pattern.columns]
        if pivots.min() < FLAT
        else mode.factor
    )


def laplace(finder: ModeFinder, mode: Mode) -> Integral:
    """Integrate by Laplace's approximation, with `eased` pivots."""
    structure, pivots = finder.structure, squared_pivots(finder, mode)
    logs = np.log(eased(pivots)[0] if pivots.min() < FLAT else pivots)

    def partials() -> Partials:
        inverse = cholesky.selected_inverse(structure.pattern, eased_factor(finder, mode))
        return Partials(mode.rows.slopes, None, -0.5 * inverse, np.zeros(len(mode.u)))

    return Integral(mode.heights - np.bincount(structure.set_of_effect, logs) / 2, partials)


@compiled
def _gather(
    loadings: Loadings,
    rows: Expansion,
    moved: Array,
    direct: Array,
    third: Array,
    half: Array,
    u: Array,
    v: Array,
) -> Array:
    """Assemble the gradient in the predictors and the groups' loadings, from its three paths.

    Those are the `direct` one, the precision (`third` and `half`), and the mode u with its adjoint v.
    """
    size, count = direct.shape
    out = np.empty((size + len(loadings.values) + len(loadings.bases.members), count))
    along = shifted(loadings, np.zeros((size, count)), v)
    for k in range(size):
        line, first, second = out[k], direct[k], third[k]
        for i in range(count):
            line[i] = first[i] + second[i]
        for r in range(len(moved)):
            first, second = rows.curvatures[r, k], along[moved[r]]
            for i in range(count):
                line[i] -= first[i] * second[i]
    for a in range(len(loadings.values)):
        k, j = loadings.predictor[a], loadings.effect[a]
        line, first, second, index = out[size + a], out[k], rows.slopes[k], loadings.numbers[j]
        for i in range(count):
            line[i] = first[i] * u[np.uint64(index[i])] + second[i] * v[np.uint64(index[i])]
        for r in range(len(moved)):
            first, second = rows.curvatures[r, k], half[r, j]
            for i in range(count):
                line[i] += 2.0 * first[i] * second[i]
    return out


def total_slopes(finder: ModeFinder, mode: Mode, partials: Partials) -> Array:
    """Return the gradient in each row's linear predictors, and then in its loadings."""
    loadings, derivatives = mode.loadings, finder.derivatives
    half, whole = row_products(loadings, partials.precision, len(derivatives.moved))
    third = derivatives.curvature_slopes(mode.rows, whole)
    # One solve stands for the derivative of the mode in every parameter.
    pull = add_transposed(loadings, third, partials.mode.copy())
    adjoint = cholesky.solve(finder.structure.pattern, mode.factor, pull)
    out = _gather(loadings, mode.rows, derivatives.moved, partials.slopes, third, half, mode.u, adjoint)
    if count := len(loadings.bases.members):  # as `_gather` does for the groups
        k = loadings.bases.predictor[bases.of_each_smooth(loadings.bases)]
        at_mode, along = (bases.curves(loadings.bases, effects) for effects in (mode.u, adjoint))
        in_precision = (mode.rows.curvatures[:, k] * half[:, -count:]).sum(axis=0)
        out[-count:] = out[k] * at_mode + mode.rows.slopes[k] * along + 2 * in_precision
    if partials.spread is not None:
        out[len(third) :] += partials.spread[loadings.moved, loadings.effect]
    return out
