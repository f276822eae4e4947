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
from zibayes.design.text_columns import check_ids, plain_spelling
from zibayes.exceptions import DataWarning, ZibayesError, plural, warn
from zibayes.numerics.rows import Array


def _bare(level: str) -> str:
    return plain_spelling(level).lstrip("0")


def _like_fitted(values: list[Hashable], fitted: list[Hashable]) -> list[Hashable]:
    """True and False may stand as 1 and 0 on either side, as they do in any covariate."""
    if isinstance(fitted[0], bool | np.bool_):
        return [bool(own) if own in (0, 1) else own for own in values]
    return [int(own) if isinstance(own, bool) and own in fitted else own for own in values]


def _combinations(table: Table, columns: tuple[str, ...]) -> tuple[Array, list[list[Hashable]]]:
    """Each row's level, and for each column its value at each level."""
    codes = np.zeros(len(table[columns[0]]), dtype=np.int64)
    for name in columns:
        column = table[name].array.codes if is_factor(table[name]) else table[name]
        own, values = pd.factorize(column, sort=True)
        codes = own if name == columns[0] else pd.factorize(codes * len(values) + own, sort=True)[0]
    example = np.empty(codes.max(initial=-1) + 1, dtype=np.int64)
    example[codes] = np.arange(len(codes))
    name = ":".join(columns)
    way_out = "Check that it is not an id of the rows; or fit a sample of the groups."
    limits.check_limit(len(example), limits.GROUPS, f"levels of {name!r}", way_out)
    return codes.astype(np.int64), [table[name].array.take(example).tolist() for name in columns]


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
            check_ids(table[name])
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
            return [":".join(repr(own) if ":" in own else own for own in labels) for labels in self._code_of]
        (values,) = self._values
        return [int(x) if isinstance(x, float) and x.is_integer() else x for x in values]

    @cached_property
    def _code_of(self) -> dict[tuple[str, ...], int]:
        return {tuple(map(label, values)): k for k, values in enumerate(zip(*self._values, strict=True))}

    def _warn_of_near_misses(self, unseen: list[tuple[str, ...]]) -> None:
        fitted = {tuple(map(_bare, own)): own for own in self._code_of}
        misses = [(own, fitted[key]) for own in unseen if (key := tuple(map(_bare, own))) in fitted]
        for new, old in misses[:1]:
            warn(
                DataWarning(
                    f"{plural(len(misses), 'level')} of {self.name!r} in the new data will be taken as new, though a fitted "
                    f"one differs only in case, spaces or leading zeros: {':'.join(new)!r} and {':'.join(old)!r}. If they "
                    "are one group, spell them alike."
                )
            )

    def encode(self, table: Table) -> Array:
        """The levels of new rows. Those that were not fitted are numbered on, and so is each row without one."""
        given = ~np.any([table[name].isna() for name in self.columns], axis=0)
        codes, values = _combinations({name: table[name][given] for name in self.columns}, self.columns)
        values = list(map(_like_fitted, values, self._values))
        labels = [tuple(map(label, own)) for own in zip(*values, strict=True)]
        known = np.array([self._code_of.get(own, -1) for own in labels], dtype=np.int64)
        if (unseen := known < 0).any():
            self._warn_of_near_misses([own for own in labels if own not in self._code_of])
        found = len(self) + unseen.sum() + np.cumsum(~given) - 1
        found[given] = np.where(unseen, len(self) + np.cumsum(unseen) - 1, known)[codes]
        return found
