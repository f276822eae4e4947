"""Nested factors, as in `species/population`, which cannot be changed one without the other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import permutations

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.design.design import Design
from zibayes.design.newdata import with_values
from zibayes.numerics.rows import Array


@dataclass(frozen=True, eq=False)
class Nesting:
    """The factors of a design whose interactions have empty cells because they are nested."""

    design: Design

    @cached_property
    def _terms(self) -> dict[str, set[int]]:
        """For each discrete column, the indices of the terms that use it, among the formulas that have empty cells."""
        matrices = [matrix for matrix in self.design.matrices.values() if matrix.empty_cells]
        found: dict[str, set[int]] = {}
        for k, factors in enumerate(term for matrix in matrices for term in matrix.terms.factors_of.values()):
            for name in (name for factor in factors for name in factor.columns):
                found.setdefault(name, set()).add(k)
        table, levels = self.design.table, self.design.levels
        return {name: terms for name, terms in found.items() if levels(name) or table[name].nunique() == 2}

    def _cells(self, names: list[str]) -> pd.DataFrame:
        """Return the combinations of some columns' values that occur in the data."""
        return pd.DataFrame({name: self.design.table[name] for name in names}).drop_duplicates()

    @cached_property
    def _nested_pairs(self) -> set[tuple[str, str]]:
        """The pairs of factors in which a change of the first needs a change of the second.

        That holds both ways if each inner level lies in one outer level. If the outer levels share the names of
        their inner ones, the formula must have the inner factor only within the outer one.
        """
        pairs = set()
        for outer, inner in permutations(self._terms, 2):
            if self._terms[outer] & self._terms[inner]:
                cells = self._cells([outer, inner])
                if cells[inner].is_unique:
                    pairs |= {(outer, inner), (inner, outer)}
                elif len(cells) < cells.nunique().prod() and self._terms[inner] < self._terms[outer]:
                    pairs.add((outer, inner))
        return pairs

    def _completed(self, values: Mapping[str, object]) -> tuple[list[dict[str, object]], Array]:
        """Extend some settings by each combination of nested levels that occurs with them, and return their weights.

        As in emmeans, the levels within one outer level have equal weights, at each depth.
        """
        pairs = [pair for pair in self._nested_pairs if pair[0] in values and pair[1] not in values]
        if not pairs:
            return [dict(values)], np.ones(1)
        given = {name: values[name] for name, _ in pairs}
        free = sorted(
            {name for _, name in pairs},
            key=lambda name: (-len(self._terms[name]), self.design.table[name].nunique(), name),
        )
        cells = self._cells([*given, *free])
        cells = cells[(cells == with_values(self.design, cells, given)).all(axis=1)]
        if cells.empty:
            return [dict(values)], np.ones(1)
        siblings = [
            cells.groupby([*given, *free[:k]], observed=True)[name].transform("nunique")
            for k, name in enumerate(free)
        ]
        return [{**values, **cell} for cell in cells[free].to_dict("records")], 1 / np.prod(siblings, axis=0)

    def frames(
        self, table: pd.DataFrame, each: Sequence[Mapping[str, object]], size: int
    ) -> tuple[list[pd.DataFrame], tuple]:
        """Return some rows at `each` setting, with a copy for each of its nested cells, and the copies' weights.

        The design matrix of one copy has `size` cells.
        """
        cells, shares = zip(*map(self._completed, each), strict=True)
        if (count := sum(map(len, cells))) > len(each):
            what = "nested levels times design matrix cells"
            limits.check_limit(count * size, limits.DESIGN_CELLS, what, "Name a pair in between=.")
        at = partial(with_values, self.design, table)
        return [pd.concat(map(at, of_setting), ignore_index=True) for of_setting in cells], shares
