"""The fractional binomial's log pmf with its exact gradient.

With a = 2 - 2H, w_k = k**-a and s = p + c, let d_1 = 1 - s and d_k = c (w_{k-1} - w_k). Then
S(z) = 1 / (1 - sum of d_k z**k) lists the chances of no success in the k trials after a success, and

    P(0) = S_N + c * sum of w_k S_{N-k},
    P(y) = p s**(y-1) [z**(N-y)] S**2 psi**(y-1),   psi = S (1 - sum of g_k z**k),   g_k = d_{k+1} / s.

psi is the series of gaps between successes, divided by s. Written this way it does not cancel when s is
tiny. z is rescaled so that the largest d_k is about 1, which keeps the terms that matter between 1 and
3**N, whatever the parameters; that bound sets the limit on N.
"""

import math
from functools import cache

import numba
import numpy as np
from numba.core.ccallback import CFunc

from zibayes.numerics.kernels.cache import cached_cfunc
from zibayes.numerics.kernels.intrinsics import Pointer
from zibayes.numerics.kernels.kernel import BLOCK, SIGNATURE, compiled
from zibayes.numerics.rows import Array
from zibayes.numerics.special.elementary import (
    exp,
    log,
    logaddexp,
    mean_decay,
    mean_decay_slope,
    sigmoid,
    softplus,
)
from zibayes.numerics.special.ops import ArrayOrTensor
from zibayes.numerics.special.series import WIDTH, multiply, multiply_by_power, product_term, renewal

_LOG_2 = math.log(2.0)
_SUCCESSES, _TRIALS, _VALUE = 3, 4, 5  # the kernel's slots, after the logits of p, H and c / c_max

# For each row: the logs that the series are built from, and a.
_LOG_P, _LOG_D1, _LOG_C, _LOG_S, _LOG_A, _A = range(6)
# The derivatives of those logs in the three logits, as far as they are not zero, and c / s.
_P_P, _D1_P, _D1_A, _D1_C, _C_P, _C_A, _C_C, _A_H, _C_OF_S = range(6, 15)
# Scratch series.
_D, _G, _TILT_D, _ARGUMENT, _SURVIVAL, _SQUARE, _PSI, _POWER, _FOR_D, _FOR_G, _SCRATCH = range(11)


@compiled
def _parameters(work: Array, count: int) -> Array:
    """Compute the recursion's parameters from the logits, with no subtraction of nearly equal numbers."""
    out = np.empty(15 * BLOCK)
    for i in range(count):
        success, hurst, dependence = work[i], work[BLOCK + i], work[2 * BLOCK + i]
        p, q, share, rest = sigmoid(success), sigmoid(-success), sigmoid(dependence), sigmoid(-dependence)
        log_p, log_q, log_share = -softplus(-success), -softplus(success), -softplus(-dependence)
        log_a, a = _LOG_2 - softplus(hurst), 2.0 * sigmoid(-hurst)
        decay = mean_decay(a * _LOG_2)
        v = a * _LOG_2 * decay  # 1 - w_2
        w = 1.0 - v
        root = math.sqrt(w * w + 4.0 * p * v)
        below = 1.0 + v + root  # c_max = q (w + root) / below, and q - c_max = 2 q v / below
        log_c = log_share + log_q + log((w + root) / below)
        log_slack, log_rest = log_share + log_a + log(2.0 * _LOG_2 * decay / below), -softplus(dependence)
        slack = sigmoid(log_slack - log_rest)
        v_a = w * a * _LOG_2
        root_p, root_a = 2.0 * v * p * q / root, (2.0 * p - w) * v_a / root
        out[_LOG_P * BLOCK + i] = log_p
        out[_LOG_D1 * BLOCK + i] = log_q + logaddexp(log_rest, log_slack)
        out[_LOG_C * BLOCK + i] = log_c
        out[_LOG_S * BLOCK + i] = logaddexp(log_p, log_c)
        out[_LOG_A * BLOCK + i] = log_a
        out[_A * BLOCK + i] = a
        out[_P_P * BLOCK + i] = q
        out[_D1_P * BLOCK + i] = -p - slack * root_p / below
        out[_D1_A * BLOCK + i] = slack * (w / decay - (v_a + root_a) / below)
        out[_D1_C * BLOCK + i] = slack * rest - sigmoid(log_rest - log_slack) * share
        out[_C_P * BLOCK + i] = -p + root_p / (w + root) - root_p / below
        out[_C_A * BLOCK + i] = (root_a - v_a) / (w + root) - (v_a + root_a) / below
        out[_C_C * BLOCK + i] = rest
        out[_A_H * BLOCK + i] = -sigmoid(hurst)
        out[_C_OF_S * BLOCK + i] = sigmoid(log_c - log_p)
    return out.reshape(15, BLOCK)


@compiled
def _log_tables(last: int) -> tuple[Array, Array]:
    """Tabulate log k and log(k / (k - 1)), up to `last`."""
    logs, ratios = np.zeros(last + 1), np.zeros(last + 1)
    for k in range(2, last + 1):
        logs[k], ratios[k] = math.log(k), math.log1p(1.0 / (k - 1))
    return logs, ratios


@compiled
def _exponentiate(series: Array, first: int, last: int) -> None:
    """Replace the terms of a series, from `first` to `last`, by their exponentials."""
    flat = series[first : last + 1].reshape(-1)
    for i in range(len(flat)):
        flat[i] = exp(flat[i])


@compiled
def _log_of_each(out: Array, values: Array) -> None:
    """Write the log of each value to `out`."""
    for i in range(len(out)):
        out[i] = log(values[i])


@compiled
def _fill_series(
    parameters: Array,
    last: int,
    logs: Array,
    ratios: Array,
    series: Array,
    log_scale: Array,
    gaps: bool,
    slopes: bool,
) -> None:
    """Fill `series` with the rescaled renewal coefficients d_k and chances S_k of k failures after a success.

    k runs up to `last`. With `gaps`, also write g_{k-1} at k; with `slopes`, d log d_k / d log a.
    """
    d, g, tilt, argument = series[_D], series[_G], series[_TILT_D], series[_ARGUMENT]
    for i in range(WIDTH):
        tail = (parameters[_LOG_C, i] + parameters[_LOG_A, i] - (parameters[_A, i] + 1.0) * logs[last]) / max(
            last, 1
        )
        log_scale[i] = max(parameters[_LOG_D1, i], tail) if last > 1 else parameters[_LOG_D1, i]
        d[1, i] = parameters[_LOG_D1, i] - log_scale[i]
    for k in range(2, last + 2):
        for i in range(WIDTH):
            shared = (
                parameters[_LOG_C, i]
                + parameters[_LOG_A, i]
                - parameters[_A, i] * logs[k - 1]
                - (k - 1) * log_scale[i]
            )
            d[k, i], g[k, i] = shared - log_scale[i], shared - parameters[_LOG_S, i]
            argument[k, i] = parameters[_A, i] * ratios[k]
    _exponentiate(d, 1, last)
    if gaps:
        _exponentiate(g, 2, last + 1)
    arguments, tilts = argument[2 : last + 2].reshape(-1), tilt[2 : last + 2].reshape(-1)
    if slopes:
        for i in range(len(arguments)):
            decay = mean_decay(arguments[i])
            tilts[i], arguments[i] = arguments[i] * mean_decay_slope(arguments[i]) / decay, decay
    else:
        for i in range(len(arguments)):
            arguments[i] = mean_decay(arguments[i])
    for k in range(2, last + 2):
        for i in range(WIDTH):
            d[k, i] *= ratios[k] * argument[k, i]
            g[k, i] *= ratios[k] * argument[k, i]
    for k in range(2, last + 2 if slopes else 0):
        for i in range(WIDTH):
            tilt[k, i] += 1.0 - parameters[_A, i] * logs[k - 1]
    renewal(series[_SURVIVAL], d, last)


@compiled
def _add_step_slopes(out: Array, i: int, series: Array, weights: Array, last: int, factor: float) -> None:
    """Add to `out[:, i]` the derivatives of `factor` * sum of weights[last - k] d_k in log d_1, log c and log a."""
    if last > 0:
        out[_LOG_D1, i] += factor * weights[last - 1, i] * series[_D, 1, i]
    for k in range(2, last + 1):
        slope = factor * weights[last - k, i] * series[_D, k, i]
        out[_LOG_C, i] += slope
        out[_LOG_A, i] += slope * series[_TILT_D, k, i]


@compiled
def _some_successes(
    parameters: Array, y: int, last: int, series: Array, log_scale: Array, values: Array, out: Array
) -> None:
    """Compute the log probability of y > 0 successes, for a batch of rows, from the power series of the gaps."""
    survival, psi, power, for_d, for_g = (
        series[_SURVIVAL],
        series[_PSI],
        series[_SQUARE],
        series[_FOR_D],
        series[_FOR_G],
    )
    if y > 1:
        for k in range(last + 1):
            for i in range(WIDTH):
                psi[k, i] = 1.0 if k == 0 else -series[_G, k + 1, i]
        multiply(psi, psi, survival, last)
        multiply_by_power(power, psi, y - 2, last, series[_SCRATCH])
        if len(out):
            multiply(for_g, power, survival, last)
            multiply(for_d, for_g, psi, last)
        product_term(power, power, psi, 0, last)
    elif len(out):
        multiply(for_d, power, survival, last)
    _log_of_each(values, power[last])
    for i in range(WIDTH):
        values[i] += parameters[_LOG_P, i] + (y - 1) * parameters[_LOG_S, i] + last * log_scale[i]
    for i in range(WIDTH if len(out) else 0):
        term = power[last, i]
        out[_LOG_P, i], out[_LOG_S, i] = 1.0, y - 1.0
        _add_step_slopes(out, i, series, for_d, last, (y + 1) / term)
        for k in range(1, last + 1 if y > 1 else 0):
            slope = (1 - y) / term * for_g[last - k, i] * series[_G, k + 1, i]
            out[_LOG_C, i] += slope
            out[_LOG_S, i] -= slope
            out[_LOG_A, i] += slope * series[_TILT_D, k + 1, i]


@compiled
def _no_success(
    parameters: Array, last: int, logs: Array, series: Array, log_scale: Array, values: Array, out: Array
) -> None:
    """Compute the log probability of no success, for a batch of rows.

    Its second sum is at least w_N, so it needs no rescaling and would overflow with it.
    """
    w, scales, for_d = series[_PSI], series[_POWER], series[_FOR_D]
    survival, totals = series[_FOR_G], series[_SCRATCH]
    for i in range(WIDTH):
        w[0, i], scales[0, i], scales[1, i], survival[0, i] = 0.0, 1.0, log_scale[i], 1.0
    for k in range(1, last + 1):
        for i in range(WIDTH):
            w[k, i] = -parameters[_A, i] * logs[k]
    _exponentiate(w, 1, last)
    _exponentiate(scales, 1, 1)
    for k in range(1, last + 1):
        for i in range(WIDTH):
            scales[k + 1, i] = scales[k, i] * scales[1, i]
            survival[k, i] = series[_SURVIVAL, k, i] * scales[k, i]
    product_term(totals, w, survival, 1, last)
    firsts, seconds = series[_ARGUMENT, 0], series[_ARGUMENT, 1]
    _log_of_each(firsts, series[_SURVIVAL, last])
    _log_of_each(seconds, totals[last])
    for i in range(WIDTH):
        firsts[i] += last * log_scale[i]
        seconds[i] += parameters[_LOG_C, i]
    for i in range(len(values)):
        values[i] = logaddexp(firsts[i], seconds[i])
    if not len(out):
        return
    for k in range(last + 1):
        for i in range(WIDTH):
            for_d[k, i] = series[_SQUARE, k, i] * scales[k, i]
    multiply(for_d, for_d, w, last)
    for i in range(WIDTH):
        total, first, second, moment = totals[last, i], firsts[i], seconds[i], 0.0
        for k in range(1, last + 1):
            moment += w[k, i] * survival[last - k, i] * logs[k]
        for k in range(1, last + 1):
            for_d[last - k, i] *= scales[k, i]
        share = sigmoid(second - first)
        out[_LOG_C, i], out[_LOG_A, i] = share, -share * parameters[_A, i] * moment / total
        _add_step_slopes(
            out, i, series, series[_SQUARE], last, sigmoid(first - second) / series[_SURVIVAL, last, i]
        )
        _add_step_slopes(out, i, series, for_d, last, share / total)


@compiled
def _evaluate(work: Array, count: int, with_slopes: bool) -> None:
    """Fill in the log density of `count` rows in a kernel's work array, and its derivatives if asked."""
    rows = _parameters(work.reshape(-1), count)
    longest = int(work[_TRIALS, :count].max())
    logs, ratios = _log_tables(longest + 1)
    series = np.empty((_SCRATCH + 1, longest + 2, WIDTH))
    parameters, slopes = np.empty((_A + 1, WIDTH)), np.empty((_A * with_slopes, WIDTH))
    values, log_scale = np.empty(WIDTH), np.empty(WIDTH)
    start = 0
    while start < count:
        # Neighbouring rows with the same response and trials share the lanes.
        y, trials, stop = int(work[_SUCCESSES, start]), int(work[_TRIALS, start]), start + 1
        while (
            stop < min(count, start + WIDTH) and work[_SUCCESSES, stop] == y and work[_TRIALS, stop] == trials
        ):
            stop += 1
        for i in range(WIDTH):
            values[i] = 0.0 if y == trials == 0 else -np.inf
            for k in range(_A + 1):
                parameters[k, i] = rows[k, min(start + i, stop - 1)]
            for k in range(len(slopes)):
                slopes[k, i] = 0.0
        if 0 <= y <= trials and trials > 0:
            _fill_series(parameters, trials - y, logs, ratios, series, log_scale, y > 1, with_slopes)
            if y > 0 or with_slopes:
                multiply(series[_SQUARE], series[_SURVIVAL], series[_SURVIVAL], trials - y)
            if y == 0:
                _no_success(parameters, trials, logs, series, log_scale, values, slopes)
            else:
                _some_successes(parameters, y, trials - y, series, log_scale, values, slopes)
        for row in range(start, stop):
            work[_VALUE, row] = values[row - start]
        for row in range(start, stop if with_slopes else start):
            i = row - start
            in_c = slopes[_LOG_C, i] + slopes[_LOG_S, i] * rows[_C_OF_S, row]
            in_p = slopes[_LOG_P, i] + slopes[_LOG_S, i] * (1.0 - rows[_C_OF_S, row])
            in_d1 = slopes[_LOG_D1, i]
            in_a = slopes[_LOG_A, i] + in_d1 * rows[_D1_A, row] + in_c * rows[_C_A, row]
            work[_VALUE + 1, row] = in_p * rows[_P_P, row] + in_d1 * rows[_D1_P, row] + in_c * rows[_C_P, row]
            work[_VALUE + 2, row] = in_a * rows[_A_H, row]
            work[_VALUE + 3, row] = in_d1 * rows[_D1_C, row] + in_c * rows[_C_C, row]
        start = stop


def _value_kernel(pointer: Pointer, count: int) -> None:
    """Evaluate the log density alone, with a kernel's signature."""
    _evaluate(numba.carray(pointer, (_VALUE + 4, BLOCK)), count, np.bool_(False))


def _slope_kernel(pointer: Pointer, count: int) -> None:
    """Evaluate the log density and its first derivatives, with a kernel's signature."""
    _evaluate(numba.carray(pointer, (_VALUE + 4, BLOCK)), count, np.bool_(True))


@cache
def fractional_kernel(derivatives: int) -> CFunc:
    """Return the kernel with no derivative or with one, in the logits of p, H and c / c_max."""
    return cached_cfunc(SIGNATURE, _slope_kernel if derivatives else _value_kernel, error_model="numpy")


def largest_dependence(p: ArrayOrTensor, hurst: ArrayOrTensor) -> ArrayOrTensor:
    """Return c_max, for arrays or tensors. The published min(1 - p, ...) never takes its first argument."""
    w = 2.0 ** (2.0 * hurst - 2.0)
    root = (w * w + 4.0 * p * (1.0 - w)) ** 0.5
    return (1.0 - p) * (w + root) / (2.0 - w + root)
