"""Factorise and invert runs of sparse columns that share their rows, as dense panels, so that BLAS does most of the work.

The arguments `starts`, `rows`, `dense` and `blocks` are those of a `Pattern`. A *panel* holds one block's columns as its lines.
"""

import math

import numpy as np

from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array

LEAST_PIVOT = 1e-8


@compiled
def _exchange(
    starts: Array, rows: Array, dense: int, later: Array, square: Array, matrix: Array, reads: bool
) -> None:
    """Subtract the upper triangle of a `square` from a matrix's entries among the `later` rows, or else read it from them."""
    sparse, offsets = len(starts) - 1, np.empty(len(later), dtype=np.int64)
    last, length = -1, -1
    for a in range(len(later)):
        column = later[a]
        if column >= sparse:
            origin = len(rows) + (column - sparse) * dense - sparse
            for b in range(a, len(later) if last < sparse else a):
                offsets[b] = later[b]
        else:
            origin = starts[column + 1]
            # A column that is the tail of the last one has its rows at the same distances from its end.
            is_tail = origin - starts[column] == length - (column - last) and last >= 0
            if not (is_tail and rows[starts[last] + column - last] == column):
                place = starts[column]
                for b in range(a, len(later)):
                    while rows[place] != later[b]:
                        place += 1
                    offsets[b] = place - origin
            length = origin - starts[column]
        last, line = column, square[a]
        if reads:
            for b in range(a, len(later)):
                line[b] = square[b, a] = matrix[np.uint64(origin + offsets[b])]
        else:
            for b in range(a, len(later)):
                matrix[np.uint64(origin + offsets[b])] -= line[b]


@compiled
def _panel(starts: Array, first: int, width: int, matrix: Array) -> Array:
    """Return a block's entries below its own triangle, as (column, later row)."""
    panel = np.empty((width, starts[first + width] - starts[first + width - 1] - 1))
    for c in range(width):
        column = matrix[starts[first + c] + width - c :]
        for b in range(panel.shape[1]):
            panel[c, b] = column[b]
    return panel


@compiled
def eliminate_blocks(
    starts: Array, rows: Array, dense: int, blocks: Array, matrix: Array, failed: Array
) -> None:
    """Cholesky-factorise the blocks in place, and mark the columns whose pivot was too small and was set to 1."""
    for k in range(len(blocks) - 1):
        first, stop = blocks[k], blocks[k + 1]
        for j in range(first, stop):
            column = matrix[starts[j] : starts[j + 1]]
            for i in range(first, j):
                earlier = matrix[starts[i] + j - i :]
                entry = earlier[0]
                for b in range(len(column)):
                    column[b] -= entry * earlier[b]
            failed[j] = not column[0] > LEAST_PIVOT
            pivot = 1.0 if failed[j] else math.sqrt(column[0])
            for b in range(len(column)):
                column[b] *= 1.0 / pivot
            column[0] = pivot
        later = rows[starts[stop - 1] + 1 : starts[stop]]
        if len(later):
            panel = _panel(starts, first, stop - first, matrix)
            _exchange(starts, rows, dense, later, np.dot(panel.T, panel), matrix, False)


@compiled
def invert_blocks(starts: Array, rows: Array, dense: int, blocks: Array, factor: Array, out: Array) -> None:
    """Fill in the inverse's entries in the blocks, from those in all later columns, by Takahashi's recurrence."""
    for k in range(len(blocks) - 2, -1, -1):
        first, stop = blocks[k], blocks[k + 1]
        width, later = stop - first, rows[starts[stop - 1] + 1 : starts[stop]]
        inverse = np.zeros((width, width))  # of the block's triangle, transposed
        for c in range(width - 1, -1, -1):
            column, line = factor[starts[first + c] :], inverse[c]
            line[c] = 1.0
            for a in range(c + 1, width):
                for b in range(a, width):
                    line[b] -= column[a - c] * inverse[a, b]
            for b in range(c, width):
                line[b] /= column[0]
        own, across = np.dot(inverse, inverse.T), np.empty((width, 0))
        if len(later):
            square, slopes = (
                np.empty((len(later), len(later))),
                np.dot(inverse, _panel(starts, first, width, factor)),
            )
            _exchange(starts, rows, dense, later, square, out, True)
            across = np.dot(slopes, square)
            own += np.dot(across, slopes.T)
        for c in range(width):
            column = out[starts[first + c] :]
            for b in range(c, width):
                column[b - c] = own[c, b]
            for b in range(len(later)):
                column[width - c + b] = -across[c, b]
