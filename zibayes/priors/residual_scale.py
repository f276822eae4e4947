"""The scale of the default priors, on which neither the units nor the origin of a covariate matter.

Each column is replaced by its residual from the intercept and from the lower terms in its own variables
(`x:g` from `x` and `g`; `I(x**2)` from `x`), and scaled to unit SD. Shifting a covariate only adds multiples
of those lower terms to a column, so its residual stays as it was.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zibayes.numerics.coordinates import Coordinates
from zibayes.numerics.rows import Array, Rows

# The variables in a column, and its degree as a polynomial.
Order = tuple[frozenset[str], float]


@dataclass(frozen=True, eq=False)
class ResidualScale:
    """Coefficients on this scale are `from_internal @ point + shift`."""

    from_internal: Array
    shift: Array  # the offset's mean, which the intercepts take up
    is_intercept: Array  # in `0 + g + x`, each level of g has an intercept of its own


def _is_lower(order: Order, other: Order) -> bool:
    return order[0] < other[0] or (order[0] == other[0] and order[1] < other[1])


def _implied_intercepts(columns: Array, constant_fit: Array) -> Array:
    """The columns that add up to 1 in every row, given the coefficients of 1 regressed on all of them."""
    chosen = np.abs(constant_fit - 1) < 1e-5
    return chosen & np.allclose(columns[chosen].sum(axis=0), 1)


def _residual_columns(columns: Array, orders: Sequence[Order], intercepts: Array) -> Array:
    """The residuals of `columns` (axis, column), which are given in an orthonormal basis."""
    out, constant = columns.copy(), columns[:, intercepts].sum(axis=1, keepdims=True)
    for order in sorted(set(orders), key=lambda own: (len(own[0]), own[1])):
        members = np.array([own == order for own in orders]) & ~intercepts
        lower = np.array([_is_lower(own, order) for own in orders])
        # The lower columns are residuals already: they span the same space, and are far better conditioned.
        basis = np.hstack([out[:, lower], constant]) if (intercepts & ~lower).any() else out[:, lower]
        if basis.size:
            axes = np.linalg.qr(basis)[0]
            out[:, members] -= axes @ (axes.T @ out[:, members])
        out[:, members] /= np.linalg.norm(out[:, members], axis=0)
    return out


def residual_scale(rows: Rows, internal: Rows, scales: Coordinates, orders: Sequence[Order]) -> ResidualScale:
    """From the same rows on the data's scale and on the internal one."""
    share = rows.per_row(rows.weights) / rows.per_row(rows.weights).sum()
    from_internal, shift = np.eye(len(orders)), scales.mean_offset.copy()
    is_intercept = scales.is_intercept.copy()
    for k in range(len(rows.slices)):
        slopes = np.flatnonzero((rows.predictor == k) & ~scales.is_intercept)
        if not len(slopes):
            continue
        block, means = np.ix_(slopes, slopes), internal.columns[slopes] @ share
        if means @ means > 0.99:  # the columns were not centred, and a constant lies among them
            fit = scales.data_from_internal[block] @ means
            is_intercept[slopes] = _implied_intercepts(rows.columns[slopes], fit)
            shift[slopes] = is_intercept[slopes] * (rows.offset(k) @ share)
        own_orders = [orders[j] for j in slopes.tolist()]
        columns = _residual_columns(scales.internal_from_data[block], own_orders, is_intercept[slopes])
        from_internal[block] = np.linalg.inv(columns)
    return ResidualScale(from_internal, shift, is_intercept)
