"""Check a finished run by its importance weights, the ratios of the posterior's density to the proposals'."""

import numpy as np
from scipy import special

from zibayes.numerics.pareto import tail_shape
from zibayes.numerics.rows import Array

_LARGEST_PARETO_K = 0.7
_LARGE = 15.0  # times the mean weight: a chain waits about so many Metropolis steps to leave such a place
_NEGLIGIBLE = 0.005  # a share of the posterior


def covers_the_tails(at_proposals: Array, at_states: Array) -> bool:
    """Say whether the log weights, at the proposals and at the chains' states, show no region with too few proposals."""
    log_large = special.logsumexp(at_proposals) - np.log(at_proposals.size) + np.log(_LARGE)
    if not np.isfinite(log_large) or (at_states > log_large).mean() > _NEGLIGIBLE:
        return False
    return bool(at_proposals.max() < log_large or tail_shape(at_proposals.ravel()) <= _LARGEST_PARETO_K)
