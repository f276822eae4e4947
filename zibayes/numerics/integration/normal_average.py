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
_NEGLIGIBLE_END = 5e-7  # of the sum so far
_MOST_HALVINGS = 9
_CELLS_A_NODE = 8  # for each predictor, so that a piece of work stays in the processor's cache
_MOST_AXES, _SOBOL_POINTS = 3, 4096

# The nodes are dealt in turn into seven sums. Their wave of 3/7 cycle a node is how much detail is left near the
# finest that the step can show. Two rules can agree by luck, but its amplitude hardly depends on where the nodes fall.
_HANDS = 7
_PHASES = 2 * np.pi * 3 / _HANDS * np.arange(_HANDS)
_HARMONICS = np.array([np.ones(_HANDS), np.cos(_PHASES), np.sin(_PHASES)])
_RIPPLE = 2e-3  # the amplitude that is allowed, as a share of the mean
_FIRST_RIPPLE = 7e-3  # at the first step the density alone gives 0.0035
_LEAST_COMPLEMENT = 1e-9  # a smaller error in one minus a chance may be the function's own rounding


def _is_rough(harmonics: Array, flat: Array, ripple: float, floor: float, is_chance: bool) -> bool:
    """Say whether the nodes are too far apart for any integrand, judging by its highest Fourier component.

    `harmonics` are the mean and that component's cosine and sine parts; `flat` has those of the constant 1.
    """
    sides = [(harmonics, floor)]
    if is_chance:
        sides.append((np.subtract(flat, harmonics.T).T, _LEAST_COMPLEMENT))
    return any(
        (cosine**2 + sine**2 > (ripple * mean + least) ** 2).any() for (mean, cosine, sine), least in sides
    )


def _along_one_axis(function: Callable[[Array], Array], cells: int, floor: float, is_chance: bool) -> Array:
    """Average a function over one standard normal variable, with nodes added until it is smooth between them.

    `function` takes nodes, and gives (node, ...) with so many `cells` each. An error under `floor` never matters.
    """

    step, ends, sums = _FIRST_STEP, [], [np.zeros(())] * _HANDS

    def deal(numbers: Array) -> Array:
        """Add the terms at these multiples of the step to their sums, and give the last."""
        for some in chunks(len(numbers), cells):
            nodes = step * numbers[some]
            for k, z, value in zip(numbers[some] % _HANDS, nodes, function(nodes), strict=True):
                sums[k] = sums[k] + (term := np.exp(-(z**2) / 2) * value)
        return np.asarray(term)

    deal(np.arange(1 - _FIRST_NODES, _FIRST_NODES))
    negligible = _NEGLIGIBLE_END * sum(sums) + floor
    for side in (1, -1):
        for k in count(_FIRST_NODES):
            last = deal(np.array([side * k]))
            negligible = negligible + _NEGLIGIBLE_END * last
            if k * step > _FURTHEST or not (last > negligible).any():
                ends.append(side * k)
                break
    numbers = np.arange(ends[1], ends[0] + 1)
    for halvings in count():
        weights = np.bincount(numbers % _HANDS, np.exp(-((step * numbers) ** 2) / 2))
        transform = _HARMONICS / weights.sum()
        harmonics, ripple = np.tensordot(transform, sums, 1), _RIPPLE if halvings else _FIRST_RIPPLE
        if not _is_rough(harmonics, transform @ weights, ripple, floor, is_chance):
            return harmonics[0]
        if halvings == _MOST_HALVINGS:
            break
        step, numbers = step / 2, np.arange(2 * numbers[0], 2 * numbers[-1] + 1)
        sums = [sums[k] for k in np.argsort(2 * np.arange(_HANDS) % _HANDS)]  # node k is now node 2k
        deal(numbers[1::2])
    warn(
        ApproximationWarning(
            'The average over the groups is rough, as their SD is huge. Try groups="typical".'
        )
    )
    return harmonics[0]


def spread_normals(count: int, axes: int) -> Array:
    """Return standard normal points (point, axis) that lie more evenly than random ones, and are the same each time."""
    if count <= 2 * axes:
        return np.random.default_rng(0).standard_normal((count, axes))
    from scipy.stats import qmc  # slow to import

    half = special.ndtri(qmc.Sobol(axes, seed=0).random_base2((count - 1).bit_length() - 1))[: -(-count // 2)]
    points = np.stack([half, -half], axis=1).reshape(-1, axes)[:count]
    return points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / count)).T


def semidefinite_root(covariance: Array) -> Array:
    """Return lower triangular factors (k, k, ...) of covariances (k, k, ...) that may be singular."""
    root = np.zeros(covariance.shape)
    for j in range(len(root)):
        rest = covariance[j:, j] - (root[j:, :j] * root[j, :j]).sum(axis=1)
        alive = rest[0] > 1e-12 * covariance[j, j]
        root[j:, j] = alive * rest / np.sqrt(np.where(alive, rest[0], 1.0))
    return root


@np.errstate(over="ignore", invalid="ignore")
def normal_average(
    function: Callable[[Array], Array],
    eta: Array,
    moved: Array,
    root: Array,
    floor: float,
    is_chance: bool = False,
) -> Array:
    """Return the mean of a function that is not negative, when `eta[moved]` gains `root @ z` for a standard normal z.

    The function takes predictors (predictor, ..., row), and keeps the middle axes first in what it gives.
    If it `is_chance`, the step suits its complement too, where that is above about 1e-6.
    """
    axes = [axis for axis in root.swapaxes(0, 1) if axis.any()]

    def at(eta: Array, axes: list[Array], points: Array) -> Array:
        """The predictors with a further first axis of draws, for points (point, axis)."""
        out = np.repeat(eta[:, None], len(points), axis=1)
        for axis, z in zip(axes, points.T, strict=True):
            for k, loading in zip(moved, axis, strict=True):
                out[k] += z.reshape(-1, *[1] * (eta.ndim - 1)) * loading
        return out

    def over(axes: list[Array], eta: Array) -> Array:
        if not axes:
            return function(eta)
        cells = _CELLS_A_NODE * eta[0].size * (2 * _FIRST_NODES) ** (len(axes) - 1)
        return _along_one_axis(
            lambda z: over(axes[1:], at(eta, axes[:1], z[:, None])), cells, floor, is_chance
        )

    if len(axes) <= _MOST_AXES:
        return over(axes, eta)
    points = spread_normals(_SOBOL_POINTS, len(axes))
    pieces = (
        function(at(eta, axes, points[some])) for some in chunks(len(points), _CELLS_A_NODE * eta[0].size)
    )
    return np.asarray(sum(piece.sum(axis=0) for piece in pieces)) / len(points)
