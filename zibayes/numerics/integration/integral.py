"""An integral over the random effects that is anchored at their mode, and its exact gradient.

The value depends on the predictors and loadings directly, through the precision H at the mode, and through the
mode itself. Laplace's method and adaptive quadrature differ only in how much through each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zibayes.numerics.integration import cholesky
from zibayes.numerics.integration.loadings import add_loading_slopes, add_transposed, shifted
from zibayes.numerics.integration.modes import Mode, ModeFinder
from zibayes.numerics.integration.structure import Structure
from zibayes.numerics.rows import Array

FLAT = 0.3


class Integral(NamedTuple):
    """The integral at one value of the linear predictors and the loadings."""

    values: Array  # each independent set's log-likelihood, less its constant
    slopes: Callable[[], Array]  # computes the gradient in each row's predictors, and then in its loadings
    least_curvature: float = 1.0  # the least of the `squared_pivots` that are left to Laplace's method

    @classmethod
    def failed(cls, sets: int, shape: tuple[int, ...]) -> "Integral":
        """Return NaN for so many sets, and for slopes of this shape."""
        return cls(np.full(sets, np.nan), lambda: np.full(shape, np.nan), 0.0)


def squared_pivots(finder: ModeFinder, mode: Mode) -> Array:
    """Return the log integrand's curvature in each effect, with the earlier effects maximised out.

    It is 1 without data, or more for a correlated effect.
    """
    return mode.factor[finder.structure.diagonal] ** 2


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
    if pivots.min() < FLAT:
        return mode.factor * eased(pivots)[1][finder.structure.pattern.columns]
    return mode.factor


def with_shape_slopes(structure: Structure, in_loadings: Array, terms: list[Array]) -> Array:
    """Write each field's `terms` of the derivative in its shape among the slopes in the loadings, and return those."""
    for field, of_levels in zip(structure.fields, terms, strict=True):
        # One row of each level takes that level's term, so that the sum over each set is right.
        rows = structure.row_of_level(field.factor)[field.conditionals.owners.ravel()]
        in_loadings[field.loading] = 0.0
        in_loadings[field.loading, rows] = of_levels
    return in_loadings


def total_slopes(finder: ModeFinder, mode: Mode, direct: Array, in_precision: Array, in_mode: Array) -> Array:
    """Return the gradient in each row's linear predictors, and then in its loadings, from the partial derivatives.

    Those are in the predictors (`direct`), in H as a symmetric matrix, and in the mode.
    """
    loadings, rows = mode.loadings, mode.rows
    third, in_loadings = finder.precision_slopes(mode, in_precision)
    # One solve stands for the derivative of the mode in every parameter.
    pull = add_transposed(loadings, third, in_mode.copy())
    adjoint = cholesky.solve(finder.structure.pattern, mode.factor, pull)
    move = shifted(loadings, np.zeros(direct.shape), adjoint)
    in_predictors = finder.less_curvature(direct + third, rows.curvatures, move)
    add_loading_slopes(loadings, in_predictors, mode.u, in_loadings)
    add_loading_slopes(loadings, rows.slopes, adjoint, in_loadings)
    terms = finder.prior(loadings).shape_slopes(mode.u, adjoint, in_precision)
    return np.concatenate([in_predictors, with_shape_slopes(finder.structure, in_loadings, terms)])


def laplace(finder: ModeFinder, mode: Mode) -> Integral:
    """Integrate by Laplace's approximation, with `eased` pivots."""
    structure, pivots = finder.structure, squared_pivots(finder, mode)
    least = float(pivots.min())
    logs = np.log(eased(pivots)[0] if least < FLAT else pivots)

    def slopes() -> Array:
        inverse = cholesky.selected_inverse(structure.pattern, eased_factor(finder, mode))
        return total_slopes(finder, mode, mode.rows.slopes, -0.5 * inverse, np.zeros(len(mode.u)))

    return Integral(mode.heights - np.bincount(structure.set_of_effect, logs) / 2, slopes, least)
