"""Coordinates in which a posterior is close to a standard normal, for the sampler to move in.

They are whitened at the mode. Where the likelihood levels off, as when the probability of a structural zero
goes to 0, the posterior keeps its prior's heavy tail, which NUTS would take very long to cross. Such a
coefficient is written as width * sinh(u / width), which gives u a light tail.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zibayes.numerics.kernel import compiled
from zibayes.numerics.rows import Array
from zibayes.numerics.small_matrices import affine

LogDensity = Callable[[Array], tuple[float, Array]]


@compiled
def stretch(u: Array, stretches: Array) -> tuple[Array, Array, Array]:
    """The coefficients, their slopes in `u`, and the slopes of the logs of those."""
    point, slopes, rates = u.copy(), np.ones(len(u)), np.zeros(len(u))
    for j, (middle, width) in enumerate(stretches):
        if width > 0.0:
            scaled = (u[j] - middle) / width
            point[j], slopes[j], rates[j] = (
                middle + width * np.sinh(scaled),
                np.cosh(scaled),
                np.tanh(scaled) / width,
            )
    return point, slopes, rates


@compiled
def _stretch_all(draws: Array, stretches: Array) -> tuple[Array, Array]:
    points, log_jacobians = np.empty_like(draws), np.empty(len(draws))
    for k in range(len(draws)):
        points[k], slopes, _ = stretch(draws[k], stretches)
        log_jacobians[k] = np.log(slopes).sum()
    return points, log_jacobians


@dataclass(frozen=True, eq=False)
class Whitening:
    """The sampler's position stands for the point `stretch(centre + root @ position)`."""

    centre: Array
    root: Array
    stretches: Array  # (coefficient, 2): the middle and the width, which is 0 for no stretch

    @classmethod
    def at(cls, mode: Array, root: Array, stretches: Array) -> "Whitening":
        """From the mode, and a square root of the covariance there."""
        middles, widths = stretches.T
        scaled = (mode - middles) / np.where(widths > 0, widths, np.inf)
        centre = np.where(widths > 0, middles + widths * np.arcsinh(scaled), mode)
        return cls(centre, np.ascontiguousarray(root / np.hypot(1.0, scaled)[:, None]), stretches)

    def points(self, positions: Array) -> tuple[Array, Array]:
        """The points (..., coefficient) that positions stand for, and the log Jacobian of the stretch at each."""
        flat = (self.centre + positions @ self.root.T).reshape(-1, len(self.centre))
        points, log_jacobians = _stretch_all(flat, self.stretches)
        return points.reshape(positions.shape), log_jacobians.reshape(positions.shape[:-1])

    def pulled_back(self, log_density: LogDensity) -> LogDensity:
        """The log density of the position."""
        transposed, zeros = self.root.T.copy(), np.zeros(len(self.centre))

        def whitened(position: Array) -> tuple[float, Array]:
            point, slopes, rates = stretch(affine(self.root, position, self.centre), self.stretches)
            value, gradient = log_density(point)
            return value + np.log(slopes).sum(), affine(transposed, gradient * slopes + rates, zeros)

        return whitened
