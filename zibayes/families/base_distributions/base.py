"""What every base distribution declares.

`eta` holds the distribution's own linear predictors, (predictor, ..., row), where the middle axes run over
draws. Results have a further last axis, over the response's columns or categories, of length one for most.
`data` is the response's columns and then the trials.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy import special

from zibayes import limits
from zibayes.families.parts import Part
from zibayes.families.quantities import QUANTITIES, Chance, Curve
from zibayes.families.support import PointMass, Support
from zibayes.numerics.graphs.codegen import LogDensity, compile_kernel
from zibayes.numerics.kernels.kernel import Kernel
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import elementwise
from zibayes.numerics.special.ops import ArrayOrTensor, DataColumns, Elementwise, Tensor


@dataclass(frozen=True)
class BaseDistribution(ABC):
    """The distribution of a susceptible row, as a function of linear predictors.

    The fields shown by `repr` decide the compiled kernel, so labels stay out of it.
    """

    event: str = field(default="success", compare=False, repr=False, kw_only=True)  # the response, in words

    name: ClassVar[str]
    at_infinite_precision: ClassVar[str | None] = None  # the `name` of the distribution that it becomes
    most_trials: ClassVar[float] = limits.TRIALS
    starts: ClassVar[int] = 3  # tried by the optimiser before it trusts a maximum
    dispersion_moves_zeros: ClassVar[bool] = True
    takes_point_masses: ClassVar[bool] = True  # whether its model offers structural zeros, or a ceiling
    variance: ClassVar[str | None] = None  # its value of `variance=`, if its model has that choice
    rows_share_work: ClassVar[bool] = False  # as in `Kernel`
    quantities: ClassVar[tuple[str, ...]] = QUANTITIES

    # ---- What each must declare

    @abstractmethod
    def location_parts(self, scope: str) -> tuple[Part, ...]:
        """Return the parts that come before those of the zero mechanism. `scope` ends the meaning of `main`."""

    @abstractmethod
    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        """Return the log density, less `log_constant`."""

    @abstractmethod
    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        """Draw responses (..., row, column)."""

    @abstractmethod
    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        """Return P(Y <= counts), (..., row, column); counts are from 0 to under the largest."""

    @abstractmethod
    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        """Return the mean and the variance, each (..., row, column)."""

    @abstractmethod
    def curve(self, quantity: str, eta: Array, trials: Array, zero: Chance | None = None) -> Curve:
        """Return a mean or a probability. If the chance of a structural `zero` is given, return that of the mixture."""

    @abstractmethod
    def start(self, rows: Rows, susceptible: float) -> list[float]:
        """Guess the predictors of the location parts, given the share of the rows that is susceptible."""

    # ---- What suits one count of successes in trials, and others may replace

    @property
    def support(self) -> Support:
        """The values that a susceptible row can take."""
        return Support()

    @property
    def zero(self) -> PointMass:
        """The outcome of a structural zero."""
        return PointMass()

    @property
    def special_cases(self) -> tuple[str, ...]:
        """The `name` of each distribution that it can be or tend to, its own included."""
        return (self.name, self.at_infinite_precision) if self.at_infinite_precision else (self.name,)

    @property
    def uncensored(self) -> "BaseDistribution":
        """The distribution of the outcome itself, whatever cap it is recorded under."""
        return self

    def compiled(self, key: str, log_density: LogDensity, predictors: int) -> Kernel:
        """Make the kernel of `log_kernel`, or of its mixture with structural zeros."""
        return compile_kernel(key, log_density, predictors, self.response_columns + 1, self.rows_share_work)

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        """The parts that say how far susceptible rows scatter."""
        return ()

    @property
    def later_parts(self) -> tuple[Part, ...]:
        """The parts that come after those of the zero mechanism. They end with the dispersions."""
        return self.dispersion_parts

    @property
    def mean_parts(self) -> tuple[Part, ...]:
        """Those of the later parts that the mean depends on."""
        return ()

    def later_start(self, rows: Rows) -> list[float]:
        """Guess the predictors of the later parts."""
        return [part.start for part in self.later_parts]

    def log_constant(self, data: DataColumns, gammaln: Elementwise) -> ArrayOrTensor:
        """Return the terms of the log density that are free of parameters."""
        return 0.0 * data[0]

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        """Return P(Y = 0), (..., row, column). A closed form is faster than this."""
        return elementwise.exp(np.minimum(self.log_pmf(eta, trials, 0.0), 0.0))

    def zero_hazard(self, eta: Sequence[Tensor], trials: Tensor) -> Tensor:
        """Return -log P(Y = 0), as a graph for a kernel. Truncation divides by it, so it must be accurate near 0."""
        return -self.log_kernel(eta, [pt.constant(0.0, dtype="float64"), trials])

    def nonzero_chance(self, eta: Array, trials: Array) -> Array:
        """Return the probability that a row does not look like a structural zero."""
        return 1 - self.zero_chance(eta, trials)[..., 0]

    def uses_trials(self, quantity: str) -> bool:
        """Return whether a quantity depends on a row's number of trials."""
        return self.support.highest is None and quantity in ("mean", "conditional_mean", "any_zero")

    def categories(self, quantity: str) -> Sequence[Hashable] | None:
        """Return the labels of a quantity's last axis, if it has one value for each category."""
        return None

    def outcomes(self, count: int) -> Sequence[Hashable]:
        """Return the names of the first `count` values of the response."""
        return self.ordered_levels or range(count)

    @property
    def ordered_levels(self) -> tuple[Hashable, ...]:
        """The labels of the response's values, if they are ordered levels and not numbers."""
        return ()

    @property
    def structural_zero(self) -> str:
        """What a `zero` part would model."""
        return "probability of a structural zero"

    def starts_for(self, rows: Rows) -> int:
        """Return how many starts the optimiser needs on these rows, without random effects."""
        return self.starts

    # ---- What follows from those

    @property
    def response_columns(self) -> int:
        return self.support.columns

    def largest(self, trials: ArrayOrTensor) -> ArrayOrTensor:
        """Return the largest possible response, which may be infinite."""
        return self.support.largest(trials)

    def is_zero(self, data: DataColumns, equal: Elementwise) -> ArrayOrTensor:
        """Return whether each row looks like a structural zero."""
        return self.zero.is_in(data, equal)

    def structural_response(self, trials: Array) -> Array:
        """Return the response (row, column) of a structural zero."""
        return self.support.response_at(self.zero, trials)

    @property
    def predictors(self) -> int:
        """How many linear predictors it has."""
        return sum(len(part.constants) for part in (*self.location_parts(""), *self.later_parts))

    @cached_property
    def kernel(self) -> Kernel:
        """`log_kernel`, compiled."""
        return self.compiled(repr(self), self.log_kernel, self.predictors)

    def log_pmf(self, eta: Array, trials: Array, count: Array | float) -> Array:
        """Return log P(Y = count), (..., row, column), for a count that is possible in each row."""
        return self.log_pmf_by(self.kernel, eta, trials, count)

    def log_pmf_by(self, kernel: Kernel, eta: Array, trials: Array, count: Array | float) -> Array:
        """Return `log_pmf` from any kernel that leaves out this distribution's `log_constant`."""
        data = np.stack([count + np.zeros(len(trials)), trials])
        return (kernel.value(eta, data) + self.log_constant(data, special.gammaln))[..., None]

    def pmf(self, eta: Array, trials: Array, counts: Array) -> Array:
        """Return P(Y = counts), (..., row), of a response with one column."""
        return np.exp(self.log_pmf(eta, trials, counts)[..., 0])
