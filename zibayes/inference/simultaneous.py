"""How far intervals must be widened to hold many values at once."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from zibayes.inference.intervals import t_quantile
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array

_SAME_ERROR = 1 - 1e-9  # a correlation


def _at_each_df(multiple: float, typical: float, df: Array) -> Array:
    """Return the critical values of t on each `df` that have the tail probability of `multiple` on `typical` df."""
    if (df == typical).all():
        return np.full(df.shape, multiple)
    return -special.stdtrit(df, special.stdtr(typical, -multiple))


@dataclass(frozen=True, eq=False)
class Simulated:
    """Takes the multiple of the SEs from simulated errors."""

    rng: np.random.Generator
    draws: int

    def multiples(self, loadings: Array, df: Array, level: float) -> Array:
        """Return each value's multiple of its SE, from the values' loadings (axis, ...) and degrees of freedom."""
        flat, pointwise = loadings.reshape(len(loadings), -1), t_quantile(level, df)
        se = np.sqrt((flat**2).sum(axis=0))
        flat = flat[:, se > 0] / se[se > 0]
        if (np.abs(flat[:, :1].T @ flat) > _SAME_ERROR).all():
            return pointwise
        flat = np.linalg.qr(flat, mode="r") if flat.shape[1] < len(flat) else flat
        normal, typical = self.rng.standard_normal((self.draws, len(flat))), float(np.median(df))
        pieces = [np.abs(flat.T @ normal[some].T).max(axis=0) for some in chunks(self.draws, len(se))]
        largest = np.concatenate(pieces)
        if np.isfinite(typical):
            largest *= np.sqrt(typical / self.rng.chisquare(typical, self.draws))
        return np.maximum(_at_each_df(float(np.quantile(largest, level)), typical, df), pointwise)


@dataclass(frozen=True, eq=False)
class Scheffe:
    """Takes the multiple that holds every linear function of so many coefficients."""

    count: int

    def multiples(self, loadings: Array, df: Array, level: float) -> Array:
        """Return each value's multiple of its SE."""
        by_f = self.count * special.fdtri(self.count, np.minimum(df, 1e9), level)
        return np.sqrt(np.where(np.isinf(df), special.chdtri(self.count, 1 - level), by_f))


Simultaneous = Simulated | Scheffe


def stretched(values: Array, limits: Array, level: float) -> Array:
    """Stretch the pointwise limits (2, ...) of draws (draw, ...) about the medians until they hold whole draws."""
    median = np.median(values, axis=0)
    reach = np.where(values < median, *(limits - median))
    shares = np.divide(values - median, reach, out=np.zeros(values.shape), where=reach != 0)
    factor = np.quantile(shares.reshape(len(values), -1).max(axis=1), level)
    return median + max(float(factor), 1.0) * (limits - median)
