"""A second point mass: a unit that is no structural zero may be structurally at its maximum.

It goes round the base distribution, and the zero mechanism goes round both. So it serves with inflation, with a
hurdle, with whole clusters of zeros, and alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part
from zibayes.families.quantities import OF_CEILING, Chance, Curve, curve_of_shares, mixed_share
from zibayes.families.support import PointMass, Support
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import ops
from zibayes.numerics.special.links import LOGIT
from zibayes.numerics.special.ops import ArrayOrTensor, DataColumns, Elementwise, Tensor


@dataclass(frozen=True)
class Ceiling(BaseDistribution):
    """A mixture of the maximum and a bounded distribution, `below`. The part `ceiling` comes before the dispersions."""

    below: BaseDistribution

    # ---- Parts and words

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{'ceiling' if self.support.is_integer else 'one'}-inflated {self.below.name}"

    @property
    def at_infinite_precision(self) -> str | None:  # type: ignore[override]
        return self.below.at_infinite_precision

    @property
    def special_cases(self) -> tuple[str, ...]:
        without = self.below.special_cases if self.support.is_integer else ()
        return (self.name, *(f"ceiling-inflated {name}" for name in without[1:]), *without)

    @property
    def quantities(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.below.quantities, *OF_CEILING)

    @property
    def _mass(self) -> PointMass:
        """Return the outcome of a unit that is structurally at its maximum."""
        return PointMass(self.below.support.highest)

    @property
    def support(self) -> Support:
        return replace(self.below.support, point_masses=(*self.below.support.point_masses, self._mass))

    def location_parts(self, scope: str) -> tuple[Part, ...]:
        return self.below.location_parts(f"{scope}, without the ceiling")

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        return self.below.dispersion_parts

    @property
    def later_parts(self) -> tuple[Part, ...]:
        meaning = "probability of being structurally at the maximum, if no structural zero"
        if not self.support.is_integer:
            meaning = f"probability that {self.event} is {self._mass.value:g}, if above zero"
        part = Part("ceiling", LOGIT, meaning, formula="ceiling", has_null=not self.support.is_integer)
        return (part, *self.dispersion_parts)

    @property
    def mean_parts(self) -> tuple[Part, ...]:
        return (*self.below.mean_parts, self.later_parts[0])

    @property
    def structural_zero(self) -> str:
        return self.below.structural_zero

    def uses_trials(self, quantity: str) -> bool:
        return quantity not in OF_CEILING and self.below.uses_trials(quantity)

    # ---- The distribution

    @property
    def _place(self) -> int:
        """Return the negative index of the `ceiling` predictor."""
        return -len(self.later_parts)

    def _split(self, eta: Array) -> tuple[Array, Chance]:
        """Return the linear predictors of the distribution below, and the chance of the ceiling."""
        return np.delete(eta, self._place, axis=0), Chance(LOGIT, eta[self._place])

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        others = list(eta)
        log_ceiling, log_rest = LOGIT.graph_logs(others.pop(self._place))
        below = log_rest + self.below.log_kernel(others, data)
        at_top = ops.logaddexp(log_ceiling, below) if self.support.is_integer else log_ceiling
        return pt.switch(self._mass.is_in(data, pt.eq), at_top, below)

    def log_constant(self, data: DataColumns, gammaln: Elementwise) -> ArrayOrTensor:
        return self.below.log_constant(data, gammaln)  # which must be 0 at the maximum

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        others, ceiling = self._split(eta)
        return (
            self.below.zero_chance(others, trials)
            * np.where(trials > 0, ceiling.complement(), 1.0)[..., None]
        )

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        others, ceiling = self._split(eta)
        is_at_top = (rng.random(eta.shape[1:]) < ceiling.event())[..., None]
        top = self.support.response_at(self._mass, trials)
        return np.where(is_at_top, top, self.below.draw(others, trials, rng))

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        others, ceiling = self._split(eta)
        return self.below.cdf(others, trials, counts) * ceiling.complement()[..., None]

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        others, ceiling = self._split(eta)
        (mean, variance), top = (
            self.below.moments(others, trials),
            self.support.response_at(self._mass, trials),
        )
        at_top, rest = np.exp(ceiling.logs())[..., None]
        return at_top * top + rest * mean, rest * (variance + at_top * (top - mean) ** 2)

    def curve(self, quantity: str, eta: Array, trials: Array, zero: Chance | None = None) -> Curve:
        others, ceiling = self._split(eta)
        if quantity in OF_CEILING:
            return mixed_share(ceiling.curve(), zero, np.array([False]))
        susceptible = mixed_share(self.below.curve(quantity, others, trials), ceiling, np.array([True]))
        if zero is not None and np.any(susceptible.low):  # a hurdle's scale begins at one success
            top = susceptible.low + susceptible.span
            susceptible = curve_of_shares(susceptible.natural() / top, susceptible.link, top, 0.0)
        return mixed_share(susceptible, zero, np.array([False]))

    def start(self, rows: Rows, susceptible: float) -> list[float]:
        return self.below.start(rows, susceptible)

    def later_start(self, rows: Rows) -> list[float]:
        at_top, nonzero = (
            np.array([self._mass.is_in(rows.data, np.equal), rows.response[0] > 0]) @ rows.weights
        )
        share = (at_top + 0.5) / (nonzero + 1) / (2 if self.support.is_integer else 1)
        return [float(LOGIT.forward(share)), *self.below.later_start(rows)]
