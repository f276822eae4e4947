"""Intervals and p-values, from a normal distribution or from draws."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from zibayes.exceptions import ApproximationWarning, ZibayesWarning
from zibayes.families.quantities import Curve
from zibayes.numerics.links import ProbabilityLink
from zibayes.numerics.rows import Array

_WILD_SD = 5.0  # as a multiple of half the central 68% interval; a log-normal with a log SD of 1.6 has 5


def normal_quantile(level: float) -> float:
    """The multiple of an SE that gives a two-sided interval."""
    return float(special.ndtri(0.5 + level / 2))


def z_values(estimate: Array, se: Array) -> Array:
    """Estimates in their standard errors; NaN where there is none."""
    return np.divide(estimate, se, out=np.full(len(se), np.nan), where=se > 0)


def percentile_p(values: Array, level: float) -> Array:
    """For each column of draws, the least 1 - level at which `central_interval` leaves out 0.

    So few draws cannot show a p-value under 2 / (draws + 1). Where that floor would contradict the interval
    at `level`, the p-value is NaN.
    """
    shares = np.linspace(0, 1, len(values))
    below = np.array([np.interp(0.0, np.sort(column), shares) for column in values.T])
    p_values, floor = 2 * np.minimum(below, 1 - below), 2 / (len(values) + 1)
    return np.where((p_values < 1 - level) & (floor >= 1 - level), np.nan, np.maximum(p_values, floor))


def _quantiles(values: Array, shares: Sequence[float]) -> Array:
    ordered = np.ascontiguousarray(np.moveaxis(values, 0, -1))
    ordered = np.sort(ordered)  # a SIMD sort beats the partitioning in np.quantile
    position = (len(values) - 1) * np.array(shares)
    below = np.minimum(position.astype(int), len(values) - 2)
    limits = ordered[..., below] + (position - below) * (ordered[..., below + 1] - ordered[..., below])
    return np.moveaxis(limits, -1, 0)


def central_interval(values: Array, level: float) -> Array:
    """Equal-tailed limits over the first axis."""
    return _quantiles(values, [0.5 - level / 2, 0.5 + level / 2])


def summarise_draws(curve: Curve, level: float) -> tuple[Array, tuple[ZibayesWarning, ...]]:
    """Mean, SD, lower and upper limit of a curve's draws, along the first axis.

    The exponential of a heavy tail has no mean, so a few extreme draws would decide that of an unbounded
    quantity. Where they do, it gets its median, and half its central 68% interval.
    """
    values = curve.natural()
    lower, upper, low, median, high = _quantiles(
        values, [0.5 - level / 2, 0.5 + level / 2, 0.1587, 0.5, 0.8413]
    )
    with np.errstate(over="ignore", invalid="ignore"):
        found = np.array([values.mean(axis=0), values.std(axis=0, ddof=1), lower, upper])
        spread = (high - low) / 2
        wild = ~(found[1] <= _WILD_SD * spread + 1e-12 * np.abs(median))
    if isinstance(curve.link, ProbabilityLink) or not wild.any():
        return found, ()
    found[:2] = np.where(wild, [median, spread], found[:2])
    message = (
        "The data leave some of these values so open that a few extreme draws would decide their posterior "
        "mean. They are given as medians, with any SE from the central 68% of the draws; the limits are as usual."
    )
    return found, (ApproximationWarning(message),)
