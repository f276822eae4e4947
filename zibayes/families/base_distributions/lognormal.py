"""The lognormal, by its mean: amounts above zero whose log is normal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import special

from zibayes.families.base_distributions.continuous import (
    SMALLEST,
    Amount,
    capped_precision,
    mean_and_variance,
    precision_of,
)
from zibayes.families.parts import Part, precision_part
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import ops
from zibayes.numerics.special.links import capped_exp
from zibayes.numerics.special.ops import Tensor
from zibayes.numerics.special.stirling import HALF_LOG_2_PI


@dataclass(frozen=True)
class Lognormal(Amount):
    """Its log has variance sigma² and mean `main` - sigma² / 2."""

    name = "lognormal"

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        return (precision_part("1 / sigma^2, where sigma is the SD of the log of the non-zero rows"),)

    def log_density(self, eta: Sequence[Tensor], y: Tensor) -> Tensor:
        log_precision, log_y = capped_precision(eta[1]), pt.log(y)
        gap = log_y - eta[0]
        # The square of (gap + sigma² / 2) / sigma, multiplied out so that it cannot overflow.
        square = ops.capped_exp(log_precision) * gap * gap + gap + 0.25 * ops.capped_exp(-log_precision)
        return 0.5 * (log_precision - square) - HALF_LOG_2_PI - log_y

    def _of_log(self, eta: Array) -> tuple[Array, Array]:
        """Return the mean and the SD of the response's log, each (..., row, 1)."""
        variance = 1 / precision_of(eta)
        return eta[0][..., None] - variance / 2, np.sqrt(variance)

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        return np.maximum(capped_exp(rng.normal(*self._of_log(eta))), SMALLEST)

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        mean, sd = self._of_log(eta)
        with np.errstate(divide="ignore"):
            return special.ndtr((np.log(counts) - mean) / sd)

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            return self._mean(eta), self._mean(eta) ** 2 * np.expm1(1 / precision_of(eta))

    def later_start(self, rows: Rows) -> list[float]:
        y, weights = self.inside(rows)
        variance = mean_and_variance(np.log(y), weights)[1]
        return [-float(np.log(variance)) if variance > 1e-12 else 0.0]
