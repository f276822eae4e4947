"""Counts without an upper limit: the Poisson and the negative binomial, with log links."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from zibayes.families.base import (
    QUANTITIES,
    Curve,
    Family,
    Part,
    beyond_the_family,
    main_part,
    precision_part,
)
from zibayes.numerics import ops
from zibayes.numerics.distribution_functions import beta_cdf
from zibayes.numerics.links import LOG
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array, Rows

_LOG_LARGEST_DRAW = 35.0  # counts must fit in an integer
_LOG_LARGEST_PRECISION = 600.0  # beyond this, the negative binomial is the Poisson to every digit


def _mean(eta: Array) -> Array:
    return np.exp(np.minimum(eta[0], _LOG_LARGEST_DRAW))[..., None]


def _theta(eta: Array) -> Array:
    return np.exp(np.clip(eta[-1], -_LOG_LARGEST_DRAW, _LOG_LARGEST_DRAW))


@dataclass(frozen=True)
class Poisson(Family):
    """Poisson counts in susceptible rows."""

    base_name = "Poisson"
    bounded = False

    @property
    def parts(self) -> tuple[Part, ...]:
        return (main_part(LOG, f"mean of {self.event}{self.among}"), *self.zero_parts())

    @property
    def quantities(self) -> tuple[str, ...]:
        return tuple(quantity for quantity in QUANTITIES if "probability" not in quantity)

    def uses_trials(self, quantity: str) -> bool:
        return False

    def base_log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        return data[0] * eta[0] - ops.capped_exp(eta[0])

    def log_constant(self, data: Any, gammaln: Callable[[Any], Any]) -> Any:
        return -gammaln(data[0] + 1)

    def base_draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(_mean(eta))

    def base_cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        return special.pdtr(counts, _mean(eta))

    def base_moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        return _mean(eta), _mean(eta)

    @property
    def if_overdispersed(self) -> str:
        return "Try ZINB."

    def response_curve(self, quantity: str, eta: Array, trials: Array) -> Curve:
        return Curve(
            (eta[0] if "conditional" in quantity else eta[0] + self.zero_logs(eta)[1])[..., None], LOG
        )

    def start(self, rows: Rows) -> list[float]:
        mean = (rows.response[0] @ rows.weights + 0.5) / rows.weights.sum()
        return [float(np.log(mean / self.susceptible_start(rows))), *self.zero_start(rows)]


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with variance mean + mean² / theta."""

    base_name = "negative binomial"
    at_infinite_precision = "Poisson"

    @property
    def parts(self) -> tuple[Part, ...]:
        return (*super().parts, precision_part("theta, where the variance is mean + mean² / theta", "ZIP"))

    def base_log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        count, log_theta = (
            data[0],
            pt.switch(eta[-1] > _LOG_LARGEST_PRECISION, _LOG_LARGEST_PRECISION, eta[-1]),
        )
        spread = (count + ops.capped_exp(log_theta)) * ops.softplus(eta[0] - log_theta)
        return ops.log_rising(log_theta, count) + count * eta[0] - spread

    def base_draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        theta = _theta(eta)
        log_frailty = np.log(np.maximum(rng.gamma(theta) / theta, 1e-300))
        return super().base_draw((eta[0] + log_frailty)[None], trials, rng)

    def base_cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        theta = _theta(eta)[..., None]
        return beta_cdf(theta, counts + 1, np.log(theta) - eta[0][..., None])

    def base_moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        mean = _mean(eta)
        return mean, mean + mean**2 / _theta(eta)[..., None]

    @property
    def if_overdispersed(self) -> str:
        return beyond_the_family("precision=")

    def start(self, rows: Rows) -> list[float]:
        return [*super().start(rows), 1.0]
