"""What every zero mechanism declares.

`eta` holds all of a family's linear predictors: the base distribution's location parts, then the
mechanism's own, then the dispersion parts.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part
from zibayes.families.quantities import Curve
from zibayes.numerics.kernel import Kernel
from zibayes.numerics.likelihood import RowLikelihood
from zibayes.numerics.links import LogPair
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array, Rows


@dataclass(frozen=True)
class ZeroMechanism(ABC):
    """Turns a base distribution into that of the whole population, by mixing it with structural zeros.

    `Family` draws from that mixture and sums over it. A hurdle is the same mixture, of a truncated base.
    """

    # Whether a zero may be of either kind. If so, the base distribution is the family's limit, and few trials
    # leave the share of each kind uncertain.
    is_latent: ClassVar[bool]

    # ---- Parts and words

    @abstractmethod
    def parts(self, base: BaseDistribution, unit: str) -> tuple[Part, ...]:
        """Return all parts of the family, in the order of the coefficients. `unit` is what can be a structural zero."""

    @abstractmethod
    def name(self, base: BaseDistribution) -> str:
        """Return the family's name."""

    def parts_behind(
        self, parts: tuple[Part, ...], quantity: str, base: BaseDistribution
    ) -> tuple[Part, ...]:
        """Return those of the family's parts that a quantity depends on."""
        if quantity == "any_zero":
            return parts
        inflation = tuple(part for part in parts if part.inflation)
        if quantity == "structural_zero":
            return inflation
        of_the_mean = tuple(
            part
            for part in parts
            if part.formula in ("main", None) or (base.support.excludes_zero and not part.inflation)
        )
        return of_the_mean if "conditional" in quantity else (*of_the_mean, *inflation)

    # ---- The distribution

    @abstractmethod
    def base_predictors(self, base: BaseDistribution, eta: Array) -> Array:
        """Return the linear predictors of the base distribution."""

    @abstractmethod
    def zero_logs(self, base: BaseDistribution, eta: Array) -> LogPair:
        """Return log P(structural zero) and its complement."""

    @abstractmethod
    def kernel(self, base: BaseDistribution) -> Kernel:
        """Return a row's compiled log density, less the base distribution's `log_constant`."""

    def likelihood(self, base: BaseDistribution, rows: Rows, constants: Array) -> RowLikelihood:
        """Return the likelihood of independent rows."""
        return RowLikelihood(rows, constants, self.kernel(base))

    @abstractmethod
    def unit_log_kernel(self, base_log_kernel: Tensor, is_zero: Tensor, zero: Sequence[Tensor]) -> Tensor:
        """Return a unit's log density, from that under the base distribution and from the mechanism's predictors."""

    @abstractmethod
    def curve(self, base: BaseDistribution, quantity: str, eta: Array, trials: Array) -> Curve:
        """Return a mean or a probability, or the share of structural zeros."""

    @abstractmethod
    def start(self, base: BaseDistribution, rows: Rows, zero_share: float) -> list[float]:
        """Guess each linear predictor, given the share of the units that look structural."""
