"""Marginal inflation of the binomial (Ali, Diop and Dupuy 2022).

Both logits of a zero-inflated binomial are derived from the population logit a and the susceptibility s:
with g = logaddexp(a, s), logit(zero) = -g and logit(p) = a - s + softplus(g).
"""

from collections.abc import Sequence
from dataclasses import dataclass

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part
from zibayes.families.quantities import Chance, Curve
from zibayes.families.zero_mechanisms.inflation import Inflation
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import elementwise, ops
from zibayes.numerics.special.links import IDENTITY
from zibayes.numerics.special.ops import Tensor


@dataclass(frozen=True)
class MarginalInflation(Inflation):
    """Its `main` part is the success probability of the whole population. Both links are logits."""

    def parts(self, base: BaseDistribution, unit: str) -> tuple[Part, ...]:
        meaning = "s in P(structural zero) = 1 / (1 + exp(main) + exp(s)); larger means fewer zeros"
        return (
            *base.location_parts(", in the whole population"),
            Part(
                "susceptibility",
                IDENTITY,
                meaning,
                formula="susceptibility",
                inflation=True,
                has_null=False,
            ),
        )

    def name(self, base: BaseDistribution) -> str:
        return f"marginal {super().name(base)}"

    def parts_behind(
        self, parts: tuple[Part, ...], quantity: str, base: BaseDistribution
    ) -> tuple[Part, ...]:
        return parts[:1] if quantity in ("mean", "probability") else parts

    def split(self, base: BaseDistribution, eta: Array) -> tuple[Array, Chance]:
        g = elementwise.logaddexp(*eta)
        return (eta[0] - eta[1] + elementwise.softplus(g))[None], Chance(self.link, -g)

    def _split_graph(self, base: BaseDistribution, eta: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Return the logits of a susceptible unit's success and of a structural zero, as graphs."""
        return [eta[0] - eta[1] + ops.softplus(ops.logaddexp(*eta))], -ops.logaddexp(*eta)

    def curve(self, base: BaseDistribution, quantity: str, eta: Array, trials: Array) -> Curve:
        if quantity in ("mean", "probability"):
            return base.curve(quantity, eta[:1], trials)
        return super().curve(base, quantity, eta, trials)

    def start(self, base: BaseDistribution, rows: Rows, zero_share: float) -> list[float]:
        return [*base.start(rows, susceptible=1.0), -self._zero_start(zero_share)]
