"""Branch-free scalar functions for numba.

LLVM cannot vectorise a loop that calls the C library's exp or log. These are plain polynomials and selects,
so a loop over rows that uses them runs on SIMD lanes. The tests hold each of them to mpmath.
"""

import math
from collections.abc import Callable, Sequence

import numba
import numpy as np
from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, chebyshev
from scipy import special

from zibayes.numerics.kernels.cache import cached_njit
from zibayes.numerics.kernels.intrinsics import Intrinsic

# Only fused multiply-adds are allowed: reassociation would undo the rounding trick in `exp`.
inlined = cached_njit(forceinline=True, error_model="numpy", fastmath={"contract"})

# exp is capped here wherever it feeds a product, so that 0 * exp(x) is 0 and sums of many stay finite.
LARGEST_EXPONENT = 690.0
_LARGEST_GAP = 500.0  # the same in a deviance, which a large precision multiplies

_LOG_2 = math.log(2.0)
_LOG_2_HIGH = float(np.float32(_LOG_2))
_LOG_2_LOW = (_LOG_2 - _LOG_2_HIGH) + 2.3190468138462996e-17  # the last term is log(2) - float(log(2))
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_NORMAL_PEAK = 1.0 / math.sqrt(2.0 * math.pi)
_TAIL_CENTRE = 5.0


def polynomial(coefficients: Sequence[float] | np.ndarray) -> Callable[[float], float]:
    """Compile a polynomial as straight-line code, since a loop over its coefficients would stop vectorisation."""

    def generate(
        _context: BaseContext, builder: ir.IRBuilder, _signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        def horner(x: ir.Value, values: Sequence[float] | np.ndarray) -> ir.Value:
            total = ir.DoubleType()(float(values[-1]))
            for value in values[-2::-1]:
                total = multiply_add(total, x, ir.DoubleType()(float(value)))
            return total

        def multiply_add(a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        # Even and odd terms are two chains that the processor runs side by side.
        x, square = arguments[0], builder.fmul(arguments[0], arguments[0])
        rest = multiply_add(horner(square, coefficients[2::2]), x, horner(square, coefficients[1::2]))
        return multiply_add(rest, x, ir.DoubleType()(float(coefficients[0])))

    return intrinsic(lambda _context, x: (numba.float64(numba.float64), generate))


def _tail_times_shifted_argument(t: np.ndarray) -> np.ndarray:
    """Return (z + c) P(Z > z) exp(z² / 2) at t = 1 - 2c / (z + c), c = `_TAIL_CENTRE`, for fitting `_tail_series`."""
    shifted = 2.0 * _TAIL_CENTRE / (1.0 - t)
    return 0.5 * shifted * special.erfcx((shifted - _TAIL_CENTRE) * math.sqrt(0.5))


_exp_series = polynomial([1.0 / math.factorial(k) for k in range(14)])
_atanh_series = polynomial([2.0 / (2 * k + 1) for k in range(11)])
_remainder_series = polynomial([1.0 / math.factorial(k) for k in range(2, 16)])
_decay_series = polynomial([(-1.0) ** k / math.factorial(k + 1) for k in range(21)])
_decay_slope_series = polynomial([(-1.0) ** k * k / math.factorial(k + 1) for k in range(1, 22)])
_tail_series = polynomial(chebyshev.cheb2poly(Chebyshev.interpolate(_tail_times_shifted_argument, 23).coef))


@intrinsic
def select(_context: Context, condition: Type, yes: Type, no: Type) -> Intrinsic:
    """Return `yes` where the condition holds, and otherwise `no`, without a jump."""
    signature = numba.float64(numba.boolean, numba.float64, numba.float64)
    return signature, lambda _c, builder, _s, arguments: builder.select(*arguments)


@intrinsic
def _to_bits(_context: Context, x: Type) -> Intrinsic:
    """Reinterpret a float as the integer with the same bits."""
    return numba.int64(numba.float64), lambda _c, builder, _s, args: builder.bitcast(args[0], ir.IntType(64))


@intrinsic
def _from_bits(_context: Context, x: Type) -> Intrinsic:
    """Reinterpret an integer as the float with the same bits."""
    return numba.float64(numba.int64), lambda _c, builder, _s, args: builder.bitcast(args[0], ir.DoubleType())


@inlined
def exp(x: float) -> float:
    """Return e to the power x."""
    x = select(x < -746.0, -746.0, select(x > 710.0, 710.0, x))
    rounded = x * (1.0 / _LOG_2) + _ROUNDER
    power = rounded - _ROUNDER
    remainder = (x - power * _LOG_2_HIGH) - power * _LOG_2_LOW
    exponent = _to_bits(rounded) - _ROUNDER_BITS
    # Two factors, so that subnormal results and overflow come out right.
    half = exponent >> 1
    first, second = _from_bits((half + 1023) << 52), _from_bits((exponent - half + 1023) << 52)
    return _exp_series(remainder) * first * second


@inlined
def capped_exp(x: float) -> float:
    """Return exp(x), held below overflow."""
    return exp(select(x > LARGEST_EXPONENT, LARGEST_EXPONENT, x))


@inlined
def exp_remainder(x: float) -> float:
    """Return exp(x) - 1 - x, held well below overflow."""
    x = select(x > _LARGEST_GAP, _LARGEST_GAP, x)
    return select(abs(x) < 0.5, x * x * _remainder_series(x), exp(x) - 1.0 - x)


@inlined
def exp_remainder_slope(x: float) -> float:
    """Return exp(x) - 1, held likewise."""
    return select(abs(x) < 0.5, exp_remainder(x) + x, exp_remainder_curvature(x) - 1.0)


@inlined
def exp_remainder_curvature(x: float) -> float:
    """Return exp(x), held likewise."""
    return exp(select(x > _LARGEST_GAP, _LARGEST_GAP, x))


@inlined
def _log1p_near_zero(x: float) -> float:
    """Return log(1 + x) for a small x, by the series for atanh."""
    ratio = x / (2.0 + x)
    return ratio * _atanh_series(ratio * ratio)


@inlined
def log(x: float) -> float:
    """Return the natural logarithm."""
    subnormal = x < 2.0**-1022
    bits = _to_bits(x * select(subnormal, 2.0**54, 1.0))
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    power = _from_bits(exponent + _ROUNDER_BITS) - _ROUNDER - select(subnormal, 54.0, 0.0)
    value = power * _LOG_2 + _log1p_near_zero(_from_bits(bits - (exponent << 52)) - 1.0)
    return select(x > 0.0, select(x < np.inf, value, x), select(x == 0.0, -np.inf, np.nan))


@inlined
def log1p(x: float) -> float:
    """Return log(1 + x), for x above -1. The second term makes good the rounding of 1 + x."""
    return log(1.0 + x) + (x - ((1.0 + x) - 1.0)) / (1.0 + x)


@inlined
def _log1p_unit(x: float) -> float:
    """Return log(1 + x) for x from -1/2 to 1."""
    high, low = x > 0.414, x < -0.293
    reduced = select(high, 0.5 * x - 0.5, select(low, 2.0 * x + 1.0, x))
    return _log1p_near_zero(reduced) + select(high, _LOG_2, select(low, -_LOG_2, 0.0))


@inlined
def softplus(x: float) -> float:
    """Return log(1 + exp(x))."""
    return select(x > 0.0, x, 0.0) + _log1p_unit(exp(-abs(x)))


@inlined
def sigmoid(x: float) -> float:
    """Return the logistic function."""
    small = exp(-abs(x))
    return select(x > 0.0, 1.0, small) * (1.0 / (1.0 + small))


@inlined
def logaddexp(a: float, b: float) -> float:
    """Return log(exp(a) + exp(b))."""
    return select(a == b, a + _LOG_2, select(a > b, a, b) + _log1p_unit(exp(-abs(a - b))))


@inlined
def _scaled_normal_tail(distance: float) -> float:
    """Return P(Z > distance) * exp(distance**2 / 2), for a distance from zero up."""
    reciprocal = 1.0 / (distance + _TAIL_CENTRE)
    return reciprocal * _tail_series(1.0 - 2.0 * _TAIL_CENTRE * reciprocal)


@inlined
def ndtr(x: float) -> float:
    """Return the standard normal distribution function."""
    tail = _scaled_normal_tail(abs(x)) * exp(-0.5 * x * x)
    return select(x < 0.0, tail, 1.0 - tail)


@inlined
def log_ndtr(x: float) -> float:
    """Return the log of the standard normal distribution function."""
    distance = abs(x)
    tail, exponent = _scaled_normal_tail(distance), -0.5 * distance * distance
    return select(x < 0.0, log(tail) + exponent, _log1p_unit(-tail * exp(exponent)))


@inlined
def log_ndtr_slope(x: float) -> float:
    """Return the derivative of `log_ndtr`."""
    distance = abs(x)
    tail, bell = _scaled_normal_tail(distance), exp(-0.5 * distance * distance)
    return select(x < 0.0, _NORMAL_PEAK / tail, _NORMAL_PEAK * bell / (1.0 - tail * bell))


@inlined
def mean_decay(x: float) -> float:
    """Return (1 - exp(-x)) / x, for x from 0 to 1.4."""
    return _decay_series(x)


@inlined
def mean_decay_slope(x: float) -> float:
    """Return the derivative of `mean_decay`, on the same range."""
    return _decay_slope_series(x)


@inlined
def gompertz(x: float) -> float:
    """Return 1 - exp(-exp(x)): the inverse of the complementary log-log link."""
    rate = capped_exp(x)
    return select(rate < 0.7, rate * mean_decay(rate), 1.0 - exp(-rate))


@inlined
def log_gompertz(x: float) -> float:
    """Return the log of `gompertz`."""
    rate = capped_exp(x)
    return select(rate < 0.7, x + log(mean_decay(rate)), _log1p_unit(-exp(-rate)))


@inlined
def log_gompertz_slope(x: float) -> float:
    """Return the derivative of `log_gompertz`."""
    rate = capped_exp(x)
    survival = exp(-rate)
    return survival / select(rate < 0.7, mean_decay(rate), (1.0 - survival) / rate)
