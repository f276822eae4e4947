"""The matrix A that takes the standard normal effects u to the rows' linear predictors, and its products.

A is a sum of loadings, each of which multiplies one of a row's effects. For a grouping factor that is an entry of u.
For a smooth it is the row's basis times the smooth's entries of u, and the loading is the smooth's SD.
"""

from typing import NamedTuple

import numpy as np

from zibayes.numerics.kernels.kernel import BLOCK, compiled
from zibayes.numerics.rows import Array


class Loadings(NamedTuple):
    """The loadings, and the arrays that place them. Those of the smooths are the last, and so are their effects."""

    values: Array  # (loading, row)
    predictor: Array  # (loading,)
    moved: Array  # (loading,): its predictor's place among those that have random effects
    effect: Array  # (loading,): which of a row's effects it multiplies
    basis: Array  # (column, row): the columns of all smooths
    spans: Array  # (effect + 1,): where each effect's basis columns begin; a grouping factor's have none
    numbers: Array  # this and the rest are as in `Structure`
    slots: Array
    pair: Array
    tails: Array
    shapes: Array  # of the structure's fields

    def entries(self) -> list[tuple[int, int, Array | float]]:
        """List a row's nonzero entries of A: the loading, the place among the row's entries of u, and a multiplier."""
        found: list[tuple[int, int, Array | float]] = []
        for a, j in enumerate(self.effect):
            of_basis = [(a, len(self.numbers) + d, self.basis[d]) for d in range(*self.spans[j : j + 2])]
            found.extend(of_basis or [(a, j, 1.0)])
        return found


@compiled
def _add_effect(loadings: Loadings, j: int, u: Array, scales: Array, out: Array) -> None:
    """Add each row's effect j, times its scale, to `out`."""
    if j < len(loadings.numbers):
        index = loadings.numbers[j]
        for i in range(len(out)):
            out[i] += scales[i] * u[np.uint64(index[i])]
    for d in range(loadings.spans[j], loadings.spans[j + 1]):
        column, coefficient = loadings.basis[d], u[d - len(loadings.basis)]
        for i in range(len(out)):
            out[i] += scales[i] * column[i] * coefficient


@compiled
def shifted(loadings: Loadings, eta: Array, u: Array) -> Array:
    """Return eta + A u."""
    out = eta.copy()
    for a, j in enumerate(loadings.effect):
        _add_effect(loadings, j, u, loadings.values[a], out[loadings.predictor[a]])
    return out


@compiled
def add_loading_slopes(loadings: Loadings, slopes: Array, u: Array, out: Array) -> None:
    """Add the gradient of slopes' A u in the loadings to `out` (loading, row)."""
    for a, j in enumerate(loadings.effect):
        _add_effect(loadings, j, u, slopes[loadings.predictor[a]], out[a])


@compiled
def add_transposed(loadings: Loadings, slopes: Array, out: Array) -> Array:
    """Add A' slopes to `out`, and return it."""
    for a, j in enumerate(loadings.effect):
        line, values = slopes[loadings.predictor[a]], loadings.values[a]
        if j < len(loadings.numbers):
            index = loadings.numbers[j]
            for i in range(len(line)):
                out[np.uint64(index[i])] += values[i] * line[i]
        for d in range(loadings.spans[j], loadings.spans[j + 1]):
            column, total = loadings.basis[d], 0.0
            for i in range(len(line)):
                total += values[i] * column[i] * line[i]
            out[d - len(loadings.basis)] += total
    return out


@compiled
def _add_to_pair(loadings: Loadings, j: int, k: int, weights: Array, out: Array) -> None:
    """Add the weighted cross-products of the design columns of random effects j <= k to the flat matrix `out`."""
    basis, spans, tails = loadings.basis, loadings.spans, loadings.tails
    if k < len(loadings.numbers):
        slots = loadings.slots[loadings.pair[j, k]]
        for i in range(len(weights)):
            out[np.uint64(slots[i])] += weights[i]
    elif j < len(loadings.numbers):
        for e in range(spans[k], spans[k + 1]):
            index, column = loadings.numbers[j], basis[e]
            for i in range(len(weights)):
                out[np.uint64(tails[np.uint64(index[i])] + e)] += weights[i] * column[i]
    else:
        weighted = np.empty(BLOCK)
        for start in range(0, len(weights), BLOCK):  # a run of rows stays in the cache
            run = weights[start : start + BLOCK]
            for d in range(spans[j], spans[j + 1]):
                column = basis[d, start:]
                for i in range(len(run)):
                    weighted[i] = run[i] * column[i]
                for e in range(max(d, spans[k]), spans[k + 1]):
                    column, total = basis[e, start:], 0.0
                    for i in range(len(run)):
                        total += weighted[i] * column[i]
                    out[tails[d - len(basis)] + e] += total


@compiled
def add_crossproduct(loadings: Loadings, curvatures: Array, out: Array) -> Array:
    """Add A' W A to the matrix `out`, and return it."""
    weights = np.empty(curvatures.shape[2])
    for a, j in enumerate(loadings.effect):
        for b, k in enumerate(loadings.effect):
            if j <= k:
                first, second = loadings.values[a], loadings.values[b]
                curvature = curvatures[loadings.moved[a], loadings.predictor[b]]
                for i in range(len(weights)):
                    weights[i] = first[i] * curvature[i] * second[i]
                _add_to_pair(loadings, j, k, weights, out)
    return out


@compiled
def _at_pair(loadings: Loadings, j: int, k: int, matrix: Array) -> Array:
    """Return the entry of a symmetric matrix for each row's effects j <= k, summed over any basis columns."""
    basis, spans, tails = loadings.basis, loadings.spans, loadings.tails
    out = np.zeros(loadings.values.shape[1])
    if k < len(loadings.numbers):
        slots = loadings.slots[loadings.pair[j, k]]
        for i in range(len(out)):
            out[i] = matrix[np.uint64(slots[i])]
    elif j < len(loadings.numbers):
        for e in range(spans[k], spans[k + 1]):
            index, column = loadings.numbers[j], basis[e]
            for i in range(len(out)):
                out[i] += matrix[np.uint64(tails[np.uint64(index[i])] + e)] * column[i]
    else:
        for start in range(0, len(out), BLOCK):
            run = out[start : start + BLOCK]
            for d in range(spans[j], spans[j + 1]):
                for e in range(max(d, spans[k]), spans[k + 1]):
                    first, second = basis[d, start:], basis[e, start:]
                    entry = matrix[tails[d - len(basis)] + e] * (2.0 if j == k and d != e else 1.0)
                    for i in range(len(run)):
                        run[i] += entry * first[i] * second[i]
    return out


@compiled
def crossproduct_slopes(loadings: Loadings, curvatures: Array, matrix: Array) -> tuple[Array, Array]:
    """Return the gradient of trace(S A' W A), for a symmetric matrix S, in W (moved, moved, row) and in the loadings."""
    (moved, _, count), values = curvatures.shape, loadings.values
    in_curvatures, in_loadings = np.zeros((moved, moved, count)), np.zeros(values.shape)
    for a, j in enumerate(loadings.effect):
        for b, k in enumerate(loadings.effect[: a + 1]):
            entries = _at_pair(loadings, min(j, k), max(j, k), matrix)
            for mirrored in range(1 if a == b else 2):
                p, q = (b, a) if mirrored else (a, b)
                of_pair, of_loading = in_curvatures[loadings.moved[p], loadings.moved[q]], in_loadings[p]
                first, second = values[p], values[q]
                curvature = curvatures[loadings.moved[q], loadings.predictor[p]]
                for i in range(count):
                    of_pair[i] += first[i] * entries[i] * second[i]
                    of_loading[i] += 2.0 * curvature[i] * entries[i] * second[i]
    return in_curvatures, in_loadings
