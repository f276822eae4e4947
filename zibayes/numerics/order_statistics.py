"""The moments and the extreme values of many series of draws, without sorting them.

A series is a row of a C-contiguous (series, draw) array. Counting the draws beyond a threshold runs on SIMD
lanes, so a few counts find a threshold that little more than the wanted draws pass. Only those are sorted.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from scipy import special

from zibayes.numerics.kernel import compiled
from zibayes.numerics.rows import Array

_MOST_COUNTS = 30  # then a sort is cheaper
_BITS = 64
_FIRST_STEP = 0.125  # in SDs


@compiled
def moments(series: Array) -> tuple[Array, Array]:
    """The mean and the SD of each series."""
    draws, means, sds = series.shape[1], np.empty(len(series)), np.empty(len(series))
    for s in range(len(series)):
        own, total, squares = series[s], 0.0, 0.0
        for i in range(draws):
            total += own[i]
        mean = total / draws
        for i in range(draws):
            squares += (own[i] - mean) * (own[i] - mean)
        means[s], sds[s] = mean, math.sqrt(squares / (draws - 1))
    return means, sds


@compiled
def _count(own: Array, sign: float, threshold: float) -> int:
    count = 0
    for i in range(len(own)):
        count += sign * own[i] < threshold
    return count


@compiled
def count_beyond(series: Array, sign: float, thresholds: Array) -> Array:
    """How many draws of each series are below its threshold or, if `sign` is -1, above it."""
    counts = np.empty(len(series), dtype=np.int64)
    for s in range(len(series)):
        counts[s] = _count(series[s], sign, sign * thresholds[s])
    return counts


@compiled
def _copy_beyond(own: Array, sign: float, threshold: float, out: Array) -> None:
    """Few draws pass, so they are marked in the bits of a word, on SIMD lanes, and then picked out."""
    place = 0
    for start in range(0, len(own), _BITS):
        some, marks = own[start : start + _BITS], 0
        for i in range(len(some)):
            marks |= (sign * some[i] < threshold) << i
        while marks and place < len(out):
            out[place] = sign * some[trailing_zeros(marks)]
            place, marks = place + 1, marks & (marks - 1)


@compiled
def _collect(
    series: Array, sign: float, count: int, means: Array, sds: Array, guess: float, out: Array
) -> Array:
    """Fill `out` with at least the `count` least of `sign * series`, then inf; and say where that failed."""
    failed = np.ones(len(series), dtype=np.bool_)
    for s in range(len(series)):
        own, kept = series[s], out[s]
        low, high, z, step = -np.inf, np.inf, guess, _FIRST_STEP
        for _ in range(_MOST_COUNTS if 0.0 < sds[s] < np.inf else 0):
            threshold = sign * means[s] + z * sds[s]
            found = _count(own, sign, threshold)
            if count <= found <= len(kept):
                _copy_beyond(own, sign, threshold, kept)
                kept[found:] = np.inf
                failed[s], guess = False, z  # neighbouring series tend to have the same shape
                break
            if found < count:
                low, z = z, min(z + step, (z + high) / 2)
            else:
                high, z = z, max(z - step, (z + low) / 2)
            step *= 2
    return failed


def extremes(series: Array, sign: float, count: int, means: Array, sds: Array) -> Array:
    """The first `count` draws of each sorted series or, if `sign` is -1, the last ones from the end.

    The series' `moments` only guide the search.
    """
    draws, room, step = series.shape[1], count + count // 8 + 16, int(sign)
    if 3 * room > draws:
        return np.sort(series)[:, ::step][:, :count]
    out = np.zeros((len(series), room))
    failed = _collect(series, sign, count, means, sds, special.ndtri((count + room) / (2 * draws)), out)
    out.sort()
    found = sign * out[:, :count]
    if failed.any():  # ties across the threshold, or values that are not finite
        found[failed] = np.sort(series[failed])[:, ::step][:, :count]
    return found
