"""The zero-inflated binomial, and what other families of successes in trials take from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from zibayes.families.base import Curve, Family, Part, main_part
from zibayes.numerics.distribution_functions import binomial_cdf
from zibayes.numerics.links import LOGIT, LogPair, ProbabilityLink
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array, Rows


def binomial_log_kernel(logs: LogPair, data: Sequence[Tensor]) -> Tensor:
    """The binomial log density without its coefficient."""
    successes, trials = data
    return successes * logs[0] + (trials - successes) * logs[1]


@dataclass(frozen=True)
class Binomial(Family):
    """Binomial successes in susceptible rows."""

    link: ProbabilityLink = LOGIT

    base_name = "binomial"

    @property
    def main(self) -> Part:
        return main_part(self.link, f"probability of {self.event} per trial{self.among}")

    @property
    def parts(self) -> tuple[Part, ...]:
        return (self.main, *self.zero_parts())

    def base_log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        return binomial_log_kernel(self.link.graph_logs(eta[0]), data)

    def log_constant(self, data: Any, gammaln: Callable[[Any], Any]) -> Any:
        successes, trials = data
        return gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)

    def susceptible_predictor(self, eta: Array) -> Array:
        """A susceptible row's success probability, on the scale of the link."""
        return eta[0]

    def base_draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        probability = self.link.inverse(self.susceptible_predictor(eta))
        return rng.binomial(trials.astype(np.int64), probability)[..., None]

    def base_cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        logits = np.subtract(*self.link.logs(self.susceptible_predictor(eta)))
        return binomial_cdf(counts[:, 0], trials, logits)[..., None]

    def base_moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        p, q = np.exp(self.link.logs(self.susceptible_predictor(eta)))
        return (trials * p)[..., None], (trials * p * q)[..., None]

    def susceptible_pmf(self, eta: Array, trials: Array, counts: Array) -> Array:
        """P(Y = counts) of susceptible rows, (..., row)."""
        if self.inflated:
            eta = eta.copy()
            eta[self.zero_index] = -40.0  # no structural zeros, to every digit and under every link
        return np.exp(self.log_pmf(eta, trials, counts)[..., 0])

    @property
    def if_overdispersed(self) -> str:
        return "Try ZIBetaBinomial or, for up to 500 trials a row, FractionalBinomial."

    def binomial_curve(self, quantity: str, values: Array, trials: Array) -> Curve:
        """A success probability on the link's scale, or the mean that goes with it."""
        return Curve(
            values[..., None], self.link, span=trials[:, None] if self.uses_trials(quantity) else 1.0
        )

    def response_curve(self, quantity: str, eta: Array, trials: Array) -> Curve:
        values = self.susceptible_predictor(eta)
        if self.inflated and "conditional" not in quantity:
            values = self.link.from_logs(*self.diluted(self.link.logs(values), eta))
        return self.binomial_curve(quantity, values, trials)

    def main_start(self, rows: Rows, susceptible: float) -> float:
        """The predictor that gives the observed share of successes, if so many rows are susceptible."""
        successes, trials = rows.data @ rows.per_row(rows.weights)
        return float(self.link.forward(min((successes + 0.5) / (trials * susceptible + 1.0), 0.95)))

    def start(self, rows: Rows) -> list[float]:
        return [self.main_start(rows, self.susceptible_start(rows)), *self.zero_start(rows)]
