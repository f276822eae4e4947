"""The negative binomial: Poisson counts whose mean varies from row to row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt

from zibayes.families.base_distributions.poisson import LOG_LARGEST_DRAW, Poisson
from zibayes.families.parts import Part, precision_part
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import elementwise, ops
from zibayes.numerics.special.distribution_functions import beta_cdf
from zibayes.numerics.special.ops import ArrayOrTensor, Tensor

_LOG_LARGEST_PRECISION = 600.0  # beyond this, the negative binomial is the Poisson to every digit


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with variance mean + mean² / theta."""

    name = "negative binomial"
    at_infinite_precision = "Poisson"
    variance = "quadratic"

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        return (precision_part("theta, where the variance is mean + mean^2 / theta", start=1.0),)

    def _log_theta(self, eta: Sequence[ArrayOrTensor] | Array) -> ArrayOrTensor:
        """Return the log of the shape of the gamma distribution that the rows' means have."""
        return eta[-1]

    def _theta(self, eta: Array) -> Array:
        """Return theta, kept within the range in which counts can be drawn."""
        return np.exp(np.clip(self._log_theta(eta), -LOG_LARGEST_DRAW, LOG_LARGEST_DRAW))

    def log_rates(self, eta: Sequence[ArrayOrTensor]) -> Sequence[ArrayOrTensor]:
        return eta[0], self._log_theta(eta)

    def with_rate_raised(self, eta: Sequence[ArrayOrTensor], gain: ArrayOrTensor) -> list[ArrayOrTensor]:
        return [predictor + gain for predictor in eta]

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        count, log_theta = data[0], self._log_theta(eta)
        log_theta = pt.switch(log_theta > _LOG_LARGEST_PRECISION, _LOG_LARGEST_PRECISION, log_theta)
        spread = (count + ops.capped_exp(log_theta)) * ops.softplus(eta[0] - log_theta)
        return ops.log_rising(log_theta, count) + count * eta[0] - spread

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        theta = self._theta(eta)
        log_frailty = np.log(np.maximum(rng.gamma(theta) / theta, 1e-300))
        return super().draw((eta[0] + log_frailty)[None], trials, rng)

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        theta = self._theta(eta)[..., None]
        return beta_cdf(theta, counts + 1, np.log(theta) - eta[0][..., None])

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        log_theta = np.minimum(self._log_theta(eta), _LOG_LARGEST_PRECISION)
        return elementwise.exp(-elementwise.exp(log_theta) * elementwise.softplus(eta[0] - log_theta))[
            ..., None
        ]

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        mean = self._mean(eta)
        return mean, mean + mean**2 / self._theta(eta)[..., None]


@dataclass(frozen=True)
class LinearNegativeBinomial(NegativeBinomial):
    """Counts with variance mean (1 + phi), which is the same distribution with theta = mean / phi."""

    name = "linear negative binomial"
    variance = "linear"

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        part = precision_part("1 / phi, where the variance is mean (1 + phi)")
        return (replace(part, intercept_prior=(0.0, 2.0)),)

    def _log_theta(self, eta: Sequence[ArrayOrTensor] | Array) -> ArrayOrTensor:
        return eta[0] + eta[1]

    def with_rate_raised(self, eta: Sequence[ArrayOrTensor], gain: ArrayOrTensor) -> list[ArrayOrTensor]:
        return [eta[0] + gain, eta[1]]

    def later_start(self, rows: Rows) -> list[float]:
        """Start where theta is e at the mean count, as for the other variance."""
        return [1.0 - max(self.start(rows, 1.0)[0], 0.0)]
