"""The series in the Tweedie density, with its derivatives, for a block of rows at once.

The Tweedie is a Poisson number j of gamma amounts with shape a. With m = y^(2-p) / (phi (2 - p)), the density at a
mean of y is sqrt(a) W / (2 pi y), where

    W = sum over j from 1 of exp(T),    T = -(1 + a) D(j, m) - delta(j) - delta(j a).

Here D = j log(j / m) - j + m, and delta is the error of Stirling's formula. So written, nothing large cancels. The terms
peak near j = m, with an SD of sqrt(m / (1 + a)). Taking them as weights on j, the derivatives of log W in s = log m and
b = log a are cumulants. They are summed in one of three ways:

- Rows that share an a, and have a small m, share a table of the terms' ratios, so a term costs two multiplications.
- Any other row has its own table. Under a wide peak it takes only every so many terms, which loses no digit.
- Under a very wide peak, Laplace's approximation is good to 1e-9.
"""

import numpy as np

from zibayes.numerics.kernels.cache import cached_njit
from zibayes.numerics.rows import Array
from zibayes.numerics.special.elementary import (
    capped_exp,
    exp,
    exp_remainder,
    inlined,
    log,
    log1p,
    select,
    sigmoid,
)
from zibayes.numerics.special.stirling import HALF_LOG_2_PI, stirling_error, stirling_errors

_loop = cached_njit(nogil=True, error_model="numpy", fastmath={"contract"})

_DEPTH = 40.0  # terms this far below the peak, in logs, are left out
_SMALL_PEAK = 48.0  # an m under which every term is taken
_SHARED_RISE, _SHARED_SHAPE = 600.0, 60.0  # of (1 + a) m and of 1 + a; with more, the products could overflow
_VERY_WIDE = 1e8  # of (1 + a) m
_MOST_TERMS = 144

_S, _B, _IS_NEEDED, _OUT = range(4)  # the lines of a block
_J, _DEVIANCE, _LOG_TERM, _FACTOR, _SLOPE, _CURVATURE, _THIRD = range(7)  # those of a table of terms
_M, _STEP, _LOG_SCALE = range(3)  # and of what is noted for each row


@inlined
def _last_term(m: float, a: float) -> float:
    """Return a j beyond which the terms are negligible, by Bernstein's inequality for D."""
    depth, peak = _DEPTH / (1.0 + a), max(m, 1.0)
    return peak + 1.0 + depth / 3.0 + np.sqrt(depth * (depth / 9.0 + 2.0 * peak))


@_loop
def _tabulate(table: Array, first: float, stride: float, span: float, s: float, b: float) -> int:
    """Write j, D, T and the derivatives of delta(j a) for the terms over a `span` from the `first`. Return how many."""
    m, a = capped_exp(s), exp(b)
    count = min((int(span / stride) + 4) // 4 * 4, _MOST_TERMS)
    for i in range(count):
        j = first + stride * i
        log_j = log(j)
        error, table[_SLOPE, i], table[_CURVATURE, i], table[_THIRD, i] = stirling_errors(log_j + b)
        deviance = j * exp_remainder(-select(m > 2.0, log1p((j - m) / m), log_j - s))
        table[_J, i], table[_DEVIANCE, i] = j, deviance
        table[_LOG_TERM, i] = -(1.0 + a) * deviance - stirling_error(log_j) - error
    return count


@_loop
def _shared_table(table: Array, largest: float, b: float) -> int:
    """Tabulate, at m = 1, each term's ratio to the one before, as far as the `largest` m needs. Return how many."""
    count = _tabulate(table, 1.0, 1.0, _last_term(largest, exp(b)) - 1.0, 0.0, b)
    for i in range(1, count):
        table[_FACTOR, i] = exp(table[_LOG_TERM, i] - table[_LOG_TERM, i - 1])
    table[_FACTOR, 0] = 1.0
    return count


@_loop
def _own_table(table: Array, m: float, s: float, b: float) -> tuple[int, float]:
    """Tabulate one row's terms, over the largest. Return how many there are, and the log of their sum's multiplier."""
    a = exp(b)
    sd = np.sqrt(m / (1.0 + a))
    stride = 1.0 if m < _SMALL_PEAK else max(np.floor(0.5 * sd), 1.0)
    first = max(np.floor(m - np.sqrt(2.0 * _DEPTH) * sd), 1.0)
    count, peak = _tabulate(table, first, stride, _last_term(m, a) - first, s, b), -np.inf
    for i in range(count):
        peak = max(peak, table[_LOG_TERM, i])
    for i in range(count):
        table[_FACTOR, i] = exp(table[_LOG_TERM, i] - peak)
    return count, peak + log(stride)


@inlined
def _add_terms(
    block: Array,
    row: int,
    order: int,
    table: Array,
    count: int,
    m: float,
    a: float,
    step: float,
    is_shared: bool,
) -> None:
    """Write the sum of a row's terms and of their derivatives, without the derivatives of T that are free of j."""
    s, m_change = select(is_shared, block[_S, row], 0.0), select(is_shared, m - 1.0, 0.0)
    w = ws = wb = wss = wsb = wbb = wsss = wssb = wsbb = wbbb = 0.0
    term = 1.0
    for i in range(count):
        term = term * (step * table[_FACTOR, i]) if is_shared and i else table[_FACTOR, i]
        w += term
        if order > 0:
            j = table[_J, i]
            pull = -a * (table[_DEVIANCE, i] - j * s + m_change)
            ts, tb = (1.0 + a) * (j - m), pull - table[_SLOPE, i]
            ws, wb = ws + term * ts, wb + term * tb
            if order > 1:
                tsb, tbb = a * (j - m), pull - table[_CURVATURE, i]
                wss, wsb, wbb = (
                    wss + term * ts * ts,
                    wsb + term * (ts * tb + tsb),
                    wbb + term * (tb * tb + tbb),
                )
                if order > 2:
                    wsss += term * ts * ts * ts
                    wssb += term * ts * (ts * tb + 2.0 * tsb)
                    wsbb += term * (ts * (tb * tb + tbb) + tsb * (2.0 * tb + 1.0))
                    wbbb += term * (tb * (tb * tb + 3.0 * tbb) + pull - table[_THIRD, i])
        if is_shared and term < 1e-17 * w:
            break
    for k, total in enumerate((w, ws, wb, wss, wsb, wbb, wsss, wssb, wsbb, wbbb)):
        block[_OUT + k, row] = total


@_loop
def _take_logs(block: Array, count: int, order: int, noted: Array) -> None:
    """Turn the sums of `_add_terms` into log W and its derivatives."""
    for i in range(count):
        total, m, a = block[_OUT, i], noted[_M, i], exp(block[_B, i])
        scale = 1.0 / total
        s, b = block[_OUT + 1, i] * scale, block[_OUT + 2, i] * scale
        ss, sb, bb = block[_OUT + 3, i] * scale, block[_OUT + 4, i] * scale, block[_OUT + 5, i] * scale
        block[_OUT, i], block[_OUT + 1, i], block[_OUT + 2, i] = log(total) + noted[_LOG_SCALE, i], s, b
        block[_OUT + 3, i] = ss - s * s - (1.0 + a) * m
        block[_OUT + 4, i], block[_OUT + 5, i] = sb - s * b, bb - b * b
        if order > 2:
            block[_OUT + 6, i] = block[_OUT + 6, i] * scale - s * (3.0 * ss - 2.0 * s * s) - (1.0 + a) * m
            block[_OUT + 7, i] = block[_OUT + 7, i] * scale - ss * b - 2.0 * s * (sb - s * b) - a * m
            block[_OUT + 8, i] = block[_OUT + 8, i] * scale - bb * s - 2.0 * b * (sb - s * b)
            block[_OUT + 9, i] = block[_OUT + 9, i] * scale - b * (3.0 * bb - 2.0 * b * b)


@_loop
def _by_laplace(block: Array, row: int) -> None:
    """Write log W = log(2 pi m / (1 + a)) / 2 - delta(m) - delta(m a), and its derivatives."""
    s, b = block[_S, row], block[_B, row]
    of_m, of_both, share = stirling_errors(s), stirling_errors(s + b), sigmoid(b)
    spread = share * (1.0 - share)
    in_s, in_b = (s, 1.0, 0.0, 0.0), (log1p(exp(b)), share, spread, spread * (1.0 - 2.0 * share))
    for order in range(4):
        first = _OUT + order * (order + 1) // 2
        for k in range(order + 1):
            block[first + k, row] = -of_both[order]
        block[first, row] += 0.5 * in_s[order] - of_m[order]
        block[first + order, row] -= 0.5 * in_b[order]
    block[_OUT, row] += HALF_LOG_2_PI


@inlined
def _is_summed(m: float, a: float) -> bool:
    """Return whether the peak is narrow enough to need its terms. For NaN it is not."""
    return (1.0 + a) * m < _VERY_WIDE or m < 2.0 * (1.0 + a)


@_loop
def log_series(block: Array, count: int, order: int) -> None:
    """Work out log W and its derivatives up to `order`, for the first `count` rows of a block (line, row).

    Its lines are s, b and whether the row needs W; and then the results, in the order 1, s, b, ss, sb, bb, sss, ...
    """
    shared, own, noted = np.empty((7, _MOST_TERMS)), np.empty((7, _MOST_TERMS)), np.empty((3, count))
    b, largest, sharing = block[_B, 0], 0.0, 0
    a = exp(b)
    most = select(a < _SHARED_SHAPE, min(_SMALL_PEAK, _SHARED_RISE / (1.0 + a)), 0.0)
    for i in range(count):
        noted[_M, i], noted[_STEP, i] = capped_exp(block[_S, i]), capped_exp((1.0 + a) * block[_S, i])
    for i in range(count):
        if block[_IS_NEEDED, i] and block[_B, i] == b and noted[_M, i] < most:
            largest, sharing = max(largest, noted[_M, i]), sharing + 1
    terms, has_wide = 0, False
    if sharing:
        terms = _shared_table(shared, largest, b)
    for i in range(count):
        s, m = block[_S, i], noted[_M, i]
        if not block[_IS_NEEDED, i]:
            noted[_LOG_SCALE, i] = 0.0
            for k in range(10):
                block[_OUT + k, i] = k == 0
        elif block[_B, i] == b and m < most:
            noted[_LOG_SCALE, i] = shared[_LOG_TERM, 0] + (1.0 + a) * (s - m + 1.0)
            _add_terms(block, i, order, shared, terms, m, a, noted[_STEP, i], True)
        elif _is_summed(m, exp(block[_B, i])):
            own_terms, noted[_LOG_SCALE, i] = _own_table(own, m, s, block[_B, i])
            _add_terms(block, i, order, own, own_terms, m, exp(block[_B, i]), 1.0, False)
        else:
            has_wide = True
    _take_logs(block, count, order, noted)
    for i in range(count):
        if has_wide and block[_IS_NEEDED, i] and not _is_summed(noted[_M, i], exp(block[_B, i])):
            _by_laplace(block, i)
