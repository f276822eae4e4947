"""The error of Stirling's formula, log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, as a function of log x.

A density that is written with it has no large terms that cancel, however large its shape is (Loader 2000). An x
under 8 is first raised by 8, where Stirling's series is good to every digit.
"""

import math

import numpy as np

from zibayes.numerics.special.elementary import capped_exp, inlined, log, polynomial, select

HALF_LOG_2_PI = 0.5 * math.log(2.0 * math.pi)

# The error is the sum of STIRLING[n] / z**(2n + 1). Then the same for three derivatives, of which the last is negated.
STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400]
series = polynomial(STIRLING)
slope_series = polynomial([-(2 * n + 1) * c for n, c in enumerate(STIRLING)])
curvature_series = polynomial([(2 * n + 1) * (2 * n + 2) * c for n, c in enumerate(STIRLING)])
third_series = polynomial([(2 * n + 1) * (2 * n + 2) * (2 * n + 3) * c for n, c in enumerate(STIRLING)])

# (x + 1) ... (x + 7), and its derivatives in log x.
_FACTORS = np.polynomial.polynomial.polyfromroots(-np.arange(1.0, 8.0))
_product, _product_slope, _product_curvature, _product_third = (
    polynomial(_FACTORS * np.arange(8) ** order) for order in range(4)
)


@inlined
def stirling_errors(log_x: float) -> tuple[float, float, float, float]:
    """Return the error and its first three derivatives in log x."""
    x = capped_exp(log_x)
    is_raised = x < 8.0
    inverse = 1.0 / select(is_raised, x + 8.0, x)
    r, square = x * inverse, inverse * inverse
    first, second = r * slope_series(square), r * r * curvature_series(square)
    third = first + 3.0 * second - r * r * r * third_series(square)

    small = select(is_raised, x, 1.0)
    product, gap, spread = _product(small), log(small + 8.0) - log_x, r * (1.0 - r)
    scale = 1.0 / product
    p1, p2, p3 = (
        _product_slope(small) * scale,
        _product_curvature(small) * scale,
        _product_third(small) * scale,
    )
    shared = small * gap - 8.0 * r
    value = (small + 7.5) * gap - 8.0 + 7.0 * log_x - log(product)
    slope = small * gap - 0.5 * (1.0 + r) - p1
    curvature = shared - 0.5 * spread - (p2 - p1 * p1)
    change = shared - spread * (8.5 - r) - (p3 - 3.0 * p1 * p2 + 2.0 * p1 * p1 * p1)
    return (
        inverse * series(square) + select(is_raised, value, 0.0),
        inverse * first + select(is_raised, slope, 0.0),
        inverse * (first + second) + select(is_raised, curvature, 0.0),
        inverse * third + select(is_raised, change, 0.0),
    )


@inlined
def stirling_error(log_x: float) -> float:
    """Return the error of Stirling's formula at x."""
    return stirling_errors(log_x)[0]


@inlined
def stirling_slope(log_x: float) -> float:
    """Return the derivative of `stirling_error` in log x."""
    return stirling_errors(log_x)[1]


@inlined
def stirling_curvature(log_x: float) -> float:
    """Return the second derivative of `stirling_error` in log x."""
    return stirling_errors(log_x)[2]


@inlined
def stirling_third(log_x: float) -> float:
    """Return the third derivative of `stirling_error` in log x."""
    return stirling_errors(log_x)[3]
