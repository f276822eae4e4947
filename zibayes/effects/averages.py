"""Average a quantity over rows, and find how it changes between two versions of the rows or along a slope."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.exceptions import ZibayesError
from zibayes.families.averaged import AnyFamily
from zibayes.families.quantities import Curve
from zibayes.inference.functions import Function, Stacked
from zibayes.numerics.chunks import chunks
from zibayes.numerics.links import IDENTITY, LOG
from zibayes.numerics.rows import Array, Rows

_STEEP = 4.0  # a coefficient for one SD of its column
_STEP = 1e-3  # in a linear predictor, on which every quantity is smooth; the relative error is about 1e-7


def _sum_over_rows(of_rows: Callable[[Array, Array], Array], weights: Array) -> Function:
    """Return the function from coefficients to a weighted sum over rows, (draw, 1, category), in chunks.

    `of_rows` takes the positions of some rows and the coefficients, and gives (draw, row, category).
    """

    def function(coefficients: Array) -> Curve:
        total = sum(
            np.einsum("src,r->sc", of_rows(some, coefficients), weights[some])
            for some in chunks(len(weights), len(coefficients))
        )
        return Curve(np.asarray(total)[:, None], IDENTITY)

    return function


def average_value(family: AnyFamily, quantity: str, rows: Rows, weights: Array) -> Function:
    """Return the function from the coefficients to a quantity's weighted sum over rows."""
    rows = replace(rows, weights=weights).collapsed()[0]

    def value(some: Array, coefficients: Array) -> Array:
        return family.curve(quantity, rows.take(some).predictors(coefficients), rows.trials[some]).natural()

    return _sum_over_rows(value, rows.weights)


def _slope_bounds(family: AnyFamily, move: Rows, estimate: Array, sds: Array) -> Array:
    """Return, for each predictor and row, the steepest slope that is left uncapped.

    A likelihood's confidence region can hold an inflation that is a step, whose derivative in the row that it cuts is
    infinite. Such a step is taken as a steep curve through the same place.
    """
    standard = np.abs(move.columns) / np.where(sds > 0, sds, np.inf)[:, None]
    steepest = _STEEP * np.array(
        [standard[run].sum(axis=0) for run in move.slices[: len(family.predictor_parts)]]
    )
    at_estimate = np.abs(move.predictors(estimate))
    bounds = np.full(at_estimate.shape, np.inf)
    inflated = np.flatnonzero([part.inflation for part in family.predictor_parts[: len(steepest)]])
    bounds[inflated] = np.where(
        steepest[inflated] > 0, np.maximum(steepest[inflated], 2 * at_estimate[inflated]), np.inf
    )
    return bounds


def average_slope(
    family: AnyFamily,
    quantity: str,
    rows: Rows,
    move: Rows,
    weights: Array,
    about: tuple[Array, Array] | None = None,
) -> Function:
    """Return the function from the coefficients to the weighted sum over rows of a quantity's derivative.

    `move` holds the derivatives of the design. For profile limits, `about` holds the estimate and the SDs of the
    design's columns.
    """
    merged = replace(rows, columns=np.vstack([rows.stacked, move.stacked]), weights=weights).collapsed()[0]
    like = replace(merged, columns=merged.columns[: len(rows.columns)])
    rows, move = map(like.unstacked, np.split(merged.columns, 2))
    bounds = None if about is None else _slope_bounds(family, move, *about)

    def slope(some: Array, coefficients: Array) -> Array:
        eta, moves = (design.take(some).predictors(coefficients) for design in (rows, move))
        if bounds is not None:
            share = np.minimum(bounds[:, None, some] / np.maximum(np.abs(moves), 1e-300), 1.0)
            eta, moves = share * eta, share * moves
        step = _STEP / np.maximum(np.abs(moves).max(axis=0), 1e-300)
        ahead, behind = (
            family.curve(quantity, eta + side * moves, merged.trials[some]).natural()
            for side in (step, -step)
        )
        return (ahead - behind) / (2 * step[..., None])

    return _sum_over_rows(slope, merged.weights)


def weighted_sum(functions: Sequence[Function], weights: Array) -> Function:
    """Return the function that is a weighted sum of several averages."""
    return lambda points: Curve(
        np.tensordot(weights, [function(points).values for function in functions], 1), IDENTITY
    )


def _positive(averages: Array) -> Array:
    """Check that some averages can be divided, and keep them off 0."""
    if (averages < 0).any() or not averages.any():
        raise ZibayesError("ratio=True needs a quantity whose averages are above 0. Use differences.")
    return np.maximum(averages, 1e-300)


def contrasts(averages: Mapping[int, Function], pairs: Array, ratio: bool) -> Function:
    """Return the function that gives the difference or the ratio of each pair of averages, (draw, pair, category)."""

    def function(pairs: Array, coefficients: Array) -> Curve:
        values = {k: averages[k](coefficients).values for k in np.unique(pairs).tolist()}
        if ratio:
            values = {k: np.log(_positive(average)) for k, average in values.items()}
        return Curve(np.hstack([values[a] - values[b] for a, b in pairs]), LOG if ratio else IDENTITY)

    return Stacked(partial(function, pairs), lambda k: partial(function, pairs[[k]]))


def relative_slope(slope: Function, value: Function) -> Function:
    """Return the function that gives the factor by which an average would grow over one unit, at its present rate."""
    return lambda points: Curve(slope(points).values / _positive(value(points).values), LOG)


def moves_with_boundary(family: AnyFamily, quantity: str, move: Rows, estimate: Gaussian) -> bool:
    """Say whether a change of the design rests on coefficients that have no finite estimate.

    Out there the quantity is saturated, so the delta method would find the effect precisely known.
    """
    behind = family.parts_behind(quantity)
    moves = move.without_offsets().predictors((estimate.axes * estimate.sds).T)
    moves = moves[[part in behind for part in family.predictor_parts]]
    return bool(estimate.runs_off(np.sqrt((moves**2).sum(axis=(0, 2)))))
