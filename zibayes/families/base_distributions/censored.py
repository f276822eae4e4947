"""Any count or amount, recorded only up to a cap: a response at the cap stands for that value or more.

This is the distribution of min(Y, cap). A row's cap takes the place of its trials, as the largest response that it can
have, so the likelihood, the residuals and the checks are all of what was recorded. Predictions take the `whole` one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part
from zibayes.families.quantities import Chance, Curve
from zibayes.families.support import PointMass, Support
from zibayes.numerics.graphs.codegen import LogDensity, compile_kernel
from zibayes.numerics.kernels.kernel import Kernel
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import ops
from zibayes.numerics.special.censoring import censored, moments_below
from zibayes.numerics.special.ops import Tensor

_OUT_OF_REACH = 1e4  # SDs above the mean; such a cap moves neither


@dataclass(frozen=True)
class Censored(BaseDistribution):
    """Its linear predictors, its parts and its name are those of the `whole` distribution."""

    whole: BaseDistribution

    most_trials = np.inf

    # ---- What the cap changes

    @property
    def uncensored(self) -> BaseDistribution:
        return self.whole

    @property
    def support(self) -> Support:
        whole = self.whole.support
        return replace(whole, highest=None, point_masses=(*whole.point_masses, PointMass(None)))

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        """Return the whole distribution's log density with its constant, which `compiled` sums above the cap."""
        return self.whole.log_kernel(eta, data) + self.whole.log_constant(data, ops.log_gamma)

    def compiled(self, key: str, log_density: LogDensity, predictors: int) -> Kernel:
        return censored(compile_kernel(key, log_density, predictors, 2), predictors, self.support.is_integer)

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        return np.minimum(self.whole.draw(eta, trials, rng), trials[:, None])

    @cached_property
    def _density(self) -> Kernel:
        """`log_kernel`, compiled as it is."""
        return compile_kernel(repr(self), self.log_kernel, self.predictors, 2)

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        mean, variance = (np.array(moment[..., 0]) for moment in self.whole.moments(eta, trials))
        is_cut = (trials < mean + _OUT_OF_REACH * (np.sqrt(variance) + mean**0.5)) & np.isfinite(trials)
        eta, caps = eta[:, is_cut], np.broadcast_to(trials, mean.shape)[is_cut]
        first, second = moments_below(self._density, self.support.is_integer, eta, caps)
        at_cap = np.exp(self.kernel.value(eta, np.tile(caps, (2, 1))))
        mean[is_cut] = first + caps * at_cap
        variance[is_cut] = np.maximum(second + caps * (caps * at_cap) - mean[is_cut] ** 2, 0.0)
        return mean[..., None], variance[..., None]

    def uses_trials(self, quantity: str) -> bool:
        return False

    # ---- What it leaves alone

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.whole.name

    @property
    def at_infinite_precision(self) -> str | None:  # type: ignore[override]
        return self.whole.at_infinite_precision

    @property
    def variance(self) -> str | None:  # type: ignore[override]
        return self.whole.variance

    @property
    def special_cases(self) -> tuple[str, ...]:
        return self.whole.special_cases

    @property
    def quantities(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.whole.quantities

    @property
    def structural_zero(self) -> str:
        return self.whole.structural_zero

    def location_parts(self, scope: str) -> tuple[Part, ...]:
        return self.whole.location_parts(scope)

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        return self.whole.dispersion_parts

    @property
    def mean_parts(self) -> tuple[Part, ...]:
        return self.whole.mean_parts

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        return self.whole.cdf(eta, trials, counts)

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        return self.whole.zero_chance(eta, trials)

    def nonzero_chance(self, eta: Array, trials: Array) -> Array:
        return self.whole.nonzero_chance(eta, trials)

    def curve(self, quantity: str, eta: Array, trials: Array, zero: Chance | None = None) -> Curve:
        return self.whole.curve(quantity, eta, trials, zero)

    def start(self, rows: Rows, susceptible: float) -> list[float]:
        return self.whole.start(rows, susceptible)

    def later_start(self, rows: Rows) -> list[float]:
        return self.whole.later_start(rows)
