"""A log-likelihood at many points at once."""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np

from zibayes.numerics.chunks import chunks
from zibayes.numerics.likelihood import RowLikelihood
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective, Penalty
from zibayes.specification.problem import Problem

_MOST_PRODUCTS = 2_000_000
_SHARE_OF_A_CHUNK = 16  # cells counted for each row, so that a chunk stays in the processor's cache


class Surface(Protocol):
    """What the search needs of a log-likelihood. Points are (point, coefficient)."""

    tolerance: float  # of a search, in log-likelihood
    rounding: float
    is_costly: bool  # whether to update the information from gradients, and not ask for it at each step
    middle: Array  # a point that is on no plateau

    def falls_and_gradients(self, points: Array) -> tuple[Array, Array]:
        """Return how far the log-likelihood lies under its maximum, and its gradient. Impossible points fall by inf."""

    def information(self, points: Array) -> Array:
        """Return minus the Hessian at each point."""


class Paraboloid:
    """The log density of standard normal variables, whose regions are those of Wald's method."""

    tolerance, rounding, is_costly = 1e-6, 1e-12, False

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
        self.tolerance, self.is_costly = tolerance, problem.likelihood.has_costly_hessian
        self.problem, self.objective = problem, Objective(problem.likelihood, penalty)
        self.height, self.middle = self.objective.value_and_gradient(peak)[0], middle
        self.rounding = 1e-9 + 1e-13 * abs(self.height) + 1e-6 * self.is_costly
        self.least_fall = 0.0  # negative once a point has beaten the fit

    def falls_and_gradients(self, points: Array) -> tuple[Array, Array]:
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
        """For each pair of predictors, the weighted products of their columns, (row, pair of coefficients)."""
        rows = self.problem.likelihood.rows
        columns = [rows.columns[own] for own in rows.slices]
        return {
            (k, j): (columns[k][:, None] * columns[j] * rows.weights).reshape(-1, len(rows)).T
            for k, j in combinations_with_replacement(range(len(columns)), 2)
        }

    def _hessians(self, points: Array) -> Array:
        likelihood, size = self.problem.likelihood, points.shape[1]
        rows, hessians = likelihood.rows, np.empty((len(points), size, size))
        is_small = len(rows) * size**2 <= _MOST_PRODUCTS
        if not (is_small and isinstance(likelihood, RowLikelihood) and likelihood.kernel.build_curvature):
            return np.reshape([likelihood.rough_hessian(point) for point in points], hessians.shape)
        # On small data, most of the cost of one Hessian is Python's.
        for some in chunks(len(points), len(rows) * _SHARE_OF_A_CHUNK):
            curvatures = list(likelihood.kernel.curvatures(rows.predictors(points[some]), rows.data))
            for (k, j), products in self._products.items():
                own, other = rows.slices[k], rows.slices[j]
                block = (curvatures[k][j] @ products).reshape(hessians[some, own, other].shape)
                hessians[some, own, other], hessians[some, other, own] = block, block.swapaxes(1, 2)
        return hessians

    def information(self, points: Array) -> Array:
        hessians, penalty = self._hessians(points), self.objective.prior
        if penalty is not None:
            hessians += np.reshape([penalty.hessian(point, True) for point in points], hessians.shape)
        return -hessians
