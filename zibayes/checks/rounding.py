"""Read from the ties among real values how they were rounded. That needs no unit, and no even grid.

A value that occurs more than once stands for all that are nearer to it than to the next values on either side.
"""

import numpy as np

from zibayes.families.family import Family
from zibayes.numerics.rows import Array, Rows

_DUST = 1e-9  # values within this share of each other are the same
_COARSE_SHARE, _COARSE_COUNT = 0.05, 5


class Recorded:
    """The distinct values of a real response that are at no point mass, in order, and how often each occurs."""

    def __init__(self, family: Family, rows: Rows) -> None:
        self.rows, support = rows.ungrouped().take(np.flatnonzero(family.has_density(rows))), family.support
        values, places = np.unique(self.rows.response[0], return_inverse=True)
        is_new = np.diff(values, prepend=0.0) > _DUST * np.minimum(values, support.top - values)
        self.values, self.codes = values[is_new], (np.cumsum(is_new) - 1)[places]
        self.counts = np.bincount(self.codes, self.rows.weights)
        self.borders = np.r_[support.lowest, (self.values[:-1] + self.values[1:]) / 2, support.top]

    def __len__(self) -> int:
        return len(self.values)

    @property
    def ranges(self) -> Array:
        """The lowest and the highest value (2, distinct value) that each stands for."""
        return np.where(self.counts > 1, [self.borders[:-1], self.borders[1:]], self.values)

    def between_ranges(self, edges: Array) -> Array:
        """Move each edge that cuts through a value's range to the nearer end of that range."""
        lower, upper = self.ranges[:, np.searchsorted(self.borders[1:-1], edges)]
        return np.where(lower == upper, edges, np.where(edges - lower < upper - edges, lower, upper))

    @property
    def caveat(self) -> str:
        """A sentence to add to a finding if the rounding is coarse enough to have caused it, or else nothing."""
        if not len(self) or (most := self.counts.max()) < max(
            _COARSE_SHARE * self.counts.sum(), _COARSE_COUNT
        ):
            return ""
        return (
            f" Coarse rounding can cause this too: {most:,.0f} rows are {self.values[self.counts.argmax()]:g}, and the "
            "model takes each value as exact. For values that stand for classes, try zb.ZIOrdinal."
        )
