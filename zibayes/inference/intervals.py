"""Intervals and p-values, from a normal distribution or from draws."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from zibayes.families.quantities import Curve
from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import ProbabilityLink

_WILD_SD = 5.0  # times the scale in `_has_no_stable_mean`; a log-normal with a log SD of 2 has about 5
_DECISIVE = 0.1  # how much of that scale one draw must add to the mean
_ONE_SD_BELOW = 0.1587  # the share of a normal distribution


def normal_quantile(level: float) -> float:
    """Return the multiple of an SE that gives a two-sided interval."""
    return float(special.ndtri(0.5 + level / 2))


def t_quantile(level: float, df: Array) -> Array:
    """Return that multiple for SEs that are estimated on so many degrees of freedom, which may be infinite."""
    found, finite = np.full(np.shape(df), normal_quantile(level)), np.isfinite(df)
    found[finite] = special.stdtrit(df[finite], 0.5 + level / 2)
    return found


def two_sided_p(z: Array, df: Array) -> Array:
    """Return the p-values of t statistics, whose degrees of freedom may be infinite."""
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(z)), special.stdtr(df, -np.abs(z)))


def percentile_p(values: Array, level: float) -> Array:
    """Return, for each column of draws, the least 1 - level at which `central_interval` leaves out 0.

    So few draws cannot show a p-value under 2 / (draws + 1). Where that floor would contradict the interval
    at `level`, the p-value is NaN.
    """
    shares = np.linspace(0, 1, len(values))
    below = np.array([np.interp(0.0, np.sort(column), shares) for column in values.T])
    p_values, floor = 2 * np.minimum(below, 1 - below), 2 / (len(values) + 1)
    return np.where((p_values < 1 - level) & (floor >= 1 - level), np.nan, np.maximum(p_values, floor))


def _partition(series: Array, ranks: Array) -> None:
    """Move the values with these ascending ranks to their sorted places in the last axis, in place.

    NumPy uses SIMD only when it partitions at one rank, so this is several times as fast as `np.quantile`.
    """
    if len(ranks):
        middle = ranks[len(ranks) // 2]
        series.partition(middle)
        _partition(series[..., :middle], ranks[ranks < middle])
        _partition(series[..., middle + 1 :], ranks[ranks > middle] - middle - 1)


def _quantiles(values: Array, shares: Sequence[float]) -> Array:
    """Return quantiles over the first axis, interpolated as `np.quantile` does."""
    series = np.moveaxis(values, 0, -1).copy()
    position = (len(values) - 1) * np.array(shares)
    ranks = np.minimum(position.astype(int), len(values) - 2)
    _partition(series, np.unique(ranks))
    low = np.array([series[..., rank] for rank in ranks])
    high = np.array([np.fmin.reduce(series[..., rank + 1 :], axis=-1) for rank in ranks])
    return low + ((position - ranks) * (high - low).T).T


def central_interval(values: Array, level: float) -> Array:
    """Return equal-tailed limits over the first axis."""
    return _quantiles(values, [0.5 - level / 2, 0.5 + level / 2])


@compiled
def _moments(series: Array) -> tuple[Array, Array, Array]:
    """Return each row's mean and SD, and whether its tails may be heavy enough to need `_has_no_stable_mean`.

    Counting the draws far from the mean rules that out for most rows, and is cheaper than their quantiles.
    """
    rows, draws = series.shape
    means, sds, peaked = np.empty(rows), np.empty(rows), np.empty(rows, np.bool_)
    for s in range(rows):
        row, total, squares, far = series[s], 0.0, 0.0, 0
        for i in range(draws):
            total += row[i]
        mean = total / draws
        for i in range(draws):
            squares += (row[i] - mean) * (row[i] - mean)
        sd = math.sqrt(squares / (draws - 1))
        for i in range(draws):
            far += abs(row[i] - mean) > 2.01 * sd / _WILD_SD
        means[s], sds[s], peaked[s] = mean, sd, far <= 2 * _ONE_SD_BELOW * draws + 4
    return means, sds, peaked


def _has_no_stable_mean(series: Array, means: Array, sds: Array, medians: Array, spreads: Array) -> Array:
    """Say whether a few extreme draws decide each mean, as they do where the distribution has none.

    Both the SD and the pull of the farthest draw must be large beside the series' scale. A series that is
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
    wild = np.zeros(len(series), dtype=bool)
    means, sds, peaked = _moments(series)
    with np.errstate(over="ignore", invalid="ignore"):
        found = np.array([means, sds, *central_interval(series.T, level)])
        if not isinstance(curve.link, ProbabilityLink) and peaked.any():
            low, median, high = _quantiles(series[peaked].T, [_ONE_SD_BELOW, 0.5, 1 - _ONE_SD_BELOW])
            spread = (high - low) / 2
            wild[peaked] = _has_no_stable_mean(series[peaked], means[peaked], sds[peaked], median, spread)
            found[:2, wild] = median[wild[peaked]], spread[wild[peaked]]
    return found.reshape(4, *values.shape[:-1]), wild.reshape(values.shape[:-1])
