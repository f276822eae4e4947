"""A quantity's mean over rows, as a function of the coefficients. Means, effects and averaged bands all use it."""

from collections.abc import Sequence

import numpy as np

from zibayes.families.quantities import Curve, curve_of_shares
from zibayes.inference.functions import Function, Stacked
from zibayes.numerics.arrays import safe_divide
from zibayes.numerics.rows import Array, Rows
from zibayes.prediction.groups import View


def average(view: View, rows: Rows) -> Function:
    """Return the function that gives the view's quantity averaged over rows by their weights, (draw, 1, category).

    The average keeps the quantity's link, so its limits stay in range, and for a single row they are those of `predict`.
    """
    rows = view.prepared(rows.collapsed()[0])
    weights = rows.weights[:, None] / rows.weights.sum()

    def function(coefficients: Array) -> Curve:
        total, counted, span, low = np.zeros(()), np.zeros(()), np.zeros(()), np.zeros(())
        for some, points in view.pieces(rows, coefficients, len(coefficients)):
            curve = view.function(taken := rows.take(some))(points)
            spans = weights[some] * curve.span
            counts = view.multiples(taken, coefficients) * spans[:, 0]
            total = total + np.einsum("src,sr->sc", curve.shares(), counts)
            counted = counted + counts.sum(axis=1, keepdims=True)
            span, low = span + spans.sum(), low + (weights[some] * curve.low).sum()
        return curve_of_shares(safe_divide(total, counted)[:, None], curve.link, span, low)

    return function


def averages(view: View, sets: Sequence[Rows]) -> Stacked:
    """Return the function that gives the `average` over each set of rows, (draw, set, category)."""
    each = [average(view, rows) for rows in sets]

    def function(coefficients: Array) -> Curve:
        curves = [of_set(coefficients) for of_set in each]
        span, low = np.array([(curve.span, curve.low) for curve in curves]).T[..., None]
        return curve_of_shares(np.hstack([curve.shares() for curve in curves]), curves[0].link, span, low)

    return Stacked(function, each.__getitem__)
