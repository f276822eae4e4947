"""The fractional binomial's draws and distribution function, from the gaps between its successes.

With S as in `fractional.py`, the first success comes at trial k + 1 with chance p S_k, and each later one
k + 1 trials after the last with chance S_k - S_{k+1}. Both uses need only absolute accuracy.
"""

import numpy as np

from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array
from zibayes.numerics.special.elementary import exp


@compiled
def _logs(trials: Array) -> Array:
    """Return log k for k from 1 to the most trials."""
    return np.log(np.arange(1.0, (trials.max() if len(trials) else 0) + 1))


@compiled
def _fill_survival(survival: Array, d: Array, p: float, hurst: float, c: float, logs: Array) -> None:
    """Fill in S_1 to S_n, the survival function of the gap between successes, for n the length of `logs`.

    `d` is scratch.
    """
    lag = 1.0
    for k in range(1, len(logs) + 1):
        w = exp((2.0 * hurst - 2.0) * logs[k - 1])
        d[k], lag = max(1.0 - p - c, 0.0) if k == 1 else c * (lag - w), w
        total = 0.0
        for j in range(1, k + 1):
            total += d[j] * survival[k - j]
        survival[k] = total


@compiled
def draw_fractional(p: Array, hurst: Array, c: Array, trials: Array, rng: np.random.Generator) -> Array:
    """Count successes by walking from one to the next."""
    out, logs = np.zeros(len(p), dtype=np.int64), _logs(trials)
    d, survival = np.zeros(len(logs) + 2), np.ones(len(logs) + 2)
    for row in range(len(p)):
        n, chance, position = int(trials[row]), rng.random(), 0
        _fill_survival(survival, d, p[row], hurst[row], c[row], logs[:n])
        while position < n and chance >= p[row] * survival[position]:
            chance -= p[row] * survival[position]
            position += 1
        while position < n:
            out[row] += 1
            chance, gap = rng.random(), 1
            while position + gap < n and chance < survival[gap]:
                gap += 1
            position += gap
    return out


@compiled
def _product(a: Array, b: Array) -> Array:
    """Multiply two power series, and cut the product at their length."""
    out = np.zeros(len(a))
    for j in range(len(a)):
        tail, term = out[j:], a[j]
        for k in range(len(tail)):
            tail[k] += term * b[k]
    return out


@compiled
def fractional_cdf(p: Array, hurst: Array, c: Array, trials: Array, counts: Array) -> Array:
    """Return P(Y <= count): one minus the chance that success number count + 1 comes within the trials."""
    out, logs = np.empty(len(p)), _logs(trials)
    d, survival = np.zeros(len(logs) + 2), np.ones(len(logs) + 2)
    for row in range(len(p)):
        power, spare = int(counts[row]), int(trials[row] - counts[row])
        _fill_survival(survival, d, p[row], hurst[row], c[row], logs[:spare])
        failures, gaps = survival[:spare].copy(), survival[:spare] - survival[1 : spare + 1]
        while power:
            if power % 2:
                failures = _product(failures, gaps)
            power //= 2
            if power:
                gaps = _product(gaps, gaps)
        out[row] = 1.0 - p[row] * failures.sum()
    return out
