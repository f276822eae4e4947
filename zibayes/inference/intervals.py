"""Intervals and p-values, from a normal distribution or from draws."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from zibayes.exceptions import ApproximationWarning
from zibayes.families.quantities import Curve
from zibayes.numerics.links import ProbabilityLink
from zibayes.numerics.order_statistics import count_beyond, extremes, moments
from zibayes.numerics.rows import Array

_WILD_SD = 5.0  # times the scale in `_has_no_stable_mean`; a log-normal with a log SD of 2 has about 5
_DECISIVE = 0.1  # how much of that scale one draw must add to the mean
_ONE_SD_BELOW = 0.1587  # the share of a normal distribution


def normal_quantile(level: float) -> float:
    """The multiple of an SE that gives a two-sided interval."""
    return float(special.ndtri(0.5 + level / 2))


def t_quantile(level: float, df: Array) -> Array:
    """The same for SEs that are estimated on so many degrees of freedom, which may be infinite."""
    found, finite = np.full(np.shape(df), normal_quantile(level)), np.isfinite(df)
    found[finite] = special.stdtrit(df[finite], 0.5 + level / 2)
    return found


def two_sided_p(z: Array, df: Array) -> Array:
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(z)), special.stdtr(df, -np.abs(z)))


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


def _quantile(series: Array, share: float, means: Array, sds: Array) -> Array:
    """One of `_quantiles` for each series, from the draws at its nearer end."""
    draws = series.shape[1]
    position = (draws - 1) * share
    below = min(int(position), draws - 2)
    if share < 0.5:
        ordered = extremes(series, 1.0, below + 2, means, sds)
        low, high = ordered[:, below], ordered[:, -1]
    else:
        ordered = extremes(series, -1.0, draws - below, means, sds)
        low, high = ordered[:, -1], ordered[:, draws - below - 2]
    return low + (position - below) * (high - low)


def _may_be_wild(series: Array, means: Array, sds: Array) -> Array:
    """False where counting shows the central 68% of a series to reach far enough on both sides of its mean."""
    reach, needed = 1.01 * sds / _WILD_SD, int(_ONE_SD_BELOW * series.shape[1]) + 2
    return (count_beyond(series, 1.0, means - reach) < needed) | (
        count_beyond(series, -1.0, means + reach) < needed
    )


def _has_no_stable_mean(series: Array, means: Array, sds: Array, medians: Array, spreads: Array) -> Array:
    """Say whether a few extreme draws decide each mean, as they do where the distribution has none.

    Both the SD and the pull of the farthest draw must be large beside the series' own scale. A series that is
    constant over its central 68%, as a rare indicator or hinge is, keeps its mean: its median would say nothing.
    """
    scale, gaps = spreads + np.abs(means - medians), np.abs(series - medians[:, None])
    # A Metropolis chain repeats a draw, most of all in a tail, and the whole run counts as one.
    runs = np.cumsum(np.diff(series, prepend=np.nan) != 0, axis=1)
    in_farthest = runs == np.take_along_axis(runs, gaps.argmax(axis=1)[:, None], axis=1)
    is_decided = (sds > _WILD_SD * scale) & (gaps.max(axis=1) * in_farthest.mean(axis=1) > _DECISIVE * scale)
    return (is_decided | ~np.isfinite(sds)) & ~(spreads <= 1e-12 * np.abs(medians))


def summarise_draws(curve: Curve, level: float) -> tuple[Array, Array]:
    """Return the mean, SD, lower and upper limit of a curve's draws along the first axis, and which are medians.

    The exponential of a heavy tail has no mean. Where the draws show that, the mean and the SD give way to the
    median and half the central 68% interval, and whatever shows the result must say so. A probability keeps its mean.
    """
    values = np.moveaxis(curve.natural(), 0, -1)
    series = np.require(values, float, ["C", "W"]).reshape(-1, values.shape[-1])
    means, sds = moments(series)
    wild = np.zeros(len(series), dtype=bool)
    with np.errstate(over="ignore", invalid="ignore"):
        limits = (_quantile(series, share, means, sds) for share in (0.5 - level / 2, 0.5 + level / 2))
        found = np.array([means, sds, *limits])
        if not isinstance(curve.link, ProbabilityLink) and (doubt := _may_be_wild(series, means, sds)).any():
            low, median, high = _quantiles(series[doubt].T, [_ONE_SD_BELOW, 0.5, 1 - _ONE_SD_BELOW])
            spread = (high - low) / 2
            wild[doubt] = _has_no_stable_mean(series[doubt], means[doubt], sds[doubt], median, spread)
            found[:2, wild] = median[wild[doubt]], spread[wild[doubt]]
    return found.reshape(4, *values.shape[:-1]), wild.reshape(values.shape[:-1])


def median_warning() -> ApproximationWarning:
    return ApproximationWarning(
        "The data leave some of these values so open that a few extreme draws would decide their posterior mean. "
        "Those marked in the column 'statistic' are given as medians, with any SE from the central 68% of the "
        "draws. The limits are as usual."
    )
