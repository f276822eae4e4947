"""The kernel of a censored response, made from that of any pmf or density.

Its data are the response and the cap. A row at its cap gets log P(Y >= cap): the sum or the integral of the given
kernel over the upper tail. Its derivatives are the same sums of that kernel's derivatives. Only where the upper tail
is large is it the complement of the lower one, which is then shorter.

A tail is taken in panels, from the cap outwards, each by a Gauss rule. Their width adapts to the kernel, so the cost
hardly grows with the tail's length. Real values go by their log.
"""

import math
from functools import cache, partial

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.types import Type
from numba.core.typing import Context
from numba.extending import intrinsic

from zibayes.numerics.kernels.cache import cached_cfunc, cached_njit
from zibayes.numerics.kernels.interrupts import uninterrupted
from zibayes.numerics.kernels.intrinsics import Intrinsic, Pointer, generate_call
from zibayes.numerics.kernels.kernel import BLOCK, SIGNATURE, Kernel, call_kernel
from zibayes.numerics.rows import Array
from zibayes.numerics.special.elementary import exp
from zibayes.numerics.special.gauss_sums import HIGHEST, INTEGRAL, NODES, ORDER, WEIGHTS

_loop = cached_njit(nogil=True, error_model="numpy", fastmath={"contract"})

_TOLERANCE = 1e-13  # of a panel's estimated error, and of what is left out, as a share of the tail
_DEPTH = 40.0  # terms this far below the largest, in logs, are negligible
_LEAST_COMPLEMENT = 1e-3  # a smaller upper tail would lose too many digits as 1 minus the lower
_LEAST_DIGITS = 1e-13  # and a smaller one would have none
_MOST_PANELS, _NARROWEST = 300, 1e-10
_LARGEST_COUNT, _LARGEST_LOG = 1e10, 690.0  # beyond that count, a log pmf loses more than 1e-5 to rounding

# The addresses of the kernel with the wanted derivatives and of that with at most two; how many are wanted; the number
# of predictors; and whether the response is whole.
_Source = tuple[int, int, int, int, int]
# The lines of the sums: of 1, y and y²; the gradient; the Hessian times each direction; and the third derivative.
_POWERS, _GRADIENT, _FIRST, _SECOND, _THIRD = range(5)
_MASS, _LOG_SCALE = 0, 3  # in the first line


@_loop
def _chain_rule(found: Array, work: Array, size: int, order: int, sign: float) -> None:
    """Turn the derivatives of log p into those of p, over p; or back, if `sign` is -1. `work` has the directions."""
    first = second = both = 0.0
    for k in range(size if order > 1 else 0):
        first += found[_GRADIENT, k] * work[2 * size + 3 + k, 0]
    for k in range(size if order > 2 else 0):
        second += found[_GRADIENT, k] * work[4 * size + 3 + k, 0]
        both += found[_SECOND, k] * work[2 * size + 3 + k, 0]
    for k in range(size):
        slope = found[_GRADIENT, k]
        cross = found[_FIRST, k] * second + found[_SECOND, k] * first + slope * both
        found[_THIRD, k] += sign * cross + (1.5 - 0.5 * sign) * slope * first * second
        found[_FIRST, k] += sign * slope * first
        found[_SECOND, k] += sign * slope * second


@_loop
def _add_panel(work: Array, source: _Source, terms: Array, sums: Array, each: Array) -> None:
    """Add the nodes in `work` to the sums, with these weights. The kernel with at most two derivatives has just run."""
    address, lower, order, size, _ = source
    direction, product, other, kept = 2 * size + 3, 3 * size + 3, 4 * size + 3, 5 * size + 3
    if order > 2:  # it takes the Hessian times both directions, so they swap places twice
        for turn in range(2):
            for k in range(size):
                for i in range(ORDER):
                    work[kept + turn * size + k, i] = work[product + k, i]
                    work[direction + k, i], work[other + k, i] = work[other + k, i], work[direction + k, i]
            call_kernel(address if turn else lower, work, ORDER)
    for i in range(ORDER):
        if terms[i] > 0.0:  # the derivatives of a negligible term need not be finite
            y = work[size, i]
            sums[_POWERS, 0] += terms[i]
            sums[_POWERS, 1] += terms[i] * y
            sums[_POWERS, 2] += terms[i] * y * y
            for k in range(size if order else 0):
                each[_GRADIENT, k], each[_FIRST, k] = (
                    work[size + 3 + k, i],
                    work[(kept if order > 2 else product) + k, i],
                )
                each[_SECOND, k], each[_THIRD, k] = work[kept + size + k, i], work[product + k, i]
            if order > 1:
                _chain_rule(each, work, size, order, 1.0)
            for line in range(_GRADIENT, _GRADIENT + order + (order > 2)):
                for k in range(size):
                    sums[line, k] += terms[i] * each[line, k]


@_loop
def _evaluate(work: Array, source: _Source, start: float, step: float, level: int, logs: Array) -> int:
    """Run the kernel at a panel's nodes, and write the log of the summand at each. Return where it is largest."""
    size, is_integer, top = source[3], source[4], 0
    for i in range(ORDER):
        x = start + step * NODES[level, i]
        work[size, i] = max(x, 0.0) if is_integer else exp(x)
        logs[i] = (0.0 if x >= 0.0 else -np.inf) if is_integer else x
    call_kernel(source[1], work, ORDER)
    for i in range(ORDER):
        logs[i] += work[size + 2, i]
        top = i if logs[i] > logs[top] else top
    return top


@_loop
def _rescale(sums: Array, log_scale: float) -> None:
    """Raise the factor that the sums are multiples of, if this one is larger."""
    if log_scale > sums[_POWERS, _LOG_SCALE]:
        factor = math.exp(sums[_POWERS, _LOG_SCALE] - log_scale)
        for line in range(len(sums)):
            for k in range(sums.shape[1]):
                sums[line, k] *= factor
        sums[_POWERS, _LOG_SCALE] = log_scale


@_loop
def _panel(start: float, side: float, width: float, is_integer: int) -> tuple[int, float, float]:
    """Return the level of the rule, the length of its unit and the width, for the widest panel within `width`."""
    if not is_integer:
        width = min(width, _LARGEST_LOG + 1.0 - side * start)
        return INTEGRAL, width, width
    level, widest = 0, min(width, start if side > 0.0 else start / 2.0)  # a pmf is smooth only away from 0
    while ORDER * 2.0 ** (level + 1) <= widest:
        level += 1
    return level, 1.0, ORDER * 2.0**level


@_loop
def _weigh(logs: Array, log_scale: float, level: int, step: float, terms: Array) -> tuple[float, float]:
    """Write a panel's terms over a common factor. Return their sum, and that times an estimate of its error.

    A Gauss rule's relative error is about the square of that of the polynomial through its nodes.
    """
    mass = even = odd = 0.0
    for i in range(ORDER):
        terms[i] = step * WEIGHTS[level, i] * exp(logs[i] - log_scale)
        mass += terms[i]
        even += terms[i] * HIGHEST[level, 0, i]
        odd += terms[i] * HIGHEST[level, 1, i]
    return mass, even * even + odd * odd if level else 0.0


@_loop
def _span_that_matters(logs: Array, top: int, level: int) -> tuple[float, float]:
    """Return how far into a panel its terms are negligible, and from where on they are so again."""
    first, last = top, top
    while first and logs[first] > logs[top] - _DEPTH:
        first -= 1
    while last < ORDER - 1 and logs[last] > logs[top] - _DEPTH:
        last += 1
    return NODES[level, first] if first else 0.0, NODES[level, last]


@_loop
def _sum_tail(work: Array, source: _Source, cap: float, side: float, sums: Array, scratch: Array) -> bool:
    """Sum over the values from the cap up, or if `side` is -1 over those below it. Return whether the end was reached."""
    size, is_integer, logs, terms, each = source[3], source[4], scratch[0], scratch[1], scratch[2:]
    start, wanted = (cap - (side < 0.0), float(ORDER)) if is_integer else (math.log(cap), 2.0)
    for line in range(len(sums)):
        for k in range(sums.shape[1]):
            sums[line, k] = 0.0
    sums[_POWERS, _LOG_SCALE], growth, has_peak, is_done = -np.inf, 2.0, False, False
    for _ in range(_MOST_PANELS):
        if is_done or side * start > (_LARGEST_COUNT if is_integer else _LARGEST_LOG):
            break
        level, step, width = _panel(start, side, wanted, is_integer)
        top = _evaluate(work, source, start, side * step, level, logs)
        scale = max(logs[top], sums[_POWERS, _LOG_SCALE])
        mass, error = _weigh(logs, scale, level, step, terms)
        total = mass + sums[_POWERS, _MASS] * math.exp(sums[_POWERS, _LOG_SCALE] - scale)
        rounding = 3e-14 * (abs(scale) + start * is_integer)  # of the kernel's value
        if error > (_TOLERANCE + rounding * rounding) * mass * total and width > _NARROWEST:
            # On the way up to a peak, a wider panel shows how much can be skipped.
            first, last = _span_that_matters(logs, top, level)
            has_peak |= top < ORDER - 1 or (width <= wanted / 2.0 and not first)
            is_climbing = top == ORDER - 1 and (first > 0.0 or not has_peak)
            start += side * (np.floor(first) if is_integer else step * first)
            wanted, growth = 2.0 * width if is_climbing else min(0.5 * width, step * (last - first)), 1.0
            continue
        _rescale(sums, scale)
        _add_panel(work, source, terms, sums, each)
        is_done = logs[-1] <= logs[-2] and not exp(logs[-1] - scale) * width > _TOLERANCE * total
        start, wanted, growth = start + side * width, growth * width, 2.0
        if is_integer and start < 0.0:
            return True
    if side < 0.0:  # 0 may have any mass
        _evaluate(work, source, 0.0 if is_integer else -np.inf, -1.0, 0, logs)
        _rescale(sums, work[size + 2, 0])
        for i in range(ORDER):
            terms[i] = 0.0 if i else math.exp(work[size + 2, 0] - sums[_POWERS, _LOG_SCALE])
        _add_panel(work, source, terms, sums, each)
    return is_done


@_loop
def _log_survival(work: Array, source: _Source, cap: float, sums: Array, scratch: Array) -> float:
    """Return log P(Y >= cap) for the row that fills `work`, and leave its derivatives in `sums`."""
    order, size, is_integer = source[2:]
    # Of counts the lower tail is short. Of real values it is the shorter if the density rises at the cap.
    tries_lower = is_integer or _evaluate(work, source, math.log(cap), 1e-4, 0, scratch[0]) > 0
    lower = 1.0
    if tries_lower and _sum_tail(work, source, cap, -1.0, sums, scratch):
        lower = sums[_POWERS, _MASS] * math.exp(sums[_POWERS, _LOG_SCALE])
    is_complement = lower < 1.0 - _LEAST_COMPLEMENT
    if not is_complement and not _sum_tail(work, source, cap, 1.0, sums, scratch):
        # A thin tail can be too long to reach its end. The complement then has more digits, if it has any.
        is_complement = lower < 1.0 - _LEAST_DIGITS and _sum_tail(work, source, cap, -1.0, sums, scratch)
    if is_complement:
        value, factor = math.log1p(-lower), -math.exp(sums[_POWERS, _LOG_SCALE]) / (1.0 - lower)
    else:
        value, factor = math.log(sums[_POWERS, _MASS]) + sums[_POWERS, _LOG_SCALE], 1.0 / sums[_POWERS, _MASS]
    for line in range(_GRADIENT, len(sums)):
        for k in range(size):
            sums[line, k] *= factor
    _chain_rule(sums, work, size, order, -1.0)
    return value


@_loop
def _arrays(size: int) -> tuple[Array, Array, Array]:
    """Return a kernel's work array with room for two more products, the sums, and room for a panel."""
    return np.empty((7 * size + 3, BLOCK)), np.zeros((5, max(size, 4))), np.zeros((7, ORDER))


def _censor(
    pointer: Pointer, count: int, address: int, lower: int, order: int, size: int, is_integer: int
) -> None:
    """Run a kernel on a work array, and then replace the results of the rows that are at their cap."""
    slots, source = size + 3 + size * (order + (order > 1)), (address, lower, order, size, is_integer)
    rows, (work, sums, scratch) = numba.carray(pointer, (slots, BLOCK)), _arrays(size)
    call_kernel(address, rows, count)
    for row in range(count):
        if rows[size, row] >= rows[size + 1, row] > 0.0:
            for slot in range(slots):
                for i in range(ORDER):
                    work[slot, i] = rows[slot, row]
            rows[size + 2, row] = _log_survival(work, source, rows[size + 1, row], sums, scratch)
            for k in range(size if order else 0):
                rows[size + 3 + k, row] = sums[_GRADIENT, k]
                if order > 1:
                    rows[3 * size + 3 + k, row] = sums[_THIRD if order > 2 else _FIRST, k]


@intrinsic
def _call_censor(
    _context: Context, function: Type, work: Type, count: Type, a: Type, b: Type, c: Type, d: Type, e: Type
) -> Intrinsic:
    """Run `_censor` by its address."""
    return numba.void(numba.int64, work, *[numba.int64] * 6), generate_call


@cache
def _compiled_censor() -> CFunc:
    """Compile `_censor`, once for all families."""
    return cached_cfunc(numba.void(*SIGNATURE.args, *[numba.int64] * 5), _censor, error_model="numpy")


@cache
def _build(kernel: Kernel, size: int, is_integer: bool, order: int) -> CFunc:
    """Bind `_censor` to a kernel. Addresses differ between processes, so this one call is compiled in each."""
    censor, address, lower = _compiled_censor().address, kernel.address(order), kernel.address(min(order, 2))

    def bound(work: Pointer, count: int) -> None:
        _call_censor(censor, work, count, address, lower, order, size, is_integer)

    return uninterrupted(numba.cfunc(SIGNATURE), bound)


def censored(kernel: Kernel, predictors: int, is_integer: bool) -> Kernel:
    """Return the censored form of a kernel, which must give a whole log pmf or log density, with its constant."""
    return Kernel(f"censored {kernel.key}", partial(_build, kernel, predictors, is_integer), True, True)


@_loop
def _sum_below(address: int, is_integer: int, eta: Array, caps: Array, out: Array) -> None:
    """Fill `out` with the sums of y and of y² below each cap."""
    size = len(eta)
    (work, sums, scratch), source = _arrays(size), (address, address, 0, size, is_integer)
    for row in range(len(caps)):
        for i in range(ORDER):
            work[size + 1, i] = caps[row]
            for k in range(size):
                work[k, i] = eta[k, row]
        _sum_tail(work, source, caps[row], -1.0, sums, scratch)
        for power in range(2):
            out[power, row] = sums[_POWERS, 1 + power] * math.exp(sums[_POWERS, _LOG_SCALE])


def moments_below(kernel: Kernel, is_integer: bool, eta: Array, caps: Array) -> Array:
    """Return E[Y; Y < cap] and E[Y²; Y < cap], as (2, row), from an uncensored kernel and predictors (predictor, row)."""
    out = np.empty((2, len(caps)))
    _sum_below(
        kernel.address(derivatives=0),
        int(is_integer),
        np.array(eta, float, order="C"),
        caps.astype(float),
        out,
    )
    return out
