"""Zero inflation: a mixture of structural zeros and the base distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pytensor.tensor as pt

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part
from zibayes.families.quantities import Curve
from zibayes.families.zero_mechanisms.mechanism import ZeroMechanism
from zibayes.numerics import ops
from zibayes.numerics.codegen import compile_kernel
from zibayes.numerics.kernel import Kernel
from zibayes.numerics.links import LOGIT, Chance, LogPair, ProbabilityLink
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array, Rows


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
        )
        return (*base.location_parts(f", in a susceptible {unit}"), zero, *base.dispersion_parts)

    def name(self, base: BaseDistribution) -> str:
        return f"zero-inflated {base.name}"

    def _place(self, base: BaseDistribution) -> int:
        """Return the position of the `zero` predictor, counted from the end."""
        return -1 - len(base.dispersion_parts)

    def _zero_predictor(self, base: BaseDistribution, eta: Array) -> Array:
        """Return the probability of a structural zero, on the scale of its link."""
        return eta[self._place(base)]

    def base_predictors(self, base: BaseDistribution, eta: Array) -> Array:
        if not base.dispersion_parts:
            return eta[:-1]
        if len(eta) == 3:  # the first and the last, without a copy
            return eta[::2]
        return np.delete(eta, self._place(base), axis=0)

    def _split(self, base: BaseDistribution, eta: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Return `base_predictors` and `_zero_predictor` as graphs."""
        others = list(eta)
        return others, others.pop(self._place(base))

    def zero_logs(self, base: BaseDistribution, eta: Array) -> LogPair:
        return self.link.logs(self._zero_predictor(base, eta))

    def unit_log_kernel(self, base_log_kernel: Tensor, is_zero: Tensor, zero: Sequence[Tensor]) -> Tensor:
        log_zero, log_susceptible = self.link.graph_logs(zero[0])
        susceptible = log_susceptible + base_log_kernel
        return pt.switch(is_zero, ops.logaddexp(log_zero, susceptible), susceptible)

    def log_kernel(self, base: BaseDistribution, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        """Return the graph that `kernel` is compiled from."""
        others, zero = self._split(base, eta)
        return self.unit_log_kernel(base.log_kernel(others, data), base.is_zero(data, pt.eq), [zero])

    def kernel(self, base: BaseDistribution) -> Kernel:
        return _kernel(self, base)

    def curve(self, base: BaseDistribution, quantity: str, eta: Array, trials: Array) -> Curve:
        if "conditional" in quantity:
            return base.curve(quantity, self.base_predictors(base, eta), trials)
        zero = Chance(self.link, self._zero_predictor(base, eta))
        if quantity == "structural_zero":
            return Curve(
                lambda: self.link.from_logs(*zero.logs())[..., None],
                self.link,
                direct=lambda: zero.event()[..., None],
            )
        return base.curve(quantity, self.base_predictors(base, eta), trials, zero)

    def _zero_start(self, zero_share: float) -> float:
        """Guess the `zero` predictor, by taking half of the units that look structural to be so."""
        return float(self.link.forward(np.clip(zero_share / 2, 0.02, 0.5)))

    def start(self, base: BaseDistribution, rows: Rows, zero_share: float) -> list[float]:
        zero = self._zero_start(zero_share)
        guess = base.start(rows, susceptible=float(1.0 - self.link.inverse(zero)))
        guess.insert(len(guess) + 1 + self._place(base), zero)
        return guess


@cache
def _kernel(inflation: Inflation, base: BaseDistribution) -> Kernel:
    """Compile the log density of an inflated distribution, once for each process."""
    log_kernel = partial(inflation.log_kernel, base)
    return compile_kernel(repr((inflation, base)), log_kernel, base.predictors + 1, base.response_columns + 1)
