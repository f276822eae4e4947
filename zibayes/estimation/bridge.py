"""The ratio of two densities' normalising constants, by bridge sampling (Meng and Wong 1996)."""

import numpy as np
from scipy import optimize, special

from zibayes import _compat
from zibayes.numerics.rows import Array

_MARGIN = 50.0  # beyond the finite log ratios, where the optimal bridge is 0 or 1 at all of them


def _relative_variance(values: Array) -> float:
    """Return the squared relative error of the mean of values (chain, draw), given their logs."""
    values = np.exp(values - values.max())
    if not (spread := values.var() / values.mean() ** 2):
        return 0.0
    return float(spread / (values.size * _compat.relative_efficiency(values[..., None])))


def bridge(at_upper: Array, at_lower: Array) -> tuple[float, float]:
    """Return log(Z_upper / Z_lower) and its Monte Carlo error (Frühwirth-Schnatter 2004).

    Both arguments (chain, draw) are log(upper / lower) of the unnormalised densities: at draws from the upper one, and
    at draws from the lower. The error is about 1 or more if the two do not overlap, however far apart they are.
    """
    odds = np.log(at_upper.size / at_lower.size)

    def log_shares(value: float) -> tuple[Array, Array]:
        """Return the log probability that each draw came from the other density."""
        return special.log_expit(value - odds - at_upper), special.log_expit(at_lower + odds - value)

    both = np.append(at_upper, at_lower)
    finite = both[np.isfinite(both)]
    value = optimize.brentq(
        lambda value: np.subtract(*map(special.logsumexp, log_shares(value))),
        finite.min() - _MARGIN,
        finite.max() + _MARGIN,
        maxiter=2000,
    )
    return float(value), float(np.sqrt(sum(map(_relative_variance, log_shares(value)))))
