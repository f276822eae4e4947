"""The Poisson, with a log link, and what other distributions of unbounded counts take from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part, main_part
from zibayes.families.quantities import QUANTITIES, Chance, Curve, mixed_mean
from zibayes.families.support import Support
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import ops
from zibayes.numerics.special.links import CLOGLOG, LOG
from zibayes.numerics.special.ops import ArrayOrTensor, DataColumns, Elementwise, Tensor

LOG_LARGEST_DRAW = 35.0  # counts must fit in an integer


@dataclass(frozen=True)
class Poisson(BaseDistribution):
    """Counts whose variance is their mean."""

    name = "Poisson"
    quantities = tuple(quantity for quantity in QUANTITIES if "probability" not in quantity)

    def location_parts(self, scope: str) -> tuple[Part, ...]:
        return (main_part(LOG, f"mean of {self.event}{scope}"),)

    @property
    def support(self) -> Support:
        return Support(highest=np.inf)

    def _mean(self, eta: Array) -> Array:
        """Return the mean (..., row, 1), capped so that counts fit in an integer."""
        return np.exp(np.minimum(eta[0], LOG_LARGEST_DRAW))[..., None]

    def log_rates(self, eta: Sequence[ArrayOrTensor]) -> Sequence[ArrayOrTensor]:
        """Return one or two logs, of which the least is about log P(Y > 0) wherever that is small."""
        return eta[:1]

    def with_rate_raised(self, eta: Sequence[ArrayOrTensor], gain: ArrayOrTensor) -> list[ArrayOrTensor]:
        """Add to the `log_rates` in the way that keeps the distribution above zero, wherever zeros are nearly all."""
        return [eta[0] + gain, *eta[1:]]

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

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        if self.dispersion_parts:  # a subclass whose mean varies
            return super().zero_chance(eta, trials)
        return CLOGLOG.complement(eta[0])[..., None]

    def curve(self, quantity: str, eta: Array, trials: Array, zero: Chance | None = None) -> Curve:
        return mixed_mean(eta[0], zero)

    def start(self, rows: Rows, susceptible: float) -> list[float]:
        mean = (rows.response[0] @ rows.weights + 0.5) / rows.weights.sum()
        return [float(np.log(mean / susceptible))]
