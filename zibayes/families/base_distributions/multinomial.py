"""The multinomial (Diallo 2017), where a structural zero puts every trial in one category."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
from scipy import special

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part, main_part
from zibayes.families.quantities import OF_INFLATION, Chance, Curve, mixed_share
from zibayes.families.support import PointMass, Support
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import elementwise, ops
from zibayes.numerics.special.distribution_functions import binomial_cdf
from zibayes.numerics.special.elementwise import logaddexp
from zibayes.numerics.special.links import LOG, LOG_ZERO, LOGIT
from zibayes.numerics.special.ops import ArrayOrTensor, DataColumns, Elementwise, Tensor


@dataclass(frozen=True)
class Multinomial(BaseDistribution):
    """One logit against the reference for each other category."""

    size: int = 2
    reference: int = 1
    labels: tuple[str, ...] = field(default=(), compare=False, repr=False)

    name = "multinomial"

    @property
    def others(self) -> list[int]:
        return [k for k in range(self.size) if k != self.reference]

    def _label(self, k: int) -> str:
        """Return the name of category k."""
        return self.labels[k] if self.labels else str(k)

    def location_parts(self, scope: str) -> tuple[Part, ...]:
        against = f"against {self._label(self.reference)}{scope}"
        return tuple(
            replace(main_part(LOG, f"odds of {label} {against}", f"main[{label}]"), measure="odds")
            for label in map(self._label, self.others)
        )

    @property
    def structural_zero(self) -> str:
        return f"probability of a structural zero, with all in {self._label(self.reference)}"

    @property
    def support(self) -> Support:
        return Support(columns=self.size)

    @property
    def zero(self) -> PointMass:
        return PointMass(value=None, column=self.reference)

    def categories(self, quantity: str) -> tuple[str, ...] | None:
        return None if quantity in OF_INFLATION else self.labels

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        normaliser = ops.softplus(reduce(ops.logaddexp, eta))
        return sum(data[k] * logit for k, logit in zip(self.others, eta, strict=True)) - data[-1] * normaliser

    def log_constant(self, data: DataColumns, gammaln: Elementwise) -> ArrayOrTensor:
        return gammaln(data[-1] + 1) - sum(gammaln(count + 1) for count in data[:-1])

    def _scores(self, eta: Array) -> Array:
        """Return `eta` with zeros inserted for the reference category. Unlike np.insert, keep the memory layout."""
        scores = np.empty_like(eta, shape=(self.size, *eta.shape[1:]))
        scores[self.others], scores[self.reference] = eta, 0.0
        return scores

    def _category_logits(self, eta: Array) -> Array:
        """Return the log odds (category, ..., row) of each category against all the others."""
        scores = self._scores(eta)
        before, after = np.full_like(scores, LOG_ZERO), np.full_like(scores, LOG_ZERO)
        for k in range(1, self.size):
            before[k], after[-1 - k] = (
                logaddexp(before[k - 1], scores[k - 1]),
                logaddexp(after[-k], scores[-k]),
            )
        return scores - logaddexp(before, after)

    def curve(self, quantity: str, eta: Array, trials: Array, zero: Chance | None = None) -> Curve:
        def unbounded() -> Array:
            return np.moveaxis(self._category_logits(eta), 0, -1)

        def direct() -> Array:
            scores = self._scores(eta)
            scores -= scores.max(axis=0)
            shares = elementwise.exp(scores)
            shares *= 1.0 / shares.sum(axis=0)
            return np.moveaxis(shares, 0, -1)

        span = trials[:, None] if self.uses_trials(quantity) else 1.0
        return mixed_share(
            Curve(unbounded, LOGIT, span, direct=direct), zero, np.arange(self.size) == self.reference
        )

    def log_pmf(self, eta: Array, trials: Array, count: Array | float) -> Array:
        log_p, log_q = LOGIT.logs(self._category_logits(eta))
        ways = special.gammaln(trials + 1) - special.gammaln(count + 1) - special.gammaln(trials - count + 1)
        return np.moveaxis(ways + count * log_p + (trials - count) * log_q, 0, -1)

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        return binomial_cdf(counts, trials[:, None], np.moveaxis(self._category_logits(eta), 0, -1))

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        p, q = np.exp(LOGIT.logs(np.moveaxis(self._category_logits(eta), 0, -1)))
        return trials[:, None] * p, trials[:, None] * p * q

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        return np.moveaxis(elementwise.exp(-trials * LOGIT.hazard(self._category_logits(eta))), 0, -1)

    def nonzero_chance(self, eta: Array, trials: Array) -> Array:
        return -np.expm1(trials * LOGIT.logs(self._category_logits(eta)[self.reference])[0])

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        shares = special.softmax(self._scores(eta), axis=0)
        return rng.multinomial(trials.astype(np.int64), np.moveaxis(shares, 0, -1))

    def start(self, rows: Rows, susceptible: float) -> list[float]:
        totals = rows.response @ rows.weights + 0.5
        return [*np.log(totals[self.others] / totals[self.reference])]
