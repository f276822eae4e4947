"""The zero-inflated multinomial (Diallo 2017): a structural zero puts every trial in one category."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from zibayes.families.base import Curve, Family, Part, main_part
from zibayes.numerics import ops
from zibayes.numerics.distribution_functions import binomial_cdf
from zibayes.numerics.links import LOG, LOGIT, LogPair, log_add
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array, Rows

_NEVER = -1e300  # a log probability that stays finite in arithmetic


@dataclass(frozen=True)
class Multinomial(Family):
    """One logit against the reference for each other category."""

    size: int = 2
    reference: int = 1
    labels: tuple[str, ...] = field(default=(), compare=False, repr=False)

    base_name = "multinomial"
    nonzero_rows = "rows that are not all in the reference"

    @property
    def others(self) -> list[int]:
        return [k for k in range(self.size) if k != self.reference]

    @property
    def parts(self) -> tuple[Part, ...]:
        labels = self.labels or tuple(map(str, range(self.size)))
        against = f"against {labels[self.reference]}{self.among}"
        mains = (main_part(LOG, f"odds of {labels[k]} {against}", f"main[{labels[k]}]") for k in self.others)
        return (
            *mains,
            *self.zero_parts(f"probability of a structural zero, with all in {labels[self.reference]}"),
        )

    @property
    def response_columns(self) -> int:
        return self.size

    def categories(self, quantity: str) -> tuple[str, ...] | None:
        return None if quantity == "structural_zero" else self.labels

    def is_zero(self, data: Any, equal: Callable[[Any, Any], Any]) -> Any:
        return equal(data[self.reference], data[-1])

    def in_support(self, data: Sequence[Tensor]) -> Tensor:
        return reduce(lambda ok, count: ok & (count >= 0), data[:-1], abs(sum(data[:-1]) - data[-1]) < 0.5)

    def base_log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        logits = eta[: self.size - 1]
        normaliser = ops.softplus(reduce(ops.logaddexp, logits))
        return (
            sum(data[k] * logit for k, logit in zip(self.others, logits, strict=True)) - data[-1] * normaliser
        )

    def log_constant(self, data: Any, gammaln: Callable[[Any], Any]) -> Any:
        return gammaln(data[-1] + 1) - sum(gammaln(count + 1) for count in data[:-1])

    def _category_logits(self, eta: Array) -> Array:
        """Each category against all the others, (category, ..., row), in a susceptible row."""
        scores = np.insert(eta[: self.size - 1], self.reference, 0.0, axis=0)
        before, after = np.full_like(scores, _NEVER), np.full_like(scores, _NEVER)
        for k in range(1, self.size):
            before[k], after[-1 - k] = log_add(before[k - 1], scores[k - 1]), log_add(after[-k], scores[-k])
        return scores - log_add(before, after)

    def _mix(self, eta: Array, susceptible: Array, structural: Any) -> Array:
        """A log probability (category, ..., row) in the population, given which structural rows have the event."""
        log_zero, log_susceptible = self.zero_logs(eta)
        shape = (self.size, *[1] * (eta.ndim - 2), -1)
        return log_add(log_susceptible + susceptible, np.where(structural.reshape(shape), log_zero, _NEVER))

    def response_curve(self, quantity: str, eta: Array, trials: Array) -> Curve:
        logits = self._category_logits(eta)
        if "conditional" not in quantity:
            logs: LogPair = LOGIT.logs(logits)
            is_reference = np.arange(self.size) == self.reference
            logits = self._mix(eta, logs[0], is_reference) - self._mix(eta, logs[1], ~is_reference)
        return Curve(
            np.moveaxis(logits, 0, -1), LOGIT, span=trials[:, None] if self.uses_trials(quantity) else 1.0
        )

    def log_pmf(self, eta: Array, trials: Array, count: Array | float) -> Array:
        log_p, log_q = LOGIT.logs(self._category_logits(eta))
        ways = special.gammaln(trials + 1) - special.gammaln(count + 1) - special.gammaln(trials - count + 1)
        binomial = ways + count * log_p + (trials - count) * log_q
        return np.moveaxis(self._mix(eta, binomial, count == self.structural_response(trials).T), 0, -1)

    def base_cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        return binomial_cdf(counts, trials[:, None], np.moveaxis(self._category_logits(eta), 0, -1))

    def base_moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        p, q = np.exp(LOGIT.logs(np.moveaxis(self._category_logits(eta), 0, -1)))
        return trials[:, None] * p, trials[:, None] * p * q

    def nonzero_chance(self, eta: Array, trials: Array) -> Array:
        return -np.expm1(trials * LOGIT.logs(self._category_logits(eta)[self.reference])[0])

    @property
    def if_overdispersed(self) -> str:
        return (
            "Try more covariates: no model here lets the shares of several categories vary from row to row."
        )

    def structural_response(self, trials: Array) -> Array:
        return trials[:, None] * (np.arange(self.size) == self.reference)

    def base_draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        shares = special.softmax(np.insert(eta[: self.size - 1], self.reference, 0.0, axis=0), axis=0)
        return rng.multinomial(trials.astype(np.int64), np.moveaxis(shares, 0, -1))

    def start(self, rows: Rows) -> list[float]:
        totals = rows.response @ rows.weights + 0.5
        return [*np.log(totals[self.others] / totals[self.reference]), *self.zero_start(rows)]
