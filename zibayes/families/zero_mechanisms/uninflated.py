"""No structural zeros: the base distribution as it stands."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part
from zibayes.families.quantities import Curve
from zibayes.families.zero_mechanisms.mechanism import ZeroMechanism
from zibayes.numerics.kernel import Kernel
from zibayes.numerics.links import LOG_ZERO, LOGIT, LogPair
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array, Rows


@dataclass(frozen=True)
class Uninflated(ZeroMechanism):
    """Every unit is susceptible."""

    is_latent = False

    def parts(self, base: BaseDistribution, unit: str) -> tuple[Part, ...]:
        return (*base.location_parts(""), *base.dispersion_parts)

    def name(self, base: BaseDistribution) -> str:
        return base.name

    def base_predictors(self, base: BaseDistribution, eta: Array) -> Array:
        return eta

    def zero_logs(self, base: BaseDistribution, eta: Array) -> LogPair:
        return np.full(eta.shape[1:], LOG_ZERO), np.zeros(eta.shape[1:])

    def kernel(self, base: BaseDistribution) -> Kernel:
        return base.kernel

    def unit_log_kernel(self, base_log_kernel: Tensor, is_zero: Tensor, zero: Sequence[Tensor]) -> Tensor:
        return base_log_kernel

    def curve(self, base: BaseDistribution, quantity: str, eta: Array, trials: Array) -> Curve:
        if quantity == "structural_zero":
            shape = (*eta.shape[1:], 1)
            return Curve(lambda: np.full(shape, LOG_ZERO), LOGIT, span=0.0, direct=lambda: np.zeros(shape))
        return base.curve(quantity, eta, trials)

    def start(self, base: BaseDistribution, rows: Rows, zero_share: float) -> list[float]:
        return base.start(rows, susceptible=1.0)
