"""A Cholesky factorisation for the precision matrix of random effects, with the entries of its inverse.

The effects of the largest factor come first. Their columns are sparse, and so are those of each factor that the
earlier ones are nested in. A small crossed remainder is dense, as in MixedModels.jl. A large or a correlated one is
reordered by `ordering.py`, so that only its end is. A matrix is one flat array: the lower triangle of the sparse
columns, and then the dense corner. Vectors keep the effects' own numbers, so the factor is triangular only in that order.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csc_array

from zibayes.numerics.integration.supernodes import LEAST_PIVOT, eliminate_blocks, invert_blocks
from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array

_NONE = np.empty(0, dtype=np.int64)


class Pattern(NamedTuple):
    """Which entries a matrix has. Eliminating a sparse column must fill no others."""

    starts: Array  # (sparse column + 1,)
    rows: Array  # of each sparse entry; ascending in a column, so the diagonal is first
    dense: int  # the size of the corner, whose upper triangle is used
    order: Array = _NONE  # the effect in each column; none if they stand in their own order
    blocks: Array = (
        _NONE  # where each run of columns with the same later rows begins, and where the last ends
    )

    @property
    def size(self) -> int:
        return len(self.starts) - 1 + self.dense

    @property
    def single_columns(self) -> int:
        """How many sparse columns come before the blocks."""
        return int(self.blocks[0]) if len(self.blocks) else len(self.starts) - 1

    @property
    def ranks(self) -> Array:
        """The column of each effect."""
        return np.argsort(self.order) if len(self.order) else np.arange(self.size)

    def effects(self, columns: Array) -> Array:
        """Return the effects that stand in some columns."""
        return self.order[columns] if len(self.order) else columns

    @property
    def diagonal(self) -> Array:
        """Where each effect's diagonal entry stands."""
        return np.append(self.starts[:-1], len(self.rows) + np.arange(self.dense) * (self.dense + 1))[
            self.ranks
        ]

    @property
    def columns(self) -> Array:
        """The effect in the column of each entry."""
        lengths = np.append(np.diff(self.starts), np.full(self.dense, self.dense))
        return np.repeat(self.effects(np.arange(self.size)), lengths)

    @property
    def all_rows(self) -> Array:
        """The effect in the row of each entry."""
        return self.effects(
            np.append(self.rows, np.tile(np.arange(self.size - self.dense, self.size), self.dense))
        )

    def places(self, first: Array, second: Array) -> Array:
        """Return where the entries for these pairs of effects stand. The pattern must have them."""
        first, second = self.ranks[first], self.ranks[second]
        columns, rows, sparse = np.minimum(first, second), np.maximum(first, second), len(self.starts) - 1
        keys = np.repeat(np.arange(sparse), np.diff(self.starts)) * self.size + self.rows
        in_corner = len(keys) + (columns - sparse) * self.dense + rows - sparse
        return np.where(columns < sparse, np.searchsorted(keys, columns * self.size + rows), in_corner)

    def as_sparse(self, matrix: Array) -> csc_array:
        """Return the lower triangle, without its zeros."""
        kept = matrix != 0
        self.corner(kept)[np.triu_indices(self.dense, 1)] = False
        return csc_array((matrix[kept], (self.all_rows[kept], self.columns[kept])), (self.size, self.size))

    def corner(self, matrix: Array) -> Array:
        """Return a view of the dense corner, as the lower triangle that LAPACK works on in place."""
        return matrix[len(self.rows) :].reshape(self.dense, self.dense).T


@compiled
def _eliminate(pattern: Pattern, count: int, matrix: Array, failed: Array) -> None:
    """Cholesky-factorise so many sparse columns in place, and mark those whose pivot was too small and was set to 1."""
    starts, rows, dense = pattern[:3]
    sparse = len(starts) - 1
    for j in range(count):
        first, stop = starts[j], starts[j + 1]
        if not matrix[first] > LEAST_PIVOT:
            failed[j], matrix[first] = True, 1.0
        matrix[first] = pivot = np.sqrt(matrix[first])
        for a in range(first + 1, stop):
            matrix[a] /= pivot
        for a in range(first + 1, stop):
            column, factor = rows[a], matrix[a]
            if column >= sparse:
                line = len(rows) + (column - sparse) * dense - sparse
                for b in range(a, stop):
                    matrix[np.uint64(line + rows[np.uint64(b)])] -= factor * matrix[np.uint64(b)]
            else:
                place = starts[column]
                for b in range(a, stop):
                    while rows[place] != rows[b]:
                        place += 1
                    matrix[place] -= factor * matrix[b]


def factorise(pattern: Pattern, matrix: Array) -> Array:
    """Replace a matrix by its lower factor L. Return the effects whose pivots were not positive."""
    failed = np.zeros(pattern.size, dtype=bool)
    _eliminate(pattern, pattern.single_columns, matrix, failed)
    if len(pattern.blocks):
        eliminate_blocks(*pattern[:3], pattern.blocks, matrix, failed)
    if pattern.dense and lapack.dpotrf(pattern.corner(matrix), lower=True, overwrite_a=True, clean=False)[1]:
        failed[-pattern.dense :] = True
    return pattern.effects(np.flatnonzero(failed))


@compiled
def _reorder(order: Array, x: Array, back: bool) -> None:
    """Put a vector's entries into the order of the columns, or `back`."""
    old = x[: len(order)].copy()
    for j in range(len(order)):
        x[order[j] if back else j] = old[j if back else order[j]]


@compiled
def forward(pattern: Pattern, factor: Array, x: Array) -> None:
    """Replace x by the solution of L y = x."""
    starts, rows, dense, order, _ = pattern
    sparse = len(starts) - 1
    _reorder(order, x, False)
    for j in range(sparse):
        x[j] = solved = x[j] / factor[starts[j]]
        for a in range(starts[j] + 1, starts[j + 1]):
            x[np.uint64(rows[np.uint64(a)])] -= factor[np.uint64(a)] * solved
    for j in range(dense):
        line, rest = factor[len(rows) + j * dense + j :], x[sparse + j :]
        rest[0] = solved = rest[0] / line[0]
        for a in range(1, dense - j):
            rest[a] -= line[a] * solved
    _reorder(order, x, True)


@compiled
def backward(pattern: Pattern, factor: Array, x: Array) -> None:
    """Replace x by the solution of L' y = x."""
    starts, rows, dense, order, _ = pattern
    sparse = len(starts) - 1
    _reorder(order, x, False)
    for j in range(dense - 1, -1, -1):
        line, rest = factor[len(rows) + j * dense + j :], x[sparse + j :]
        total = rest[0]
        for a in range(1, dense - j):
            total -= line[a] * rest[a]
        rest[0] = total / line[0]
    for j in range(sparse - 1, -1, -1):
        total = x[j]
        for a in range(starts[j] + 1, starts[j + 1]):
            total -= factor[np.uint64(a)] * x[np.uint64(rows[np.uint64(a)])]
        x[j] = total / factor[starts[j]]
    _reorder(order, x, True)


@compiled
def solve(pattern: Pattern, factor: Array, x: Array) -> Array:
    """Solve L L' y = x."""
    y = x.copy()
    forward(pattern, factor, y)
    backward(pattern, factor, y)
    return y


@compiled
def _invert_sparse(pattern: Pattern, count: int, factor: Array, out: Array) -> None:
    """Fill in the inverse's entries in so many sparse columns, by Takahashi's recurrence from the last one back."""
    starts, rows, dense = pattern[:3]
    sparse = len(starts) - 1
    for j in range(count - 1, -1, -1):
        first, stop = starts[j], starts[j + 1]
        for a in range(first + 1, stop):
            out[a] = 0.0
        for a in range(first + 1, stop):
            column = rows[a]
            place = starts[column] if column < sparse else len(rows) + (column - sparse) * (dense + 1)
            line, entry = place - column, factor[a]
            total = out[place] * entry
            for b in range(a + 1, stop):
                if column < sparse:
                    while rows[place] != rows[b]:
                        place += 1
                else:
                    place = line + rows[b]
                total += out[place] * factor[b]
                out[b] -= out[place] * entry
            out[a] -= total
        total = 1.0 / factor[first]
        for a in range(first + 1, stop):
            out[a] /= factor[first]
            total -= out[a] * factor[a]
        out[first] = total / factor[first]


def selected_inverse(pattern: Pattern, factor: Array) -> Array:
    """Return those entries of the inverse of L L' that the pattern has."""
    out = factor.copy()
    if pattern.dense:
        lapack.dpotri(pattern.corner(out), lower=True, overwrite_c=True)
    if len(pattern.blocks):
        invert_blocks(*pattern[:3], pattern.blocks, factor, out)
    _invert_sparse(pattern, pattern.single_columns, factor, out)
    return out


def last_axes(pattern: Pattern, factor: Array, count: int) -> Array:
    """Return the last columns of L'⁻¹, whose last rows are a root of the inverse's block for the last effects."""
    axes = np.eye(count, pattern.size, pattern.size - count)
    for axis in axes:
        backward(pattern, factor, axis)
    return axes.T


def inverse_entries(pattern: Pattern, factor: Array, selected: Array, first: Array, second: Array) -> Array:
    """Return any entries of the inverse: from the `selected` ones, or else by a solve for each later effect."""
    is_first = pattern.ranks[first] < pattern.ranks[second]
    columns, rows = np.where(is_first, first, second), np.where(is_first, second, first)
    size, places = pattern.size, np.minimum(pattern.places(first, second), len(selected) - 1)
    found = selected[places]
    missing = np.flatnonzero((pattern.columns[places] != columns) | (pattern.all_rows[places] != rows))
    missing = missing[np.argsort(rows.flat[missing])]
    for batch in np.split(missing, np.flatnonzero(np.diff(rows.flat[missing])) + 1) if len(missing) else ():
        line = solve(pattern, factor, np.eye(1, size, rows.flat[batch[0]])[0])
        found.flat[batch] = line[columns.flat[batch]]
    return found
