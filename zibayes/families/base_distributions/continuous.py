"""What the distributions of amounts and of proportions share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pytensor.tensor as pt

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part, main_part
from zibayes.families.quantities import QUANTITIES, Chance, Curve, mixed_mean
from zibayes.families.support import Support
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special.links import LOG, LOG_ZERO
from zibayes.numerics.special.ops import Tensor

SMALLEST = np.finfo(float).tiny  # a draw that would round to 0 is this instead
_LOG_LARGEST_PRECISION = 60.0  # the SD is then 1e-13 of the mean
_LOG_LARGEST_MEAN = 340.0  # its square is finite


def capped_precision(log_precision: Tensor) -> Tensor:
    """Return the log of a precision, held where the response is constant to nearly every digit, as a graph."""
    return pt.switch(log_precision > _LOG_LARGEST_PRECISION, _LOG_LARGEST_PRECISION, log_precision)


def precision_of(eta: Array) -> Array:
    """Return the precision (..., row, 1) from the last linear predictor, within the range in which it can be used."""
    return np.exp(np.clip(eta[-1], -_LOG_LARGEST_PRECISION, _LOG_LARGEST_PRECISION))[..., None]


def mean_and_variance(values: Array, weights: Array) -> tuple[float, float]:
    """Return the weighted mean and variance of some values, or 1/2 and 0 if there are none."""
    if not weights.sum():
        return 0.5, 0.0
    mean = np.average(values, weights=weights)
    return float(mean), float(np.average((values - mean) ** 2, weights=weights))


@dataclass(frozen=True)
class Continuous(BaseDistribution):
    """A density over an open range, with any point masses at its ends. Its `log_pmf` is the log of whichever applies."""

    quantities = tuple(quantity for quantity in QUANTITIES if "probability" not in quantity)

    @abstractmethod
    def log_density(self, eta: Sequence[Tensor], y: Tensor) -> Tensor:
        """Return the log density at a response inside the range."""

    def log_masses(self, eta: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the log probabilities of the lower and of the upper end of the range."""
        return (pt.constant(LOG_ZERO, dtype="float64"),) * 2

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        (y, _), (at_zero, at_top) = data, self.log_masses(eta)
        is_above, is_below = y > 0.0, y < (1.0 if self.support.highest == 1 else np.finfo(float).max)
        inside = self.log_density(eta, pt.switch(is_above, pt.switch(is_below, y, 0.5), 0.5))
        return pt.switch(is_above, pt.switch(is_below, inside, at_top), at_zero)

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        return np.zeros((*eta.shape[1:], 1))

    @property
    def structural_zero(self) -> str:
        return "probability of a zero" if self.support.excludes_zero else super().structural_zero

    def inside(self, rows: Rows) -> tuple[Array, Array]:
        """Return the responses that are at neither end of the range, and their weights."""
        is_inside = self.support.is_inside(rows.response[0])
        return rows.response[0][is_inside], rows.row_weights[is_inside]

    def starts_for(self, rows: Rows) -> int:
        """Return one start, unless zeros can be of two kinds or a dispersion has covariates."""
        has_latent_zeros = len(rows.slices) > self.predictors and not self.support.excludes_zero
        widths = [run.stop - run.start for run in rows.slices[-len(self.dispersion_parts) :]]
        return self.starts if has_latent_zeros or max(widths) > 1 else 1


@dataclass(frozen=True)
class Amount(Continuous):
    """An amount without an upper limit. `main` is the log of its mean."""

    # The log of the data's mean. The default priors are centred on it, so that the response's units do not matter.
    log_unit: float = field(default=0.0, compare=False, repr=False, kw_only=True)

    def location_parts(self, scope: str) -> tuple[Part, ...]:
        main = main_part(LOG, f"mean of {self.event}{scope}")
        return (replace(main, intercept_prior=(self.log_unit, main.intercept_prior[1]), measure="mean"),)

    @property
    def support(self) -> Support:
        return Support(is_integer=False, highest=np.inf)

    def _mean(self, eta: Array) -> Array:
        """Return the mean (..., row, 1), within the range in which it can be used."""
        return np.exp(np.clip(eta[0], -_LOG_LARGEST_MEAN, _LOG_LARGEST_MEAN))[..., None]

    def curve(self, quantity: str, eta: Array, trials: Array, zero: Chance | None = None) -> Curve:
        return mixed_mean(eta[0], zero)

    def start(self, rows: Rows, susceptible: float) -> list[float]:
        mean = rows.response[0] @ rows.row_shares
        return [float(np.log(mean / susceptible)) if mean else self.log_unit]
