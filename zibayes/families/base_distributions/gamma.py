"""The gamma: amounts above zero whose SD is proportional to their mean."""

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
from zibayes.numerics.special.ops import Tensor
from zibayes.numerics.special.stirling import HALF_LOG_2_PI


@dataclass(frozen=True)
class Gamma(Amount):
    """Its variance is mean² / shape."""

    name = "gamma"

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        return (precision_part("shape, where the variance of the non-zero rows is mean^2 / shape"),)

    def log_density(self, eta: Sequence[Tensor], y: Tensor) -> Tensor:
        log_shape, log_y = capped_precision(eta[1]), pt.log(y)
        deviance = ops.capped_exp(log_shape) * ops.exp_remainder(log_y - eta[0])
        return 0.5 * log_shape - HALF_LOG_2_PI - ops.stirling_error(log_shape) - deviance - log_y

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        shape = precision_of(eta)
        return np.maximum(rng.gamma(shape) / shape * self._mean(eta), SMALLEST)

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        shape = precision_of(eta)
        with np.errstate(over="ignore"):
            return special.gammainc(shape, counts / self._mean(eta) * shape)

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        return self._mean(eta), self._mean(eta) ** 2 / precision_of(eta)

    def later_start(self, rows: Rows) -> list[float]:
        y, weights = self.inside(rows)
        gap = np.log(mean_and_variance(y, weights)[0]) - mean_and_variance(np.log(y), weights)[0]
        if not gap > 1e-12:
            return [0.0]
        return [float(0.3 * np.log1p(gap) - np.log(2 * gap))]  # near the MLE without covariates
