"""The binomial, and what other distributions of successes in trials take from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part, main_part
from zibayes.families.quantities import Chance, Curve, mixed_share
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import elementwise
from zibayes.numerics.special.distribution_functions import binomial_cdf
from zibayes.numerics.special.links import LOGIT, LogPair, ProbabilityLink
from zibayes.numerics.special.ops import ArrayOrTensor, DataColumns, Elementwise, Tensor


def binomial_log_kernel(logs: LogPair, data: Sequence[Tensor]) -> Tensor:
    """Return the binomial log density without its coefficient."""
    successes, trials = data
    return successes * logs[0] + (trials - successes) * logs[1]


@dataclass(frozen=True)
class Binomial(BaseDistribution):
    """Successes in independent trials."""

    link: ProbabilityLink = LOGIT

    name = "binomial"

    def location_parts(self, scope: str) -> tuple[Part, ...]:
        return (main_part(self.link, f"probability of {self.event} per trial{scope}"),)

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        return binomial_log_kernel(self.link.graph_logs(eta[0]), data)

    def log_constant(self, data: DataColumns, gammaln: Elementwise) -> ArrayOrTensor:
        successes, trials = data
        return gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)

    def predictor(self, eta: Array) -> Array:
        """Return a row's success probability, on the scale of the link."""
        return eta[0]

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        probability = self.link.inverse(self.predictor(eta))
        return rng.binomial(trials.astype(np.int64), probability)[..., None]

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        logits = np.subtract(*self.link.logs(self.predictor(eta)))
        return binomial_cdf(counts[:, 0], trials, logits)[..., None]

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        p, q = np.exp(self.link.logs(self.predictor(eta)))
        return (trials * p)[..., None], (trials * p * q)[..., None]

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        if self.dispersion_parts:  # a subclass whose trials are not independent
            return super().zero_chance(eta, trials)
        exponent = self.link.hazard(eta[0])
        exponent *= -trials
        return elementwise.exp(exponent)[..., None]

    def curve(self, quantity: str, eta: Array, trials: Array, zero: Chance | None = None) -> Curve:
        span = trials[:, None] if self.uses_trials(quantity) else 1.0
        return mixed_share(Chance(self.link, self.predictor(eta)).curve(span), zero, np.array([False]))

    def start(self, rows: Rows, susceptible: float) -> list[float]:
        successes, trials = rows.data @ rows.row_weights
        return [float(self.link.forward(min((successes + 0.5) / (trials * susceptible + 1.0), 0.95)))]
