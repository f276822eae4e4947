"""The ordered beta (Kubinec 2023): proportions with exact 0 and 1, all moved by one linear predictor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from scipy import special

from zibayes.families.base_distributions.beta import Beta
from zibayes.families.parts import Part, main_part
from zibayes.families.quantities import Chance, Curve, mixed_share
from zibayes.families.support import PointMass, Support
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import elementwise, ops
from zibayes.numerics.special.links import IDENTITY, LOGIT
from zibayes.numerics.special.ops import Tensor


@dataclass(frozen=True)
class OrderedBeta(Beta):
    """The predictors are `main`, the two cutpoints and the log precision."""

    name = "ordered beta"

    def location_parts(self, scope: str) -> tuple[Part, ...]:
        meaning = f"c in P({self.event} = 0) = F(c - main), and in P({self.event} < 1) = F(c - main)"
        return (
            main_part(
                LOGIT, f"mean of {self.event} between 0 and 1{scope}, which also moves the chances of both"
            ),
            Part(
                "cutpoints", IDENTITY, meaning, (0.0, 2.5), constants=("0|between", "between|1"), ordered=True
            ),
        )

    @property
    def support(self) -> Support:
        return replace(super().support, point_masses=(PointMass(0.0), PointMass(1.0)))

    def log_masses(self, eta: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        return -ops.softplus(eta[0] - eta[1]), -ops.softplus(eta[2] - eta[0])

    def log_density(self, eta: Sequence[Tensor], y: Tensor) -> Tensor:
        # The difference of two logistic tails, as a product. Cutpoints that are out of order leave it next to 0.
        between = ops.log_gompertz(pt.log(pt.switch(eta[2] > eta[1], eta[2] - eta[1], 1e-300)))
        between = between - ops.softplus(eta[1] - eta[0]) - ops.softplus(eta[0] - eta[2])
        return between + super().log_density(eta, y)

    def _chances(self, eta: Array) -> Array:
        """Return the probabilities (3, ..., row, 1) of 0, of a value between, and of 1."""
        above_zero, below_one = elementwise.sigmoid(eta[0] - eta[1]), elementwise.sigmoid(eta[2] - eta[0])
        between = -np.expm1(np.minimum(eta[1] - eta[2], 0.0)) * above_zero * below_one
        ends = elementwise.sigmoid(eta[1] - eta[0]), elementwise.sigmoid(eta[0] - eta[2])
        return np.array([ends[0], between, ends[1]])[..., None]

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        return elementwise.sigmoid(eta[1] - eta[0])[..., None]

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        latent = eta[0] + rng.logistic(size=eta.shape[1:])
        inside = super().draw(eta, trials, rng)[..., 0]
        return np.where(latent < eta[1], 0.0, np.where(latent > eta[2], 1.0, inside))[..., None]

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        zero, between, _ = self._chances(eta)
        return zero + between * super().cdf(eta, trials, counts)

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        (zero, between, one), (inner, variance) = self._chances(eta), super().moments(eta, trials)
        mean = one + between * inner
        return mean, zero * mean**2 + between * (variance + (inner - mean) ** 2) + one * (1 - mean) ** 2

    def curve(self, quantity: str, eta: Array, trials: Array, zero: Chance | None = None) -> Curve:
        at_zero, between, at_one = self._chances(eta)
        mean = at_one + between * elementwise.sigmoid(eta[0])[..., None]

        def unbounded() -> Array:
            rest = at_zero + between * elementwise.sigmoid_complement(eta[0])[..., None]
            return np.log(np.maximum(mean, 1e-300)) - np.log(np.maximum(rest, 1e-300))

        return mixed_share(Curve(unbounded, LOGIT, direct=mean.copy), zero, np.array([False]))

    def start(self, rows: Rows, susceptible: float) -> list[float]:
        (main,), y = super().start(rows, susceptible), rows.response[0]
        counts = np.bincount((y > 0) + (y >= 1).astype(int), rows.weights, 3) + 0.5
        counts[0] = max(counts[0] - (1 - susceptible) * counts.sum(), 0.5)
        return [main, *(main + special.logit(np.cumsum(counts)[:-1] / counts.sum()))]
