"""Interactions of factors in which some combination of levels has no rows.

The columns that the other cells leave nothing to estimate from are dropped, the last ones first, as R drops them. In
every fitted row such a column is a fixed combination of the rest. A new row where it is not lies in an empty cell.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from zibayes.exceptions import plural
from zibayes.formulas.columns import label
from zibayes.numerics.rows import Array

_COLLINEAR = 1e-8
_MOST_NAMED = 4


@dataclass(frozen=True, eq=False)
class EmptyCells:
    """The empty cells of one interaction, in words, and the columns that they make redundant."""

    words: str
    dropped: Array  # columns of the whole matrix
    kept: Array  # the other columns of the interaction, and of the terms within it
    loadings: Array  # (dropped, kept): each dropped column as a combination of the kept ones

    def holds(self, matrix: Array) -> Array:
        """Return which rows of a whole matrix (column, row) lie in the empty cells."""
        dropped, kept = matrix[self.dropped], matrix[self.kept]
        size = np.abs(np.vstack([dropped, kept])).max(axis=0)
        return (np.abs(dropped - self.loadings @ kept) > 100 * _COLLINEAR * size).any(axis=0)


def _in_words(factors: Mapping[str, pd.Series]) -> tuple[int, int, str]:
    """Return the number of level combinations, the number with no rows, and text that names the first of those."""
    codes, levels = zip(*(pd.factorize(values, sort=True) for values in factors.values()), strict=True)
    seen = set(pd.DataFrame(np.transpose(codes)).drop_duplicates().itertuples(index=False, name=None))
    every, count = itertools.product(*(range(len(level)) for level in levels)), math.prod(map(len, levels))
    names = []
    for cell in itertools.islice((cell for cell in every if cell not in seen), _MOST_NAMED):
        each = zip(factors.values(), levels, cell, strict=True)
        names.append(" and ".join(f"{values.name} = {label(level[k])}" for values, level, k in each))
    rest = count - len(seen) - len(names)
    return count, count - len(seen), "; ".join([*names, *[f"and {plural(rest, 'more cell')}"] * bool(rest)])


def _is_dependent(root: Array) -> Array:
    """Return, for each column, whether it is a combination of the earlier ones."""
    basis, found = root[:, :0], np.zeros(root.shape[1], dtype=bool)
    for j, column in enumerate(root.T):
        left = column - basis @ (column @ basis)
        left -= basis @ (left @ basis)
        found[j] = np.linalg.norm(left) <= _COLLINEAR * np.linalg.norm(column)
        if not found[j]:
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
    return found


def find_empty_cells(
    matrix: Array, terms: Sequence[Sequence[str]], factors: Mapping[str, pd.Series | None]
) -> Iterator[EmptyCells]:
    """Find the columns that an interaction's empty cells make redundant.

    `terms` has the variables in each column's term, and `factors` their values, or None for those that are not discrete.
    """
    for term in dict.fromkeys(map(tuple, terms)):
        of_term = {name: factors[name] for name in term if factors.get(name) is not None}
        if len(of_term) < 2:
            continue
        cells, empty, words = _in_words(of_term)
        if not empty:
            continue
        within = np.flatnonzero([set(term) - set(of_term) <= set(other) <= set(term) for other in terms])
        root = np.linalg.qr(matrix[within].T, mode="r")
        dependent = _is_dependent(root)
        dropped = dependent & np.array([tuple(terms[j]) == term for j in within.tolist()])
        # Any more than the empty cells account for have another cause, and are refused later.
        if dropped.any() and dependent.sum() <= empty * math.ceil(len(within) / cells):
            loadings = np.linalg.lstsq(root[:, ~dependent], root[:, dropped], rcond=None)[0].T
            yield EmptyCells(words, within[dropped], within[~dependent], loadings)
