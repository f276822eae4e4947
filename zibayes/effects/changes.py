"""Find how a quantity's average over rows changes between two versions of the rows or along a slope."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from zibayes.exceptions import ZibayesError
from zibayes.families.quantities import Curve
from zibayes.inference.functions import Function, Stacked
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special.links import IDENTITY, LOG
from zibayes.prediction.groups import View

_STEEP = 4.0  # a coefficient for one SD of its column
_STEP = 1e-3  # in a linear predictor, on which every quantity is smooth; the relative error is about 1e-7


def _slope_bounds(view: View, move: Rows, estimate: Array) -> Array:
    """Return caps (predictor, row) on the linear predictors' derivatives; only those of the inflation are finite.

    A likelihood's confidence region can hold an inflation that is a step, whose derivative in the row that it cuts is
    infinite. Such a step is taken as a curve with a slope of `_STEEP` per SD, or twice the estimate if that is more.
    """
    sds = view.result.specification.sample.rows.columns.std(axis=1)
    standard = np.abs(move.columns[: len(sds)]) / np.where(sds > 0, sds, np.inf)[:, None]
    at_estimate = np.abs(move.predictors(estimate))
    bounds = np.full(at_estimate.shape, np.inf)
    for k, part in enumerate(view.result.specification.family.predictor_parts):
        if part.inflation:
            steepest = _STEEP * standard[move.slices[k]].sum(axis=0)
            bounds[k] = np.where(steepest > 0, np.maximum(steepest, 2 * at_estimate[k]), np.inf)
    return bounds


def average_slope(view: View, rows: Rows, move: Rows, estimate: Array | None) -> Function:
    """Return the function from a view's coefficients to the mean over rows of its quantity's derivative.

    `move` holds the derivatives of the design. The `estimate` is given only for profile limits.
    """
    merged = replace(rows, columns=np.vstack([rows.stacked, move.stacked])).collapsed()[0]
    like = replace(merged, columns=merged.columns[: len(rows.columns)])
    rows, move = (view.prepared(like.unstacked(half)) for half in np.split(merged.columns, 2))
    curve = view.function(rows).of_predictors
    bounds = None if estimate is None else _slope_bounds(view, move, estimate)

    def slope(some: Array, coefficients: Array) -> Array:
        eta, moves = (design.take(some).predictors(coefficients) for design in (rows, move))
        if bounds is not None:
            share = np.minimum(bounds[:, None, some] / np.maximum(np.abs(moves), 1e-300), 1.0)
            eta, moves = share * eta, share * moves
        step = _STEP / np.maximum(np.abs(moves).max(axis=0), 1e-300)
        ahead, behind = (curve(eta + side * moves, some).natural() for side in (step, -step))
        return (ahead - behind) / (2 * step[..., None])

    def function(coefficients: Array) -> Curve:
        total, counted = np.zeros(()), np.zeros(())
        for some, points in view.pieces(rows, coefficients, len(coefficients) * view.group_count):
            counts = view.multiples(rows.take(some), coefficients) * rows.weights[some]
            total = total + np.einsum("src,sr->sc", slope(some, points), counts)
            counted = counted + counts.sum(axis=1, keepdims=True)
        return Curve((total / counted)[:, None], IDENTITY)

    return view.centred(function, len(rows))


def _positive(averages: Array) -> Array:
    """Return averages floored at 1e-300, for use in a ratio. Raise an error if any is negative or all are 0."""
    if (averages < 0).any() or not averages.any():
        raise ZibayesError("ratio=True needs a quantity whose averages are above 0. Use differences.")
    return np.maximum(averages, 1e-300)


def contrasts(averages: Mapping[int, Function], pairs: Array, ratio: bool) -> Function:
    """Return the function that gives the difference or the ratio of each pair of averages, (draw, pair, category)."""

    def function(pairs: Array, coefficients: Array) -> Curve:
        values = {k: averages[k](coefficients).natural() for k in np.unique(pairs).tolist()}
        if ratio:
            values = {k: np.log(_positive(average)) for k, average in values.items()}
        return Curve(np.hstack([values[a] - values[b] for a, b in pairs]), LOG if ratio else IDENTITY)

    return Stacked(partial(function, pairs), lambda k: partial(function, pairs[[k]]))


def relative_slope(slope: Function, value: Function) -> Function:
    """Return the function that gives the factor by which an average would grow over one unit, at its present rate."""
    return lambda points: Curve(slope(points).values / _positive(value(points).natural()), LOG)
