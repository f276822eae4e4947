"""Functions of the coefficients, and their linear approximation at an estimate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.families.quantities import Curve
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special.links import IDENTITY

# What an interval holds. The last is 1 where a posterior's estimate is its median, and else 0.
COLUMNS = ["estimate", "se", "lower", "upper", "statistic"]

# From coefficients (draw, coefficient) to a curve whose values are (draw, ...).
Function = Callable[[Array], Curve]


@dataclass(frozen=True, eq=False)
class RowFunction:
    """A `Function` whose value in each row depends only on that row's linear predictors, which a search can exploit."""

    of_coefficients: Function
    sides: Sequence[Rows]  # each gives every row some of its predictors
    # From the predictors (predictor of each side in turn, draw, row) of some rows, and those rows' numbers.
    of_predictors: Callable[[Array, Array], Curve]

    def __call__(self, points: Array) -> Curve:
        return self.of_coefficients(points)


@dataclass(frozen=True, eq=False)
class Stacked:
    """A `Function` whose values, along their first axis, are cheaper to work out one at a time than all together."""

    whole: Function
    alone: Callable[[int], Function]

    def __call__(self, points: Array) -> Curve:
        return self.whole(points)


def coefficients(points: Array) -> Curve:
    """Return the coefficients themselves, as the simplest `Function`."""
    return Curve(points, IDENTITY)


def at_point(function: Function, point: Array) -> Curve:
    """Return the curve at one vector of coefficients."""
    curve = function(point[None])
    return Curve(curve.values[0], curve.link, curve.span, curve.low)


def linearise(function: Function, gaussian: Gaussian) -> tuple[Curve, Array]:
    """Return the curve at the estimate, and its loadings (axis, ...): its change for one SD along each axis."""
    if function is coefficients:
        return coefficients(gaussian.point), gaussian.scaled_axes.T
    steps = 1e-3 * np.minimum(gaussian.sds, 1.0)
    moves = (gaussian.axes * steps).T
    curve = function(gaussian.point + np.vstack([np.zeros(len(gaussian.point)), moves, -moves]))
    ahead, behind = np.split(curve.values[1:], 2)
    loadings = ((ahead - behind).T * (gaussian.sds / (2 * steps))).T
    return Curve(curve.values[0], curve.link, curve.span, curve.low), loadings


def composed(outer: Function, inner: Function) -> Function:
    """Return the function that hands `outer` the natural values of `inner`, as (draw, value)."""
    return lambda points: outer(inner(points).natural().reshape(len(points), -1))


def image(function: Function, gaussian: Gaussian) -> tuple[Gaussian, Function]:
    """Return the normal approximation of a function's unbounded values, and the function from those to its curve."""
    centre, loadings = linearise(function, gaussian)
    axes = loadings.reshape(len(loadings), -1).T / gaussian.sds

    def back(values: Array) -> Curve:
        return replace(centre, unbounded=values.reshape(len(values), *centre.values.shape))

    return replace(gaussian, point=centre.values.ravel(), axes=axes), back


def on_other_axes(loadings: Array, given: Gaussian, other: Gaussian) -> Array:
    """Return the loadings under another distribution, of functions that have these under the `given` one."""
    turn = np.linalg.solve(given.axes, other.axes).T * other.sds[:, None] / given.sds
    return np.tensordot(turn, loadings, 1)


def standard_errors(loadings: Array) -> Array:
    """Return the SEs of functions with these loadings."""
    return np.sqrt((loadings**2).sum(axis=0))
