"""The negative binomial: Poisson counts whose mean varies from row to row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from zibayes.families.base_distributions.poisson import LOG_LARGEST_DRAW, Poisson
from zibayes.families.parts import Part, precision_part
from zibayes.numerics.rows import Array
from zibayes.numerics.special import elementwise, ops
from zibayes.numerics.special.distribution_functions import beta_cdf
from zibayes.numerics.special.ops import Tensor

_LOG_LARGEST_PRECISION = 600.0  # beyond this, the negative binomial is the Poisson to every digit


def _theta(eta: Array) -> Array:
    """Return the precision, kept within the range in which counts can be drawn."""
    return np.exp(np.clip(eta[-1], -LOG_LARGEST_DRAW, LOG_LARGEST_DRAW))


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with variance mean + mean² / theta."""

    name = "negative binomial"
    at_infinite_precision = "Poisson"

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        return (precision_part("theta, where the variance is mean + mean^2 / theta", start=1.0),)

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        count, log_theta = (
            data[0],
            pt.switch(eta[-1] > _LOG_LARGEST_PRECISION, _LOG_LARGEST_PRECISION, eta[-1]),
        )
        spread = (count + ops.capped_exp(log_theta)) * ops.softplus(eta[0] - log_theta)
        return ops.log_rising(log_theta, count) + count * eta[0] - spread

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        theta = _theta(eta)
        log_frailty = np.log(np.maximum(rng.gamma(theta) / theta, 1e-300))
        return super().draw((eta[0] + log_frailty)[None], trials, rng)

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        theta = _theta(eta)[..., None]
        return beta_cdf(theta, counts + 1, np.log(theta) - eta[0][..., None])

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        log_theta = np.minimum(eta[-1], _LOG_LARGEST_PRECISION)
        return elementwise.exp(-elementwise.exp(log_theta) * elementwise.softplus(eta[0] - log_theta))[
            ..., None
        ]

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        mean = self._mean(eta)
        return mean, mean + mean**2 / _theta(eta)[..., None]
