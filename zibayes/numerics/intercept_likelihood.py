"""The specialised kernel for binomial clusters with one random intercept, whose log SD is a coefficient.

The general integral in `numerics/mixed` serves the same model, but its sampler must draw every intercept. This one
runs in compiled code, so that the sampler moves only the coefficients, and it stays exact at any SD.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np

from zibayes.numerics.cluster_likelihood import ClusterLikelihood
from zibayes.numerics.intercept_integral import USUAL_NODES, InterceptRule, integrate, second_moments
from zibayes.numerics.intrinsics import Pointer
from zibayes.numerics.kernel import copy_into
from zibayes.numerics.native import Native, indices_at, matrix_at, number_at, vector_at
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.shared_nodes import integrate_on_shared_nodes


def _integrals(predictors: Pointer, found: Pointer, table: Pointer) -> float:
    """Write each cluster's log integral and its slopes, as `effect_totals.of_clusters` asks."""
    address, data, starts, rule = (
        number_at(table, 0),
        matrix_at(table, 1),
        indices_at(table, 2),
        vector_at(table, 3),
    )
    kinds, examples, with_gradient = indices_at(table, 4), indices_at(table, 5), number_at(table, 6)
    count, clusters, sharpness = data.shape[1], len(starts) - 1, (rule[0], rule[1])
    eta, out = numba.carray(predictors, (2, count)), numba.carray(found, (3, count))
    values, slopes, in_sigma = out[0, :clusters], out[1, : count * with_gradient], np.empty(clusters)
    if not integrate_on_shared_nodes(
        address,
        sharpness,
        rule[2],
        eta[0],
        eta[1, 0],
        data,
        starts,
        kinds,
        examples,
        values,
        slopes,
        in_sigma,
    ):
        each = integrate(address, sharpness, 1.0, eta[0], np.full(clusters, eta[1, 0]), data, starts)
        copy_into(values, each[0])
        copy_into(out[1], each[1])
        in_sigma = each[2]
    if with_gradient:
        out[2] = 0.0
        for c in range(clusters):
            out[2, starts[c]] = in_sigma[c]
    return 0.0


@dataclass(frozen=True, eq=False)
class InterceptLikelihood(ClusterLikelihood):
    """Its base predictors are the binomial's and then the log SD, which is the same in all rows."""

    rule: InterceptRule

    @property
    def cost(self) -> int:
        return len(self.rows) * USUAL_NODES

    def _arguments(self, eta: Array) -> tuple[Array, Array, Array, Array]:
        """Return the arguments of the rule, from the base predictors."""
        return eta[0], eta[1].take(self.rows.bounds[:-1], axis=-1), self.rows.data, self.rows.bounds

    def _by_row(self, slopes: Array, sigma_slopes: Array) -> Array:
        """Stack the rows' slopes on equal shares of their clusters' slopes in the log SD."""
        return np.stack([slopes, self.rows.per_row(sigma_slopes / self.rows.sizes)])

    def susceptible(self, eta: Array) -> tuple[Array, Array]:
        values, slopes, sigma_slopes, _ = self.rule(*self._arguments(eta))
        return values, self._by_row(slopes, sigma_slopes)

    def _susceptible_values(self, eta: Array) -> Array:
        """Return the clusters' log integrals (..., cluster), from base predictors (predictor, ..., row)."""
        return self.rule.over_draws(*self._arguments(eta))

    def _susceptible_curvature(self, coefficients: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """Return the log integrals, their slopes, and a function that gives their weighted Hessian by Louis's formula."""
        rows = self._base_rows
        arguments, columns = self._arguments(rows.predictors(coefficients)), rows.columns[:-1]
        values, slopes, sigma_slopes, nodes = self.rule(*arguments)

        def hessian(weights: Array) -> Array:
            scores = np.vstack([rows.per_unit(columns * slopes), sigma_slopes])
            moments = second_moments(
                self.kernel.curvature_address, *arguments, columns, values, nodes, weights
            )
            return moments - (scores * weights) @ scores.T

        return values, self._by_row(slopes, sigma_slopes), hessian

    def _susceptible_native(self, rows: Rows, with_gradient: bool) -> Native:
        """Compile the integrals. Rows with the same predictor and data are of one kind, and can share their nodes."""
        kinds = rows.ungrouped().of_predictors(np.arange(len(self.is_base)) == 0).collapsed()[1]
        rule = np.array([*self.rule.sharpness, rows.per_unit(rows.trials).max()])
        examples = np.unique(kinds, return_index=True)[1]
        address = self.kernel.slope_address
        return Native.of(
            _integrals, address, rows.data, rows.bounds, rule, kinds, examples, int(with_gradient)
        )

    def numerical_error(self, coefficients: Array) -> float:
        eta = self.rows.predictors(coefficients)
        finer = self.rule.over_draws(*self._arguments(eta[self.is_base]), fineness=2.0)
        return float(self.rows.weights @ np.abs(self._values(finer, eta) - self.pointwise(coefficients)))
