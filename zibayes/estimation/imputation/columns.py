"""The columns that are imputed or that inform the imputation, as codes for their distinct observed values.

Every imputed value is one that was observed. So it keeps its column's kind and range, and the formulas can take it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from zibayes import limits
from zibayes.design.design import Design
from zibayes.exceptions import ZibayesError, plural
from zibayes.formulas import columns as cols
from zibayes.numerics.rows import Array, Rows

_ALIKE = 0.98  # a correlation between a number and its normal score, above which the score stands for both
_LEAST_REPEATS = (
    10  # observed rows beyond the first of their group, or a quarter of the groups if that is fewer
)


def _normal_edges(codes: Array, weights: Array | None = None) -> Array:
    """Return the ends of the standard normal intervals that have the frequencies of some codes."""
    totals = np.append(0, np.bincount(codes, weights).cumsum())
    return special.ndtri(totals / totals[-1])


def _middles(edges: Array) -> Array:
    """Return the median of each interval."""
    shares = special.ndtr(edges)
    return special.ndtri((shares[1:] + shares[:-1]) / 2)


def normal_scores(values: Array) -> Array:
    """Return the normal score of each value's mid-rank."""
    codes = np.unique(values, return_inverse=True)[1]
    return _middles(_normal_edges(codes))[codes]


def _constant_within(codes: Array, groups: Array) -> bool:
    """Return whether the observed codes are the same within each group, in enough rows that it is not by chance."""
    seen = codes >= 0
    count = len(np.unique(groups[seen]))
    is_constant = np.unique([groups[seen], codes[seen]], axis=1).shape[1] == count
    return bool(is_constant and seen.sum() - count >= min(_LEAST_REPEATS, count / 4))


@dataclass(frozen=True, eq=False)
class Column:
    """One column in the fitted rows. Its *units* are those rows, or the groups within which it is constant."""

    name: str
    donors: Array  # for each code, the place of a row that has it, in the data
    codes: Array  # (unit,), with -1 where it is missing
    unit_of_row: Array
    grouping: int | None  # whose groups the units are
    is_factor: bool
    numbers: Array  # of each code; empty for a factor
    weights: Array  # how many times each unit occurs

    @classmethod
    def of(cls, name: str, design: Design, positions: Array, groupings: Sequence[Array]) -> Self:
        """Read a column of a design's data at some positions. The `groupings` give each row's groups, and last any cluster."""
        column = cols.plain_column(design.source, name).iloc[positions]
        codes, distinct = pd.factorize(column, sort=True)
        if not len(distinct):
            raise ZibayesError(
                f"Column {name!r} has no value at all in the rows used, so it cannot be imputed. Leave it out."
            )
        is_factor = (
            cols.is_factor(column) or len(distinct) <= 2 or bool(name in design.table and design.levels(name))
        )
        if is_factor:
            way_out = "Merge rare levels, or leave the column out."
            limits.check_limit(
                len(distinct),
                limits.IMPUTED_LEVELS if (codes < 0).any() else limits.COEFFICIENTS,
                f"levels of {name!r} for impute()",
                way_out,
            )
        firsts = np.unique(codes, return_index=True)[1][-len(distinct) :]
        numbers = np.empty(0) if is_factor else cols.as_numbers(column.iloc[firsts])
        if not np.isfinite(numbers).all():
            raise ZibayesError(f"Column {name!r} has an infinite value. Mend it, or make it missing.")
        constant = [f for f, groups in enumerate(groupings) if _constant_within(codes, groups)]
        constant += [len(groupings) - 1] * (design.cluster is not None and name in design.columns_of("zero"))
        grouping = min(constant, key=lambda f: groupings[f].max(), default=None)
        units = np.arange(len(codes)) if grouping is None else groupings[grouping]
        np.maximum.at(of_units := np.full(units.max() + 1, -1), units, codes)
        return cls(
            name, positions[firsts], of_units, units, grouping, is_factor, numbers, np.ones(len(of_units))
        )

    def with_weights(self, rows: Rows) -> Self:
        """Return it with the frequency weights of the fitted rows or clusters. A group of a random term occurs once."""
        is_of_groups = self.grouping is not None and self.grouping < len(rows.groupings)
        return (
            self
            if is_of_groups
            else replace(self, weights=rows.row_weights if self.grouping is None else rows.weights)
        )

    @cached_property
    def missing(self) -> Array:
        """The units that have no value."""
        return np.flatnonzero(self.codes < 0)

    @cached_property
    def edges(self) -> Array:
        """The normal scores that bound each code."""
        return _normal_edges(self.codes[self.codes >= 0], self.weights[self.codes >= 0])

    @cached_property
    def features(self) -> Array:
        """(feature, code): what stands for it in a regression. A skewed number has both its score and its value."""
        if self.is_factor:
            return np.eye(len(self.donors))[1:]
        seen, scores = self.codes[self.codes >= 0], _middles(self.edges)
        values = (self.numbers - self.numbers[seen].mean()) / self.numbers[seen].std()
        is_alike = np.corrcoef(scores[seen], values[seen])[0, 1] > _ALIKE
        return np.array([scores] if is_alike else [scores, values])

    def filled(self, rng: np.random.Generator) -> Array:
        """Return the codes, with evenly spaced observed ones in a random order where they are missing."""
        seen, codes = self.codes >= 0, self.codes.copy()
        totals = np.bincount(codes[seen], self.weights[seen]).cumsum()
        places = (rng.permutation(len(self.missing)) + 0.5) / max(len(self.missing), 1)
        codes[self.missing] = totals.searchsorted(places * totals[-1], side="right")
        return codes


def usable_rows(design: Design) -> Array:
    """Return the positions of the rows that lack nothing but imputable covariates, and whose weight is not 0."""
    others = [
        name for name in design.columns if name not in design.imputable and name != design.inputs.censor_at
    ]
    unusable = [cols.plain_column(design.source, name).isna() for name in others]
    unusable += [cols.plain_column(design.source, name) == 0 for name in others if name == design.weights]
    return np.flatnonzero(~np.any(unusable, axis=0))


def with_values(
    source: pd.DataFrame, positions: Array, filled: Sequence[tuple[Column, Array]]
) -> pd.DataFrame:
    """Return the data with the missing cells at some positions taken from donors, given each column's codes."""
    found = source.copy()
    for column, codes in filled:
        is_missing = cols.plain_column(source, column.name).isna().to_numpy()[positions]
        if is_missing.any():
            taken = np.arange(len(source))
            taken[positions[is_missing]] = column.donors[codes[column.unit_of_row[is_missing]]]
            found[column.name] = source[column.name].array.take(taken)
    return found


def refuse_repeated_rows(design: Design, weights: Array, columns: Sequence[Column]) -> None:
    """Refuse rows that stand for several, each of which would need a value of its own."""
    is_incomplete = np.any([(column.codes < 0)[column.unit_of_row] for column in columns], axis=0)
    if count := int((weights[is_incomplete] > 1).sum()):
        raise ZibayesError(
            f"Each copy of a row needs an imputed value of its own, but weights= is above 1 in {plural(count, 'incomplete row')}. "
            f"Repeat the rows instead, as in data.loc[data.index.repeat(data[{design.weights!r}])]."
        )
