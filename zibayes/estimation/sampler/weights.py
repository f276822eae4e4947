"""What the ratios of the posterior to the mixture say of the mixture."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from zibayes.estimation.sampler.moves import LOG_WEIGHT
from zibayes.estimation.sampler.runner import Trace
from zibayes.numerics.pareto import tail_shape
from zibayes.numerics.rows import Array

LARGEST_PARETO_K = 0.7
_LARGE = 15.0  # times the mean weight: a chain waits about so many Metropolis steps to leave such a place
_NEGLIGIBLE = 0.005  # a share of the posterior


@dataclass(frozen=True, eq=False)
class Weights:
    """Log weights, up to one constant."""

    proposed: Array  # at independent draws from the mixture
    visited: Array  # at the chains' states

    @classmethod
    def of(cls, trace: Trace) -> Self:
        return cls(trace.log_weights.ravel(), trace.records[..., LOG_WEIGHT].ravel())

    @cached_property
    def _log_mean(self) -> float:
        return float(special.logsumexp(self.proposed) - np.log(len(self.proposed)))

    @property
    def acceptance(self) -> float:
        """The rate at which a chain in equilibrium accepts proposals: the mean of the lesser of two weights."""
        if not np.isfinite(self._log_mean):
            return 0.0
        weights, count = np.sort(np.exp(self.proposed - self._log_mean)), len(self.proposed)
        return float(2 * weights @ np.arange(count)[::-1] / (count * (count - 1)))

    @cached_property
    def pareto_k(self) -> float:
        return tail_shape(self.proposed)

    @property
    def cover_the_tails(self) -> bool:
        """Whether neither the proposals nor NUTS have found a part of the posterior that the mixture neglects."""
        large = self._log_mean + np.log(_LARGE)
        if not np.isfinite(large) or (self.visited > large).mean() > _NEGLIGIBLE:
            return False
        return bool(self.proposed.max() < large or self.pareto_k <= LARGEST_PARETO_K)
