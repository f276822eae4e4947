"""The likelihood of clusters whose rows are all structural zeros together, or else are all susceptible.

A cluster's log-likelihood takes two steps. `susceptible` gives the value S that it would have if it were known to
be susceptible, and the `outer` kernel mixes that with the structural zeros. Here S is a sum over rows. Subclasses
put an integral over the cluster's random effects in its place, since the effects of a structural zero do not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numba
import numpy as np

from zibayes.numerics.kernels import totals
from zibayes.numerics.kernels.intrinsics import Pointer
from zibayes.numerics.kernels.kernel import Kernel, add_gradient, evaluate
from zibayes.numerics.kernels.likelihood import Likelihood, RowLikelihood
from zibayes.numerics.kernels.native import Native, indices_at, matrix_at, number_at
from zibayes.numerics.rows import Array, Rows


def _sums_of_rows(predictors: Pointer, found: Pointer, table: Pointer) -> float:
    """Write each cluster's log-likelihood if susceptible, a sum over rows, and each row's derivatives to `found`."""
    data, starts, size = matrix_at(table, 1), indices_at(table, 2), number_at(table, 3)
    count = data.shape[1]
    out = numba.carray(found, (1 + size, 1, count))
    evaluate(number_at(table, 0), numba.carray(predictors, (size, 1, count)), data, -1, out)
    for c in range(len(starts) - 1):
        out[0, 0, c] = out[0, 0, starts[c] : starts[c + 1]].sum()
    return 0.0


def _merged_within_clusters(rows: Rows) -> Rows:
    """Add up the data of a cluster's rows that have the same predictors."""
    design = rows.ungrouped().with_data(np.zeros_like(rows.data)).collapsed()[1]
    _, first, merged = np.unique(
        rows.unit_of_row * len(rows) + design, return_index=True, return_inverse=True
    )
    return replace(
        rows.ungrouped().take(first),
        data=np.array([np.bincount(merged, column) for column in rows.data]),
        weights=rows.weights,
        starts=np.searchsorted(rows.unit_of_row[first], np.arange(len(rows.weights) + 1)),
    )


@dataclass(frozen=True, eq=False)
class ClusterLikelihood(Likelihood):
    """Its units are clusters. The *base* predictors are all but that of the structural zeros."""

    kernel: Kernel  # of one susceptible row
    outer: Kernel  # takes S and any `zero` predictor; its data are 0 for a cluster of zeros, and 1 otherwise
    zero: int | None  # the predictor of the structural zeros, which is constant within a cluster
    looks_structural: Callable[[Rows], Array]  # for each cluster, whether all its rows are zeros
    rows_add_up: bool  # whether rows with the same predictors can be added into one, as binomial ones can

    @cached_property
    def is_base(self) -> Array:
        """For each linear predictor, whether it is a base predictor."""
        return np.arange(len(self.rows.offset_of)) != self.zero

    @cached_property
    def _base_rows(self) -> Rows:
        """Return the rows with only the base distribution's linear predictors, without that for structural zeros."""
        return self.rows.of_predictors(self.is_base)

    @cached_property
    def _outer_data(self) -> Array:
        """Return the response (1, cluster) of the zero mixture: 0 for a cluster of only zeros, and 1 otherwise."""
        return 1.0 - self.looks_structural(self.rows)[None]

    def _outer_predictors(self, susceptible: Array, eta: Array) -> Array:
        """Stack the zero mixture's inputs: each cluster's log-likelihood if susceptible, and any `zero` predictor."""
        if self.zero is None:
            return susceptible[None]
        return np.array([susceptible, eta[self.zero].take(self.rows.bounds[:-1], axis=-1)])

    # ---- Susceptible clusters

    def susceptible(self, eta: Array) -> tuple[Array, Array]:
        """Return each cluster's S, and its slopes (predictor, row) in the base predictors `eta`."""
        values, slopes = self.kernel.slope(eta, self.rows.data)
        return self.rows.per_unit(values), slopes

    def _susceptible_values(self, eta: Array) -> Array:
        """Return each cluster's log-likelihood if susceptible (..., cluster), from predictors (predictor, ..., row)."""
        return self.rows.per_unit(self.kernel.value(eta, self.rows.data))

    def _susceptible_curvature(self, eta: Array) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
        """Return what `susceptible` does, and a function for the Hessian of a weighted sum of its values.

        That takes the base predictors' coefficients, which give `eta`, and the clusters' weights.
        """

        def hessian(coefficients: Array, weights: Array) -> Array:
            weighted = replace(self._base_rows, weights=weights).ungrouped()
            return RowLikelihood(weighted, np.zeros(len(weighted)), self.kernel).hessian(coefficients)

        return *self.susceptible(eta), hessian

    def _susceptible_native(self, rows: Rows, with_gradient: bool) -> Native:
        """Return a compiled function for each cluster's log-likelihood if susceptible, and its derivatives by row."""
        size = int(self.is_base.sum())
        return Native.of(_sums_of_rows, self.kernel.address(derivatives=1), rows.data, rows.bounds, size)

    # ---- With the structural zeros

    def at_predictors(self, eta: Array) -> tuple[Array, Array]:
        rows, slopes = self.rows, np.empty(eta.shape)
        susceptible, base_slopes = self.susceptible(eta[self.is_base])
        values, outer_slopes = self.outer.slope(self._outer_predictors(susceptible, eta), self._outer_data)
        slopes[self.is_base] = base_slopes * rows.per_row(outer_slopes[0])
        if self.zero is not None:
            slopes[self.zero] = rows.per_row(outer_slopes[1] / rows.sizes)
        return values, slopes

    def _values(self, susceptible: Array, eta: Array) -> Array:
        """Return the clusters' log-likelihoods, by mixing their values if susceptible with the structural zeros."""
        return self.outer.value(self._outer_predictors(susceptible, eta), self._outer_data) + self.constants

    def values_at(self, eta: Array) -> Array:
        """Return the clusters' log-likelihoods (..., cluster), from linear predictors (predictor, ..., row)."""
        return self._values(self._susceptible_values(eta[self.is_base]), eta)

    def pointwise(self, coefficients: Array) -> Array:
        return self.values_at(self.rows.predictors(coefficients))

    def value_and_gradient(self, coefficients: Array) -> tuple[float, Array]:
        rows, gradient = self.rows, np.zeros(len(coefficients))
        values, slopes = self.at_predictors(rows.predictors(coefficients))
        slopes *= rows.row_weights
        add_gradient(rows.columns, rows.predictor, slopes, 0, len(rows), gradient)
        return float(values @ rows.weights) + self.constant, gradient

    def hessian(self, coefficients: Array) -> Array:
        rows, base, of_base = self.rows, self._base_rows, self.is_base[self.rows.predictor]
        eta = rows.predictors(coefficients)
        susceptible, slopes, base_hessian = self._susceptible_curvature(eta[self.is_base])
        outer = self._outer_predictors(susceptible, eta), self._outer_data
        chances = self.outer.slope(*outer)[1][0]  # of being susceptible, given the data
        hessian = np.zeros((len(coefficients), len(coefficients)))
        hessian[np.ix_(of_base, of_base)] = base_hessian(coefficients[of_base], chances * rows.weights)

        # Each coefficient moves one of the outer kernel's predictors, with these slopes (coefficient, cluster).
        moved, scores = np.where(of_base, 0, 1), rows.columns.take(rows.bounds[:-1], axis=1)
        scores[of_base] = rows.per_unit(base.columns * slopes[base.predictor])
        for k, curvatures in enumerate(self.outer.curvatures(*outer)):
            hessian[moved == k] += scores[moved == k] @ (scores * (curvatures * rows.weights)[moved]).T
        return hessian

    def native(self, with_gradient: bool = True) -> Native:
        rows = _merged_within_clusters(self.rows) if self.rows_add_up else self.rows
        susceptible = self._susceptible_native(rows, with_gradient)
        return totals.of_clusters(
            rows, susceptible, self.outer, self._outer_data, self.is_base, with_gradient
        )

    def batched(self) -> Callable[[Array], Array]:
        return self.native(with_gradient=False).values
