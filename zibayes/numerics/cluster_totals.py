"""The whole log-likelihood of clusters in compiled code, for a sampler, which asks for it many thousand times."""

from dataclasses import replace
from typing import NamedTuple

import numba
import numpy as np

from zibayes.numerics.intrinsics import Pointer
from zibayes.numerics.kernel import Kernel, compiled, copy_into, evaluate
from zibayes.numerics.native import Native, indices_at, matrix_at, number_at, vector_at
from zibayes.numerics.quadrature import integrate
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.shared_nodes import integrate_on_shared_nodes


class _Clusters(NamedTuple):
    """The arguments of `_total`, in the order of its table."""

    row_address: int
    outer_address: int
    columns: Array  # of `main`, (coefficient, row)
    offset: Array
    data: Array
    starts: Array
    kinds: Array
    examples: Array
    zero_columns: Array  # (coefficient, cluster)
    successes: Array  # (1, cluster)
    weights: Array
    rule: Array  # the link's sharpness and the most trials in a cluster; empty with no random intercept
    outer_predictors: int
    with_gradient: int
    zero_offset: Array  # (cluster,)


@compiled
def _add_products(out: Array, coefficients: Array, columns: Array) -> None:
    for j in range(len(columns)):
        for i in range(len(out)):
            out[i] += coefficients[j] * columns[j, i]


@compiled
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


def _total(point: Pointer, gradient: Pointer, table: Pointer) -> float:
    address, columns, data = number_at(table, 0), matrix_at(table, 2), matrix_at(table, 4)
    starts, zero_columns, weights = indices_at(table, 5), matrix_at(table, 8), vector_at(table, 10)
    rule, predictors, with_gradient = vector_at(table, 11), number_at(table, 12), number_at(table, 13)
    main, zero, clusters = len(columns), len(zero_columns), len(weights)
    coefficients, eta = numba.carray(point, main + zero + (len(rule) > 0)), vector_at(table, 3).copy()
    _add_products(eta, coefficients, columns)

    outer = np.zeros((predictors, 1, clusters))
    inner = outer[0, 0]
    row_slopes, sigma_slopes = np.empty(with_gradient * len(eta)), np.empty(with_gradient * clusters)
    if not len(rule):
        rows = np.empty((1 + with_gradient, 1, len(eta)))
        evaluate(address, eta.reshape(1, 1, len(eta)), data, -1, rows)
        row_slopes = rows[-1, 0]
        for c in range(clusters):
            for row in range(starts[c], starts[c + 1]):
                inner[c] += rows[0, 0, row]
    elif not integrate_on_shared_nodes(
        address,
        (rule[0], rule[1]),
        rule[2],
        eta,
        coefficients[-1],
        data,
        starts,
        indices_at(table, 6),
        indices_at(table, 7),
        inner,
        row_slopes,
        sigma_slopes,
    ):
        values, row_slopes, sigma_slopes, _ = integrate(
            address, (rule[0], rule[1]), 1.0, eta, np.full(clusters, coefficients[-1]), data, starts
        )
        copy_into(inner, values)

    if predictors > 1:
        copy_into(outer[1, 0], vector_at(table, 14))
        _add_products(outer[1, 0], coefficients[main:], zero_columns)
    found = np.empty((1 + predictors, 1, clusters))
    evaluate(number_at(table, 1), outer, matrix_at(table, 9), -1, found)
    if with_gradient:
        for k in range(1, 1 + predictors):
            for c in range(clusters):
                found[k, 0, c] *= weights[c]
        for c in range(clusters):
            for row in range(starts[c], starts[c + 1]):
                row_slopes[row] *= found[1, 0, c]
        for j in range(main):
            gradient[j] = _dot(columns[j], row_slopes)
        for j in range(zero):
            gradient[main + j] = _dot(zero_columns[j], found[-1, 0])
        if len(rule):
            gradient[main + zero] = _dot(sigma_slopes, found[1, 0])
    return _dot(found[0, 0], weights)


def merged_within_clusters(rows: Rows) -> Rows:
    """A cluster's binomial rows with the same predictors as one row, which changes only the constant."""
    design = rows.ungrouped().with_data(np.zeros_like(rows.data)).collapsed()[1]
    cluster = rows.per_row(np.arange(len(rows.weights)))
    _, first, merged = np.unique(cluster * len(rows) + design, return_index=True, return_inverse=True)
    return replace(
        rows,
        columns=rows.columns.take(first, axis=1),
        offsets=rows.offsets.take(first, axis=1),
        data=np.array([np.bincount(merged, own) for own in rows.data]),
        starts=np.searchsorted(cluster[first], np.arange(len(rows.weights) + 1)),
    )


def native_total(
    rows: Rows,
    row_kernel: Kernel,
    outer: Kernel,
    sharpness: tuple[float, float] | None,
    inflated: bool,
    with_gradient: bool,
) -> Native:
    """The log-likelihood less its constant."""
    rows = merged_within_clusters(replace(rows, groupings=(), smooths=()))
    main = rows.slices[0]
    of_main = replace(rows.ungrouped(), columns=rows.columns[main], predictor=rows.predictor[main])
    kinds = of_main.collapsed()[1]
    arguments = _Clusters(
        row_kernel.slope_address,
        outer.slope_address,
        of_main.columns,
        rows.offset(0),
        rows.data,
        rows.bounds,
        kinds,
        np.unique(kinds, return_index=True)[1],
        rows.columns[rows.slices[1] if inflated else slice(0)][:, rows.bounds[:-1]],
        rows.per_unit(rows.data[:1]),
        rows.weights,
        np.array([*sharpness, rows.per_unit(rows.trials).max()] if sharpness else []),
        1 + inflated,
        int(with_gradient),
        rows.offset(int(inflated))[rows.bounds[:-1]],
    )
    return Native.of(_total, *arguments)
