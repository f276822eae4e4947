"""The values that a response can take, declared as data.

`data` is the response's columns and then the trials. A value of None stands for each row's trials.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytensor.tensor as pt

from zibayes.numerics.rows import Array
from zibayes.numerics.special.ops import ArrayOrTensor, DataColumns, Elementwise, Tensor


@dataclass(frozen=True)
class PointMass:
    """An outcome that can be structural: one column has this value, and any others are 0."""

    value: float | None = 0.0
    column: int = 0

    def is_in(self, data: DataColumns, equal: Elementwise) -> ArrayOrTensor:
        """Return whether each row has this outcome."""
        return equal(data[self.column], data[-1] if self.value is None else self.value)


@dataclass(frozen=True)
class Support:
    """A range for each column of the response, and the outcomes that have a probability of their own besides.

    A range of integers includes its bounds. A range of real numbers does not, so only a point mass can lie on one.
    """

    is_integer: bool = True
    lowest: float = 0.0
    highest: float | None = None
    columns: int = 1  # several must add up to the trials
    point_masses: tuple[PointMass, ...] = ()

    @property
    def dtype(self) -> str:
        return "int64" if self.is_integer else "float64"

    @property
    def excludes_zero(self) -> bool:
        """Whether 0 is neither in the range nor a point mass."""
        return (self.lowest > 0 or not self.is_integer) and PointMass() not in self.point_masses

    @property
    def counts_successes(self) -> bool:
        """Whether the response is one whole number, up to each row's trials."""
        return self.is_integer and self.highest is None and self.columns == 1

    @property
    def top(self) -> float:
        """The upper bound of all rows, which is infinite if it depends on their trials."""
        return np.inf if self.highest is None else self.highest

    def is_inside(self, values: Array) -> Array:
        """Return whether real values lie at neither end of the range, and so have a density."""
        return (values > self.lowest) & (values < self.top)

    def just_below(self, values: Array | float) -> Array:
        """Return the values at which the distribution function gives P(Y < values)."""
        return np.subtract(values, 1) if self.is_integer else np.nextafter(values, -np.inf)

    def largest(self, trials: ArrayOrTensor) -> ArrayOrTensor:
        """Return the upper bound, which may be infinite."""
        return trials if self.highest is None else self.highest

    def response_at(self, mass: PointMass, trials: Array) -> Array:
        """Return the response (row, column) of rows that are at a point mass."""
        values = trials if mass.value is None else np.full(len(trials), mass.value)
        return values[:, None] * (np.arange(self.columns) == mass.column)

    def contains(self, data: Sequence[Tensor]) -> Tensor:
        """Return whether each row's response is possible, as a graph."""
        (*response, trials), highest = data, self.largest(data[-1])
        conditions = [pt.eq(trials, pt.floor(trials))] if self.is_integer else []
        for k, y in enumerate(response):
            if self.is_integer:
                in_range = (y >= self.lowest) & (y <= highest) & pt.eq(y, pt.floor(y))
            else:
                in_range = (y > self.lowest) & (y < highest)
            at_masses = (mass.is_in(data, pt.eq) for mass in self.point_masses if mass.column == k)
            conditions.append(reduce(pt.or_, at_masses, in_range))
        if self.columns > 1:
            conditions.append(pt.eq(sum(response), trials))
        return reduce(pt.and_, conditions)
