"""A hurdle: every zero is structural, and the base distribution has none."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.base_distributions.binomial import Binomial
from zibayes.families.parts import Part
from zibayes.families.zero_mechanisms.inflation import Inflation
from zibayes.numerics.kernels.likelihood import RowLikelihood
from zibayes.numerics.kernels.split_likelihood import SplitLikelihood
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special.ops import Tensor


@dataclass(frozen=True)
class ZeroHurdle(Inflation):
    """The part `zero` gives the probability of a zero. Its base is a truncated or a continuous one."""

    is_latent = False

    def scope(self, unit: str) -> str:
        return ", if above zero"

    def name(self, base: BaseDistribution) -> str:
        return f"{base.name.replace('zero-truncated ', '')} hurdle"

    def parts_behind(
        self, parts: tuple[Part, ...], quantity: str, base: BaseDistribution
    ) -> tuple[Part, ...]:
        return super().parts_behind(parts, quantity.replace("any_zero", "structural_zero"), base)

    def unit_log_kernel(self, base_log_kernel: Tensor, is_zero: Tensor, zero: Sequence[Tensor]) -> Tensor:
        log_zero, log_above = self.link.graph_logs(zero[0])
        return pt.switch(is_zero, log_zero, log_above + base_log_kernel)

    def likelihood(self, base: BaseDistribution, rows: Rows, constants: Array) -> RowLikelihood:
        zero = len(rows.slices) + self._place(base)
        return SplitLikelihood(
            rows, constants, self.kernel(base), zero, Binomial(self.link).kernel, base.kernel
        )

    def _zero_start(self, zero_share: float) -> float:
        """Return a starting value for the `zero` predictor from the share of zeros, all of which are structural."""
        return float(self.link.forward(np.clip(zero_share, 1e-4, 1 - 1e-4)))
