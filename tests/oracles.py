"""Independent implementations of each distribution, from SciPy and mpmath."""

import mpmath as mp
import numpy as np
from scipy import integrate, special, stats

INVERSE = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda x: -np.expm1(-np.exp(np.minimum(x, 50))),
}


def inflated(pmf, is_zero, zero):
    return zero * is_zero + (1 - zero) * pmf


def marginal_pmf(y, n, a, s):
    zero = 1 / (1 + np.exp(a) + np.exp(s))
    return inflated(stats.binom.pmf(y, n, special.expit(a) / (1 - zero)), y == 0, zero)


def cluster_log_integral(y, n, eta, sigma, link):
    """By adaptive Gauss-Kronrod quadrature, in pieces."""

    def log_f(u):
        return stats.binom.logpmf(y, n, INVERSE[link](eta + sigma * u[..., None])).sum(
            axis=-1
        ) + stats.norm.logpdf(u)

    peak = log_f(np.linspace(-9, 9, 1801)).max()
    offsets = np.arange(-9, 9, 0.25)
    return peak + np.log(
        integrate.quad_vec(lambda t: np.exp(log_f(offsets + t) - peak).sum(), 0, 0.25, epsrel=1e-11)[0]
    )


def fractional_parameters(eta):
    """p, H and c from the three logits, with c_max as published."""
    p, hurst, share = (1 / (1 + mp.exp(-mp.mpf(float(x)))) for x in eta)
    w = 2 ** (2 * hurst - 2)
    return p, hurst, share * min(1 - p, (w - 2 * p + mp.sqrt(4 * p - 4 * p * w + w * w)) / 2)


def fractional_pmf(y, n, p, hurst, c):
    """By the textbook renewal equations, which need many digits because they cancel."""
    u = [1] + [p + c * k ** (2 * hurst - 2) for k in range(1, n + 1)]
    gap = [0] * (n + 1)
    for k in range(1, n + 1):
        gap[k] = u[k] - sum(gap[j] * u[k - j] for j in range(1, k))
    survival = [1 - sum(gap[: k + 1]) for k in range(n)]
    if y == 0:
        return 1 - p * sum(survival)

    def times(a, b):
        return [sum(a[j] * b[k - j] for j in range(k + 1)) for k in range(n - y + 1)]

    series, square, power = times(survival, survival), gap[1:], y - 1
    while power:
        series = times(series, square) if power % 2 else series
        power //= 2
        square = times(square, square) if power else square
    return p * series[-1]
