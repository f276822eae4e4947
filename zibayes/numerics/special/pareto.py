"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

The largest weights, less the next one (the cutoff), are fitted by a generalised Pareto distribution and
replaced by its quantiles. Its shape k says how far the weights can be trusted. Weights here are relative to the
largest, and a *tail* lists them from that one down to the cutoff.

The fit is for continuous data, and takes a long run of equal weights just above the cutoff for a very heavy
tail. So where a chain has repeated a draw that often, each distinct weight is counted once.
"""

import math

import numpy as np

from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array
from zibayes.numerics.special.elementary import LARGEST_EXPONENT, exp, inlined, log, mean_decay, select

_SHORTEST_TAIL = 5
_PRIOR_SHAPE, _PRIOR_DRAWS = 0.5, 10  # k is shrunk to the first, as if by so many more draws
_CONSTANT = 1e-8  # log weights within this range have no tail to fit, and need none
_SMALLEST_WEIGHT = 1e-290  # sums of ratios to it stay finite
_LONG_TIE = 0.125  # as a share of the tail
_FACTORS = 64  # multiplied before a log is taken


@compiled
def _shape_and_scale(excesses: Array, theta: float, mean: float) -> tuple[float, float]:
    """Return the maximum-likelihood k and sigma for a given ratio `theta` = k / sigma.

    The estimate of k is the mean of log(1 + theta x) over the excesses x.
    """
    if abs(theta * mean) < 1e-8:  # the exponential limit
        return theta * mean, mean
    total = 0.0
    for start in range(0, len(excesses), _FACTORS):
        some, product = excesses[start : start + _FACTORS], 1.0
        for i in range(len(some)):
            product *= 1.0 + theta * some[i]
        if _SMALLEST_WEIGHT < product < np.inf:
            total += math.log(product)
        else:
            for i in range(len(some)):
                total += math.log1p(theta * some[i])
    return total / len(excesses), total / len(excesses) / theta


@compiled
def _fit(excesses: Array) -> tuple[float, float]:
    """Fit a generalised Pareto's shape k and scale to descending excesses (Zhang and Stephens 2009), and shrink k."""
    size, mean = len(excesses), excesses.mean()
    points, quartile = 30 + int(math.sqrt(size)), excesses[size - (size + 2) // 4]
    thetas, profile, peak = np.empty(points), np.empty(points), -np.inf
    for j in range(points):  # the prior's quantiles
        thetas[j] = (math.sqrt(points / (j + 0.5)) - 1.0) / (3.0 * quartile) - 1.0 / excesses[0]
        shape, scale = _shape_and_scale(excesses, thetas[j], mean)
        profile[j] = -size * (math.log(scale) + shape)
        peak = max(peak, profile[j])
    total, moment = 0.0, 0.0
    for j in range(points):
        mass = math.exp(profile[j] - peak)
        total += mass
        moment += mass * thetas[j]
    shape, scale = _shape_and_scale(excesses, moment / total, mean)
    return (size * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (size + _PRIOR_DRAWS), scale


@inlined
def _quantile(above: float, shape: float) -> float:
    """Return the value that a share `above` of a generalised Pareto distribution of scale 1 exceeds."""
    exponential = -log(above)
    power = shape * exponential
    return select(abs(power) < 0.5, exponential * mean_decay(-power), (exp(power) - 1.0) / shape)


@compiled
def _smooth(tail: Array) -> tuple[float, Array]:
    """Return the Pareto k and the largest weights replaced by fitted quantiles; inf and raw ones if the fit fails."""
    size, cutoff, smoothed = len(tail) - 1, tail[-1], tail.copy()
    if size < _SHORTEST_TAIL or not cutoff > _SMALLEST_WEIGHT:
        return np.inf, smoothed
    excesses = np.empty(size)
    for j in range(size):
        excesses[j] = tail[j] - cutoff
    shape, scale = _fit(excesses)
    if not math.isfinite(shape):
        return np.inf, smoothed
    for j in range(size):
        weight = cutoff + scale * _quantile((j + 0.5) / size, shape)
        smoothed[j] = select(weight < 1.0, weight, 1.0)
    return shape, smoothed


@compiled
def _has_long_tie(tail: Array) -> bool:
    """Say whether one weight repeats often enough in the tail to mislead the Pareto fit."""
    span = max(int(_LONG_TIE * len(tail)), 3)
    ties = 0
    for j in range(len(tail) - span):
        ties += tail[j] == tail[j + span]
    return ties > 0


def _distinct_tail(weights: Array, length: int) -> tuple[Array, Array]:
    """Return the largest distinct weights, descending (at most `length`, then the cutoff), and their counts."""
    distinct, copies = np.unique(weights, return_counts=True)
    size = min(length, len(distinct) // 5) + 1
    return distinct[::-1][:size].copy(), copies[::-1][:size].astype(float)


@compiled
def _to_weights(series: Array, least: Array, most: Array) -> Array:
    """Turn each unit's log-likelihoods into importance weights in place, and return its log mean likelihood."""
    draws, in_sample = series.shape[1], np.empty(len(series))
    for unit in range(len(series)):
        row, low, high, total = series[unit], least[unit], most[unit], 0.0
        if high - low < LARGEST_EXPONENT:  # then one exp serves both
            for i in range(draws):
                row[i] = exp(low - row[i])
            for i in range(draws):
                total += 1.0 / row[i]
            in_sample[unit] = low + math.log(total / draws)
        else:
            for i in range(draws):
                total += exp(row[i] - high)
                row[i] = exp(low - row[i])
            in_sample[unit] = high + math.log(total / draws)
    return in_sample


@compiled
def _left_out(weights: Array, tail: Array, copies: Array) -> tuple[float, float]:
    """Return one unit's leave-one-out log predictive density, less its smallest log-likelihood, and its Pareto k."""
    (shape, smoothed), cutoff = _smooth(tail), tail[-1]
    total, reached = 0.0, 0
    for i in range(len(weights)):
        total += select(weights[i] < cutoff, weights[i], 0.0)
        reached += not weights[i] < cutoff
    size = copies[: len(tail) - 1].sum()
    total += (reached - size) * cutoff
    # A draw adds its smoothed weight over its raw one, which is 1 outside the tail.
    ratios = len(weights) - size
    for j in range(len(tail) - 1):
        total += copies[j] * smoothed[j]
        ratios += copies[j] * select(smoothed[j] == tail[j], 1.0, smoothed[j] / tail[j])
    return math.log(ratios) - math.log(total), shape


@compiled
def _all_left_out(weights: Array, tails: Array, with_ties: bool) -> tuple[Array, Array, Array]:
    """Return each unit's `_left_out` density and Pareto k, and a mask of the units skipped for many tied weights."""
    densities, shapes, tied = np.zeros(len(tails)), np.zeros(len(tails)), np.zeros(len(tails), np.bool_)
    once = np.ones(tails.shape[1])
    for unit in range(len(tails)):
        tail, size = tails[unit], tails.shape[1]
        tied[unit] = _has_long_tie(tail)
        if not tied[unit]:
            while not with_ties and size > 1 and tail[size - 2] == tail[-1]:
                size -= 1
            densities[unit], shapes[unit] = _left_out(weights[unit], tail[:size], once)
    return densities, shapes, tied


def leave_out(log_likelihood: Array, length: int, with_ties: bool) -> Array:
    """Return each unit's leave-one-out log predictive density, its in-sample one, and its Pareto k.

    `log_likelihood` is (unit, draw), and may be overwritten. The `length` largest weights are smoothed; those of
    them that equal the cutoff only if `with_ties`.
    """
    weights = np.require(log_likelihood, float, ["C", "W"])
    least, most = weights.min(axis=1), weights.max(axis=1)
    in_sample = _to_weights(weights, least, most)
    first = max(weights.shape[1] - length - 1, 0)
    weights.partition(first)  # nothing below depends on the order of the draws
    tails = np.sort(weights[:, first:])[:, ::-1].copy()
    densities, shapes, tied = _all_left_out(weights, tails, with_ties)
    constant = most <= least + _CONSTANT
    for unit in np.flatnonzero(tied & ~constant):
        densities[unit], shapes[unit] = _left_out(weights[unit], *_distinct_tail(weights[unit], length))
    return np.array(
        [np.where(constant, in_sample, least + densities), in_sample, np.where(constant, 0.0, shapes)]
    )
