"""The mean of a function over normal noise in its linear predictors.

Each axis of the noise takes the trapezoid rule, whose error is about squared when its step is halved. The step
shrinks, and the range grows, until neither matters: so it serves a steep curve or a long tail as well as a gentle one.
"""

from collections.abc import Callable
from itertools import count

import numpy as np
from scipy import special

from zibayes.exceptions import ApproximationWarning, warn
from zibayes.numerics.rows import Array

_FIRST_STEP, _FIRST_NODES, _FURTHEST = 0.8, 7, 38.0  # the nodes on each side
_AGREEMENT, _NEGLIGIBLE_END = 2e-3, 1e-6  # relative; the error is then a few millionths
_MOST_HALVINGS = 9
_MOST_AXES, _SOBOL_POINTS = 3, 4096


def _along_one_axis(function: Callable[[float], Array], floor: float) -> Array:
    """`floor` is an error that is small enough in any value."""

    def term(z: float) -> Array:
        return function(z) * np.exp(-z * z / 2)

    sums, ends = [term(0.0), np.zeros(())], []
    for side in (1, -1):
        for k in count(1):
            sums[k % 2] = sums[k % 2] + (last := term(side * k * _FIRST_STEP))
            if k >= _FIRST_NODES and (
                k * _FIRST_STEP > _FURTHEST or not (last > _NEGLIGIBLE_END * sums[0] + floor).any()
            ):
                ends.append(side * k)
                break
    nodes = _FIRST_STEP * np.arange(ends[1], ends[0] + 1)
    weights = np.exp(-(nodes**2) / 2)
    total, weight, coarse = sums[0] + sums[1], weights.sum(), sums[0] / weights[ends[1] % 2 :: 2].sum()
    for _ in range(_MOST_HALVINGS):
        if not (np.abs(total / weight - coarse) > _AGREEMENT * coarse + floor).any():
            return total / weight
        middles, coarse = (nodes[1:] + nodes[:-1]) / 2, total / weight
        total, weight = total + sum(map(term, middles)), weight + np.exp(-(middles**2) / 2).sum()
        nodes = np.sort(np.append(nodes, middles))
    warn(
        ApproximationWarning(
            'The average over the groups is rough, as their SD is huge. Try groups="typical".'
        )
    )
    return total / weight


def spread_normals(count: int, axes: int) -> Array:
    """Standard normal points (point, axis) that lie more evenly than random ones; the same each time."""
    if count <= 2 * axes:
        return np.random.default_rng(0).standard_normal((count, axes))
    from scipy.stats import qmc  # slow to import

    half = special.ndtri(qmc.Sobol(axes, seed=0).random_base2((count - 1).bit_length() - 1))[: -(-count // 2)]
    points = np.stack([half, -half], axis=1).reshape(-1, axes)[:count]
    return points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / count)).T


def semidefinite_root(covariance: Array) -> Array:
    """Lower triangular factors (k, k, ...) of covariances (k, k, ...) that may be singular."""
    root = np.zeros(covariance.shape)
    for j in range(len(root)):
        rest = covariance[j:, j] - (root[j:, :j] * root[j, :j]).sum(axis=1)
        alive = rest[0] > 1e-12 * covariance[j, j]
        root[j:, j] = alive * rest / np.sqrt(np.where(alive, rest[0], 1.0))
    return root


@np.errstate(over="ignore", invalid="ignore")
def normal_average(
    function: Callable[[Array], Array], eta: Array, moved: Array, root: Array, floor: float
) -> Array:
    """The mean of a function that is not negative, when `eta[moved]` gains `root @ z` for a standard normal z."""
    axes = [own for own in root.swapaxes(0, 1) if own.any()]

    def shifted(eta: Array, shift: Array) -> Array:
        eta = eta.copy(order="K")
        for k, own in zip(moved, shift, strict=True):
            eta[k] += own
        return eta

    def over(axes: list[Array], eta: Array) -> Array:
        if not axes:
            return function(eta)
        return _along_one_axis(lambda z: over(axes[1:], shifted(eta, z * axes[0])), floor)

    if len(axes) <= _MOST_AXES:
        return over(axes, eta)
    stacked = np.array(axes)
    return (
        np.asarray(
            sum(
                function(shifted(eta, np.tensordot(z, stacked, 1)))
                for z in spread_normals(_SOBOL_POINTS, len(axes))
            )
        )
        / _SOBOL_POINTS
    )
