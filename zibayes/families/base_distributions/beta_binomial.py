"""The beta-binomial: successes in trials whose probability varies from row to row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit

from zibayes.families.base_distributions.binomial import Binomial, binomial_log_kernel
from zibayes.families.parts import Part, precision_part
from zibayes.numerics.rows import Array
from zibayes.numerics.special import ops
from zibayes.numerics.special.distribution_functions import beta_binomial_middle, mixed_binomial_cdf
from zibayes.numerics.special.ops import Tensor
from zibayes.numerics.special.rising_ratio import log_rising_ratio

_LOG_LARGEST_PRECISION = 70.0  # beyond this, the beta-binomial is the binomial to every digit


@dataclass(frozen=True)
class BetaBinomial(Binomial):
    """The beta has shapes p phi and (1 - p) phi."""

    name = "beta-binomial"
    at_infinite_precision = "binomial"

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        return (precision_part("phi, where two trials of a row have correlation 1 / (1 + phi)", start=1.5),)

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        (successes, trials), logs, log_phi = data, self.link.graph_logs(eta[0]), eta[-1]
        # The binomial, times a factor that goes smoothly to 1 as phi grows.
        shapes = ops.log_rising(logs[0] + log_phi, successes) + ops.log_rising(
            logs[1] + log_phi, trials - successes
        )
        return binomial_log_kernel(logs, data) + shapes - ops.log_rising(log_phi, trials)

    def zero_hazard(self, eta: Sequence[Tensor], trials: Tensor) -> Tensor:
        log_p, log_q = self.link.graph_logs(eta[0])
        log_phi = pt.switch(eta[-1] > _LOG_LARGEST_PRECISION, _LOG_LARGEST_PRECISION, eta[-1])
        return log_rising_ratio(log_q + log_phi, log_p + log_phi, trials)

    def _shapes(self, eta: Array) -> list[Array]:
        """Return the beta distribution's two shapes, kept within the range of floats."""
        log_phi = np.clip(eta[-1], -35.0, 35.0)
        return [np.exp(np.maximum(log + log_phi, -600.0)) for log in self.link.logs(eta[0])]

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(trials.astype(np.int64), rng.beta(*self._shapes(eta)))[..., None]

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        def middle(eta: Array, trials: Array, counts: Array) -> Array:
            return beta_binomial_middle(counts, trials, *self._shapes(eta))

        return mixed_binomial_cdf(eta, trials, counts[:, 0], self.pmf, middle)[..., None]

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        mean, variance = super().moments(eta, trials)
        return mean, variance * (1 + (trials - 1) * expit(-eta[-1]))[..., None]
