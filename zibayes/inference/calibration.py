"""Relate a fall in log-likelihood to a t statistic, so that profile limits keep the corrections of Wald limits."""

from dataclasses import dataclass

import numpy as np

from zibayes.numerics.rows import Array


@dataclass(frozen=True, eq=False)
class Calibration:
    """The relation in a normal linear model, whose variance may be estimated on its boundary.

    Twice the fall is q = widening * t² for as long as the likelihood leaves the variance as it is. After that it grows
    as n log(1 + q / n), where n is the number of observations of the variance.
    """

    df: Array
    widening: Array | float = 1.0  # the corrected variance over the uncorrected one
    count: Array | float = np.inf  # n, which is infinite if the likelihood does not estimate that variance

    @property
    def _count_and_gap(self) -> tuple[Array, Array]:
        """Return the variance's sample size n, and the LR statistic up to which the variance stays on its boundary."""
        least = self.widening * np.minimum(self.df, 1e12)
        count = np.clip(self.count, least, 1e13 * np.asarray(self.widening))
        return count, np.where(np.isfinite(self.df), count - least, 0.0)

    def drop(self, multiple: Array) -> Array:
        """Return the fall at so many SEs."""
        (count, gap), q = self._count_and_gap, self.widening * multiple**2
        return (np.minimum(q, gap) + count * np.log1p(np.maximum(q - gap, 0.0) / count)) / 2

    def mean_ratio(self, contrasts: Array | int) -> Array:
        """Return the mean of twice the fall for each of so many contrasts that share the variance (Bartlett's factor)."""
        return self.widening / (1 + (contrasts / 2 - 1) / self.df)

    def multiple(self, fall: Array) -> Array:
        """Return the inverse of `drop`."""
        (count, gap), twice = self._count_and_gap, 2 * np.maximum(fall, 0.0)
        return np.sqrt(
            (np.minimum(twice, gap) + count * np.expm1(np.maximum(twice - gap, 0.0) / count)) / self.widening
        )
