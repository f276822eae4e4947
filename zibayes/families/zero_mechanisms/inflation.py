"""Zero inflation: a mixture of structural zeros and the base distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytensor.tensor as pt

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part
from zibayes.families.quantities import Chance
from zibayes.families.zero_mechanisms.mechanism import ZeroMechanism
from zibayes.numerics.kernels.kernel import Kernel
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import ops
from zibayes.numerics.special.links import LOGIT, ProbabilityLink
from zibayes.numerics.special.ops import Tensor


@dataclass(frozen=True)
class Inflation(ZeroMechanism):
    """The part `zero` gives the probability of a structural zero."""

    link: ProbabilityLink = LOGIT

    is_latent = True

    def parts(self, base: BaseDistribution, unit: str) -> tuple[Part, ...]:
        zero = Part(
            "zero",
            self.link,
            "probability that a whole cluster is a structural zero"
            if unit == "cluster"
            else base.structural_zero,
            formula="zero",
            inflation=True,
            has_null=not self.is_latent,
        )
        return (*base.location_parts(self.scope(unit)), zero, *base.later_parts)

    def scope(self, unit: str) -> str:
        """Return the words that say which units `main` describes."""
        return f", in a susceptible {unit}"

    def name(self, base: BaseDistribution) -> str:
        return f"zero-inflated {base.name}"

    def _place(self, base: BaseDistribution) -> int:
        """Return the negative index of the `zero` predictor, which comes just before those of the later parts."""
        return -1 - len(base.later_parts)

    def split(self, base: BaseDistribution, eta: Array) -> tuple[Array, Chance]:
        zero = Chance(self.link, eta[self._place(base)])
        if not base.later_parts:
            return eta[:-1], zero
        if len(eta) == 3:  # the first and the last, without a copy
            return eta[::2], zero
        return np.delete(eta, self._place(base), axis=0), zero

    def _split_graph(self, base: BaseDistribution, eta: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Return graphs of the base distribution's linear predictors, and of that of a structural zero."""
        others = list(eta)
        return others, others.pop(self._place(base))

    def unit_log_kernel(self, base_log_kernel: Tensor, is_zero: Tensor, zero: Sequence[Tensor]) -> Tensor:
        log_zero, log_susceptible = self.link.graph_logs(zero[0])
        susceptible = log_susceptible + base_log_kernel
        return pt.switch(is_zero, ops.logaddexp(log_zero, susceptible), susceptible)

    def log_kernel(self, base: BaseDistribution, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        """Return the graph that `kernel` is compiled from."""
        others, zero = self._split_graph(base, eta)
        return self.unit_log_kernel(base.log_kernel(others, data), base.is_zero(data, pt.eq), [zero])

    def kernel(self, base: BaseDistribution) -> Kernel:
        return base.compiled(repr((self, base)), partial(self.log_kernel, base), base.predictors + 1)

    def _zero_start(self, zero_share: float) -> float:
        """Return a starting value for the `zero` predictor, assuming half of the observed zeros are structural."""
        return float(self.link.forward(np.clip(zero_share / 2, 0.02, 0.5)))

    def start(self, base: BaseDistribution, rows: Rows, zero_share: float) -> list[float]:
        zero = self._zero_start(zero_share)
        return [*base.start(rows, susceptible=float(1.0 - self.link.inverse(zero))), zero]
