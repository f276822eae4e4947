"""The scale that the sampler moves on, where no coefficient is constrained and few have heavy tails.

Where the likelihood levels off, as when the probability of a structural zero goes to 0, the posterior keeps its
prior's heavy tail. Such a coefficient is written as width * sinh(u / width), which gives u a light one.

Ordered coefficients are written as the middle one and the logs of the gaps. The lowest cutpoint trades off
against the structural zeros, and can wander far; anchored there, every gap would have to follow it.

Covariance parameters follow the fixed effects, as log SDs and the inverse hyperbolic tangents of partial correlations.
Their priors are densities on that scale, so they add nothing to the Jacobian.

Last, a parameter that its prior bounds is written as the log of its distance from the bound, or as a logit between two.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array
from zibayes.priors.bounds import Bounds
from zibayes.priors.prior import student_form
from zibayes.specification.problem import Problem
from zibayes.specification.random_effects import RandomEffects

WIDEST_SD = 3.0  # on the internal scale; a normal approximation is not trusted to be wider


@compiled
def to_internal(free: Array, stretches: Array, ordered: Array, point: Array) -> float:
    """Write the fixed effects on the internal scale to `point`, and return the log Jacobian."""
    log_jacobian, anchor = 0.0, len(ordered) // 2
    for j in range(len(stretches)):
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
    """Turn a log density's gradient in the fixed effects into that of their log density on the free scale."""
    anchor = len(ordered) // 2
    for k in range(len(ordered) - 1, anchor, -1):
        gradient[ordered[k - 1]] += gradient[ordered[k]]
        gradient[ordered[k]] = 1.0 + gradient[ordered[k]] * math.exp(free[ordered[k]])
    for k in range(anchor):
        gradient[ordered[k + 1]] += gradient[ordered[k]]
        gradient[ordered[k]] = 1.0 - gradient[ordered[k]] * math.exp(free[ordered[k]])
    for j in range(len(stretches)):
        middle, width = stretches[j, 0], stretches[j, 1]
        if width > 0.0:
            scaled = (free[j] - middle) / width
            gradient[j] = gradient[j] * math.cosh(scaled) + math.tanh(scaled) / width


@compiled
def _between(free: float, lower: float, upper: float) -> tuple[float, float, float]:
    """Return the value within some bounds for a free one, with the log Jacobian and that one's derivative."""
    if math.isinf(upper):
        return (free, 0.0, 0.0) if math.isinf(lower) else (lower + math.exp(free), free, 1.0)
    if math.isinf(lower):
        return upper - math.exp(-free), -free, -1.0
    width, nearer = upper - lower, 1.0 / (1.0 + math.exp(abs(free)))
    log_jacobian = math.log(width) - abs(free) + 2.0 * math.log1p(-nearer)
    return lower + width * nearer if free < 0 else upper - width * nearer, log_jacobian, -math.tanh(free / 2)


@compiled
def to_bounded(limits: Array, inverse_axes: Array, point: Array) -> float:
    """Undo `Bounds.unbounded` in place, and return the log Jacobian."""
    if not len(limits):
        return 0.0
    log_jacobian, bounded = 0.0, np.empty(len(limits))
    for j in range(len(limits)):
        bounded[j], term, _ = _between(point[j], limits[j, 0], limits[j, 1])
        log_jacobian += term
    for i in range(len(limits)):
        point[i] = 0.0
        for j in range(len(limits)):
            point[i] += inverse_axes[i, j] * bounded[j]
    return log_jacobian


@compiled
def pull_back_bounded(free: Array, limits: Array, inverse_axes: Array, gradient: Array) -> None:
    """Turn a log density's gradient into that of the log density of the values which `to_bounded` takes."""
    if not len(limits):
        return
    along_axes = np.zeros(len(limits))
    for i in range(len(limits)):
        for j in range(len(limits)):
            along_axes[j] += inverse_axes[i, j] * gradient[i]
    for j in range(len(limits)):
        _, log_jacobian, slope = _between(free[j], limits[j, 0], limits[j, 1])
        gradient[j] = along_axes[j] * math.exp(log_jacobian) + slope


@compiled
def _all_to_internal(
    free: Array, stretches: Array, ordered: Array, limits: Array, inverse_axes: Array
) -> tuple[Array, Array]:
    """Map each row of `free` from the unconstrained scale to the internal one. Return the points and log Jacobians."""
    points, log_jacobians = free.copy(), np.empty(len(free))
    for k in range(len(free)):
        log_jacobians[k] = to_internal(free[k], stretches, ordered, points[k])
        log_jacobians[k] += to_bounded(limits, inverse_axes, points[k])
    return points, log_jacobians


def can_level_off(problem: Problem) -> Array:
    """Mark the fixed effects of the parts in which the likelihood can level off. The data fix those of `main`."""
    return np.array([part.formula != "main" and not part.ordered for part in problem.parts])


@dataclass(frozen=True, eq=False)
class FreeScale:
    """The map between the free scale and the internal one."""

    stretches: Array  # (fixed effect, 2): the middle and the width, which is 0 for no stretch
    ordered: Array  # the positions of the coefficients that must increase
    random: RandomEffects | None
    bounds: Bounds

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Stretch each intercept that has a heavy-tailed prior, if the likelihood can level off in it."""
        fixed = problem.without_effects
        stretches = np.zeros((len(fixed.names), 2))
        for j in np.flatnonzero(can_level_off(fixed) & fixed.coordinates.is_intercept).tolist():
            location, scale, inverse_df = student_form(fixed.priors.distributions[j]) or (0.0, 0.0, 0.0)
            if inverse_df:
                stretches[j] = location, scale
        return cls(
            stretches, fixed.ordered, problem.random, problem.sampler_priors.log_density.bounded.bounds
        )

    @cached_property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        """The arguments of `to_internal`, and then those of `to_bounded`."""
        return self.stretches, self.ordered, self.bounds.limits, np.linalg.inv(self.bounds.axes)

    @property
    def effects(self) -> int:
        """The number of random effects, which follow the coefficients in a chain's position."""
        return self.random.size if self.random else 0

    def split(self, coefficients: Array) -> list[Array]:
        """Return views of the fixed effects and of the covariance parameters among coefficients (..., coefficient)."""
        return np.split(coefficients, [len(self.stretches)], axis=-1)

    def within_bounds(self, free: Array) -> tuple[Array, Array]:
        """Return what `internal` does, but with the covariance parameters as log SDs and Fisher's z."""
        flat = np.require(free, float, ["C", "W"]).reshape(-1, free.shape[-1])
        points, log_jacobians = _all_to_internal(flat, *self.arrays)
        return points.reshape(free.shape), log_jacobians.reshape(free.shape[:-1])

    def internal(self, free: Array) -> tuple[Array, Array]:
        """Return the coefficients for positions (..., coefficient), and the log Jacobian at each."""
        points, log_jacobians = self.within_bounds(free)
        if self.random:
            self.split(points)[1][:] = self.random.priors.parameters(self.split(points)[1])
        return points, log_jacobians

    def free(self, points: Array) -> Array:
        """Return the positions for coefficients (..., coefficient)."""
        stretched = np.flatnonzero(self.stretches[:, 1])
        (middles, widths), free = self.stretches[stretched].T, points.copy()
        if self.random:
            self.split(free)[1][:] = self.random.priors.free(self.split(points)[1])
        free = self.bounds.unbounded(free)
        free[..., stretched] = middles + widths * np.arcsinh((free[..., stretched] - middles) / widths)
        if len(self.ordered):
            gaps = np.diff(free[..., self.ordered])
            free[..., np.delete(self.ordered, len(self.ordered) // 2)] = np.log(gaps)
        return free

    def normal(self, point: Array, root: Array) -> tuple[Array, Array]:
        """Map a centre and a square root of a covariance to the free scale, by the delta method."""
        centre, of_log_jacobian = self.free(point), np.zeros(len(point))
        jacobian, fixed = np.eye(len(point)), len(self.stretches)
        for gradient in (*jacobian, of_log_jacobian):
            pull_back_bounded(centre, *self.arrays[2:], gradient)
            pull_back(centre, self.stretches, self.ordered, gradient)
        if self.random:
            root = np.vstack([root[:fixed], self.random.priors.jacobian(point[fixed:]) @ root[fixed:]])
        return centre, np.linalg.solve(jacobian - of_log_jacobian, root)

    def normal_at(self, mode: Gaussian) -> tuple[Array, Array]:
        """Map the normal approximation at a mode to the free scale, with no SD above `WIDEST_SD`."""
        return self.normal(mode.point, mode.axes * np.minimum(mode.sds, WIDEST_SD))
