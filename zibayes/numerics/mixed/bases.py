"""The smooths' share of the matrix A. Every row has all their effects, so their products are dense."""

from typing import NamedTuple

import numpy as np

from zibayes.numerics.kernel import BLOCK, compiled
from zibayes.numerics.rows import Array


class Bases(NamedTuple):
    """The columns of all smooths, whose effects are the last."""

    columns: Array  # (column, row)
    sds: Array  # (column,): that of its smooth, which scales it
    predictor: Array  # (column,), ascending
    moved: Array  # (column,): its predictor's place among those that have random effects
    members: Array  # (smooth, column): 1.0 or 0.0
    tails: Array  # (effect,): where its entries with the smooths' effects begin in a matrix


@compiled
def add_curves(bases: Bases, u: Array, eta: Array) -> None:
    """Add the smooths' share of A u."""
    for d in range(len(bases.columns)):
        line, column, effect = eta[bases.predictor[d]], bases.columns[d], bases.sds[d] * u[d - len(bases.sds)]
        for i in range(len(line)):
            line[i] += column[i] * effect


@compiled
def add_curve_slopes(bases: Bases, slopes: Array, out: Array) -> None:
    """Add their share of A' slopes."""
    for d in range(len(bases.columns)):
        line, column, total = slopes[bases.predictor[d]], bases.columns[d], 0.0
        for i in range(len(line)):
            total += column[i] * line[i]
        out[d - len(bases.sds)] += bases.sds[d] * total


def _run(bases: Bases, r: int) -> slice:
    """Return the slice of the basis columns that feed one moved predictor."""
    return slice(*np.searchsorted(bases.moved, [r, r + 1]))


@compiled
def add_crossproducts(bases: Bases, curvatures: Array, out: Array) -> None:
    """Add the upper triangle of the smooths' own block of A' W A, from runs of rows that stay in cache."""
    size, count = bases.columns.shape
    weighted = np.empty(BLOCK)
    for start in range(0, count, BLOCK):
        stop = min(start + BLOCK, count)
        for d in range(size):
            line = out[bases.tails[d - size] :]
            for e in range(d, size):
                if e == d or bases.predictor[e] != bases.predictor[e - 1]:
                    column, curvature = (
                        bases.columns[d, start:stop],
                        curvatures[bases.moved[d], bases.predictor[e], start:stop],
                    )
                    for i in range(len(column)):
                        weighted[i] = column[i] * curvature[i]
                other, total = bases.columns[e, start:stop], 0.0
                for i in range(len(other)):
                    total += weighted[i] * other[i]
                line[e] += bases.sds[d] * bases.sds[e] * total


@compiled
def add_products_with(bases: Bases, values: Array, numbers: Array, curvatures: Array, out: Array) -> None:
    """Add their entries with the effects of one loading of the groups, whose curvatures are (predictor, row)."""
    for d in range(len(bases.columns)):
        column, curvature, sd = bases.columns[d], curvatures[bases.predictor[d]], bases.sds[d]
        for i in range(len(column)):
            out[np.uint64(bases.tails[np.uint64(numbers[i])] + d)] += (
                sd * column[i] * curvature[i] * values[i]
            )


@compiled
def _add_own_half(bases: Bases, smooth: Array, matrix: Array, half: Array) -> None:
    """Add to `half` the share of A S that comes from the smooths' block of S."""
    size, count = bases.columns.shape
    along = np.empty(BLOCK)
    for start in range(0, count, BLOCK):
        stop = min(start + BLOCK, count)
        for d in range(size):
            along[:] = 0.0
            for e in range(size):
                other, entry = (
                    bases.columns[e, start:stop],
                    bases.sds[e] * matrix[bases.tails[min(d, e) - size] + max(d, e)],
                )
                for i in range(len(other)):
                    along[i] += entry * other[i]
                if e == size - 1 or bases.moved[e] != bases.moved[e + 1]:
                    column, out = bases.columns[d, start:stop], half[bases.moved[e], smooth[d], start:stop]
                    for i in range(len(column)):
                        out[i] += along[i] * column[i]
                    along[:] = 0.0


def add_half_products(
    bases: Bases, of_groups: list[tuple[Array, int, int]], numbers: Array, matrix: Array, half: Array
) -> None:
    """Add the smooths' share of A S to `half` (moved, effect, row), where each smooth is one further effect.

    `of_groups` has the values, the moved predictor and the effect of each loading of the groups.
    """
    columns, effects = bases.columns, len(numbers)
    _add_own_half(bases, effects + bases.members.argmax(axis=0), matrix, half)
    across = matrix[bases.tails[: -len(columns)] + np.arange(len(columns))[:, None]]
    for j, index in enumerate(numbers):
        products = across.take(index, axis=1) * columns
        for r in range(len(half)):
            half[r, j] += bases.sds[_run(bases, r)] @ products[_run(bases, r)]
        by_smooth = bases.members @ products
        for values, r, _ in (loading for loading in of_groups if loading[2] == j):
            half[r, effects:] += values * by_smooth


def curves(bases: Bases, u: Array) -> Array:
    """Return each smooth's curve at an SD of 1, as (smooth, row)."""
    return bases.members * u[-len(bases.sds) :] @ bases.columns


def of_each_smooth(bases: Bases) -> Array:
    """Return the first column of each smooth."""
    return bases.members.argmax(axis=1)
