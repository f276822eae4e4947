"""The log-likelihood given any random effects, in compiled code, for a sampler.

The point holds the coefficients and then the effects, those of smooths last. The table begins with what `_arguments` gives.
"""

import numba
import numpy as np

from zibayes.numerics.intrinsics import Pointer
from zibayes.numerics.kernel import (
    BLOCK,
    Kernel,
    add_gradient,
    call_kernel,
    compiled,
    copy_into,
    evaluate,
    fill_predictors,
)
from zibayes.numerics.native import (
    Native,
    call_native,
    handle_at,
    indices_at,
    matrix_at,
    number_at,
    vector_at,
)
from zibayes.numerics.rows import Array, Rows

_COLUMNS, _PREDICTOR, _OFFSETS, _OFFSET_OF, _DATA, _WEIGHTS, _Z, _Z_PREDICTOR, _PLACES, _SIZE, _KERNEL = (
    range(11)
)
_BASES, _BASIS_PREDICTOR = range(11, 13)
_SUSCEPTIBLE, _STARTS, _CLUSTER_OF_ROW, _OUTER_DATA, _BASE_PREDICTORS, _WITH_GRADIENT = range(13, 19)


def _arguments(rows: Rows, kernel: Kernel, order: Array) -> list[Array | int]:
    """Return the start of the table, for work arrays that hold the linear predictors in this `order`."""
    groupings, smooths, line = (
        rows.groupings * rows.has_effects,
        rows.smooths * rows.has_effects,
        np.argsort(order),
    )
    places = np.array(
        [
            (term.first or 0) + term.codes * len(term.columns) + j
            for term in groupings
            for j in range(len(term.columns))
        ],
        dtype=np.int64,
    )
    ends = [
        len(rows.columns),
        int(places.max(initial=0)) + 1,
        *((term.first or 0) + len(term.columns) for term in smooths),
    ]
    return [
        *(rows.columns, line[rows.predictor], rows.offsets, rows.offset_of[order], rows.data, rows.weights),
        np.vstack([rows.columns[:0], *(term.columns for term in groupings)]),
        np.array([line[k] for term in groupings for k in term.predictor], dtype=np.int64),
        *(places.ravel(), max(ends), kernel.slope_address),
        np.vstack([rows.columns[:0], *(term.columns for term in smooths)]),
        np.array([line[term.predictor] for term in smooths for _ in term.columns], dtype=np.int64),
    ]


@compiled
def _vector(pointer: Pointer, table: Pointer) -> Array:
    """View a pointer as a vector with a value for each coefficient and effect."""
    return numba.carray(pointer, number_at(table, _SIZE))


@compiled
def _fill(table: Pointer, point: Array, start: int, count: int, eta: Array) -> None:
    """Write the linear predictors of `count` rows from `start` on, with their random effects, into `eta`."""
    columns, z, places = matrix_at(table, _COLUMNS), matrix_at(table, _Z), indices_at(table, _PLACES)
    predictor, offsets = indices_at(table, _PREDICTOR), matrix_at(table, _OFFSETS)
    fill_predictors(
        eta, count, point[: len(columns)], columns, start, predictor, offsets, indices_at(table, _OFFSET_OF)
    )
    for j in range(len(z)):
        line, column, place = (
            eta[indices_at(table, _Z_PREDICTOR)[j]],
            z[j, start:],
            places[j * z.shape[1] + start :],
        )
        for i in range(count):
            line[i] += column[i] * point[np.uint64(place[i])]
    bases = matrix_at(table, _BASES)
    for j in range(len(bases)):
        line, column, effect = (
            eta[indices_at(table, _BASIS_PREDICTOR)[j]],
            bases[j, start:],
            point[j - len(bases)],
        )
        for i in range(count):
            line[i] += column[i] * effect


@compiled
def _add_gradient(table: Pointer, slopes: Array, start: int, count: int, gradient: Array) -> None:
    """Add the gradient in the coefficients and the effects, from the slopes of `count` rows from `start` on."""
    columns, z, places = matrix_at(table, _COLUMNS), matrix_at(table, _Z), indices_at(table, _PLACES)
    bases, of_bases = matrix_at(table, _BASES), indices_at(table, _BASIS_PREDICTOR)
    add_gradient(columns, indices_at(table, _PREDICTOR), slopes, start, count, gradient)
    add_gradient(bases, of_bases, slopes, start, count, gradient[len(gradient) - len(bases) :])
    for j in range(len(z)):
        line, column, place = (
            slopes[indices_at(table, _Z_PREDICTOR)[j]],
            z[j, start:],
            places[j * z.shape[1] + start :],
        )
        for i in range(count):
            gradient[np.uint64(place[i])] += line[i] * column[i]


def _of_rows(position: Pointer, out: Pointer, table: Pointer) -> float:
    """Return the log-likelihood of independent rows, and write its gradient."""
    point, gradient = _vector(position, table), _vector(out, table)
    data, weights, size = (
        matrix_at(table, _DATA),
        vector_at(table, _WEIGHTS),
        len(indices_at(table, _OFFSET_OF)),
    )
    value = size + len(data)
    work, total = np.zeros((value + 1 + size, BLOCK)), 0.0
    gradient[:] = 0.0
    for start in range(0, len(weights), BLOCK):
        count = min(BLOCK, len(weights) - start)
        _fill(table, point, start, count, work)
        for d in range(len(data)):
            copy_into(work[size + d], data[d, start : start + count])
        call_kernel(number_at(table, _KERNEL), work, count)
        total += _weighted(work[value:], weights[start : start + count])
        _add_gradient(table, work[value + 1 :], start, count, gradient)
    return total


@compiled
def _weighted(outputs: Array, weights: Array) -> float:
    """Weigh the slopes, which follow the values, and add up the values."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * outputs[0, i]
    for k in range(1, len(outputs)):
        line = outputs[k]
        for i in range(len(weights)):
            line[i] *= weights[i]
    return total


def _of_clusters(position: Pointer, out: Pointer, table: Pointer) -> float:
    """Return the log-likelihood of clusters, and write its gradient. The `zero` predictor, if any, is the last."""
    point, gradient, starts = _vector(position, table), _vector(out, table), indices_at(table, _STARTS)
    size, count, clusters = len(indices_at(table, _OFFSET_OF)), starts[-1], len(starts) - 1
    base = number_at(table, _BASE_PREDICTORS)
    eta, found = np.empty((size, count)), np.empty((1 + size, count))
    _fill(table, point, 0, count, eta)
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
        _add_gradient(table, slopes, 0, count, gradient)
    return total


def of_rows(rows: Rows, kernel: Kernel) -> Native:
    """Compile the log-likelihood of independent rows."""
    return Native.of(_of_rows, *_arguments(rows, kernel, np.arange(len(rows.offset_of))))


def of_clusters(
    rows: Rows, susceptible: Native, outer: Kernel, outer_data: Array, is_base: Array, with_gradient: bool
) -> Native:
    """Compile the log-likelihood of a `ClusterLikelihood`.

    `susceptible` takes the base predictors (predictor, row), and writes (1 + predictor, row): the first line begins
    with each cluster's log-likelihood if it is susceptible, and the others hold the slopes of those values.
    """
    more = susceptible, rows.bounds, rows.unit_of_row, outer_data, int(is_base.sum()), int(with_gradient)
    return Native.of(_of_clusters, *_arguments(rows, outer, np.argsort(~is_base, kind="stable")), *more)
