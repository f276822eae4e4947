"""Unconstrained coordinates for coefficients that must increase, such as cutpoints."""

import numpy as np

from zibayes.numerics.rows import Array
from zibayes.numerics.whitening import LogDensity
from zibayes.specification.objective import Objective


class Gaps:
    """Frees ordered coefficients by keeping the first of them and the logs of their gaps."""

    def __init__(self, ordered: Array) -> None:
        self.all, self.later = ordered, ordered[1:]

    def free(self, point: Array) -> Array:
        free = point.copy()
        free[self.later] = np.log(np.diff(point[self.all]))
        return free

    def ordered(self, free: Array) -> Array:
        point = free.copy()
        point[..., self.later] = np.exp(np.minimum(free[..., self.later], 100.0))
        point[..., self.all] = np.cumsum(point[..., self.all], axis=-1)
        return point

    def pull_back(self, free: Array, gradient: Array) -> Array:
        """Gradients (..., coefficient) in the ordered coefficients, as gradients in the free ones."""
        pulled = gradient.copy()
        pulled[..., self.all] = np.cumsum(gradient[..., self.all[::-1]], axis=-1)[..., ::-1]
        pulled[..., self.later] *= np.exp(np.minimum(free[self.later], 100.0))
        return pulled

    def log_density(self, objective: Objective) -> LogDensity:
        def with_jacobian(free: Array) -> tuple[float, Array]:
            value, gradient = objective.value_and_gradient(self.ordered(free))
            with np.errstate(all="ignore"):
                gradient = self.pull_back(free, gradient)
            gradient[self.later] += 1.0
            return value + free[self.later].sum(), gradient

        return with_jacobian if len(self.later) else objective.value_and_gradient
