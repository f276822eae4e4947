"""A grouping factor: its levels in the fitted rows, and the levels of new ones."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.design.columns import is_factor, label
from zibayes.design.matrix import Table
from zibayes.design.text_columns import check_rounded_ids, check_spellings
from zibayes.exceptions import ZibayesError
from zibayes.numerics.rows import Array


def _combinations(table: Table, columns: tuple[str, ...]) -> tuple[Array, list[list[Hashable]]]:
    """Each row's level, and for each column its value at each level."""
    codes = np.zeros(len(table[columns[0]]), dtype=np.int64)
    for name in columns:
        own, values = pd.factorize(table[name], sort=True)
        codes = own if name == columns[0] else pd.factorize(codes * len(values) + own, sort=True)[0]
    example = np.empty(codes.max(initial=-1) + 1, dtype=np.int64)
    example[codes] = np.arange(len(codes))
    name = ":".join(columns)
    way_out = "Check that it is not an id of the rows; or fit a sample of the groups."
    limits.check_limit(len(example), limits.GROUPS, f"levels of {name!r}", way_out)
    return codes.astype(np.int64), [table[name].iloc[example].to_list() for name in columns]


@dataclass(frozen=True, eq=False)
class GroupingFactor:
    """The combinations of some columns that occur."""

    columns: tuple[str, ...]
    codes: Array  # of the fitted rows
    _values: list[list[Hashable]]

    @classmethod
    def of(cls, table: Table, columns: tuple[str, ...]) -> Self:
        """Refuses too many levels, and too few."""
        factor = cls(columns, *_combinations(table, columns))
        if len(factor) < 2:
            raise ZibayesError(
                f"The grouping factor {factor.name!r} has only one level in the rows used, {factor.levels[0]!r}, "
                "so nothing varies between its groups. Remove its random term."
            )
        for name in columns:
            check_rounded_ids(table[name])
            if is_factor(table[name]):
                check_spellings(table[name], "If they are one group, spell them alike.")
        return factor

    def __len__(self) -> int:
        return len(self._values[0])

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @cached_property
    def levels(self) -> list[Hashable]:
        """As the user wrote them; for several columns, joined by ':'."""
        if len(self.columns) > 1:
            return [":".join(map(label, values)) for values in zip(*self._values, strict=True)]
        (values,) = self._values
        return [int(x) if isinstance(x, float) and x.is_integer() else x for x in values]

    @cached_property
    def _code_of(self) -> dict[tuple[str, ...], int]:
        return {tuple(map(label, values)): k for k, values in enumerate(zip(*self._values, strict=True))}

    def encode(self, table: Table) -> Array:
        """The levels of new rows. Those that were not fitted are numbered on from the last that was."""
        codes, values = _combinations(table, self.columns)
        known = [self._code_of.get(tuple(map(label, own)), -1) for own in zip(*values, strict=True)]
        unseen = np.array(known, dtype=np.int64) < 0
        return np.where(unseen, len(self) + np.cumsum(unseen) - 1, known).astype(np.int64)[codes]
