"""The hard bounds that priors put on linear combinations of the coefficients, such as a slope of known sign."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from zibayes.numerics.rows import Array
from zibayes.numerics.special.bounded_density import LOWER, SHIFT, UPPER

_MARGIN = 0.1  # on the internal scale


@dataclass(frozen=True, eq=False)
class Bounds:
    """Coordinates `axes @ point`, in which each bound concerns one coordinate. Both arrays are empty if there is none.

    The other coordinates are at right angles to the bounded ones, and the determinant of `axes` is ±1.
    """

    axes: Array
    limits: Array  # (coordinate, 2); infinite where there is no bound

    @classmethod
    def of(cls, loadings: Array, forms: Array, positions: Array) -> Self:
        """Find the bounds among bounded priors. Each takes the place of the coordinate at its position."""
        ends = forms[:, [LOWER, UPPER]] - forms[:, [SHIFT]]
        if not (hard := np.isfinite(ends).any(axis=1)).any():
            return cls(np.empty((0, 0)), np.empty((0, 2)))
        size, places, norms = loadings.shape[1], positions[hard], np.linalg.norm(loadings[hard], axis=1)
        rows, touched = loadings[hard] / norms[:, None], loadings[hard].any(axis=0)
        axes = np.eye(size) - np.linalg.pinv(rows) @ rows * np.outer(touched, touched)
        axes[places] = rows
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        stretch = np.exp(-np.linalg.slogdet(axes)[1] / len(places))
        axes[places] *= stretch
        limits = np.tile([-np.inf, np.inf], (size, 1))
        limits[places] = ends[hard] * stretch / norms[:, None]
        return cls(axes, limits)

    def __bool__(self) -> bool:
        return bool(len(self.limits))

    def inside(self, point: Array) -> Array:
        """Return a point as it is, or moved a little way inside any bounds that it has reached."""
        if not self:
            return point
        at, (lower, upper) = self.axes @ point, self.limits.T
        margins = np.minimum(_MARGIN * np.linalg.norm(self.axes, axis=1), (upper - lower) / 4)
        is_inside = (lower + 1e-6 * margins < at) & (at < upper - 1e-6 * margins)
        wanted = np.where(is_inside, at, np.clip(at, lower + margins, upper - margins))
        return point + np.linalg.solve(self.axes, wanted - at)

    def unbounded(self, points: Array) -> Array:
        """Map points (..., coordinate) to the whole line: a bounded coordinate to its log distance, or its logit."""
        if not self:
            return points
        at, (lower, upper) = points @ self.axes.T, self.limits.T
        above, below = (
            np.log(np.where(np.isfinite(gap), np.maximum(gap, 1e-300), 1.0))
            for gap in (at - lower, upper - at)
        )
        return np.where(np.isfinite(self.limits).any(axis=1), above - below, at)
