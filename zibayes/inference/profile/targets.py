"""The functions of the coefficients whose extremes are sought."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array

FAR = 1e4  # on the internal scale: a coefficient that gets so far is taken to have no limit
_FEW_PREDICTORS = 3
_STEP, _FORWARD = 1e-3, 1e-5


@dataclass(frozen=True, eq=False)
class Curved:
    """Targets that are each a smooth function of a few linear predictors."""

    design: Array  # (target, predictor, coefficient), on the internal scale
    offset: Array  # (target, predictor)
    # From predictors (predictor, point, target), and which targets these are, to values (point, target).
    function: Callable[[Array, Array], Array]
    ends: tuple[float, float]  # values beyond these stand for the ends of the range

    def __len__(self) -> int:
        return len(self.design)

    @property
    def has_hessians(self) -> bool:
        """Their cost grows with the square of the predictors, so with many the search learns them as it goes."""
        return self.design.shape[1] <= _FEW_PREDICTORS

    def take(self, chosen: Array) -> "Curved":
        return Curved(
            self.design[chosen],
            self.offset[chosen],
            lambda eta, which: self.function(eta, chosen[which]),
            self.ends,
        )

    def values(self, which: Array, points: Array) -> Array:
        """Each of some targets at each point, (target, point)."""
        eta = points @ self.design[which].transpose(1, 2, 0) + self.offset[which].T[:, None]
        return self.function(eta, which).T

    def expand(self, which: Array, points: Array) -> tuple[Array, Array, Array]:
        """Each target at a point of its own, with its gradient and Hessian."""
        # Differences are taken in the predictors, which are fewer than the coefficients.
        design, size = self.design[which], self.design.shape[1]
        if not self.has_hessians:
            eta = (times(design, points) + self.offset[which]).T[:, None]
            found = self.function(eta + _FORWARD * np.eye(size, size + 1, 1)[..., None], which).T
            gradients = times(design.swapaxes(1, 2), (found[:, 1:] - found[:, :1]) / _FORWARD)
            return found[:, 0], gradients, np.zeros((len(which), *[points.shape[1]] * 2))
        first, second = np.triu_indices(size, 1)
        unit = np.eye(size)
        moves = _STEP * np.hstack([unit, unit[:, first] + unit[:, second]])
        eta = (times(design, points) + self.offset[which]).T[:, None]
        found = self.function(eta + np.hstack([np.zeros((size, 1)), moves, -moves])[..., None], which).T
        ahead, behind = np.split(found[:, 1:], 2, axis=1)
        slopes, bends = (
            (ahead - behind)[:, :size] / (2 * _STEP),
            (ahead + behind - 2 * found[:, :1]) / _STEP**2,
        )
        hessians = bends[:, :size, None] * unit
        mixed = (bends[:, size:] - bends[:, first] - bends[:, second]) / 2
        hessians[:, first, second] = hessians[:, second, first] = mixed
        back = design.swapaxes(1, 2)
        return found[:, 0], times(back, slopes), back @ hessians @ design


@dataclass(frozen=True, eq=False)
class Opaque:
    """Targets that are some values of any function. Their Hessians are left for the search to learn."""

    function: Callable[[Array], Array]  # from points to (point, value)
    places: Array  # of the targets among its values
    ends: tuple[float, float]
    alone: Callable[[Array, int], Array] | None = None  # one of its values at some points, if that is cheaper

    has_hessians = False

    def __len__(self) -> int:
        return len(self.places)

    def take(self, chosen: Array) -> "Opaque":
        return replace(self, places=self.places[chosen])

    def values(self, which: Array, points: Array) -> Array:
        return self.function(points)[:, self.places[which]].T

    def expand(self, which: Array, points: Array) -> tuple[Array, Array, Array]:
        size, places = points.shape[1], self.places[which]
        steps = _FORWARD * np.eye(size + 1, size, -1)
        distinct, back = np.unique(points, axis=0, return_inverse=True)
        if self.alone is not None and len(distinct) > 1:
            found = np.array(
                [self.alone(point + steps, place) for point, place in zip(points, places, strict=True)]
            )
        else:
            found = self.function((distinct[:, None] + steps).reshape(-1, size)).reshape(
                len(distinct), size + 1, -1
            )
            found = found[back.ravel(), :, places]
        return found[:, 0], (found[:, 1:] - found[:, :1]) / _FORWARD, np.zeros((len(which), size, size))


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Targets:
    """Linear targets, and then curved ones, numbered through."""

    linear: Array  # (target, coefficient), on the internal scale
    curved: Curved | Opaque | None = None

    def __len__(self) -> int:
        return len(self.linear) + len(self.curved or ())

    def take(self, chosen: Array) -> "Targets":
        """Return some of them, by their numbers in ascending order."""
        linear = chosen < len(self.linear)
        return Targets(
            self.linear[chosen[linear]], self.curved and self.curved.take(chosen[~linear] - len(self.linear))
        )

    def ends(self, which: Array, signs: Array) -> Array:
        """For each target times its sign, the value from which it counts as the end of the range."""
        ends, linear = np.empty(len(which)), which < len(self.linear)
        lengths = np.linalg.norm(self.linear[which[linear]], axis=1)
        ends[linear] = np.where(lengths > 0, FAR * lengths, np.inf)
        if self.curved:
            ends[~linear] = np.where(signs[~linear] > 0, self.curved.ends[1], -self.curved.ends[0])
        return ends

    def values(self, which: Array, points: Array) -> Array:
        """Each of some targets at each point, (target, point)."""
        values, linear = np.empty((len(which), len(points))), which < len(self.linear)
        values[linear] = self.linear[which[linear]] @ points.T
        if self.curved and not linear.all():
            distinct, back = np.unique(which[~linear], return_inverse=True)
            values[~linear] = self.curved.values(distinct - len(self.linear), points)[back]
        return values

    def expand(self, which: Array, points: Array) -> tuple[Array, Array, Array]:
        """Each target at a point of its own, with its gradient and Hessian."""
        linear, size = which < len(self.linear), points.shape[1]
        gradients, hessians = np.zeros_like(points), np.zeros((len(points), size, size))
        gradients[linear] = self.linear[which[linear]]
        values = (gradients * points).sum(axis=1)
        if self.curved:
            others = np.flatnonzero(~linear)
            for some in chunks(len(others), size**2):
                own = others[some]
                found = self.curved.expand(which[own] - len(self.linear), points[own])
                values[own], gradients[own], hessians[own] = found
        return values, gradients, hessians
