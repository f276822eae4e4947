"""Leave-one-out cross-validation by Pareto-smoothed importance sampling, a few units at a time."""

import numpy as np
from scipy.special import logsumexp

from zibayes import _compat
from zibayes.analysis.uncertainty import chunks
from zibayes.numerics.likelihood import Likelihood
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread


@one_blas_thread()
def leave_one_out(likelihood: Likelihood, draws: Array) -> Array:
    """For each unit: its expected log predictive density, its in-sample one, and Pareto k."""
    units = len(likelihood.rows.weights)
    out = np.empty((3, units))
    for some in chunks(units, len(draws) * len(likelihood.rows) // units):
        log_likelihood = np.ascontiguousarray(likelihood.take(some).pointwise(draws).T)
        in_sample = logsumexp(log_likelihood, axis=1) - np.log(len(draws))
        out[:, some] = in_sample, in_sample, np.zeros(len(some))
        varies = np.ptp(log_likelihood, axis=1) > 1e-8  # there is no tail to fit to a constant
        if varies.any():
            with np.errstate(all="ignore"):
                log_weights, out[2, some[varies]] = _compat.smoothed_log_weights(log_likelihood[varies])
            out[0, some[varies]] = logsumexp(log_weights + log_likelihood[varies], axis=1)
    return out


def pareto_threshold(draws: int) -> float:
    """The Pareto k above which an estimate from this many draws is unreliable (Vehtari et al. 2024)."""
    return float(min(1 - 1 / np.log10(max(draws, 11)), 0.7))
