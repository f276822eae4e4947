"""The log-likelihood given random effects, in compiled code, for a sampler.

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
from zibayes.numerics.native import Native, indices_at, matrix_at, number_at, vector_at
from zibayes.numerics.quadrature import integrate
from zibayes.numerics.rows import Array, Rows

_COLUMNS, _PREDICTOR, _OFFSETS, _OFFSET_OF, _DATA, _WEIGHTS, _Z, _Z_PREDICTOR, _PLACES, _SIZE, _KERNEL = (
    range(11)
)
_BASES, _BASIS_PREDICTOR, _OUTER, _STARTS, _SUCCESSES, _SHARPNESS, _OUTER_PREDICTORS = range(11, 18)


def _arguments(rows: Rows, kernel: Kernel) -> list[Array | int]:
    widths = [len(own.columns) for own in rows.groupings]
    places = np.array(
        [
            (own.first or 0) + own.codes * width + j
            for own, width in zip(rows.groupings, widths, strict=True)
            for j in range(width)
        ],
        dtype=np.int64,
    )
    size = max(
        [int(places.max(initial=0)) + 1, *((own.first or 0) + len(own.columns) for own in rows.smooths)]
    )
    return [
        *(rows.columns, rows.predictor, rows.offsets, rows.offset_of, rows.data, rows.weights),
        np.vstack([rows.columns[:0], *(own.columns for own in rows.groupings)]),
        np.array([k for own in rows.groupings for k in own.predictor], dtype=np.int64),
        *(places.ravel(), size, kernel.slope_address),
        np.vstack([rows.columns[:0], *(own.columns for own in rows.smooths)]),
        np.array([own.predictor for own in rows.smooths for _ in own.columns], dtype=np.int64),
    ]


@compiled
def _vector(pointer: Pointer, table: Pointer) -> Array:
    return numba.carray(pointer, number_at(table, _SIZE))


@compiled
def _fill(table: Pointer, point: Array, start: int, count: int, eta: Array) -> None:
    columns, z, places = matrix_at(table, _COLUMNS), matrix_at(table, _Z), indices_at(table, _PLACES)
    predictor, offsets = indices_at(table, _PREDICTOR), matrix_at(table, _OFFSETS)
    fill_predictors(
        eta, count, point[: len(columns)], columns, start, predictor, offsets, indices_at(table, _OFFSET_OF)
    )
    for j in range(len(z)):
        own, column, place = (
            eta[indices_at(table, _Z_PREDICTOR)[j]],
            z[j, start:],
            places[j * z.shape[1] + start :],
        )
        for i in range(count):
            own[i] += column[i] * point[np.uint64(place[i])]
    bases = matrix_at(table, _BASES)
    for j in range(len(bases)):
        own, column, effect = (
            eta[indices_at(table, _BASIS_PREDICTOR)[j]],
            bases[j, start:],
            point[j - len(bases)],
        )
        for i in range(count):
            own[i] += column[i] * effect


@compiled
def _add_gradient(table: Pointer, slopes: Array, start: int, count: int, gradient: Array) -> None:
    columns, z, places = matrix_at(table, _COLUMNS), matrix_at(table, _Z), indices_at(table, _PLACES)
    bases, of_bases = matrix_at(table, _BASES), indices_at(table, _BASIS_PREDICTOR)
    add_gradient(columns, indices_at(table, _PREDICTOR), slopes, start, count, gradient)
    add_gradient(bases, of_bases, slopes, start, count, gradient[len(gradient) - len(bases) :])
    for j in range(len(z)):
        own, column, place = (
            slopes[indices_at(table, _Z_PREDICTOR)[j]],
            z[j, start:],
            places[j * z.shape[1] + start :],
        )
        for i in range(count):
            gradient[np.uint64(place[i])] += own[i] * column[i]


def _of_rows(position: Pointer, out: Pointer, table: Pointer) -> float:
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
        own = outputs[k]
        for i in range(len(weights)):
            own[i] *= weights[i]
    return total


def _of_clusters(position: Pointer, out: Pointer, table: Pointer) -> float:
    point, gradient = _vector(position, table), _vector(out, table)
    data, starts, sharpness = (
        matrix_at(table, _DATA),
        indices_at(table, _STARTS),
        vector_at(table, _SHARPNESS),
    )
    size, count, clusters = len(indices_at(table, _OFFSET_OF)), data.shape[1], len(starts) - 1
    eta, outer = np.empty((size, count)), np.zeros((number_at(table, _OUTER_PREDICTORS), 1, clusters))
    _fill(table, point, 0, count, eta)
    if len(sharpness):
        inner, row_slopes, sigma_slopes, _ = integrate(
            number_at(table, _KERNEL),
            (sharpness[0], sharpness[1]),
            1.0,
            eta[0],
            eta[-1][starts[:-1]],
            data,
            starts,
        )
    else:
        rows = np.empty((2, 1, count))
        evaluate(number_at(table, _KERNEL), eta[:1].reshape(1, 1, count), data, -1, rows)
        inner, row_slopes, sigma_slopes = np.empty(clusters), rows[1, 0], np.zeros(clusters)
        for c in range(clusters):
            inner[c] = rows[0, 0, starts[c] : starts[c + 1]].sum()
    for c in range(clusters):
        outer[-1, 0, c] = eta[len(outer) - 1, starts[c]]
        outer[0, 0, c] = inner[c]
    found, slopes = np.empty((1 + len(outer), 1, clusters)), np.zeros((size, count))
    evaluate(number_at(table, _OUTER), outer, matrix_at(table, _SUCCESSES), -1, found)
    total = _weighted(found.reshape(len(found), clusters), vector_at(table, _WEIGHTS))
    for c in range(clusters):
        slopes[-1, starts[c]] = sigma_slopes[c] * found[1, 0, c]
        slopes[len(outer) - 1, starts[c]] = found[-1, 0, c]
        for row in range(starts[c], starts[c + 1]):
            slopes[0, row] = row_slopes[row] * found[1, 0, c]
    gradient[:] = 0.0
    _add_gradient(table, slopes, 0, count, gradient)
    return total


def of_rows(rows: Rows, kernel: Kernel) -> Native:
    """For independent rows."""
    return Native.of(_of_rows, *_arguments(rows, kernel))


def of_clusters(
    rows: Rows, row_kernel: Kernel, outer: Kernel, sharpness: tuple[float, float] | None, inflated: bool
) -> Native:
    """For clusters, as `ClusterLikelihood` has them."""
    more = (
        outer.slope_address,
        rows.bounds,
        rows.per_unit(rows.data[:1]),
        np.array(sharpness or (), dtype=float),
    )
    return Native.of(_of_clusters, *_arguments(rows, row_kernel), *more, 1 + inflated)
