"""Compute a simultaneous band's limits from drawn curves."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from zibayes.exceptions import ZibayesWarning
from zibayes.families.quantities import Curve
from zibayes.numerics.rows import Array

LEAST_IN_TAIL = 10


@dataclass(frozen=True, eq=False)
class Limits:
    """A band on the quantity's natural scale."""

    table: Array  # estimate, lower, upper, pointwise lower and pointwise upper, along the first axis
    warnings: tuple[ZibayesWarning, ...] = ()
    is_median: bool = False  # whether a posterior's estimate is the median, and not the mean
    by_profile: bool = False  # whether any limit is from the likelihood itself


@dataclass(frozen=True, eq=False)
class DrawnLimits:
    """Limits found from drawn curves, on the quantity's natural scale."""

    lower: Array
    upper: Array
    shortfall: str | None  # how it shows that the curves were too few, if they were


def rank_band(curve: Curve, level: float) -> DrawnLimits:
    """Return the narrowest pair of order statistics that wholly holds a share `level` of the drawn curves."""
    draws, *shape = curve.values.shape
    points = np.ascontiguousarray(curve.values.reshape(draws, -1).T)
    ordered = np.sort(points)

    def outside(k: int) -> float:
        """Return the share of curves that leave the band between the (k + 1)-th values from each end."""
        return float(((points < ordered[:, [k]]) | (points > ordered[:, [-1 - k]])).any(axis=0).mean())

    candidates = range(int(draws * (1 - level) / 2) + 2)
    k = max(bisect_left(candidates, True, key=lambda k: outside(k) > 1 - level + 1e-12) - 1, 0)
    lower, upper = (curve.natural(ordered[:, end].reshape(shape)) for end in (k, -1 - k))
    # A new curve falls outside about as often as a drawn one touches or crosses the limits.
    missed = outside(k + 1)
    return DrawnLimits(
        lower,
        upper,
        f"it misses about {missed / (1 - level):.1f} times as often as it should"
        if missed > 1.25 * (1 - level)
        else None,
    )


def _largest_deviation(deviations: Array, sd: Array) -> Array:
    """Return each drawn curve's largest absolute deviation over the grid, in SDs."""
    return (np.abs(deviations) / np.where(sd > 0, sd, np.inf)).reshape(len(deviations), -1).max(axis=1)


def max_t_band(curve: Curve, level: float) -> DrawnLimits:
    """Return mean ± c·SD on the unbounded scale, where c is a quantile of the curves' largest deviations."""
    draws, mean, sd = len(curve.values), curve.values.mean(axis=0), curve.values.std(axis=0)
    margin = sd * np.quantile(_largest_deviation(curve.values - mean, sd), level, method="higher")
    shortfall = None if draws * (1 - level) >= LEAST_IN_TAIL else f"fewer than {LEAST_IN_TAIL} lie outside it"
    return DrawnLimits(curve.natural(mean - margin), curve.natural(mean + margin), shortfall)
