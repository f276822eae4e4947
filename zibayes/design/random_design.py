"""The random terms of all of a model's formulas, gathered by grouping factor."""

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from zibayes.design.formula import Terms
from zibayes.design.groups import GroupingFactor
from zibayes.design.matrix import Matrix, Table
from zibayes.design.random_terms import RandomTerm
from zibayes.design.sample import Block
from zibayes.exceptions import ZibayesError
from zibayes.numerics.mixed.structure import is_nested
from zibayes.numerics.rows import Array, Grouping


@dataclass(frozen=True, eq=False)
class _Term:
    formula: str
    written: RandomTerm
    matrix: Matrix


@dataclass(frozen=True)
class Effect:
    """One of the effects that each level of a factor has."""

    predictor: int
    name: str
    term: int  # among the model's random terms
    column: int  # of that term's matrix


def _in_order(factors: Iterable[GroupingFactor], clusters: Array | None) -> list[GroupingFactor]:
    """Put the factor with most levels first, then the chain of those that it is nested in, and the rest by size.

    Only such a chain at the front is solved sparsely. Factors that lie within the `clusters` go before all others,
    since they are integrated out first.
    """

    def spans_clusters(factor: GroupingFactor) -> bool:
        return clusters is not None and not is_nested(factor.codes, clusters)

    chain, rest = list[GroupingFactor](), list[GroupingFactor]()
    for factor in sorted(factors, key=lambda factor: (spans_clusters(factor), -len(factor))):
        (chain if not chain or is_nested(chain[-1].codes, factor.codes) else rest).append(factor)
    return sorted(chain + rest, key=spans_clusters)


class RandomDesign:
    """The grouping factors, and the columns of each random term."""

    def __init__(
        self,
        terms: Mapping[str, Terms],
        table: Table,
        index: pd.Index,
        roles: Mapping[str, str],
        zero_by: str | None,
    ) -> None:
        written = [(key, *pair) for key, formula in terms.items() for pair in formula.random]
        groups: dict[frozenset[str], tuple[str, ...]] = {}
        labelled: dict[str, frozenset[str]] = {}
        for _, term, _ in written:
            groups.setdefault(group := frozenset(term.group), term.group)
            if term.label and labelled.setdefault(term.label, group) != group:
                raise ZibayesError(
                    f"The terms that share the label |{term.label}| have different groups, so their effects cannot "
                    "be correlated. Give each grouping factor a label of its own."
                )
        clusters = None if zero_by is None else pd.factorize(table[zero_by])[0]
        self.factors = _in_order((GroupingFactor.of(table, columns) for columns in groups.values()), clusters)
        self._terms = [
            _Term(key, term, Matrix(effects, table, index, f"The random term in {roles[key].lower()}"))
            for key, term, effects in written
        ]

    def for_formulas(self, formulas: Collection[str | None]) -> Self:
        """Return a copy with the terms of only some formulas."""
        other = copy.copy(self)
        other._terms = [term for term in self._terms if term.formula in formulas]
        groups = [set(term.written.group) for term in other._terms]
        other.factors = [factor for factor in self.factors if set(factor.columns) in groups]
        return other

    @property
    def matrices(self) -> list[Matrix]:
        return [term.matrix for term in self._terms]

    def slope_columns(self, formulas: Collection[str]) -> list[str]:
        """Return the covariates in the random terms of some formulas."""
        return [
            name for term in self._terms if term.formula in formulas for name in term.matrix.terms.columns
        ]

    def group_columns(self, formulas: Collection[str]) -> list[str]:
        """Return the columns that give the groups of some formulas' random terms."""
        return [name for term in self._terms if term.formula in formulas for name in term.written.group]

    def correlated(self, blocks: Sequence[Block]) -> list[list[list[Effect]]]:
        """Return, for each factor, its effects, in runs that are correlated."""
        found = []
        for factor in self.factors:
            runs: dict[object, list[Effect]] = {}
            for k, block in enumerate(blocks):
                for t, term in enumerate(self._terms):
                    if term.formula == block.formula and set(term.written.group) == set(factor.columns):
                        for j, name in enumerate(term.matrix.names):
                            key = term.written.label or (k, t, 0 if term.written.correlated else j)
                            runs.setdefault(key, []).append(Effect(k, name, t, j))
            found.append(list(runs.values()))
        return found

    def _groupings(
        self, blocks: Sequence[Block], matrices: Sequence[Array], codes: Sequence[Array]
    ) -> tuple[Grouping, ...]:
        """Build each factor's `Grouping`, from the random terms' matrices and the factors' codes."""
        found = []
        for runs, levels in zip(self.correlated(blocks), codes, strict=True):
            effects = [effect for run in runs for effect in run]
            columns = np.array([matrices[effect.term][effect.column] for effect in effects])
            found.append(Grouping(levels, columns, np.array([effect.predictor for effect in effects])))
        return tuple(found)

    def fitted(self, blocks: Sequence[Block]) -> tuple[Grouping, ...]:
        """Return the groupings of the fitted rows."""
        return self._groupings(
            blocks, [matrix.values for matrix in self.matrices], [factor.codes for factor in self.factors]
        )

    def unchecked(self, blocks: Sequence[Block], table: Table, index: pd.Index) -> tuple[Grouping, ...]:
        """Return the groupings of a changed copy of some fitted rows, whether or not it is finite.

        Their groups are not read.
        """
        matrices = [matrix.evaluate(table, index) for matrix in self.matrices]
        return self._groupings(blocks, matrices, [np.zeros(len(index), dtype=np.int64)] * len(self.factors))

    def encode(
        self, blocks: Sequence[Block], table: Table, index: pd.Index, formulas: Collection[str]
    ) -> tuple[Grouping, ...]:
        """Return the groupings of new rows, with zeros outside the `formulas`.

        Without its columns, a factor puts each row in a new group.
        """
        matrices = [
            term.matrix.encode(table, index)
            if term.formula in formulas
            else np.zeros((len(term.matrix.names), len(index)))
            for term in self._terms
        ]
        codes = [
            factor.encode(table) if set(factor.columns) <= set(table) else len(factor) + np.arange(len(index))
            for factor in self.factors
        ]
        return self._groupings(blocks, matrices, codes)
