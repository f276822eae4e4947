"""The log-likelihood at many points at once."""

import numpy as np

from zibayes.numerics.chunks import chunks
from zibayes.numerics.likelihood import RowLikelihood
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem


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

    def information(self, points: Array) -> Array:
        """Minus the Hessian at each point."""
        likelihood, size = self.problem.likelihood, points.shape[1]
        rows, hessians = likelihood.rows, np.empty((len(points), size, size))
        for some in chunks(len(points), rows.columns.size):
            if len(some) == 1 or not isinstance(likelihood, RowLikelihood):
                hessians[some] = [likelihood.hessian(point) for point in points[some]]
                continue
            # On small data, most of the cost of one Hessian is Python's.
            curvatures = likelihood.kernel.curvatures(rows.predictors(points[some]), rows.data)
            for k, (own, curvature) in enumerate(zip(rows.slices, curvatures, strict=True)):
                weighted = rows.columns[own] * rows.weights
                for other, second in zip(rows.slices[k:], curvature[k:], strict=True):
                    block = (rows.columns[other] * second[:, None]) @ weighted.T
                    hessians[some, other, own], hessians[some, own, other] = block, block.swapaxes(1, 2)
        return -hessians
