"""The scale that the sampler moves on, where no coefficient is constrained and few have heavy tails.

Where the likelihood levels off, as when the probability of a structural zero goes to 0, the posterior keeps its
prior's heavy tail. Such a coefficient is written as width * sinh(u / width), which gives u a light one.

Ordered coefficients are written as the middle one and the logs of the gaps. The lowest cutpoint trades off
against the structural zeros, and can wander far; anchored there, every gap would have to follow it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from zibayes.numerics.kernel import compiled
from zibayes.numerics.rows import Array
from zibayes.priors.prior import student_form
from zibayes.specification.problem import Problem


@compiled
def to_internal(free: Array, stretches: Array, ordered: Array, point: Array) -> float:
    """Fill in the coefficients, and return the log Jacobian."""
    log_jacobian, anchor = 0.0, len(ordered) // 2
    for j in range(len(free)):
        middle, width, point[j] = stretches[j, 0], stretches[j, 1], free[j]
        if width > 0.0:
            point[j] = middle + width * math.sinh((free[j] - middle) / width)
            log_jacobian += math.log(math.cosh((free[j] - middle) / width))
    for k in range(anchor + 1, len(ordered)):
        point[ordered[k]] = point[ordered[k - 1]] + math.exp(free[ordered[k]])
        log_jacobian += free[ordered[k]]
    for k in range(anchor - 1, -1, -1):
        point[ordered[k]] = point[ordered[k + 1]] - math.exp(free[ordered[k]])
        log_jacobian += free[ordered[k]]
    return log_jacobian


@compiled
def pull_back(free: Array, stretches: Array, ordered: Array, gradient: Array) -> None:
    """Turn a log density's gradient in the coefficients into that of the free scale's density."""
    anchor = len(ordered) // 2
    for k in range(len(ordered) - 1, anchor, -1):
        gradient[ordered[k - 1]] += gradient[ordered[k]]
        gradient[ordered[k]] = 1.0 + gradient[ordered[k]] * math.exp(free[ordered[k]])
    for k in range(anchor):
        gradient[ordered[k + 1]] += gradient[ordered[k]]
        gradient[ordered[k]] = 1.0 - gradient[ordered[k]] * math.exp(free[ordered[k]])
    for j in range(len(free)):
        middle, width = stretches[j, 0], stretches[j, 1]
        if width > 0.0:
            scaled = (free[j] - middle) / width
            gradient[j] = gradient[j] * math.cosh(scaled) + math.tanh(scaled) / width


@compiled
def _all_to_internal(free: Array, stretches: Array, ordered: Array) -> tuple[Array, Array]:
    points, log_jacobians = np.empty(free.shape), np.empty(len(free))
    for k in range(len(free)):
        log_jacobians[k] = to_internal(free[k], stretches, ordered, points[k])
    return points, log_jacobians


def _constant_shifts(problem: Problem, chosen: Array) -> Iterator[Array]:
    """The direction that adds a constant to each chosen predictor. In `0 + g`, every level moves."""
    intercepts = chosen & problem.residual_scale.is_intercept
    for k in np.unique(problem.rows.predictor[intercepts]):
        own = problem.rows.predictor == k
        direction = own * (problem.coordinates.internal_from_data @ (own & intercepts))
        yield direction / np.linalg.norm(direction)


@dataclass(frozen=True, eq=False)
class FreeScale:
    """The map between the free scale and the internal one."""

    stretches: Array  # (coefficient, 2): the middle and the width, which is 0 for no stretch
    ordered: Array  # the positions of the coefficients that must increase
    open_ended: tuple[Array, ...]  # unit vectors on the internal scale; the likelihood can level off

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Stretch the intercepts with heavy-tailed priors, but for those of `main`, which the data fix."""
        is_open = np.array([part.formula != "main" and not part.ordered for part in problem.parts])
        stretches = np.zeros((len(problem.names), 2))
        for j in np.flatnonzero(is_open & problem.coordinates.is_intercept).tolist():
            location, scale, heaviness = student_form(problem.priors.distributions[j]) or (0.0, 0.0, 0.0)
            if heaviness:
                stretches[j] = location, scale
        return cls(stretches, problem.ordered, tuple(_constant_shifts(problem, is_open)))

    def internal(self, free: Array) -> tuple[Array, Array]:
        """The coefficients for positions (..., coefficient), and the log Jacobian at each."""
        flat = np.require(free, float, ["C", "W"]).reshape(-1, free.shape[-1])
        points, log_jacobians = _all_to_internal(flat, self.stretches, self.ordered)
        return points.reshape(free.shape), log_jacobians.reshape(free.shape[:-1])

    def free(self, points: Array) -> Array:
        """The positions for coefficients (..., coefficient)."""
        own = np.flatnonzero(self.stretches[:, 1])
        (middles, widths), free = self.stretches[own].T, points.copy()
        free[..., own] = middles + widths * np.arcsinh((points[..., own] - middles) / widths)
        if len(self.ordered):
            gaps = np.diff(points[..., self.ordered])
            free[..., np.delete(self.ordered, len(self.ordered) // 2)] = np.log(gaps)
        return free

    def normal(self, point: Array, root: Array) -> tuple[Array, Array]:
        """The centre and a square root of the covariance here, for those on the internal scale."""
        centre, at_rest = self.free(point), np.zeros(len(point))
        jacobian = np.eye(len(point))
        for gradient in (*jacobian, at_rest):
            pull_back(centre, self.stretches, self.ordered, gradient)
        return centre, np.linalg.solve(jacobian - at_rest, root)
