"""What every zero mechanism declares.

`eta` holds all of a family's linear predictors: the base distribution's location parts, then the
mechanism's own, then the base distribution's later parts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part
from zibayes.families.quantities import OF_CEILING, OF_INFLATION, Chance, Curve
from zibayes.numerics.kernels.kernel import Kernel
from zibayes.numerics.kernels.likelihood import RowLikelihood
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special.links import LOG_ZERO, LOGIT
from zibayes.numerics.special.ops import Tensor


@dataclass(frozen=True)
class ZeroMechanism:
    """Turns a base distribution into that of the whole population, by mixing it with structural zeros.

    `Family` draws from that mixture and sums over it. A hurdle is the same mixture, of a truncated base.
    This class adds no structural zeros; its subclasses do.
    """

    # Whether a zero may be of either kind. If so, the base distribution is the family's limit, and few trials
    # leave the share of each kind uncertain.
    is_latent: ClassVar[bool] = False

    # ---- Parts and words

    def parts(self, base: BaseDistribution, unit: str) -> tuple[Part, ...]:
        """Return all parts of the family, in the order of the coefficients. `unit` is what can be a structural zero."""
        return (*base.location_parts(""), *base.later_parts)

    def name(self, base: BaseDistribution) -> str:
        """Return the family's name."""
        return base.name

    def parts_behind(
        self, parts: tuple[Part, ...], quantity: str, base: BaseDistribution
    ) -> tuple[Part, ...]:
        """Return those of the family's parts that a quantity depends on."""
        if quantity == "any_zero":
            return tuple(part for part in parts if base.dispersion_moves_zeros or not part.is_dispersion)
        inflation = tuple(part for part in parts if part.inflation)
        if quantity in OF_INFLATION:
            return inflation
        if quantity in OF_CEILING:
            of_base = tuple(part for part in parts if part.formula == "ceiling")
        else:
            of_base = tuple(
                part for part in parts if part.formula in ("main", None) or part in base.mean_parts
            )
        return of_base if "conditional" in quantity else (*of_base, *inflation)

    # ---- The distribution

    def split(self, base: BaseDistribution, eta: Array) -> tuple[Array, Chance | None]:
        """Return the base distribution's linear predictors, and the probability of a structural zero if there is one."""
        return eta, None

    def kernel(self, base: BaseDistribution) -> Kernel:
        """Return a row's compiled log density, less the base distribution's `log_constant`."""
        return base.kernel

    def likelihood(self, base: BaseDistribution, rows: Rows, constants: Array) -> RowLikelihood:
        """Return the likelihood of independent rows."""
        return RowLikelihood(rows, constants, self.kernel(base))

    def unit_log_kernel(self, base_log_kernel: Tensor, is_zero: Tensor, zero: Sequence[Tensor]) -> Tensor:
        """Return a unit's log density, from that under the base distribution and from the mechanism's predictors."""
        return base_log_kernel

    def curve(self, base: BaseDistribution, quantity: str, eta: Array, trials: Array) -> Curve:
        """Return a mean or a probability, or the share of structural zeros or of susceptible units."""
        base_eta, zero = self.split(base, eta)
        if quantity not in OF_INFLATION:
            return base.curve(quantity, base_eta, trials, None if "conditional" in quantity else zero)
        is_opposite = quantity == "susceptible"
        if zero is not None:
            return (zero.opposite() if is_opposite else zero).curve()
        shape = (*eta.shape[1:], 1)
        return Curve(
            lambda: np.full(shape, LOG_ZERO), LOGIT, 0.0, float(is_opposite), lambda: np.zeros(shape)
        )

    def start(self, base: BaseDistribution, rows: Rows, zero_share: float) -> list[float]:
        """Guess each linear predictor but the later ones, given the share of the units that look structural."""
        return base.start(rows, susceptible=1.0)
