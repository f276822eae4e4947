"""The Poisson, with a log link, and what other distributions of unbounded counts take from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part, main_part
from zibayes.families.quantities import QUANTITIES, Curve
from zibayes.families.support import Support
from zibayes.numerics import elementwise, ops
from zibayes.numerics.elementary import LARGEST_EXPONENT
from zibayes.numerics.links import LOG, Chance
from zibayes.numerics.ops import ArrayOrTensor, DataColumns, Elementwise, Tensor
from zibayes.numerics.rows import Array, Rows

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

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        if self.dispersion_parts:  # a subclass whose mean varies
            return super().zero_chance(eta, trials)
        return elementwise.gompertz(eta[0], complement=True)[..., None]

    def curve(self, quantity: str, eta: Array, trials: Array, zero: Chance | None = None) -> Curve:
        def unbounded() -> Array:
            return (eta[0] if zero is None else eta[0] + zero.logs()[1])[..., None]

        def direct() -> Array:
            # A mean that overflows may still give a finite product.
            if zero is None or eta[0].max(initial=0.0) > LARGEST_EXPONENT:
                return elementwise.exp(unbounded())
            mean = elementwise.exp(eta[0])
            mean *= zero.complement()
            return mean[..., None]

        return Curve(unbounded, LOG, direct=direct)

    def start(self, rows: Rows, susceptible: float) -> list[float]:
        mean = (rows.response[0] @ rows.weights + 0.5) / rows.weights.sum()
        return [float(np.log(mean / susceptible))]
