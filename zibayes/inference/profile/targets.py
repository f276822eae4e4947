"""The functions of the coefficients whose extremes are sought."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array

FAR = 1e4  # on the internal scale: a coefficient that gets so far is taken to have no limit
_FEW_PREDICTORS = 3
_STEP, _FORWARD = 1e-3, 1e-5  # of central and of forward differences


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack by the vector at the same position."""
    return (matrices @ vectors[..., None])[..., 0]


def outer(vectors: Array) -> Array:
    """Return the outer product of each row with itself."""
    return vectors[:, :, None] * vectors[:, None]


@dataclass(frozen=True, eq=False)
class Curved:
    """Targets that are each a smooth function of a few linear predictors."""

    design: Array  # (target, predictor, coefficient), on the internal scale
    offset: Array  # (target, predictor)
    # From predictors (predictor, point, target), and which targets these are, to values (point, target).
    function: Callable[[Array, Array], Array]

    @property
    def has_hessians(self) -> bool:
        """Their cost grows with the square of the predictors, so with many the search learns them as it goes."""
        return self.design.shape[1] <= _FEW_PREDICTORS

    def values(self, which: Array, points: Array) -> Array:
        eta = points @ self.design[which].transpose(1, 2, 0) + self.offset[which].T[:, None]
        return self.function(eta, which).T

    def expand(self, which: Array, points: Array) -> tuple[Array, Array, Array | float]:
        """Take differences in the predictors, which are fewer than the coefficients."""
        design, unit = self.design[which], np.eye(size := self.design.shape[1])
        eta, back = (times(design, points) + self.offset[which]).T[:, None], design.swapaxes(1, 2)
        if not self.has_hessians:
            found = self.function(eta + _FORWARD * np.eye(size, size + 1, 1)[..., None], which).T
            return found[:, 0], times(back, (found[:, 1:] - found[:, :1]) / _FORWARD), 0.0
        first, second = np.triu_indices(size, 1)
        moves = _STEP * np.hstack([unit, unit[:, first] + unit[:, second]])
        found = self.function(eta + np.hstack([np.zeros((size, 1)), moves, -moves])[..., None], which).T
        ahead, behind = np.split(found[:, 1:], 2, axis=1)
        slopes = (ahead - behind)[:, :size] / (2 * _STEP)
        curvatures = (ahead + behind - 2 * found[:, :1]) / _STEP**2
        hessians = curvatures[:, :size, None] * unit
        mixed = (curvatures[:, size:] - curvatures[:, first] - curvatures[:, second]) / 2
        hessians[:, first, second] = hessians[:, second, first] = mixed
        return found[:, 0], times(back, slopes), back @ hessians @ design


@dataclass(frozen=True, eq=False)
class Opaque:
    """Targets that are the values of any function. Their Hessians are left for the search to learn."""

    function: Callable[[Array], Array]  # from points to (point, target)
    alone: Callable[[Array, int], Array] | None  # one target at some points, if that is cheaper

    has_hessians = False

    def values(self, which: Array, points: Array) -> Array:
        return self.function(points)[:, which].T

    def expand(self, which: Array, points: Array) -> tuple[Array, Array, float]:
        """Take forward differences in the coefficients."""
        size = points.shape[1]
        steps = _FORWARD * np.eye(size + 1, size, -1)
        distinct, back = np.unique(points, axis=0, return_inverse=True)
        if self.alone is not None and len(distinct) > 1:
            found = np.array([self.alone(point + steps, k) for point, k in zip(points, which, strict=True)])
        else:
            found = self.function((distinct[:, None] + steps).reshape(-1, size))
            found = found.reshape(len(distinct), size + 1, -1)[back.ravel(), :, which]
        return found[:, 0], (found[:, 1:] - found[:, :1]) / _FORWARD, 0.0


@dataclass(frozen=True, eq=False)
class Targets:
    """Linear targets, and then those at some `places` among the `curved` ones, in one numbering."""

    linear: Array  # (target, coefficient), on the internal scale
    curved: Curved | Opaque | None = None
    places: Array = field(default_factory=lambda: np.arange(0))
    bounds: tuple[float, float] = (-np.inf, np.inf)  # a curved target beyond these is at the end of its range

    def __len__(self) -> int:
        return len(self.linear) + len(self.places)

    def ends(self, which: Array, signs: Array) -> Array:
        """Return, for each target times its sign, the value from which it counts as the end of the range."""
        ends, is_linear = np.where(signs > 0, self.bounds[1], -self.bounds[0]), which < len(self.linear)
        lengths = np.linalg.norm(self.linear[which[is_linear]], axis=1)
        ends[is_linear] = np.where(lengths > 0, FAR * lengths, np.inf)
        return ends

    def values(self, which: Array, points: Array) -> Array:
        """Evaluate some targets at every point, as (target, point). If any target is curved, these must be."""
        if self.curved is None:
            return self.linear[which] @ points.T
        distinct, back = np.unique(which, return_inverse=True)
        return self.curved.values(self.places[distinct - len(self.linear)], points)[back]

    def expand(self, which: Array, points: Array) -> tuple[Array, Array, Array]:
        """Return the value, gradient and Hessian of each target, at the point with the same position."""
        is_linear, size = which < len(self.linear), points.shape[1]
        gradients, hessians = np.zeros_like(points), np.zeros((len(points), size, size))
        gradients[is_linear] = self.linear[which[is_linear]]
        values, others = (gradients * points).sum(axis=1), np.flatnonzero(~is_linear)
        if self.curved:
            for rows in (others[some] for some in chunks(len(others), size**2)):
                places = self.places[which[rows] - len(self.linear)]
                values[rows], gradients[rows], hessians[rows] = self.curved.expand(places, points[rows])
        return values, gradients, hessians

    def directions(self, which: Array, point: Array, root: Array) -> Array:
        """Return the gradients of some targets along the columns of `root` at a point, scaled to unit length."""
        pieces = (which[some] for some in chunks(len(which), root.size))
        gradients = np.vstack([self.expand(k, np.tile(point, (len(k), 1)))[1] @ root for k in pieces])
        return np.nan_to_num(gradients / np.linalg.norm(gradients, axis=1, keepdims=True))


def spread_out(directions: Array, first: int, most: int, aligned: float) -> Array:
    """Pick unit vectors by farthest-point sampling, until each has a cosine of `aligned` with one that is picked."""
    chosen, cosines, farthest = list[int](), np.full(len(directions), -np.inf), first
    while len(chosen) < most and cosines[farthest] < aligned:
        chosen.append(farthest)
        cosines = np.maximum(cosines, directions @ directions[farthest])
        cosines[farthest] = 1.0
        farthest = int(cosines.argmin())
    return np.sort(chosen)
