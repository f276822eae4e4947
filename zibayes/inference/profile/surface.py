"""The log-likelihood at many points at once."""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from zibayes.numerics.chunks import chunks
from zibayes.numerics.likelihood import RowLikelihood
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem

_MOST_PRODUCTS = 2_000_000
_SHARE_OF_A_CHUNK = 16  # cells counted for each row, so that a chunk stays in the processor's cache


class Surface:
    """Takes points (point, coefficient) on the internal scale, and measures from the fit's log-likelihood."""

    def __init__(self, problem: Problem, loglik: float) -> None:
        self.problem, self.loglik = problem, loglik
        self.rounding = 1e-9 + 1e-13 * abs(loglik)
        self.least_fall = 0.0  # negative once a point has beaten the fit

    def falls_and_gradients(self, points: Array) -> tuple[Array, Array]:
        """How far the log-likelihood lies under the fit's, and its gradient. Impossible points fall by inf."""
        falls, gradients = np.empty(len(points)), np.empty_like(points)
        for k, point in enumerate(points):
            value, gradients[k] = self.problem.likelihood.value_and_gradient(point)
            falls[k] = self.loglik - value
        in_order = (np.diff(points[:, self.problem.ordered]) >= 0).all(axis=1)
        falls[~(in_order & np.isfinite(falls) & np.isfinite(gradients).all(axis=1))] = np.inf
        self.least_fall = min(self.least_fall, falls.min(initial=0.0))
        return falls, gradients

    @cached_property
    def _products(self) -> dict[tuple[int, int], Array]:
        """For each pair of predictors, the weighted products of their columns, (row, pair of coefficients)."""
        rows = self.problem.likelihood.rows
        columns = [rows.columns[own] for own in rows.slices]
        return {
            (k, j): (columns[k][:, None] * columns[j] * rows.weights).reshape(-1, len(rows)).T
            for k, j in combinations_with_replacement(range(len(columns)), 2)
        }

    def information(self, points: Array) -> Array:
        """Minus the Hessian at each point."""
        likelihood, size = self.problem.likelihood, points.shape[1]
        rows, hessians = likelihood.rows, np.empty((len(points), size, size))
        is_small = len(rows) * size**2 <= _MOST_PRODUCTS
        if not (is_small and isinstance(likelihood, RowLikelihood) and likelihood.kernel.build_curvature):
            return -np.reshape([likelihood.hessian(point) for point in points], hessians.shape)
        # On small data, most of the cost of one Hessian is Python's.
        for some in chunks(len(points), len(rows) * _SHARE_OF_A_CHUNK):
            curvatures = list(likelihood.kernel.curvatures(rows.predictors(points[some]), rows.data))
            for (k, j), products in self._products.items():
                own, other = rows.slices[k], rows.slices[j]
                block = (curvatures[k][j] @ products).reshape(hessians[some, own, other].shape)
                hessians[some, own, other], hessians[some, other, own] = block, block.swapaxes(1, 2)
        return -hessians
