"""The average change in a quantity: between two versions of the same rows, or along a slope."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.uncertainty import Function, linearise
from zibayes.families.averaged import AnyFamily
from zibayes.families.quantities import Curve
from zibayes.numerics.chunks import chunks
from zibayes.numerics.links import IDENTITY
from zibayes.numerics.rows import Array, Rows

_STEP = 1e-3  # in a linear predictor, on which every quantity is smooth; the relative error is about 1e-7

# From the linear predictors of some rows, how far they move, and the trials, to (draw, row, category).
_Change = Callable[[Array, Array, Array], Array]


def _averaged(change: _Change, rows: Rows, move: Rows, weights: Array) -> Function:
    merged = replace(rows, columns=np.vstack([rows.stacked, move.stacked]), weights=weights).collapsed()[0]
    like = replace(merged, columns=merged.columns[: len(rows.columns)])
    rows, move = map(like.unstacked, np.split(merged.columns, 2))

    def function(coefficients: Array) -> Curve:
        total = 0.0
        for some in chunks(len(merged), len(coefficients)):
            eta, moves = (own.take(some).predictors(coefficients) for own in (rows, move))
            total = total + np.einsum(
                "src,r->sc", change(eta, moves, merged.trials[some]), merged.weights[some]
            )
        return Curve(np.asarray(total), IDENTITY)

    return function


def average_contrast(family: AnyFamily, quantity: str, rows: Rows, move: Rows, weights: Array) -> Function:
    """The weighted sum over rows of the change in a quantity, when `move` is added to the design."""

    def change(eta: Array, moves: Array, trials: Array) -> Array:
        return (
            family.curve(quantity, eta + moves, trials).natural()
            - family.curve(quantity, eta, trials).natural()
        )

    return _averaged(change, rows, move, weights)


def average_slope(family: AnyFamily, quantity: str, rows: Rows, move: Rows, weights: Array) -> Function:
    """The weighted sum over rows of a quantity's derivative, when `move` is the design's."""

    def change(eta: Array, moves: Array, trials: Array) -> Array:
        step = _STEP / np.maximum(np.abs(moves).max(axis=0), 1e-300)
        ahead, behind = (
            family.curve(quantity, eta + side * moves, trials).natural() for side in (step, -step)
        )
        return (ahead - behind) / (2 * step[..., None])

    return _averaged(change, rows, move, weights)


def rests_on_boundary(
    family: AnyFamily, quantity: str, move: Rows, function: Function, estimate: Gaussian
) -> Array:
    """For each category, whether an effect rests on coefficients that have no finite estimate.

    Out there the quantity is saturated, so the delta method would find the effect precisely known.
    """
    behind = family.parts_behind(quantity)
    moves = move.without_offsets().predictors((estimate.axes * estimate.sds).T)
    moves = moves[[part in behind for part in family.predictor_parts]]
    along = estimate.runs_off(np.sqrt((moves**2).sum(axis=(0, 2))))
    return along | estimate.runs_off(linearise(function, estimate)[1])
