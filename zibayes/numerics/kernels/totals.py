"""Compiled sums of a kernel over the rows or the clusters, given any random effects.

The point holds the coefficients and then the effects, those of smooths last.
"""

import numba
import numpy as np

from zibayes.numerics.kernels.intrinsics import Pointer
from zibayes.numerics.kernels.kernel import (
    BLOCK,
    Kernel,
    add_gradient,
    call_kernel,
    compiled,
    copy_into,
    evaluate,
    fill_predictors,
)
from zibayes.numerics.kernels.native import (
    Native,
    call_native,
    handle_at,
    indices_at,
    matrix_at,
    number_at,
    vector_at,
)
from zibayes.numerics.rows import Array, Rows

Fixed = tuple[Array, Array, Array, Array]  # the `columns`, `predictor`, `offsets` and `offset_of` of `Rows`
# The groups' columns, their predictors, and each row's effect in the point; the smooths' columns and their predictors.
_Random = tuple[Array, Array, Array, Array, Array]

# The places in a `Native`'s table, after the arrays of those two.
_DATA, _WEIGHTS, _SIZE, _KERNEL = range(9, 13)
_SUSCEPTIBLE, _STARTS, _CLUSTER_OF_ROW, _OUTER_DATA, _BASE_PREDICTORS, _WITH_GRADIENT = range(13, 19)


def _arguments(rows: Rows, kernel: Kernel, order: Array) -> list[Array | int]:
    """Return the arguments that all compiled sums share (design, data, weights, kernel), with predictors in `order`."""
    groupings, smooths = (rows.groupings, rows.smooths) if rows.has_effects else ((), ())
    line = np.argsort(order)
    places = np.array(
        [
            (term.first or 0) + term.codes * len(term.columns) + j
            for term in groupings
            for j in range(len(term.columns))
        ],
        dtype=np.int64,
    )
    ends = [(term.first or 0) + len(term.columns) for term in smooths]
    size = max(len(rows.columns), int(places.max(initial=0)) + 1, *ends)
    return [
        *(rows.columns, line[rows.predictor], rows.offsets, rows.offset_of[order]),
        np.vstack([rows.columns[:0], *(term.columns for term in groupings)]),
        np.array([line[k] for term in groupings for k in term.predictor], dtype=np.int64),
        places.ravel(),
        np.vstack([rows.columns[:0], *(term.columns for term in smooths)]),
        np.array([line[term.predictor] for term in smooths for _ in term.columns], dtype=np.int64),
        *(rows.data, rows.weights, size, kernel.address(derivatives=1)),
    ]


@compiled
def _unpack(position: Pointer, out: Pointer, table: Pointer) -> tuple[Array, Array, Fixed, _Random]:
    """View the arguments of a `Native` as the point, the gradient, and the fixed and random terms."""
    fixed = matrix_at(table, 0), indices_at(table, 1), matrix_at(table, 2), indices_at(table, 3)
    groups = matrix_at(table, 4), indices_at(table, 5), indices_at(table, 6)
    random, size = (*groups, matrix_at(table, 7), indices_at(table, 8)), number_at(table, _SIZE)
    return numba.carray(position, size), numba.carray(out, size), fixed, random


@compiled
def _add_effects(random: _Random, point: Array, start: int, count: int, eta: Array) -> None:
    """Add the random effects to the linear predictors `eta` of `count` rows from `start` on."""
    z, z_predictor, places, bases, basis_predictor = random
    for j in range(len(z)):
        line, column, place = eta[z_predictor[j]], z[j, start:], places[j * z.shape[1] + start :]
        for i in range(count):
            line[i] += column[i] * point[np.uint64(place[i])]
    for j in range(len(bases)):
        line, column, effect = eta[basis_predictor[j]], bases[j, start:], point[j - len(bases)]
        for i in range(count):
            line[i] += column[i] * effect


@compiled
def _add_effect_gradient(random: _Random, slopes: Array, start: int, count: int, gradient: Array) -> None:
    """Add the random effects' gradient, from the derivatives in the predictors of `count` rows from `start` on."""
    z, z_predictor, places, bases, basis_predictor = random
    add_gradient(bases, basis_predictor, slopes, start, count, gradient[len(gradient) - len(bases) :])
    for j in range(len(z)):
        line, column, place = slopes[z_predictor[j]], z[j, start:], places[j * z.shape[1] + start :]
        for i in range(count):
            gradient[np.uint64(place[i])] += line[i] * column[i]


@compiled
def _weighted(outputs: Array, weights: Array) -> float:
    """Weight the derivatives `outputs[1:]` in place, and return the weighted sum of the log densities `outputs[0]`."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * outputs[0, i]
    for k in range(1, len(outputs)):
        line = outputs[k]
        for i in range(len(weights)):
            line[i] *= weights[i]
    return total


@compiled
def weighted_total(
    address: int,
    point: Array,
    gradient: Array,
    fixed: Fixed,
    data: Array,
    weights: Array,
    random: _Random | None,
) -> float:
    """Return the weighted sum of a kernel over the rows and write its gradient, one cache-sized block at a time.

    Without `random` terms, numba compiles none of their code.
    """
    columns, predictor, offsets, offset_of = fixed
    predictors = len(offset_of)
    value = predictors + len(data)
    work, total = np.zeros((value + 1 + predictors, BLOCK)), 0.0
    gradient[:] = 0.0
    for start in range(0, len(weights), BLOCK):
        count = min(BLOCK, len(weights) - start)
        fill_predictors(work, count, point[: len(columns)], columns, start, predictor, offsets, offset_of)
        if random is not None:
            _add_effects(random, point, start, count, work)
        for d in range(len(data)):
            copy_into(work[predictors + d], data[d, start : start + count])
        call_kernel(address, work, count)
        total += _weighted(work[value:], weights[start : start + count])
        add_gradient(columns, predictor, work[value + 1 :], start, count, gradient)
        if random is not None:
            _add_effect_gradient(random, work[value + 1 :], start, count, gradient)
    return total


@compiled
def weighted_values(address: int, points: Array, fixed: Fixed, data: Array, weights: Array) -> Array:
    """Return the weighted sum of a kernel over the rows, without its gradient, at many points.

    The lanes are points and not rows, so they all have the same data, and a recursion over trials wastes none.
    """
    columns, predictor, offsets, offset_of = fixed
    predictors = len(offset_of)
    value = predictors + len(data)
    work, totals = np.zeros((value + 1 + predictors, BLOCK)), np.zeros(len(points))
    for start in range(0, len(points), BLOCK):
        count = min(BLOCK, len(points) - start)
        coefficients, total = np.ascontiguousarray(points[start : start + count].T), totals[start:]
        for row in range(len(weights)):
            for k in range(predictors):
                shift = 0.0 if offset_of[k] < 0 else offsets[offset_of[k], row]
                for i in range(count):
                    work[k, i] = shift
            for j in range(len(columns)):
                eta, values, cell = work[predictor[j]], coefficients[j], columns[j, row]
                for i in range(count):
                    eta[i] += cell * values[i]
            for d in range(len(data)):
                slot, cell = work[predictors + d], data[d, row]
                for i in range(count):
                    slot[i] = cell
            call_kernel(address, work, count)
            found, weight = work[value], weights[row]
            for i in range(count):
                total[i] += weight * found[i]
    return totals


def _of_plain_rows(position: Pointer, out: Pointer, table: Pointer) -> float:
    """Return the log-likelihood of independent rows with no random effects, and write its gradient."""
    fixed = matrix_at(table, 0), indices_at(table, 1), matrix_at(table, 2), indices_at(table, 3)
    point, gradient = numba.carray(position, len(fixed[0])), numba.carray(out, len(fixed[0]))
    data, weights = matrix_at(table, _DATA), vector_at(table, _WEIGHTS)
    return weighted_total(number_at(table, _KERNEL), point, gradient, fixed, data, weights, None)


def _of_rows(position: Pointer, out: Pointer, table: Pointer) -> float:
    """Return the log-likelihood of independent rows given their random effects, and write its gradient."""
    point, gradient, fixed, random = _unpack(position, out, table)
    data, weights = matrix_at(table, _DATA), vector_at(table, _WEIGHTS)
    return weighted_total(number_at(table, _KERNEL), point, gradient, fixed, data, weights, random)


def _of_clusters(position: Pointer, out: Pointer, table: Pointer) -> float:
    """Return the log-likelihood of clusters, and write its gradient. The `zero` predictor, if any, is the last."""
    point, gradient, (columns, predictor, offsets, offset_of), random = _unpack(position, out, table)
    starts = indices_at(table, _STARTS)
    size, count, clusters = len(offset_of), starts[-1], len(starts) - 1
    base = number_at(table, _BASE_PREDICTORS)
    eta, found = np.empty((size, count)), np.empty((1 + size, count))
    fill_predictors(eta, count, point[: len(columns)], columns, 0, predictor, offsets, offset_of)
    _add_effects(random, point, 0, count, eta)
    call_native(handle_at(table, _SUSCEPTIBLE), eta, found)
    outer, mixed = np.empty((1 + size - base, 1, clusters)), np.empty((2 + size - base, 1, clusters))
    for c in range(clusters):
        outer[-1, 0, c] = eta[-1, starts[c]]
        outer[0, 0, c] = found[0, c]
    evaluate(number_at(table, _KERNEL), outer, matrix_at(table, _OUTER_DATA), -1, mixed)
    total = _weighted(mixed.reshape(len(mixed), clusters), vector_at(table, _WEIGHTS))
    if number_at(table, _WITH_GRADIENT):
        slopes, cluster_of_row = found[1:], indices_at(table, _CLUSTER_OF_ROW)
        for k in range(base):
            line, chances = slopes[k], mixed[1, 0]
            for i in range(count):
                line[i] *= chances[np.uint64(cluster_of_row[i])]
        if base < size:
            slopes[base] = 0.0
            for c in range(clusters):
                slopes[base, starts[c]] = mixed[2, 0, c]
        gradient[:] = 0.0
        add_gradient(columns, predictor, slopes, 0, count, gradient)
        _add_effect_gradient(random, slopes, 0, count, gradient)
    return total


def of_rows(rows: Rows, kernel: Kernel) -> Native:
    """Compile the log-likelihood of independent rows."""
    function = _of_rows if rows.has_effects else _of_plain_rows
    return Native.of(function, *_arguments(rows, kernel, np.arange(len(rows.offset_of))))


def of_clusters(
    rows: Rows, susceptible: Native, outer: Kernel, outer_data: Array, is_base: Array, with_gradient: bool
) -> Native:
    """Compile the log-likelihood of a `ClusterLikelihood`.

    `susceptible` takes the base predictors (predictor, row), and writes (1 + predictor, row): the first line begins
    with each cluster's log-likelihood if it is susceptible, and the others hold the slopes of those values.
    """
    more = susceptible, rows.bounds, rows.unit_of_row, outer_data, int(is_base.sum()), int(with_gradient)
    return Native.of(_of_clusters, *_arguments(rows, outer, np.argsort(~is_base, kind="stable")), *more)
