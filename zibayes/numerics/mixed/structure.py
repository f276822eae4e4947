"""Which effects each row has, and so which entries their precision matrix has."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from zibayes.numerics.mixed.cholesky import Pattern
from zibayes.numerics.rows import Array


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether rows that share a code of `inner` always share one of `outer`."""
    parent = np.empty(inner.max() + 1, dtype=outer.dtype)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())


def sparse_factors(codes: Sequence[Array]) -> int:
    """How many of the factors, from the first, are each nested in the next."""
    return 1 + next((k for k, pair in enumerate(pairwise(codes)) if not is_nested(*pair)), len(codes) - 1)


@dataclass(frozen=True, eq=False)
class Structure:
    """Grouping factors, the largest and its parents first, each with all its levels in use; then any smooths.

    The effects are numbered by factor, then by level, then within the level.
    """

    codes: tuple[Array, ...]  # for each grouping factor, (row,)
    widths: Sequence[int]  # effects a level
    smooths: Sequence[int] = ()  # the levels of each, all of which are in every row
    length: int = 0  # the rows, if there are smooths

    @cached_property
    def levels(self) -> list[int]:
        return [*(int(own.max()) + 1 for own in self.codes), *self.smooths]

    @cached_property
    def of_groups(self) -> "Structure":
        """Without the smooths."""
        return Structure(self.codes, self.widths[: len(self.codes)]) if self.smooths else self

    @cached_property
    def firsts(self) -> Array:
        """Where each factor's effects begin, and where the last one's end."""
        return np.cumsum([0, *np.multiply(self.levels, self.widths)])

    @property
    def size(self) -> int:
        return int(self.firsts[-1])

    def by_factor(self, effects: Array) -> list[Array]:
        """Views (..., level, effect) of a vector (..., all effects)."""
        return [
            effects[..., start:stop].reshape(*effects.shape[:-1], -1, width)
            for (start, stop), width in zip(pairwise(self.firsts), self.widths, strict=True)
        ]

    def effects_of(self, factor: int, levels: Array) -> Array:
        """The numbers (..., effect) of some levels' effects."""
        return self.firsts[factor] + levels[..., None] * self.widths[factor] + np.arange(self.widths[factor])

    @cached_property
    def numbers(self) -> Array:
        """(effect of a row's groups, row): its number."""
        found = [self.effects_of(f, own).T for f, own in enumerate(self.codes)]
        return np.ascontiguousarray(np.vstack(found)) if found else np.empty((0, self.length), dtype=np.int64)

    @cached_property
    def _sets(self) -> list[Array]:
        """For each factor, the independent set of each level."""
        if self.smooths:
            return [np.zeros(count, dtype=np.int64) for count in self.levels]
        if len(self.codes) == 1:
            return [np.arange(self.levels[0])]
        before = np.cumsum([0, *self.levels])
        others = np.concatenate([own + start for own, start in zip(self.codes, before, strict=False)][1:])
        links = np.ones(len(others), dtype=bool), (np.tile(self.codes[0], len(self.codes) - 1), others)
        labels = csgraph.connected_components(sparse.coo_array(links, (before[-1],) * 2), directed=False)[1]
        return np.split(labels.astype(np.int64), before[1:-1])

    @cached_property
    def set_of_row(self) -> Array:
        """Rows are independent unless they are in one *set*: a group, a nest of groups, or all that is crossed."""
        return np.zeros(self.length, dtype=np.int64) if self.smooths else self._sets[0][self.codes[0]]

    @cached_property
    def set_of_effect(self) -> Array:
        return np.concatenate([own.repeat(width) for own, width in zip(self._sets, self.widths, strict=True)])

    @cached_property
    def sets(self) -> int:
        return int(self._sets[0].max()) + 1

    def _with_smooths(self) -> tuple[Pattern, Array]:
        """Each column of the groups' matrix gains the smooths' rows, and so does its corner."""
        more = sum(self.smooths)
        if not self.codes:
            return Pattern(np.zeros(1, dtype=np.int64), np.empty(0, dtype=np.int64), more), self.numbers
        inner, last = self.of_groups.pattern, np.arange(self.size - more, self.size)
        columns = len(inner.starts) - 1
        rows = np.insert(inner.rows, inner.starts[1:].repeat(more), np.tile(last, columns))
        pattern = Pattern(inner.starts + more * np.arange(columns + 1), rows, inner.dense + more)
        return pattern, self.of_groups.slots + more * inner.columns[self.of_groups.slots]

    @cached_property
    def tails(self) -> Array:
        """For each effect, where its entries with the smooths' effects begin."""
        starts, rows, dense = self.pattern
        return np.append(starts[1:], len(rows) + dense * np.arange(1, dense + 1)) - sum(self.smooths)

    @cached_property
    def _entries(self) -> tuple[Pattern, Array]:
        if self.smooths:
            return self._with_smooths()
        size, columns = self.size, int(self.firsts[sparse_factors(self.codes)])
        earlier, later = np.triu_indices(len(self.numbers))
        if len(self.codes) == 1:  # a triangle for each level, which needs no sorting
            (levels,), (width,) = self.levels, self.widths
            starts = np.append(0, np.cumsum(np.tile(np.arange(width, 0, -1), levels)))
            rows = (width * np.arange(levels)[:, None] + later).ravel()
            return Pattern(starts, rows, 0), len(later) * self.codes[0] + np.arange(len(later))[:, None]
        column, row = self.numbers[earlier], self.numbers[later]
        is_sparse = column[:, 0] < columns
        keys, slots = np.unique((column[is_sparse] * size + row[is_sparse]).ravel(), return_inverse=True)
        pattern = Pattern(np.searchsorted(keys, size * np.arange(columns + 1)), keys % size, size - columns)
        in_corner = len(keys) + (column[~is_sparse] - columns) * pattern.dense + row[~is_sparse] - columns
        return pattern, np.vstack([slots.reshape(-1, column.shape[1]), in_corner])

    @property
    def pattern(self) -> Pattern:
        return self._entries[0]

    @property
    def slots(self) -> Array:
        """(pair, row): where the entry for each pair of a row's effects stands in a matrix."""
        return self._entries[1]

    @cached_property
    def pair(self) -> Array:
        """(effect of a row, effect of a row): which pair they are."""
        found, upper = np.zeros((len(self.numbers),) * 2, dtype=np.int64), np.triu_indices(len(self.numbers))
        found[upper] = found.T[upper] = np.arange(len(upper[0]))
        return found

    @cached_property
    def identity(self) -> Array:
        matrix = np.zeros(len(self.pattern.rows) + self.pattern.dense**2)
        matrix[self.diagonal] = 1.0
        return matrix

    @cached_property
    def diagonal(self) -> Array:
        return self.pattern.diagonal

    @cached_property
    def level_slots(self) -> list[Array]:
        """For each factor, where the block (level, effect, effect) of each level stands in a matrix."""
        found, before = [], np.cumsum([0, *self.widths])
        for codes, levels, (start, stop) in zip(self.codes, self.levels, pairwise(before), strict=False):
            row = np.empty(levels, dtype=np.int64)
            row[codes] = np.arange(len(codes))
            found.append(self.slots[self.pair[start:stop, start:stop], row[:, None, None]])
        return [*found, *(own[..., None] for own in self.by_factor(self.diagonal)[len(found) :])]
