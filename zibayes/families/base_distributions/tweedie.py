"""The Tweedie with a power between 1 and 2: the sum of a Poisson number of gamma amounts, which is 0 if there are none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from scipy import special

from zibayes.families.base_distributions.continuous import SMALLEST, Amount, mean_and_variance
from zibayes.families.parts import Part, precision_part
from zibayes.families.support import PointMass, Support
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import ops
from zibayes.numerics.special.distribution_functions import poisson_gamma_cdf
from zibayes.numerics.special.links import ONE_TO_TWO
from zibayes.numerics.special.ops import Tensor
from zibayes.numerics.special.stirling import HALF_LOG_2_PI

_LARGEST_LOGIT = 20.0  # of p - 1; beyond this, p is within 2e-9 of a limit
_LOG_LARGEST_PEAK = 100.0  # of the series; the SD is then 1e-17 of the mean, or less
_LOG_MOST_AMOUNTS = 35.0  # their number must fit in an integer


def _held_logit(logit: Tensor) -> Tensor:
    """Return logit(p - 1), held within `_LARGEST_LOGIT`, as a graph."""
    below = pt.switch(logit > _LARGEST_LOGIT, _LARGEST_LOGIT, logit)
    return pt.switch(logit < -_LARGEST_LOGIT, -_LARGEST_LOGIT, below)


def _log_rate(log_mean: Tensor, log_precision: Tensor, logit: Tensor) -> Tensor:
    """Return the log of the mean number of amounts, mean^(2 - p) / (phi (2 - p)), as a graph."""
    return ops.sigmoid(-logit) * log_mean + log_precision + ops.softplus(logit)


@dataclass(frozen=True)
class Tweedie(Amount):
    """Its variance is phi mean^p. The predictors are the logs of the mean and of 1 / phi, and logit(p - 1)."""

    name = "Tweedie"
    rows_share_work = True

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        precision = precision_part("1 / phi, where the variance is phi mean^p")
        meaning = (
            "p; near 1 the response is like a multiple of a Poisson count, and near 2 like a gamma amount"
        )
        return (
            replace(precision, intercept_prior=(0.0, 2.0), log_unit=self.log_unit),
            Part(
                "power",
                ONE_TO_TWO,
                meaning,
                formula="power",
                is_dispersion=True,
                has_null=False,
                variance_power=-1.0,
                measure="",
            ),
        )

    @property
    def support(self) -> Support:
        return replace(super().support, point_masses=(PointMass(),))

    def log_masses(self, eta: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        return -ops.capped_exp(_log_rate(eta[0], eta[1], _held_logit(eta[2]))), super().log_masses(eta)[1]

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        is_above = data[0] > 0.0
        inside = self.log_density(eta, pt.switch(is_above, data[0], 1.0), pt.cast(is_above, "float64"))
        return pt.switch(is_above, inside, self.log_masses(eta)[0])

    def log_density(self, eta: Sequence[Tensor], y: Tensor, is_needed: Tensor | float = 1.0) -> Tensor:
        logit, log_y = _held_logit(eta[2]), pt.log(y)
        gap, log_peak = eta[0] - log_y, _log_rate(log_y, eta[1], logit)
        log_peak = pt.switch(log_peak > _LOG_LARGEST_PEAK, _LOG_LARGEST_PEAK, log_peak)
        # Half the unit deviance over phi. The shape of one amount is exp(-logit).
        deviance = ops.capped_exp(log_peak) * ops.exp_remainder(ops.sigmoid(-logit) * gap)
        deviance += ops.capped_exp(log_peak - logit) * ops.exp_remainder(-ops.sigmoid(logit) * gap)
        series = ops.tweedie_series(log_peak, -logit, is_needed)
        return series - 0.5 * logit - 2 * HALF_LOG_2_PI - deviance - log_y

    def _rate_and_shape(self, eta: Array) -> tuple[Array, Array]:
        """Return the mean number of amounts, and the gamma shape of each, as (..., row, 1)."""
        logit = np.clip(eta[2], -_LARGEST_LOGIT, _LARGEST_LOGIT)
        log_rate = special.expit(-logit) * eta[0] + eta[1] - special.log_expit(-logit)
        return np.exp(np.clip(log_rate, -300.0, _LOG_MOST_AMOUNTS))[..., None], np.exp(-logit)[..., None]

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        return np.exp(-self._rate_and_shape(eta)[0])

    def nonzero_chance(self, eta: Array, trials: Array) -> Array:
        return -np.expm1(-self._rate_and_shape(eta)[0][..., 0])

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        rate, shape = self._rate_and_shape(eta)
        count = rng.poisson(rate)
        return np.maximum(rng.gamma(count * shape) / (rate * shape) * self._mean(eta), SMALLEST * (count > 0))

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        rate, shape = self._rate_and_shape(eta)
        with np.errstate(over="ignore"):
            return poisson_gamma_cdf(rate, shape, counts / self._mean(eta) * rate * shape)

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        mean, (rate, shape) = self._mean(eta), self._rate_and_shape(eta)
        with np.errstate(over="ignore"):
            return mean, mean**2 * (1 + 1 / shape) / rate

    def later_start(self, rows: Rows) -> list[float]:
        """Start at p = 1.5, with a phi that gives the share of zeros or, if there are none, the variance."""
        log_mean, zeros = self.start(rows, 1.0)[0], (rows.response[0] == 0) @ rows.row_shares
        spread = mean_and_variance(rows.response[0] / np.exp(log_mean), rows.row_weights)[1]
        rate = -np.log(min(zeros, 1 - 1e-6)) if zeros else 2 / max(spread, 1e-6)
        return [float(np.log(rate / 2) - log_mean / 2), 0.0]
