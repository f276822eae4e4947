"""The log density of the priors with bounded support, on the link scale, in compiled code."""

from typing import NamedTuple

import numpy as np

from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array
from zibayes.numerics.special.elementary import log_gompertz, log_ndtr, softplus

LINKS = ("identity", "log", "logit", "probit", "cloglog")
LINK, LOWER, UPPER, SHIFT = range(4)  # the first entries in the form of a bounded prior


class Shape(NamedTuple):
    """The log density of y under any of the priors with bounded support.

    It is constant + power log(y) + square log(y)² + complement log(1 - y) - rate y - inverse_rate / y, plus the log
    kernel of a t distribution about mu, which is normal if `inverse_df` is 0.
    """

    constant: float
    power: float = 0.0
    square: float = 0.0
    complement: float = 0.0
    rate: float = 0.0
    inverse_rate: float = 0.0
    mu: float = 0.0
    precision: float = 0.0
    inverse_df: float = 0.0


@compiled
def _inverse_link(link: float, x: float) -> tuple[float, float, float, float, float, float]:
    """Return y, log(y) and log(1 - y) at x, and then log(dy/dx) with its first two derivatives."""
    if link == 0.0:
        return x, np.log(x), np.log1p(-x), 0.0, 0.0, 0.0
    if link == 1.0:
        return np.exp(x), x, np.log1p(-np.exp(x)), x, 1.0, 0.0
    if link == 2.0:
        log_y, log_rest = -softplus(-x), -softplus(x)
        y = np.exp(log_y)
        return y, log_y, log_rest, log_y + log_rest, 1.0 - 2.0 * y, -2.0 * np.exp(log_y + log_rest)
    if link == 3.0:
        log_y = log_ndtr(x)
        return np.exp(log_y), log_y, log_ndtr(-x), -0.5 * (x * x + np.log(2.0 * np.pi)), -x, -1.0
    log_y, hazard = log_gompertz(x), np.exp(x)
    return np.exp(log_y), log_y, -hazard, x - hazard, 1.0 - hazard, -hazard


@compiled
def bounded_term(form: Array, x: float) -> tuple[float, float, float]:
    """Return the normalised log density of x, and its two derivatives, where y = inverse_link(x) has a bounded prior.

    `form` holds the link's place in `LINKS`, the bounds of x, a shift that the caller adds to x, and then a `Shape`.
    """
    if not form[LOWER] < x < form[UPPER]:
        return -np.inf, 0.0, 0.0
    constant, power, square, complement, rate, inverse_rate, mu, precision, inverse_df = form[SHIFT + 1 :]
    y, log_y, log_rest, log_dy, bend, curvature = _inverse_link(form[LINK], x)
    value, slope, dy = constant + log_dy, bend, np.exp(log_dy)
    if power != 0.0 or square != 0.0:
        d_log, inverse = np.exp(log_dy - log_y), inverse_rate * np.exp(-log_y) if inverse_rate else 0.0
        pull = power + 2.0 * square * log_y + inverse
        value += (power + square * log_y) * log_y - inverse
        slope += pull * d_log
        curvature += pull * d_log * (bend - d_log) + (2.0 * square - inverse) * d_log**2
    if complement != 0.0:
        d_log = -np.exp(log_dy - log_rest)
        value += complement * log_rest
        slope += complement * d_log
        curvature += complement * d_log * (bend - d_log)
    if rate != 0.0 or precision != 0.0:
        squared = precision * (y - mu) ** 2 if precision else 0.0
        excess = inverse_df * squared if inverse_df else 0.0
        weight = precision * (1.0 + inverse_df) / (1.0 + excess)
        pull = -rate - weight * (y - mu)
        value -= 0.5 * ((1.0 + 1.0 / inverse_df) * np.log1p(excess) if inverse_df else squared) + rate * y
        slope += pull * dy
        curvature += pull * dy * bend - weight * (1.0 - excess) / (1.0 + excess) * dy**2
    return value, slope, curvature


@compiled
def add_bounded_priors(loadings: Array, forms: Array, point: Array, gradient: Array) -> float:
    """Return the log density of the bounded priors on `loadings @ point`, and add its gradient to `gradient`."""
    total = 0.0
    for i in range(len(forms)):
        x = forms[i, SHIFT]
        for j in range(len(point)):
            x += loadings[i, j] * point[j]
        value, slope, _ = bounded_term(forms[i], x)
        total += value
        for j in range(len(point)):
            gradient[j] += slope * loadings[i, j]
    return total
