"""P(Y <= count) for binomial counts, their mixtures and the Tweedie, at a cost that does not grow with the count.

A binomial count is at most k exactly when U ~ Beta(k + 1, n - k) exceeds its success probability. So a
mixture's distribution function is P(U > P): the mean, over the narrower of U and P, of a tail of the other.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import ProbabilityLink

_NEAR_AN_END = 32  # further from both ends, logit(U) is near enough to normal for the rule below
_NODES = 0.7 * np.arange(-12, 13)  # a trapezoid rule, in SDs; good to about 1e-8
_MOST_GAMMA_TERMS = 2000  # reached only by a power under 1.001 with a mean of over 10,000 amounts
_NORMAL_WEIGHTS = special.softmax(-(_NODES**2) / 2)


def beta_cdf(a: Array, b: Array, logits: Array) -> Array:
    """Return P(Beta(a, b) <= expit(logits)), from whichever side keeps its digits."""
    low = logits < 0
    tail = special.betainc(np.where(low, a, b), np.where(low, b, a), special.expit(-np.abs(logits)))
    return np.where(low, tail, 1 - tail)


def binomial_cdf(counts: Array, trials: Array, logits: Array) -> Array:
    """Return the binomial's P(Y <= counts), for counts from 0 to trials - 1."""
    return beta_cdf(trials - counts, counts + 1, -logits)


def _logit_beta_rule(a: Array, b: Array) -> tuple[Array, Array]:
    """Return quadrature nodes and weights (node, case) for the logit of a beta variable with large shapes."""
    steps = _NODES[:, None] * np.sqrt(1 / a + 1 / b)
    # Written for the smaller shape, so that its two terms do not cancel.
    least, towards = np.minimum(a, b), np.where(a < b, steps, -steps)
    log_weights = least * towards - (a + b) * np.log1p(least / (a + b) * np.expm1(towards))
    return np.log(a / b) + steps, special.softmax(log_weights, axis=0)


def beta_binomial_middle(counts: Array, trials: Array, a: Array, b: Array) -> Array:
    """Return the beta-binomial's distribution function, for counts that are near neither end."""
    counts, trials, a, b = np.broadcast_arrays(counts, trials, a, b)
    out, shapes = np.empty(a.shape), np.array([counts + 1, trials - counts])
    narrower = (1 / shapes).sum(axis=0) < 1 / a + 1 / b
    logits, weights = _logit_beta_rule(*shapes[:, narrower])
    out[narrower] = (weights * beta_cdf(a[narrower], b[narrower], logits)).sum(axis=0)
    logits, weights = _logit_beta_rule(a[~narrower], b[~narrower])
    out[~narrower] = (weights * binomial_cdf(counts[~narrower], trials[~narrower], logits)).sum(axis=0)
    return out


def normal_binomial_middle(
    counts: Array, trials: Array, eta: Array, sigma: Array, link: ProbabilityLink
) -> Array:
    """Return P(Y <= counts) for a binomial whose linear predictor is normal, for counts near neither end."""
    logits, weights = _logit_beta_rule(counts + 1, trials - counts)
    nodes = link.from_logs(special.log_expit(logits), special.log_expit(-logits))
    narrower = (nodes[-1] - nodes[0]) / np.ptp(_NODES) < sigma
    out, row = np.empty(eta.shape), np.broadcast_to(np.arange(len(counts)), eta.shape)
    tails = special.ndtr((nodes[:, row[narrower]] - eta[narrower]) / sigma[narrower])
    out[narrower] = (weights[:, row[narrower]] * tails).sum(axis=0)
    logits = np.subtract(*link.logs(eta[~narrower] + sigma[~narrower] * _NODES[:, None]))
    out[~narrower] = _NORMAL_WEIGHTS @ binomial_cdf(counts[row[~narrower]], trials[row[~narrower]], logits)
    return out


def mixed_binomial_cdf(
    eta: Array,
    trials: Array,
    counts: Array,
    pmf: Callable[[Array, Array, Array], Array],
    middle: Callable[[Array, Array, Array], Array],
) -> Array:
    """Return P(Y <= counts) as (..., row): by summing the `pmf` from an end that is near, or else by `middle`."""
    from_below, terms = counts + 1 <= trials - counts, np.minimum(counts + 1, trials - counts)
    near, sums = terms <= _NEAR_AN_END, np.zeros(eta.shape[1:])
    for k in range(int(terms[near].max(initial=0))):
        summed = near & (k < terms)
        sums[..., summed] += pmf(
            eta[..., summed], trials[summed], np.where(from_below, k, trials - k)[summed]
        )
    out = np.where(from_below, sums, 1 - sums)
    out[..., ~near] = middle(eta[..., ~near], trials[~near], counts[~near])
    return out


def poisson_gamma_cdf(rate: Array, shape: Array, x: Array) -> Array:
    """Return P(Y <= x) for the sum Y of a Poisson number of gamma amounts with a scale of 1.

    Where the terms change slowly with that number, only every so many are taken.
    """
    size = np.broadcast_shapes(rate.shape, shape.shape, x.shape)
    rate, shape, x = (np.broadcast_to(values, size).ravel() for values in (rate, shape, x))
    first = np.maximum(np.floor(rate - 8 * np.sqrt(rate)), 0.0)
    span = np.ceil(rate + 8 * np.sqrt(rate) + 12 * np.minimum(rate, 1) ** 0.1 + 1) - first
    stride = np.floor(0.5 * np.sqrt(rate / (1 + shape))) * (first > 0)
    stride = np.maximum(stride, np.ceil(span / _MOST_GAMMA_TERMS))
    total, below = np.zeros((2, len(rate)))
    rows, step = np.flatnonzero(span >= 0), 0
    while len(rows):
        j = first[rows] + step * stride[rows]
        weight = np.exp(special.xlogy(j, rate[rows]) - rate[rows] - special.gammaln(j + 1))
        total[rows] += weight
        below[rows] += weight * np.where(
            j > 0, special.gammainc(np.maximum(j, 1) * shape[rows], x[rows]), 1.0
        )
        step += 1
        rows = rows[(step * stride[rows] <= span[rows]) & ((j < rate[rows]) | (weight > 1e-16 * total[rows]))]
    return (below / total).reshape(size)
