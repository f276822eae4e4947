"""One step towards the greatest value of a target, among the points whose log-likelihood is high enough.

It is the step of Venzon and Moolgavkar (1988), kept within a reach. Newton's method climbs the likelihood along
the target's level surface. That leaves a parabola for the profile, whose root says how far to move the target.
"""

from dataclasses import dataclass

import numpy as np

from zibayes.inference.profile.targets import outer, times
from zibayes.numerics.rows import Array

_LEVEL = 1e-11  # a target with a shorter gradient does not move
_SADDLE = 1e-7  # negative curvature beyond this is no rounding error


@dataclass(frozen=True, eq=False)
class Step:
    """The next step of many searches. Each field has a row for each search."""

    move: Array
    slack: Array  # by how much the log-likelihood should then exceed the region's floor
    change: Array  # the size of the changes in it that the move adds up
    to_gain: Array  # the log-likelihood still to be had without moving the target
    price: Array  # of a unit of the target, in log-likelihood
    is_level: Array  # whether the target has no gradient
    is_short: Array  # whether the reach cut the move


def _dot(first: Array, second: Array) -> Array:
    """Return the dot product of each pair of rows."""
    return np.einsum("ij,ij->i", first, second)


def _root(height: Array, slope: Array, curvature: Array) -> Array:
    """Return where height + slope t - curvature t² / 2 descends through 0; else its argmax, or inf if unbounded."""
    discriminant = slope**2 + 2 * curvature * height
    root = np.sqrt(np.maximum(discriminant, 0.0))
    falling = np.where(slope > 0, (slope + root) / np.maximum(curvature, 0.0), 2 * height / (root - slope))
    found = np.where(discriminant >= 0, falling, np.where(height > 0, np.inf, slope / curvature))
    return np.where(np.isnan(found), 0.0, found)


def next_step(
    slack: Array, score: Array, information: Array, gradient: Array, hessian: Array, reach: Array
) -> Step:
    """Return the step, from the log-likelihood's slack, score and information, and the target's gradient and Hessian."""
    length = np.sqrt(_dot(gradient, gradient))
    is_level = length < _LEVEL
    length = np.where(is_level, np.inf, length)
    normal = gradient / length[:, None]
    along = outer(normal)
    # Only the shape of the level surface matters, and not how the target is scaled across it.
    bend = hessian / length[:, None, None]
    bend -= _dot(normal, times(bend, normal))[:, None, None] * along
    lagrangian = information - np.maximum(-_dot(score, normal), 0.0)[:, None, None] * bend

    within = np.eye(score.shape[1]) - along
    curvatures, axes = np.linalg.eigh(within @ lagrangian @ within + along)
    to_axes = axes.swapaxes(1, 2) @ within
    pull, drag = times(to_axes, score), times(to_axes, times(lagrangian, normal))
    firm = np.maximum(np.abs(curvatures), 1e-10 + 1e-14 * np.abs(curvatures).max(axis=1, keepdims=True))
    wanted = np.where(curvatures < -_SADDLE, np.copysign(np.inf, pull), pull / firm)
    climb = times(axes, np.clip(wanted, -reach[:, None], reach[:, None]))
    # Judged at a fixed reach, or a search that is merely stuck would seem to have arrived.
    to_gain = (np.abs(pull) * np.minimum(np.abs(wanted), 10.0) / 2 + np.maximum(-curvatures, 0.0)).sum(axis=1)

    path, resisted = normal - times(axes, drag / firm), times(lagrangian, climb)
    gain = _dot(score - resisted / 2, climb)
    slope, curvature = _dot(score - resisted, path), _dot(path, times(lagrangian, path))
    root = np.where(is_level, 0.0, _root(slack + gain, slope, curvature))
    furthest = reach / np.maximum(np.sqrt(_dot(path, path)), 1.0)
    distance = np.clip(root, -furthest, furthest)
    rise = distance * (slope - curvature * distance / 2)

    move = climb + distance[:, None] * path
    move -= normal * np.clip(_dot(move, times(bend, move)) / 2, -reach, reach)[:, None]
    is_short = (distance != root) | (np.abs(wanted).max(axis=1) > reach)
    price = np.maximum(-slope, 0.0) / length
    return Step(move, slack + gain + rise, np.abs(gain) + np.abs(rise), to_gain, price, is_level, is_short)
