"""Structural zeros where `main` is the log of the whole population's mean (Long et al. 2014; Smith et al. 2014).

The likelihood is the usual one. A susceptible unit's log mean is `main` - log(1 - P(structural zero)).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part
from zibayes.families.quantities import Chance, Curve, mixed_mean
from zibayes.families.zero_mechanisms.hurdle import ZeroHurdle
from zibayes.families.zero_mechanisms.inflation import Inflation
from zibayes.numerics.kernels.likelihood import RowLikelihood
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special.ops import Tensor


@dataclass(frozen=True)
class MarginalMean(Inflation):
    """Its base distribution must have the log of its mean as its first predictor."""

    def scope(self, unit: str) -> str:
        return ", in the whole population"

    def name(self, base: BaseDistribution) -> str:
        return f"marginal {super().name(base)}"

    def parts_behind(
        self, parts: tuple[Part, ...], quantity: str, base: BaseDistribution
    ) -> tuple[Part, ...]:
        if quantity == "mean":
            return parts[:1]
        return super().parts_behind(parts, quantity.removeprefix("conditional_"), base)

    def split(self, base: BaseDistribution, eta: Array) -> tuple[Array, Chance]:
        others, zero = super().split(base, eta)
        return np.concatenate([others[:1] + self.link.hazard(zero.eta), others[1:]]), zero

    def _split_graph(self, base: BaseDistribution, eta: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Return graphs of a susceptible unit's linear predictors, and of that of a structural zero."""
        (main, *others), zero = super()._split_graph(base, eta)
        return [main - self.link.graph_logs(zero)[1], *others], zero

    def likelihood(self, base: BaseDistribution, rows: Rows, constants: Array) -> RowLikelihood:
        return RowLikelihood(rows, constants, self.kernel(base))  # even a hurdle's two terms share `zero`

    def curve(self, base: BaseDistribution, quantity: str, eta: Array, trials: Array) -> Curve:
        return mixed_mean(eta[0], None) if quantity == "mean" else super().curve(base, quantity, eta, trials)

    def start(self, base: BaseDistribution, rows: Rows, zero_share: float) -> list[float]:
        return [*base.start(rows, susceptible=1.0), self._zero_start(zero_share)]


@dataclass(frozen=True)
class MarginalHurdle(MarginalMean, ZeroHurdle):
    """The same where every zero is structural."""
