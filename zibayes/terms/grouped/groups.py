"""A grouping factor: its levels in the fitted rows, and the levels of new ones."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.exceptions import ZibayesError, first_few, plural, warn_of_data
from zibayes.formulas.columns import Table, is_factor, label, level_words
from zibayes.numerics.integration.correlated.correlations import Correlation
from zibayes.numerics.rows import Array, Grouping
from zibayes.terms.levels import match_levels
from zibayes.terms.model_frame import ModelFrame
from zibayes.terms.text_columns import check_ids, plain_spelling


def _bare(level: tuple[str, ...]) -> tuple[str, ...]:
    """Return a level's texts without case, spaces or leading zeros, so that near misses can be found."""
    return tuple(plain_spelling(text).lstrip("0") for text in level)


def _type_words(level: Hashable) -> str:
    """Name the type of a level for a message: text, dates or numbers."""
    return "text" if isinstance(level, str) else "dates" if isinstance(level, pd.Timestamp) else "numbers"


def _like_fitted(values: list[Hashable], fitted: list[Hashable], column: str) -> list[Hashable]:
    """Replace each id by its fitted match. If none matches and the type differs, refuse, or warn of one id."""
    distinct, known = list(dict.fromkeys(values)), list(dict.fromkeys(fitted))
    places = match_levels(distinct, known, column)
    if distinct and (places < 0).all() and _type_words(distinct[0]) != _type_words(known[0]):
        then, now = _type_words(known[0]), _type_words(distinct[0])
        fault = (
            f"Column {column!r} held {then} in the fit ({first_few(map(level_words, known), 3)}), but now holds {now} "
            f"({first_few(map(level_words, distinct), 3)}), and no fitted group matches."
        )
        if len(distinct) > 1:
            raise ZibayesError(f"{fault} Give the ids as {then}, those of new groups too.")
        way_out = "It is taken as a new group. If it is a fitted one, give its id as it was."
        warn_of_data(f"{fault} {way_out}")
    matched = {level: known[k] for level, k in zip(distinct, places, strict=True) if k >= 0}
    return [matched.get(value, value) for value in values]


def combinations(table: Table, columns: tuple[str, ...]) -> tuple[Array, list[list[Hashable]]]:
    """Number the combinations of some columns. Return each row's level, and each column's value at each level."""
    codes = np.zeros(len(table[columns[0]]), dtype=np.int64)
    for name in columns:
        column = table[name].array.codes if is_factor(table[name]) else table[name]
        of_column, values = pd.factorize(column, sort=True)
        codes = (
            of_column if name == columns[0] else pd.factorize(codes * len(values) + of_column, sort=True)[0]
        )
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
        """Build the factor from some columns, and refuse too many levels or too few."""
        factor = cls(columns, *combinations(table, columns))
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

    @property
    def correlation(self) -> Correlation | None:
        """The correlation between its levels, if they have one."""
        return None

    @property
    def independent_by(self) -> tuple[str, ...]:
        """The columns whose combinations have independent effects."""
        return self.columns

    @cached_property
    def levels(self) -> list[Hashable]:
        """The levels as the user wrote them. The values of several columns are joined by ':'."""
        if len(self.columns) > 1:
            return [
                ":".join(repr(text) if ":" in text else text for text in labels) for labels in self._code_of
            ]
        (values,) = self._values
        return [int(x) if isinstance(x, float) and x.is_integer() else x for x in values]

    @cached_property
    def _code_of(self) -> dict[tuple[str, ...], int]:
        """Map each level, as a tuple of its values' labels, to its integer code."""
        return {tuple(map(label, values)): k for k, values in enumerate(zip(*self._values, strict=True))}

    def _warn_of_near_misses(self, unseen: list[tuple[str, ...]]) -> None:
        """Warn if a level that was not fitted differs from a fitted one only in its spelling."""
        fitted = {_bare(level): level for level in self._code_of}
        if misses := [level for level in unseen if _bare(level) in fitted]:
            new, old = ":".join(misses[0]), ":".join(fitted[_bare(misses[0])])
            message = (
                f"{plural(len(misses), 'level')} of {self.name!r} in the new data will be taken as new, though a fitted "
                f"one differs only in case, spaces or leading zeros: {new!r} and {old!r}."
            )
            warn_of_data(f"{message} If they are one group, spell them alike.")

    def codes_in(self, frame: ModelFrame) -> Array:
        """Number the level of each row. The groups of changed rows are not read, and new rows without them are all new."""
        if frame.origin in ("fitted", "imputed"):
            return self.codes
        if frame.origin == "changed":
            return np.zeros(len(frame.index), dtype=np.int64)
        if set(self.columns) <= set(frame.table):
            return self.encode(frame.table)
        return len(self) + np.arange(len(frame.index))

    def grouping(self, frame: ModelFrame, columns: Array, predictor: Array) -> Grouping:
        """Return the levels of a frame's rows, with the columns that their effects multiply."""
        return Grouping(self.codes_in(frame), columns, predictor)

    def levels_given(self, table: Table, length: int) -> Grouping:
        """Return the levels that `encode_given` finds in a table, with no columns."""
        return Grouping(self.encode_given(table, length), np.empty((0, length)), np.empty(0))

    def as_new(self, grouping: Grouping) -> Grouping:
        """Return a grouping whose levels are arranged alike, but are independent of the fitted ones."""
        return replace(grouping, codes=grouping.codes + len(self))

    def encode(self, table: Table) -> Array:
        """Number the levels of new rows.

        Levels that were not fitted, and rows without one, get numbers after the fitted ones.
        """
        given = ~np.any([table[name].isna() for name in self.columns], axis=0)
        codes, values = combinations({name: table[name][given] for name in self.columns}, self.columns)
        values = list(map(_like_fitted, values, self._values, self.columns))
        labels = [tuple(map(label, level)) for level in zip(*values, strict=True)]
        known = np.array([self._code_of.get(key, -1) for key in labels], dtype=np.int64)
        if (unseen := known < 0).any():
            self._warn_of_near_misses([key for key in labels if key not in self._code_of])
        found = len(self) + unseen.sum() + np.cumsum(~given) - 1
        found[given] = np.where(unseen, len(self) + np.cumsum(unseen) - 1, known)[codes]
        return found

    def encode_given(self, table: Table, length: int) -> Array:
        """Number the levels of a table that may lack some of the columns.

        Each of those counts as one value that was not fitted.
        """
        given = tuple(name for name in self.columns if name in table)
        if given == self.columns:
            return self.encode(table)
        return len(self) + (combinations(table, given)[0] if given else np.zeros(length, dtype=np.int64))
