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

_LARGEST_PARETO_K = 0.7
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

    @cached_property
    def pareto_k(self) -> float:
        return tail_shape(self.proposed)

    @property
    def cover_the_tails(self) -> bool:
        """Whether neither the proposals nor NUTS have found a part of the posterior that the mixture neglects."""
        large = self._log_mean + np.log(_LARGE)
        if not np.isfinite(large) or (self.visited > large).mean() > _NEGLIGIBLE:
            return False
        return bool(self.proposed.max() < large or self.pareto_k <= _LARGEST_PARETO_K)
