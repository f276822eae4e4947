"""The units that a model is asked to predict: rows, clusters, or the groups of a column."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from zibayes.exceptions import ZibayesError
from zibayes.formulas.columns import plain_column, refuse_rows, require_column
from zibayes.numerics.integration.structure import factors_within, is_nested
from zibayes.numerics.rows import Array, Rows, runs
from zibayes.specification.specification import Specification
from zibayes.terms.grouped.groups import GroupingFactor


def _groups_of_rows(specification: Specification, by: str) -> tuple[Array, pd.Index]:
    """Return the group of each fitted row, and the groups' labels."""
    design, sample = specification.design, specification.sample
    known = {factor.name: factor.columns for factor in design.random.factors}
    columns = known.get(by, (by,))
    table, index = {}, sample.index[sample.positions]
    for name in columns:
        require_column(name, design.source.columns.to_list(), "by")
        column = table[name] = plain_column(design.source, name).iloc[sample.positions].reset_index(drop=True)
        rule = f"by={name!r} must be known"
        refuse_rows(column.isna().to_numpy(), index, column, rule, "Name another column.")
    if len(pd.DataFrame(table).drop_duplicates()) < 2:
        raise ZibayesError(f"by={by!r} has only one level, so nothing would be left to predict it from.")
    factor = GroupingFactor.of(table, columns)
    if not is_nested(sample.rows.unit_of_row, factor.codes):
        raise ZibayesError(f"by={by!r} varies within clusters, which can only be left out whole.")
    return factor.codes, pd.Index(factor.levels, name=by)


@dataclass(frozen=True, eq=False)
class Units:
    """Sets of rows, each of which gets one score. A row with weight 3 is three copies of a unit; a group is one."""

    specification: Specification
    rows: Rows  # with the weights of one copy of each unit
    codes: Array  # the unit of each row
    labels: pd.Index
    copies: Array
    by: str | None = None

    @classmethod
    def of_rows(cls, specification: Specification, rows: Rows, labels: pd.Index) -> Self:
        """Make a unit of each row or, if there are clusters, of each cluster."""
        return cls(specification, rows.with_unit_weights(), rows.unit_of_row, labels, rows.weights)

    @classmethod
    def fitted(cls, specification: Specification, by: str | None) -> Self:
        """Return the fitted rows or clusters or, if `by` names a column, its groups."""
        if not isinstance(by, str | None):
            raise ZibayesError(f"by must be the name of a column; got a {type(by).__name__}.")
        rows = specification.sample.rows
        # The copies of a cluster share any effects within it, so they can only be left out together.
        whole = by or (specification.design.cluster if factors_within(rows, rows.unit_of_row) else by)
        if whole is None:
            return cls.of_rows(specification, rows, specification.unit_labels())
        codes, labels = _groups_of_rows(specification, whole)
        return cls(specification, rows, codes, labels, np.ones(len(labels)), by)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def noun(self) -> str:
        """What a unit is called in a message."""
        return "group" if self.by else "row" if self.rows.starts is None else "cluster"

    @cached_property
    def of_terms(self) -> Array:
        """The unit of each term of the likelihood, which is a row's or a cluster's."""
        return self.codes[self.rows.bounds[:-1]]

    def take(self, chosen: Array) -> Self:
        """Return some units, with their rows in that order. A unit that is chosen twice becomes two."""
        sizes = np.bincount(self.of_terms)
        terms = np.argsort(self.of_terms, kind="stable")[runs(np.cumsum(sizes)[chosen], sizes[chosen])]
        rows = self.rows.take(terms)
        codes = rows.per_row(np.repeat(np.arange(len(chosen)), sizes[chosen]))
        return replace(self, rows=rows, codes=codes, labels=self.labels[chosen], copies=self.copies[chosen])

    def weights_without(self, chosen: Array, copies: Array) -> Array:
        """Return the weights of the rows or clusters, once so many copies of the chosen units are left out."""
        return self.rows.weights * (self.copies - np.bincount(chosen, copies, len(self)))[self.of_terms]

    # ---- New groups. As in new data, their codes come after those of the fitted levels.

    @property
    def _level_counts(self) -> list[int]:
        """The number of fitted levels of each grouping factor."""
        return list(map(len, self.specification.design.random.factors))

    @property
    def is_new(self) -> Array:
        """For each (grouping factor, row), whether the row's group is one that the fit has not seen."""
        pairs = zip(self.rows.groupings, self._level_counts, strict=True)
        return np.array([term.codes >= count for term, count in pairs], bool).reshape(-1, len(self.rows))

    def with_new_groups(self, is_new: Sequence[Array | bool]) -> Self:
        """Return the same units with some groups marked as new. `is_new` has a flag, or one for each row, by factor.

        A correlated level keeps its effect, which its neighbours still tell of.
        """
        each = zip(self.rows.groupings, self._level_counts, is_new, strict=True)
        groupings = tuple(
            replace(term, codes=term.codes + count * new * (term.places is None)) for term, count, new in each
        )
        return replace(self, rows=replace(self.rows, groupings=groupings))

    # ---- Their scores

    def total(self, scores: Array) -> tuple[float, float]:
        """Return the sum of the units' scores over all their copies, and its standard error."""
        count = self.copies.sum()
        squares = self.copies @ (scores - np.average(scores, weights=self.copies)) ** 2
        return float(self.copies @ scores), float(np.sqrt(squares * count / max(count - 1, 1)))
