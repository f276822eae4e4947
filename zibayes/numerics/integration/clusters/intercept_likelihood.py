"""The specialised kernel for binomial clusters with one random intercept, whose log SD is a coefficient.

The general integral in `marginal.py` serves the same model, but its sampler must draw every intercept. This one
runs in compiled code, so that the sampler moves only the coefficients, and it stays exact at any SD.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numba
import numpy as np

from zibayes.numerics.integration.clusters.cluster_likelihood import ClusterLikelihood
from zibayes.numerics.integration.clusters.intercept_integral import (
    USUAL_NODES,
    InterceptRule,
    integrate,
    second_moments,
)
from zibayes.numerics.integration.clusters.shared_nodes import integrate_on_shared_nodes
from zibayes.numerics.kernels.intrinsics import Pointer
from zibayes.numerics.kernels.kernel import copy_into
from zibayes.numerics.kernels.native import Native, indices_at, matrix_at, number_at, vector_at
from zibayes.numerics.rows import Array, Rows


def _integrals(predictors: Pointer, found: Pointer, table: Pointer) -> float:
    """Write each cluster's log-likelihood, with its intercept integrated out, and the derivatives to `found`."""
    address, data, starts = number_at(table, 0), matrix_at(table, 1), indices_at(table, 2)
    rule, kinds, examples = vector_at(table, 3), indices_at(table, 4), indices_at(table, 5)
    eta, out = numba.carray(predictors, (2, len(kinds))), numba.carray(found, (3, len(kinds)))
    wanted = out if number_at(table, 6) else out[:1]
    out[2] = 0.0
    if not integrate_on_shared_nodes(address, rule[2], eta, data, starts, kinds, examples, wanted):
        log_sigma = np.full(len(starts) - 1, eta[1, 0])
        values, slopes, in_sigma, _ = integrate(
            address, (rule[0], rule[1]), 1.0, eta[0], log_sigma, data, starts
        )
        copy_into(out[0], values)
        copy_into(out[1], slopes)
        for c in range(len(values)):
            out[2, starts[c]] = in_sigma[c]
    return 0.0


@dataclass(frozen=True, eq=False)
class InterceptLikelihood(ClusterLikelihood):
    """Its base predictors are the binomial's and then the log SD, which is the same in all rows."""

    rule: InterceptRule
    _last: list[tuple[Array, tuple[Array, ...]]] = field(default_factory=list, init=False, repr=False)

    @property
    def cost(self) -> int:
        return len(self.rows) * USUAL_NODES

    def _arguments(self, eta: Array) -> tuple[Array, Array, Array, Array]:
        """Return the quadrature's inputs: the main predictor, each cluster's log SD, the data and cluster bounds."""
        return eta[0], eta[1].take(self.rows.bounds[:-1], axis=-1), self.rows.data, self.rows.bounds

    def _integrated(self, eta: Array) -> tuple[Array, ...]:
        """Return what the rule does. A Hessian is mostly wanted where the last gradient was, so that is remembered."""
        for last, found in self._last:
            if np.array_equal(last, eta):
                return found
        found = self.rule(*self._arguments(eta))
        self._last[:] = [(eta.copy(), found)]
        return found

    def susceptible(self, eta: Array) -> tuple[Array, Array]:
        """Return the log integrals and their slopes. A cluster's rows share its slope in the log SD equally."""
        values, slopes, sigma_slopes, _ = self._integrated(eta)
        return values, np.array([slopes, self.rows.per_row(sigma_slopes / self.rows.sizes)])

    def _susceptible_values(self, eta: Array) -> Array:
        """Return the clusters' log integrals (..., cluster), from base predictors (predictor, ..., row)."""
        return self.rule.over_draws(*self._arguments(eta))

    def _susceptible_curvature(self, eta: Array) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
        """Return the log integrals, their derivatives, and a function for their weighted Hessian (Louis's formula)."""
        rows = self._base_rows
        arguments, columns = self._arguments(eta), rows.columns[:-1]
        values, slopes, sigma_slopes, nodes = self._integrated(eta)

        def hessian(_coefficients: Array, weights: Array) -> Array:
            scores = np.vstack([rows.per_unit(columns * slopes), sigma_slopes])
            moments = second_moments(
                self.kernel.address(derivatives=2), *arguments, columns, values, nodes, weights
            )
            return moments - (scores * weights) @ scores.T

        return *self.susceptible(eta), hessian

    def _susceptible_native(self, rows: Rows, with_gradient: bool) -> Native:
        """Return a compiled function for the clusters' log integrals, in which identical rows can share evaluations."""
        kinds = rows.ungrouped().of_predictors(np.arange(len(self.is_base)) == 0).collapsed()[1]
        per_trial, allowance = self.rule.sharpness
        rule = np.array([per_trial, allowance, per_trial * rows.per_unit(rows.trials).max() + allowance])
        examples = np.unique(kinds, return_index=True)[1]
        address = self.kernel.address(derivatives=1)
        return Native.of(
            _integrals, address, rows.data, rows.bounds, rule, kinds, examples, int(with_gradient)
        )

    def numerical_error(self, coefficients: Array) -> float:
        eta = self.rows.predictors(coefficients)
        finer = self.rule.over_draws(*self._arguments(eta[self.is_base]), fineness=2.0)
        return float(self.rows.weights @ np.abs(self._values(finer, eta) - self.pointwise(coefficients)))
