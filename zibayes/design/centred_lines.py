"""The straight lines of a smooth with `by`, turned about a centre so that no height is that at x = 0."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from zibayes.design.columns import as_numbers
from zibayes.design.expressions import Expression
from zibayes.numerics.rows import Array


def _codes(values: pd.Series, levels: list) -> Array:
    """By equality, since new rows bring True and False as numbers."""
    return np.argmax([(values == level).to_numpy(bool) for level in levels], axis=0)


@dataclass(frozen=True, eq=False)
class CentredLine:
    """Columns that are x times a coding of `by`, and become x less its centre times the same."""

    columns: Array
    by: Expression
    levels: list | None  # None if `by` is a number
    shifts: Array  # (column, level): the centre times the coding

    @classmethod
    def of(
        cls,
        matrix: Array,
        columns: Array,
        x: Array,
        centre: float,
        by: Expression,
        levels: list | None,
        table: Mapping[str, pd.Series],
    ) -> Self:
        """The coding, whatever its contrasts, is read off one fitted row of each level."""
        if levels is None:
            return cls(columns, by, None, np.array([[centre]]))
        rows = pd.Series(np.abs(x)).groupby(_codes(by.evaluate(table), levels)).idxmax().to_numpy()
        return cls(columns, by, levels, centre * (matrix[np.ix_(columns, rows)] / x[rows]))

    def apply(self, matrix: Array, table: Mapping[str, pd.Series]) -> None:
        """To a matrix (column, row), in place."""
        by = self.by.evaluate(table)
        matrix[self.columns] -= (
            self.shifts * as_numbers(by) if self.levels is None else self.shifts[:, _codes(by, self.levels)]
        )
