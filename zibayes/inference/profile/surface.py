"""A log-likelihood at many points at once."""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from zibayes.numerics.chunks import chunks
from zibayes.numerics.kernels.likelihood import RowLikelihood
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective, Penalty
from zibayes.specification.problem import Problem

_MOST_PRODUCTS = 2_000_000
_SHARE_OF_A_CHUNK = 16  # cells counted for each row, so that a chunk stays in the processor's cache


class Paraboloid:
    """The log density of standard normal variables, whose regions are those of Wald's method."""

    tolerance, rounding, is_costly, least_fall = 1e-6, 1e-12, False, 0.0

    def __init__(self, size: int) -> None:
        self.middle = np.zeros(size)

    def falls_and_gradients(self, points: Array) -> tuple[Array, Array]:
        return (points**2).sum(axis=1) / 2, -points

    def information(self, points: Array) -> Array:
        return np.tile(np.eye(points.shape[1]), (len(points), 1, 1))


class LikelihoodSurface:
    """A problem's log-likelihood, with any penalty, on the internal scale. It is measured from its value at `peak`."""

    def __init__(
        self, problem: Problem, penalty: Penalty | None, peak: Array, middle: Array, tolerance: float
    ) -> None:
        self.problem, self.objective = problem, Objective(problem.likelihood, penalty)
        self.height = self.objective.value_and_gradient(peak)[0]
        self.middle = middle  # a point that is on no plateau
        self.tolerance = tolerance  # of a search, in log-likelihood
        self.is_costly = problem.likelihood.has_costly_hessian  # if so, gradients update the information
        self.rounding = 1e-9 + 1e-13 * abs(self.height) + 1e-6 * self.is_costly
        self.least_fall = 0.0  # negative once a point has beaten the fit

    def falls_and_gradients(self, points: Array) -> tuple[Array, Array]:
        """Return how far each point (point, coefficient) lies under the peak, or inf if impossible, and the gradients."""
        falls, gradients = np.empty(len(points)), np.empty_like(points)
        for k, point in enumerate(points):
            value, gradients[k] = self.objective.value_and_gradient(point)
            falls[k] = self.height - value
        in_order = (np.diff(points[:, self.problem.ordered]) >= 0).all(axis=1)
        falls[~(in_order & np.isfinite(falls) & np.isfinite(gradients).all(axis=1))] = np.inf
        self.least_fall = min(self.least_fall, falls.min(initial=0.0))
        return falls, gradients

    @cached_property
    def _products(self) -> dict[tuple[int, int], Array]:
        """Return, for each two linear predictors, the weighted products of their design columns, as (row, product)."""
        rows = self.problem.likelihood.rows
        columns = [rows.columns[members] for members in rows.slices]
        return {
            (k, j): (columns[k][:, None] * columns[j] * rows.weights).reshape(-1, len(rows)).T
            for k, j in combinations_with_replacement(range(len(columns)), 2)
        }

    def _hessians(self, points: Array) -> Array:
        """Return the log-likelihood's Hessian at each point."""
        likelihood, size = self.problem.likelihood, points.shape[1]
        rows, hessians = likelihood.rows, np.empty((len(points), size, size))
        is_small = len(rows) * size**2 <= _MOST_PRODUCTS
        if not (
            is_small and isinstance(likelihood, RowLikelihood) and likelihood.kernel.has_higher_derivatives
        ):
            return np.reshape([likelihood.rough_hessian(point) for point in points], hessians.shape)
        # On small data, most of the cost of one Hessian is Python's.
        for some in chunks(len(points), len(rows) * _SHARE_OF_A_CHUNK):
            curvatures = list(likelihood.kernel.curvatures(rows.predictors(points[some]), rows.data))
            for (k, j), products in self._products.items():
                first, second = rows.slices[k], rows.slices[j]
                block = (curvatures[k][j] @ products).reshape(hessians[some, first, second].shape)
                hessians[some, first, second], hessians[some, second, first] = block, block.swapaxes(1, 2)
        return hessians

    def information(self, points: Array) -> Array:
        """Return minus the Hessian at each point, with that of the penalty."""
        hessians, penalty = self._hessians(points), self.objective.prior
        if penalty is not None:
            hessians += np.reshape([penalty.hessian(point, True) for point in points], hessians.shape)
        return -hessians


Surface = LikelihoodSurface | Paraboloid
