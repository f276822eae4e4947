"""The mean of a function over normal noise in its linear predictors.

Each axis of the noise takes the trapezoid rule, whose error is about squared when its step is halved. The step
shrinks, and the range grows, until neither matters: so it serves a steep curve or a long tail as well as a gentle one.
"""

from collections.abc import Callable
from itertools import count

import numpy as np
from scipy import special

from zibayes.exceptions import ApproximationWarning, warn
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array

_FIRST_STEP, _FIRST_NODES, _FURTHEST = 0.8, 7, 38.0  # the nodes on each side
_AGREEMENT, _NEGLIGIBLE_END = 2e-3, 1e-6  # relative; the error is then mostly under a few millionths
_MOST_HALVINGS = 9
_CELLS_A_NODE = 8  # for each predictor, so that a piece of work stays in the processor's cache
_MOST_AXES, _SOBOL_POINTS = 3, 4096


def _along_one_axis(function: Callable[[Array], Array], cells: int, floor: float) -> Array:
    """`function` takes nodes, and gives (node, ...) with so many `cells` each. An error under `floor` never matters."""

    def sum_at(nodes: Array) -> Array:
        pieces = (nodes[some] for some in chunks(len(nodes), cells))
        return np.asarray(sum(np.tensordot(np.exp(-(z**2) / 2), function(z), 1) for z in pieces))

    inner = np.arange(1 - _FIRST_NODES, _FIRST_NODES)
    sums, ends = [sum_at(_FIRST_STEP * inner[inner % 2 == parity]) for parity in (0, 1)], []
    for side in (1, -1):
        for k in count(_FIRST_NODES):
            sums[k % 2] = sums[k % 2] + (last := sum_at(np.array([side * k * _FIRST_STEP])))
            if k * _FIRST_STEP > _FURTHEST or not (last > _NEGLIGIBLE_END * sums[0] + floor).any():
                ends.append(side * k)
                break
    nodes = _FIRST_STEP * np.arange(ends[1], ends[0] + 1)
    weights = np.exp(-(nodes**2) / 2)
    total, weight, coarse = sums[0] + sums[1], weights.sum(), sums[0] / weights[ends[1] % 2 :: 2].sum()
    for _ in range(_MOST_HALVINGS):
        if not (np.abs(total / weight - coarse) > _AGREEMENT * coarse + floor).any():
            return total / weight
        middles, coarse = (nodes[1:] + nodes[:-1]) / 2, total / weight
        total, weight = total + sum_at(middles), weight + np.exp(-(middles**2) / 2).sum()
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
    """The mean of a function that is not negative, when `eta[moved]` gains `root @ z` for a standard normal z.

    The function takes predictors (predictor, ..., row), and keeps the middle axes first in what it gives.
    """
    axes = [own for own in root.swapaxes(0, 1) if own.any()]

    def at(eta: Array, axes: list[Array], points: Array) -> Array:
        """The predictors with a further first axis of draws, for points (point, axis)."""
        out = np.repeat(eta[:, None], len(points), axis=1)
        for axis, z in zip(axes, points.T, strict=True):
            for k, own in zip(moved, axis, strict=True):
                out[k] += z.reshape(-1, *[1] * (eta.ndim - 1)) * own
        return out

    def over(axes: list[Array], eta: Array) -> Array:
        if not axes:
            return function(eta)
        cells = _CELLS_A_NODE * eta[0].size * (2 * _FIRST_NODES) ** (len(axes) - 1)
        return _along_one_axis(lambda z: over(axes[1:], at(eta, axes[:1], z[:, None])), cells, floor)

    if len(axes) <= _MOST_AXES:
        return over(axes, eta)
    points = spread_normals(_SOBOL_POINTS, len(axes))
    pieces = (
        function(at(eta, axes, points[some])) for some in chunks(len(points), _CELLS_A_NODE * eta[0].size)
    )
    return np.asarray(sum(own.sum(axis=0) for own in pieces)) / len(points)
