"""How far intervals must be widened to hold many values at once."""

import numpy as np

from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array


def largest_deviations(loadings: Array, draws: int, rng: np.random.Generator) -> Array:
    """Draws of the largest of some normal errors, in their SEs. `loadings` (axis, ...) are their moves for one SD."""
    flat, normal = loadings.reshape(len(loadings), -1), rng.standard_normal((draws, len(loadings)))
    se = np.sqrt((flat**2).sum(axis=0))
    flat = flat / np.where(se > 0, se, np.inf)
    return np.concatenate([np.abs(flat.T @ normal[some].T).max(axis=0) for some in chunks(draws, len(se))])


def studentised(deviations: Array, df: float, rng: np.random.Generator) -> Array:
    """The same, where the SEs are estimates on so many degrees of freedom."""
    return deviations if np.isinf(df) else deviations * np.sqrt(df / rng.chisquare(df, len(deviations)))


def stretched(values: Array, limits: Array, level: float) -> Array:
    """Pointwise limits (2, ...) of draws (draw, ...), stretched about the medians until they hold whole draws."""
    median = np.median(values, axis=0)
    reach = np.where(values < median, *(limits - median))
    shares = np.divide(values - median, reach, out=np.zeros(values.shape), where=reach != 0)
    return median + max(float(np.quantile(shares.reshape(len(values), -1).max(axis=1), level)), 1.0) * (
        limits - median
    )
