"""The average change in a quantity between two versions of the same rows."""

from dataclasses import replace

import numpy as np

from zibayes.analysis.uncertainty import Function, chunks
from zibayes.families.base import Curve, Family
from zibayes.numerics.links import IDENTITY
from zibayes.numerics.rows import Array, Rows


def average_change(family: Family, quantity: str, high: Rows, low: Rows, weights: Array) -> Function:
    """The sum over rows of `weights` × (the quantity at `high` - the quantity at `low`)."""
    both = replace(high, columns=np.vstack([high.columns, low.columns, low.offset]), weights=weights)
    merged, size = both.collapsed()[0], len(high.columns)
    high = replace(merged, columns=merged.columns[:size])
    low = replace(merged, columns=merged.columns[size:-1], offset=merged.columns[-1])

    def function(coefficients: Array) -> Curve:
        total = 0.0
        for some in chunks(len(merged), len(coefficients)):
            pieces = high.take(some), low.take(some)
            ahead, behind = (
                family.curve(quantity, p.predictors(coefficients), p.trials).natural() for p in pieces
            )
            total = total + np.einsum("src,r->sc", ahead - behind, merged.weights[some])
        return Curve(np.asarray(total), IDENTITY)

    return function
