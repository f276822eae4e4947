"""The rising factorial x (x + 1) ... (x + k - 1) over x**k, in logs, as a function of log x.

A difference of log-gammas loses every digit as x grows, which is where a negative binomial or beta-binomial
fit goes on data without overdispersion. Here the first factors are multiplied out and the rest come from a
difference of Stirling series, arranged so that nothing large cancels.
"""

import math

from zibayes.numerics.special.elementary import (
    capped_exp,
    exp,
    inlined,
    log,
    log1p,
    select,
    softplus,
)
from zibayes.numerics.special.stirling import curvature_series, series, slope_series, third_series

_DIRECT = 8
_LOG_DIRECT = math.log(_DIRECT)


@inlined
def _pieces(log_x: float, k: float) -> tuple[float, float, float, float, float, float]:
    """Return the intermediate values that the log rising factorial and its derivatives share.

    They are x and 1, scaled so that neither exceeds 1; the number of factors left to Stirling's series; the
    reciprocals of that series' two end points; and the log of their ratio.
    """
    small = exp(-abs(log_x))
    rest, z = select(k > _DIRECT, k - _DIRECT, 0.0), capped_exp(log_x) + _DIRECT
    return (
        select(log_x < 0.0, small, 1.0),
        select(log_x < 0.0, 1.0, small),
        rest,
        1 / z,
        1 / (z + rest),
        log1p(rest / z),
    )


@inlined
def log_rising(log_x: float, k: float) -> float:
    """Return the sum of log(1 + j / x) for j below k."""
    x, one, rest, near, far, log_ratio = _pieces(log_x, k)
    product, count = 1.0, 0.0
    for j in range(1, _DIRECT):
        product *= select(j < k, x + j * one, 1.0)
        count += select(j < k, 1.0, 0.0)
    stirling = (1 / far - 0.5) * log_ratio - rest + far * series(far * far) - near * series(near * near)
    return (
        log(product)
        - count * select(log_x < 0.0, log_x, 0.0)
        + stirling
        + rest * softplus(_LOG_DIRECT - log_x)
    )


@inlined
def _harmonic(log_x: float, rest: float, near: float, far: float, log_ratio: float) -> float:
    """Return the sum of x / (x + j) over the factors that are left to Stirling's series."""
    tail = far * far * slope_series(far * far) - near * near * slope_series(near * near)
    return capped_exp(log_x) * (log_ratio + 0.5 * rest * near * far + tail)


@inlined
def _squares(log_x: float, rest: float, near: float, far: float) -> float:
    """Return the sum of (x / (x + j))**2 over the factors that are left to Stirling's series."""
    a, b = capped_exp(log_x) * near, capped_exp(log_x) * far
    ends = b * b * (0.5 + far * curvature_series(far * far)) - a * a * (
        0.5 + near * curvature_series(near * near)
    )
    return rest * a * b - ends


@inlined
def log_rising_slope(log_x: float, k: float) -> float:
    """Return the derivative of `log_rising` in log x."""
    x, one, rest, near, far, log_ratio = _pieces(log_x, k)
    total = _harmonic(log_x, rest, near, far, log_ratio) - rest
    for j in range(1, _DIRECT):
        total -= select(j < k, j * one / (x + j * one), 0.0)
    return total


@inlined
def log_rising_curvature(log_x: float, k: float) -> float:
    """Return the second derivative of `log_rising` in log x."""
    x, one, rest, near, far, log_ratio = _pieces(log_x, k)
    total = _harmonic(log_x, rest, near, far, log_ratio) - _squares(log_x, rest, near, far)
    for j in range(1, _DIRECT):
        total += select(j < k, j * one * x / (x + j * one) ** 2, 0.0)
    return total


@inlined
def log_rising_third(log_x: float, k: float) -> float:
    """Return the third derivative of `log_rising` in log x."""
    x, one, rest, near, far, log_ratio = _pieces(log_x, k)
    a, b = capped_exp(log_x) * near, capped_exp(log_x) * far
    total = _harmonic(log_x, rest, near, far, log_ratio) - 3.0 * _squares(log_x, rest, near, far)
    total += rest * a * b * (a + b) + a * a * a * (1.0 + near * third_series(near * near))
    total -= b * b * b * (1.0 + far * third_series(far * far))
    for j in range(1, _DIRECT):
        inverse = 1.0 / (x + j * one)
        total += select(j < k, j * one * x * (j * one - x) * inverse * inverse * inverse, 0.0)
    return total
