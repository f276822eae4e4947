"""The natural cubic spline ns(), with the knots and the basis of R's function of that name."""

import numpy as np
from numpy.typing import ArrayLike

from zibayes.numerics.rows import Array


def _knots(x: Array, df: int | None, knots: ArrayLike | None, low: float, high: float) -> Array:
    """Return the knots of ns(): the given ones or quantiles of x for `df` columns, with each boundary four times."""
    if df is not None and knots is not None:
        raise ValueError("ns() takes df or knots, and not both")
    if df is not None and (not isinstance(df, int) or df < 1):
        raise ValueError(f"ns() needs a whole number above 0 for df; got {df!r}")
    if knots is None:
        knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, (df or 1) + 1)[1:-1])
    inner = np.sort(np.atleast_1d(knots))
    if not (np.diff([low, *inner, high]) > 0).all():
        raise ValueError(
            f"The knots of ns() must be distinct, and lie between {low:g} and {high:g}; they are {inner.tolist()}. "
            "Where many values are tied, give knots= or a smaller df"
        )
    return np.concatenate([[low] * 4, inner, [high] * 4])


def natural_spline(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    *,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    _state: dict[str, Array],
) -> dict[int, Array]:
    """Return the columns, numbered from 1. They are linear beyond the bounds, and do not span a constant."""
    from scipy.interpolate import BSpline  # slow to import

    x = np.asarray(x, dtype=float)
    if not _state:
        low = x.min() if lower_bound is None else lower_bound
        high = x.max() if upper_bound is None else upper_bound
        _state["knots"] = _knots(x, df, knots, low, high)
    ends, identity = _state["knots"][[0, -1]], np.eye(len(_state["knots"]) - 4)[:, 1:]
    curvature_at_ends = BSpline(_state["knots"], identity, 3)(ends, nu=2)
    natural = identity @ np.linalg.qr(curvature_at_ends.T, mode="complete")[0][:, 2:]
    spline, nearest = BSpline(_state["knots"], natural, 3), np.clip(x, *ends)
    return dict(enumerate(spline(nearest).T + (x - nearest) * spline(nearest, nu=1).T, 1))
