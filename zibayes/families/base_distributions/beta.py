"""The beta, by its mean: proportions between 0 and 1."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import special

from zibayes.families.base_distributions.continuous import (
    SMALLEST,
    Continuous,
    capped_precision,
    mean_and_variance,
    precision_of,
)
from zibayes.families.parts import Part, main_part, precision_part
from zibayes.families.quantities import Chance, Curve, mixed_share
from zibayes.families.support import Support
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import ops
from zibayes.numerics.special.links import LOGIT, ProbabilityLink
from zibayes.numerics.special.ops import Tensor
from zibayes.numerics.special.stirling import HALF_LOG_2_PI


@dataclass(frozen=True)
class Beta(Continuous):
    """Its shapes are mean phi and (1 - mean) phi."""

    link: ProbabilityLink = LOGIT

    name = "beta"
    dispersion_moves_zeros = False

    def location_parts(self, scope: str) -> tuple[Part, ...]:
        return (main_part(self.link, f"mean of {self.event}{scope}"),)

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        return (precision_part("phi, where the variance between 0 and 1 is mean (1 - mean) / (1 + phi)"),)

    @property
    def support(self) -> Support:
        return Support(is_integer=False, highest=1.0)

    def log_density(self, eta: Sequence[Tensor], y: Tensor) -> Tensor:
        log_phi, total = capped_precision(eta[-1]), -HALF_LOG_2_PI
        sides = zip(self.link.graph_logs(eta[0]), (pt.log(y), -ops.log1p(y / (1.0 - y))), strict=True)
        for log_mean, log_y in sides:
            log_shape = log_phi + log_mean
            deviance = ops.capped_exp(log_shape) * (log_mean - log_y)
            total = total + 0.5 * log_mean - ops.stirling_error(log_shape) - deviance - log_y
        return total + 0.5 * log_phi + ops.stirling_error(log_phi)

    def _shapes(self, eta: Array) -> list[Array]:
        """Return the two shapes (..., row, 1), kept within the range of floats."""
        return [
            np.exp(np.maximum(log, -500.0))[..., None] * precision_of(eta) for log in self.link.logs(eta[0])
        ]

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        return np.clip(rng.beta(*self._shapes(eta)), SMALLEST, np.nextafter(1.0, 0.0))

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        return special.betainc(*self._shapes(eta), counts)

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        mean, rest = np.exp(self.link.logs(eta[0]))[..., None]
        return mean, mean * rest / (1 + precision_of(eta))

    def curve(self, quantity: str, eta: Array, trials: Array, zero: Chance | None = None) -> Curve:
        return mixed_share(Chance(self.link, eta[0]).curve(), zero, np.array([False]))

    def start(self, rows: Rows, susceptible: float) -> list[float]:
        return [float(self.link.forward(mean_and_variance(*self.inside(rows))[0]))]

    def later_start(self, rows: Rows) -> list[float]:
        mean, variance = mean_and_variance(*self.inside(rows))
        return [float(np.log(np.clip(mean * (1 - mean) / variance - 1, 0.1, 1e12))) if variance else 1.0]
