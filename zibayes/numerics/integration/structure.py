"""Which effects each row has, and so which entries their precision matrix has."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from zibayes.numerics.integration.cholesky import Pattern
from zibayes.numerics.integration.correlated.conditionals import Conditionals
from zibayes.numerics.integration.correlated.table import Table, recolour
from zibayes.numerics.integration.covariances import Covariances
from zibayes.numerics.integration.ordering import check_entries, sparse_pattern
from zibayes.numerics.rows import Array, Rows

_FEW_CROSSED = 300  # effects; a dense matrix of so few costs less than the search for an order
_LONG_COLUMNS = 100  # entries of the factor, on average


def is_nested(inner: Array, outer: Array) -> bool:
    """Return whether rows that share a code of `inner` always share one of `outer`."""
    parent = np.empty(inner.max() + 1, dtype=outer.dtype)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())


def factors_within(rows: Rows, codes: Array) -> list[int]:
    """Return the positions of the grouping factors with independent levels that are nested in the groups with these codes."""
    return [
        f for f, term in enumerate(rows.groupings) if term.places is None and is_nested(term.codes, codes)
    ]


def sparse_factors(codes: Sequence[Array], clusters: Array | None = None) -> int:
    """Count the factors, from the first, that are each nested in the next, and that do not cross the clusters."""
    for f, levels in enumerate(codes):
        crosses = clusters is not None and not (is_nested(levels, clusters) or is_nested(clusters, levels))
        if crosses or (f and not is_nested(codes[f - 1], levels)):
            return f
    return len(codes)


class Batch(NamedTuple):
    """Levels of one factor that are independent given all other effects, so that they can be moved at once."""

    levels: Array
    of_row: Array  # which of them moves each row's term of the likelihood; their number if none does

    def totals(self, values: Array) -> Array:
        """Add up the rows' values for each of the levels."""
        return np.bincount(self.of_row, values)[: len(self.levels)]


@dataclass(frozen=True, eq=False)
class Field:
    """One effect of each level of a factor whose levels are correlated."""

    factor: int
    member: int  # among the factor's effects
    parameter: int  # where its shape stands among the covariance parameters; its SD comes just before
    loading: int  # and where among the loadings
    numbers: Array  # of its effects
    conditionals: Conditionals

    @cached_property
    def owners(self) -> Array:
        """The numbers of its effects, in the order in which they are conditioned on each other."""
        return self.numbers[self.conditionals.owners.ravel()]

    @cached_property
    def table(self) -> Table:
        return Table.of(self.conditionals)

    def recoloured(self, parameters: Array, values: Array, backwards: bool = False) -> Array:
        """Turn independent standard normal values (..., level) into its standardised effects, or else `backwards`."""
        shapes = np.broadcast_to(parameters[..., self.parameter], values.shape[:-1]).flatten()
        return recolour(self.table, shapes, values.reshape(len(shapes), -1).copy(), backwards).reshape(
            values.shape
        )


@dataclass(frozen=True, eq=False)
class Structure:
    """Grouping factors, the largest and its parents first, each with all its levels in use; then any smooths.

    The effects are numbered by factor, then by level, then within the level.
    """

    codes: tuple[Array, ...]  # for each grouping factor, (row,)
    widths: Sequence[int]  # effects a level
    smooths: Sequence[int] = ()  # the levels of each, all of which are in every row
    length: int = 0  # the number of rows
    clusters: Array | None = None  # of each row, where a cluster's rows are not independent given the effects
    fields: Sequence[Field] = ()

    @classmethod
    def of(cls, rows: Rows, covariances: Covariances, has_clusters: bool) -> Self:
        """Lay out the effects of the rows' random terms."""
        codes, smooths = (
            tuple(term.codes for term in rows.groupings),
            [len(term.columns) for term in rows.smooths],
        )
        found = cls(codes, covariances.widths, smooths, len(rows), rows.unit_of_row if has_clusters else None)
        fields, by_factor = [], dict[int, Conditionals]()
        for (j, block, correlation), loading in zip(
            covariances.shapes, covariances.shape_loadings, strict=True
        ):
            f, member = block.factor, block.members.start
            if f not in by_factor:
                places = rows.groupings[f].places
                assert places is not None
                by_factor[f] = Conditionals.of(correlation, places[:, found.row_of_level(f)])
            numbers = found.effects_of(f, np.arange(found.levels[f]))[:, member]
            fields.append(Field(f, member, j, loading, numbers, by_factor[f]))
        return replace(found, fields=fields) if fields else found

    def row_of_level(self, factor: int) -> Array:
        """Return one row of each of a factor's levels."""
        found = np.empty(self.levels[factor], dtype=np.int64)
        found[self.codes[factor]] = np.arange(len(self.codes[factor]))
        return found

    def fields_of(self, factor: int) -> list[Field]:
        return [field for field in self.fields if field.factor == factor]

    @cached_property
    def levels(self) -> list[int]:
        return [*(int(levels.max()) + 1 for levels in self.codes), *self.smooths]

    @cached_property
    def of_groups(self) -> "Structure":
        """The same structure without the smooths."""
        return replace(self, widths=self.widths[: len(self.codes)], smooths=()) if self.smooths else self

    @cached_property
    def firsts(self) -> Array:
        """Where each factor's effects begin, and where the last one's end."""
        return np.cumsum([0, *np.multiply(self.levels, self.widths)])

    @property
    def size(self) -> int:
        return int(self.firsts[-1])

    def by_factor(self, effects: Array) -> list[Array]:
        """Split a vector (..., all effects) into a view (..., level, effect) for each factor."""
        return [
            effects[..., start:stop].reshape(*effects.shape[:-1], -1, width)
            for (start, stop), width in zip(pairwise(self.firsts), self.widths, strict=True)
        ]

    def effects_of(self, factor: int, levels: Array) -> Array:
        """Return the numbers (..., effect) of some levels' effects."""
        return self.firsts[factor] + levels[..., None] * self.widths[factor] + np.arange(self.widths[factor])

    @cached_property
    def numbers(self) -> Array:
        """The place in u of each effect of a row's groups, as (effect, row)."""
        found = [self.effects_of(f, codes).T for f, codes in enumerate(self.codes)]
        return np.ascontiguousarray(np.vstack(found)) if found else np.empty((0, self.length), dtype=np.int64)

    @cached_property
    def splits_clusters(self) -> bool:
        """Whether some cluster has rows in several levels of one factor, whose effects it then joins."""
        return self.clusters is not None and not all(is_nested(self.clusters, codes) for codes in self.codes)

    @cached_property
    def in_clusters(self) -> tuple[Array, Array]:
        """The numbers (cluster, place) of each cluster's effects, and the places (effect, row) of each row's.

        A row's effects are those of its groups and then the smooths'. A cluster with fewer levels repeats its first.
        """
        assert self.clusters is not None
        count, numbers, places = int(self.clusters[-1]) + 1, list[Array](), list[Array]()
        for f, (codes, levels, width) in enumerate(zip(self.codes, self.levels, self.widths, strict=False)):
            pairs, pair_of_row = np.unique(self.clusters * levels + codes, return_inverse=True)
            cluster, level = np.divmod(pairs, levels)
            firsts = np.searchsorted(cluster, np.arange(count))
            rank = np.arange(len(pairs)) - firsts[cluster]
            table = np.repeat(level[firsts, None], rank.max() + 1, axis=1)
            table[cluster, rank] = level
            places.extend(len(numbers) + width * rank[pair_of_row] + np.arange(width)[:, None])
            numbers.extend(self.effects_of(f, table).reshape(count, -1).T)
        for number in range(self.size - sum(self.smooths), self.size):
            places.append(np.full(len(self.clusters), len(numbers)))
            numbers.append(np.full(count, number))
        return np.column_stack(numbers), np.array(places)

    def batches(self, factor: int) -> list[Batch]:
        """Divide a factor's levels into batches, in each of which no two levels share a cluster."""
        codes, levels, owners = self.codes[factor], self.levels[factor], list[Array]()
        if self.clusters is None or is_nested(self.clusters, codes):
            return [Batch(np.arange(levels), codes)]
        by_level = np.split(self.clusters[np.argsort(codes)], np.cumsum(np.bincount(codes))[:-1])
        for level, touched in enumerate(by_level):
            owner = next((batch for batch in owners if (batch[touched] == levels).all()), None)
            if owner is None:
                owners.append(owner := np.full(self.clusters[-1] + 1, levels))
            owner[touched] = level
        found = (np.unique(owner, return_inverse=True) for owner in owners)
        return [Batch(members[members < levels], places[self.clusters]) for members, places in found]

    @cached_property
    def _sets(self) -> list[Array]:
        """Label each factor's levels by independent set: the connected components of levels linked by rows, clusters or series.

        Smooths link all rows, so with any smooth there is one set.
        """
        if self.smooths:
            return [np.zeros(count, dtype=np.int64) for count in self.levels]
        joined = list(self.codes)
        if self.clusters is not None and self.splits_clusters:
            joined.append(self.clusters)
        for field in self.fields:
            series = np.unique(field.conditionals.places[0], return_inverse=True)[1]
            joined.append(series[self.codes[field.factor]])
        if len(joined) == 1:
            return [np.arange(self.levels[0])]
        before = np.cumsum([0, *(codes.max() + 1 for codes in joined)])
        others = np.concatenate([codes + start for codes, start in zip(joined, before, strict=False)][1:])
        links = np.ones(len(others), dtype=bool), (np.tile(self.codes[0], len(joined) - 1), others)
        labels = csgraph.connected_components(sparse.coo_array(links, (before[-1],) * 2), directed=False)[1]
        return np.split(labels.astype(np.int64), before[1:-1])[: len(self.codes)]

    @cached_property
    def set_of_row(self) -> Array:
        """Rows are independent unless they are in one *set*: a group, a nest of groups, or all that is crossed."""
        return np.zeros(self.length, dtype=np.int64) if self.smooths else self._sets[0][self.codes[0]]

    @cached_property
    def set_of_effect(self) -> Array:
        return np.concatenate(
            [sets.repeat(width) for sets, width in zip(self._sets, self.widths, strict=True)]
        )

    @cached_property
    def sets(self) -> int:
        return int(self._sets[0].max()) + 1

    @cached_property
    def tails(self) -> Array:
        """For each effect, where its entries with the smooths' effects begin."""
        starts, rows, dense = self.pattern[:3]
        ends = np.append(starts[1:], len(rows) + dense * np.arange(1, dense + 1))
        return ends[self.pattern.ranks] - sum(self.smooths)

    @cached_property
    def level_of_effect(self) -> Array:
        """A number for each effect's level, which counts through all factors."""
        return np.arange(sum(self.levels)).repeat(np.repeat(self.widths, self.levels))

    @property
    def _meeting(self) -> Array:
        """The effects (effect, row or cluster) that share a term of the likelihood, without the smooths' in a row."""
        return self.in_clusters[0].T if self.splits_clusters else self.numbers

    def graph(self, with_fields: bool = True) -> sparse.csr_array:
        """Return which pairs of effects have an entry in the precision matrix, before any is filled in."""
        cliques = [
            self._meeting.T,
            *(it.numbers[it.conditionals.filled] for it in self.fields if with_fields),
        ]
        starts = np.append(0, np.concatenate([np.full(len(it), it.shape[1]) for it in cliques]).cumsum())
        members = np.concatenate([it.ravel() for it in cliques])
        incidence = sparse.csr_array((np.ones(len(members)), members, starts), (len(starts) - 1, self.size))
        of_smooths = sparse.csr_array(
            np.arange(self.size)[None] >= self.size - sum(self.smooths), dtype=float
        )
        with_smooths = sparse.csr_array(np.ones((self.size, 1))) @ of_smooths
        return sparse.csr_array(incidence.T @ incidence + with_smooths + with_smooths.T)

    @cached_property
    def _entries(self) -> tuple[Pattern, Array]:
        """Return the precision matrix's sparsity pattern, and the index in it of any two random effects of a row."""
        size, stop = self.size, self.size - sum(self.smooths)
        columns = 0 if self.fields else int(self.firsts[sparse_factors(self.codes, self.clusters)])
        earlier, later = np.triu_indices(len(self.numbers))
        if len(self.codes) == 1 and not (self.smooths or self.splits_clusters or self.fields):
            # The pattern is a triangle for each level, which needs no sorting.
            (levels,), (width,) = self.levels, self.widths
            starts = np.append(0, np.cumsum(np.tile(np.arange(width, 0, -1), levels)))
            rows = (width * np.arange(levels)[:, None] + later).ravel()
            return Pattern(starts, rows, 0), len(later) * self.codes[0] + np.arange(len(later))[:, None]
        is_large = stop - columns > _FEW_CROSSED
        pattern = sparse_pattern(self.graph(), self.level_of_effect, columns, stop) if is_large else None
        if pattern is None:
            check_entries((stop - columns) ** 2)
            # Effects have an entry if they meet in a row, or in a cluster. Eliminating a sparse column then fills no other.
            first, second = (self._meeting[index] for index in np.triu_indices(len(self._meeting)))
            column, row = np.minimum(first, second), np.maximum(first, second)
            with_smooths = size * np.arange(columns)[:, None] + np.arange(stop, size)
            keys = np.union1d((column * size + row)[column < columns], with_smooths)
            pattern = Pattern(
                np.searchsorted(keys, size * np.arange(columns + 1)), keys % size, size - columns
            )
        return pattern, pattern.places(self.numbers[earlier], self.numbers[later])

    @cached_property
    def field_slots(self) -> list[Array]:
        """For each field, where the entries (clique, member, member) among each clique's effects stand in a matrix."""
        cliques = (field.numbers[field.conditionals.filled] for field in self.fields)
        return [self.pattern.places(members[..., None], members[:, None]) for members in cliques]

    @property
    def pattern(self) -> Pattern:
        return self._entries[0]

    @property
    def slots(self) -> Array:
        """(pair, row): where the entry for each pair of a row's effects stands in a matrix."""
        return self._entries[1]

    @cached_property
    def pair(self) -> Array:
        """For any two of a row's effects, the number of their pair in `slots`."""
        found, upper = np.zeros((len(self.numbers),) * 2, dtype=np.int64), np.triu_indices(len(self.numbers))
        found[upper] = found.T[upper] = np.arange(len(upper[0]))
        return found

    @cached_property
    def identity(self) -> Array:
        matrix = np.zeros(len(self.pattern.rows) + self.pattern.dense**2)
        matrix[self.diagonal] = 1.0
        return matrix

    @cached_property
    def has_costly_factor(self) -> bool:
        """Whether to factorise the precision costs many times as much as to solve with it, as in a field."""
        return bool(self.fields) and len(self.identity) > _LONG_COLUMNS * self.size

    @cached_property
    def diagonal(self) -> Array:
        return self.pattern.diagonal

    @cached_property
    def level_slots(self) -> list[Array]:
        """For each factor, where the block (level, effect, effect) of each level stands in a matrix."""
        found, before = [], np.cumsum([0, *self.widths])
        for f, (start, stop) in enumerate(pairwise(before[: len(self.codes) + 1])):
            found.append(self.slots[self.pair[start:stop, start:stop], self.row_of_level(f)[:, None, None]])
        return [*found, *(places[..., None] for places in self.by_factor(self.diagonal)[len(found) :])]
