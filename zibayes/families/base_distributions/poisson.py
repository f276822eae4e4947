"""The Poisson, with a log link, and what other distributions of unbounded counts take from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part, main_part
from zibayes.families.quantities import QUANTITIES, Curve
from zibayes.numerics import ops
from zibayes.numerics.links import LOG, LogPair
from zibayes.numerics.ops import ArrayOrTensor, DataColumns, Elementwise, Tensor
from zibayes.numerics.rows import Array, Rows

LOG_LARGEST_DRAW = 35.0  # counts must fit in an integer


@dataclass(frozen=True)
class Poisson(BaseDistribution):
    """Counts whose variance is their mean."""

    name = "Poisson"
    if_overdispersed = "Try ZINB."
    quantities = tuple(quantity for quantity in QUANTITIES if "probability" not in quantity)

    def location_parts(self, scope: str) -> tuple[Part, ...]:
        return (main_part(LOG, f"mean of {self.event}{scope}"),)

    def largest(self, trials: ArrayOrTensor) -> float:
        return np.inf

    def _mean(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta[0], LOG_LARGEST_DRAW))[..., None]

    def uses_trials(self, quantity: str) -> bool:
        return False

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        return data[0] * eta[0] - ops.capped_exp(eta[0])

    def log_constant(self, data: DataColumns, gammaln: Elementwise) -> ArrayOrTensor:
        return -gammaln(data[0] + 1)

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(self._mean(eta))

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        return special.pdtr(counts, self._mean(eta))

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        return self._mean(eta), self._mean(eta)

    def curve(self, quantity: str, eta: Array, trials: Array, zero_logs: LogPair | None = None) -> Curve:
        return Curve((eta[0] if zero_logs is None else eta[0] + zero_logs[1])[..., None], LOG)

    def start(self, rows: Rows, susceptible: float) -> list[float]:
        mean = (rows.response[0] @ rows.weights + 0.5) / rows.weights.sum()
        return [float(np.log(mean / susceptible))]
