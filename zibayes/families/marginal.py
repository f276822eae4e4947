"""The marginal zero-inflated binomial (Ali, Diop and Dupuy 2022).

It is a zero-inflated binomial with both logits derived from the population logit a and the
susceptibility s: with g = logaddexp(a, s), logit(zero) = -g and logit(p) = a - s + softplus(g).
"""

from collections.abc import Sequence
from dataclasses import dataclass

from zibayes.families.base import INFLATION_TEST, Curve, Part, main_part
from zibayes.families.binomial import Binomial, binomial_log_kernel
from zibayes.numerics import ops
from zibayes.numerics.links import IDENTITY, LOGIT, LogPair, log_add
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array, Rows


@dataclass(frozen=True)
class MarginalBinomial(Binomial):
    """Its `main` part is the success probability of the whole population."""

    @property
    def name(self) -> str:
        return "marginal zero-inflated binomial"

    @property
    def parts(self) -> tuple[Part, ...]:
        meaning = "s in P(structural zero) = 1 / (1 + exp(main) + exp(s)); larger means fewer zeros"
        return (
            main_part(LOGIT, f"probability of {self.event} per trial, in the whole population"),
            Part(
                "susceptibility",
                IDENTITY,
                meaning,
                formula="susceptibility",
                inflation=True,
                better_test=INFLATION_TEST,
            ),
        )

    def parts_behind(self, quantity: str) -> tuple[Part, ...]:
        return self.mean_parts if quantity in ("mean", "probability") else self.parts

    @property
    def if_overdispersed(self) -> str:
        return "Try ZIBetaBinomial, whose effects() are for the whole population too."

    def base_log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        return binomial_log_kernel(
            LOGIT.graph_logs(eta[0] - eta[1] + ops.softplus(ops.logaddexp(*eta))), data
        )

    def graph_zero_logs(self, eta: Sequence[Tensor]) -> LogPair:
        return LOGIT.graph_logs(-ops.logaddexp(*eta))

    def zero_logs(self, eta: Array) -> LogPair:
        return LOGIT.logs(-log_add(*eta))

    def susceptible_predictor(self, eta: Array) -> Array:
        return eta[0] - eta[1] + log_add(0.0, log_add(*eta))

    def response_curve(self, quantity: str, eta: Array, trials: Array) -> Curve:
        return self.binomial_curve(
            quantity, self.susceptible_predictor(eta) if "conditional" in quantity else eta[0], trials
        )

    def start(self, rows: Rows) -> list[float]:
        return [self.main_start(rows, susceptible=1.0), -self.zero_start(rows)[0]]
