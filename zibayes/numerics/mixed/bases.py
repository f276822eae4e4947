"""The smooths' share of the matrix A. Every row has all their effects, so their products are dense."""

from typing import NamedTuple

import numpy as np

from zibayes.numerics.kernel import compiled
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
        own, column, effect = eta[bases.predictor[d]], bases.columns[d], bases.sds[d] * u[d - len(bases.sds)]
        for i in range(len(own)):
            own[i] += column[i] * effect


@compiled
def add_curve_slopes(bases: Bases, slopes: Array, out: Array) -> None:
    """Add their share of A' slopes."""
    for d in range(len(bases.columns)):
        own, column, total = slopes[bases.predictor[d]], bases.columns[d], 0.0
        for i in range(len(own)):
            total += column[i] * own[i]
        out[d - len(bases.sds)] += bases.sds[d] * total


@compiled
def _scatter(weighted: Array, values: Array, places: Array, out: Array) -> None:
    for d in range(len(weighted)):
        own = weighted[d]
        for i in range(len(own)):
            out[np.uint64(places[i] + d)] += own[i] * values[i]


def _slots(bases: Bases) -> Array:
    """(column, column): where the smooths' own entries stand. Only the upper triangle is kept up."""
    return bases.tails[-len(bases.sds) :, None] + np.arange(len(bases.sds))


def _run(bases: Bases, r: int) -> slice:
    """The columns of one moved predictor."""
    return slice(*np.searchsorted(bases.moved, [r, r + 1]))


def add_crossproducts(
    bases: Bases, of_groups: list[tuple[Array, int, Array]], curvatures: Array, out: Array
) -> None:
    """Add those entries of A' W A that a smooth has a share in.

    `of_groups` has the values, the moved predictor and the effects' numbers of each loading of the groups.
    """
    for r, curvature in enumerate(curvatures):
        weighted, own = curvature[bases.predictor], _run(bases, r)
        weighted *= bases.columns
        out[_slots(bases)[own]] += bases.columns[own] @ weighted.T * np.outer(bases.sds[own], bases.sds)
        if loadings := [(values, numbers) for values, moved, numbers in of_groups if moved == r]:
            weighted *= bases.sds[:, None]
            for values, numbers in loadings:
                _scatter(weighted, values, bases.tails[numbers], out)


def add_half_products(
    bases: Bases, of_groups: list[tuple[Array, int, int]], numbers: Array, matrix: Array, half: Array
) -> None:
    """Add the smooths' share of A S to `half` (moved, effect, row), where each smooth is one further effect.

    `of_groups` has the values, the moved predictor and the effect of each loading of the groups.
    """
    columns, effects, upper = bases.columns, len(numbers), np.triu(matrix[_slots(bases)])
    among = (upper + np.triu(upper, 1).T) * bases.sds
    runs = [_run(bases, r) for r in range(len(half))]
    for r, own in enumerate(runs):
        if own.stop > own.start:
            half[r, effects:] += bases.members @ (among[:, own] @ columns[own] * columns)
    across = matrix[bases.tails[: -len(columns)] + np.arange(len(columns))[:, None]]
    for j, index in enumerate(numbers):
        products = across.take(index, axis=1) * columns
        for r, own in enumerate(runs):
            half[r, j] += bases.sds[own] @ products[own]
        by_smooth = bases.members @ products
        for values, r, _ in (own for own in of_groups if own[2] == j):
            half[r, effects:] += values * by_smooth


def curves(bases: Bases, u: Array) -> Array:
    """(smooth, row): each one's curve at an SD of 1."""
    return bases.members * u[-len(bases.sds) :] @ bases.columns


def of_each_smooth(bases: Bases) -> Array:
    """The first column of each smooth."""
    return bases.members.argmax(axis=1)
