"""Tilt a mixture towards the posterior, so that an expensive likelihood is seldom spent on a proposal that fails.

The log posterior is interpolated between the positions at which it is known. A draw from the mixture is kept with
a probability that follows that interpolant's ratio to the mixture, within bounds. The Metropolis step allows for this
probability, so a poor interpolant costs time and not accuracy.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array

_LEAST, _MOST = -0.7, 1.0  # bounds on the log ratio; the tails keep at least half of their proposals
_LENGTH = 3.0  # of the kernel, relative to a typical position's distance from the centre
_JITTER = 1e-6


class Tilt(NamedTuple):
    """The interpolant: a normal log density plus inverse multiquadrics at knots. With no knots there is no tilt."""

    centre: Array
    whitener: Array
    knots: Array  # (coefficient, knot), whitened
    heights: Array
    level: float


NO_TILT = Tilt(np.empty(0), np.empty((0, 0)), np.empty((0, 0)), np.empty(0), 0.0)


def interpolate(positions: Array, log_densities: Array, centre: Array, root: Array) -> Tilt:
    """Interpolate normalised log densities, of a posterior with about this mean and square root of its covariance."""
    whitener = np.ascontiguousarray(np.linalg.inv(root))
    knots = (positions - centre) @ whitener.T
    residuals = log_densities + 0.5 * (knots**2).sum(axis=1)
    kernel = 1 / np.sqrt(1 + cdist(knots, knots, "sqeuclidean") / (_LENGTH**2 * len(centre)))
    factor = linalg.cho_factor(kernel + _JITTER * np.eye(len(knots)))
    heights = linalg.cho_solve(factor, residuals - residuals.mean())
    return Tilt(centre, whitener, np.ascontiguousarray(knots.T), heights, float(residuals.mean()))


@compiled
def log_keep_probabilities(tilt: Tilt, positions: Array, log_mixture: Array) -> Array:
    """Return the log probability of keeping each proposal (coefficient, position), given the mixture's log density."""
    size, knots = tilt.knots.shape
    found, distances = np.zeros(len(log_mixture)), np.empty(knots)
    for n in range(len(found) if knots else 0):
        value = tilt.level
        for k in range(knots):
            distances[k] = 0.0
        for i in range(size):
            whitened = 0.0
            for j in range(size):
                whitened += tilt.whitener[i, j] * (positions[j, n] - tilt.centre[j])
            value -= 0.5 * whitened * whitened
            for k in range(knots):
                distances[k] += (whitened - tilt.knots[i, k]) ** 2
        unit = 1.0 / (_LENGTH**2 * size)
        for k in range(knots):
            value += tilt.heights[k] / math.sqrt(1.0 + unit * distances[k])
        found[n] = min(max(value - log_mixture[n], _LEAST), _MOST) - _MOST
    return found
