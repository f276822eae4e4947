"""The matrix A that takes the standard normal effects u to the rows' linear predictors, and its products."""

from typing import NamedTuple

import numpy as np

from zibayes.numerics.kernel import compiled
from zibayes.numerics.mixed import bases
from zibayes.numerics.mixed.bases import (
    Bases,
    add_crossproducts,
    add_curve_slopes,
    add_curves,
    add_products_with,
)
from zibayes.numerics.rows import Array


class Loadings(NamedTuple):
    """The groups' entries of A, those of `Structure` that place them, and the smooths'."""

    values: Array  # (loading, row)
    predictor: Array  # (loading,)
    moved: Array  # (loading,): its predictor's place among those that have random effects
    effect: Array  # (loading,): which of a row's effects it multiplies
    numbers: Array
    slots: Array
    pair: Array
    bases: Bases


@compiled
def shifted(loadings: Loadings, eta: Array, u: Array) -> Array:
    """Return eta + A u."""
    out = eta.copy()
    for a in range(len(loadings.values)):
        line, values, index = (
            out[loadings.predictor[a]],
            loadings.values[a],
            loadings.numbers[loadings.effect[a]],
        )
        for i in range(len(line)):
            line[i] += values[i] * u[np.uint64(index[i])]
    add_curves(loadings.bases, u, out)
    return out


@compiled
def add_transposed(loadings: Loadings, slopes: Array, out: Array) -> Array:
    """Add A' slopes to `out`, and return it."""
    for a in range(len(loadings.values)):
        line, index = slopes[loadings.predictor[a]], loadings.numbers[loadings.effect[a]]
        values = loadings.values[a]
        for i in range(len(line)):
            out[np.uint64(index[i])] += values[i] * line[i]
    add_curve_slopes(loadings.bases, slopes, out)
    return out


@compiled
def add_crossproduct(loadings: Loadings, curvatures: Array, out: Array) -> Array:
    """Add A' W A to the matrix `out`, and return it."""
    for a in range(len(loadings.values)):
        for b in range(len(loadings.values)):
            if loadings.effect[a] <= loadings.effect[b]:
                slots = loadings.slots[loadings.pair[loadings.effect[a], loadings.effect[b]]]
                first, second = loadings.values[a], loadings.values[b]
                curvature = curvatures[loadings.moved[a], loadings.predictor[b]]
                for i in range(len(curvature)):
                    out[np.uint64(slots[i])] += first[i] * curvature[i] * second[i]
        numbers = loadings.numbers[loadings.effect[a]]
        add_products_with(loadings.bases, loadings.values[a], numbers, curvatures[loadings.moved[a]], out)
    add_crossproducts(loadings.bases, curvatures, out)
    return out


@compiled
def extrapolated_slopes(slopes: Array, curvatures: Array, moved: Array, eta: Array, target: Array) -> Array:
    """Return the moved predictors' slopes at `target`, to first order from those at `eta`."""
    out = slopes.copy()
    for r in range(len(moved)):
        for k in range(len(eta)):
            line, curvature, here, there = out[moved[r]], curvatures[r, k], eta[k], target[k]
            for i in range(len(line)):
                line[i] -= curvature[i] * (there[i] - here[i])
    return out


def row_products(loadings: Loadings, matrix: Array, moved: int) -> tuple[Array, Array]:
    """Return each row's A S as (moved, effect, row), and A S A' as (moved, moved, row), for a symmetric matrix S.

    Each smooth is one further effect, whose column of S is weighted by the row's basis.
    """
    smooths, (effects, count) = loadings.bases, loadings.numbers.shape
    half, whole = np.zeros((moved, effects + len(smooths.members), count)), np.zeros((moved, moved, count))
    if len(smooths.sds):
        of_groups = list(zip(loadings.values, loadings.moved, loadings.effect, strict=True))
        bases.add_half_products(smooths, of_groups, loadings.numbers, matrix, half)
        for j, d in enumerate(bases.of_each_smooth(smooths), effects):
            whole[:, smooths.moved[d]] += smooths.sds[d] * half[:, j]
    _add_group_products(loadings, matrix, half, whole)
    return half, whole


@compiled
def _add_group_products(loadings: Loadings, matrix: Array, half: Array, whole: Array) -> None:
    """Add the groups' share of A S to `half`, and of A S A' to `whole`."""
    moved, (effects, count) = len(half), loadings.numbers.shape
    for a in range(len(loadings.values)):
        for j in range(effects):
            line, slots = half[loadings.moved[a], j], loadings.slots[loadings.pair[loadings.effect[a], j]]
            values = loadings.values[a]
            for i in range(count):
                line[i] += values[i] * matrix[np.uint64(slots[i])]
    for a in range(len(loadings.values)):
        for r in range(moved):
            line, values, left = whole[r, loadings.moved[a]], loadings.values[a], half[r, loadings.effect[a]]
            for i in range(count):
                line[i] += left[i] * values[i]
