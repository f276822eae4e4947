"""A low-rank thin-plate spline (Wood 2003), in the form in which its penalty is a sum of squared coefficients.

Its plane is taken out. The columns are orthogonal over the data, smoothest first, as those of a cubic spline are.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import linalg, spatial, special

from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread

PLANE = 3  # coefficients
_MOST_SITES = 1_000  # that the basis is built from
_TIED = 1 - 1e-6  # the ratio of two eigenvalues


def _radial(points: Array, sites: Array) -> Array:
    """Return r² log r², (point, site)."""
    squares = spatial.distance.cdist(points, sites, "sqeuclidean")
    return special.xlogy(squares, squares)


def _with_constant(points: Array) -> Array:
    return np.column_stack([np.ones(len(points)), points])


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """Basis functions of two covariates, which share one unit."""

    centre: Array
    unit: float
    sites: Array  # (site, 2), in that unit
    of_sites: Array  # (site, column)
    of_plane: Array  # (3, column)

    cyclic: ClassVar[bool] = False

    @classmethod
    @one_blas_thread()
    def over(cls, sites: Array, k: int, x: Array, weights: Array) -> Self:
        """Build k - 3 columns from distinct `sites` (site, 2). With coefficients of SD 1, their root mean square at x is 1."""
        sites = sites[np.sort(np.random.default_rng(0).permutation(len(sites))[:_MOST_SITES])]
        centre, unit = sites.mean(axis=0), float(np.linalg.norm(sites.std(axis=0)))
        sites = (sites - centre) / unit
        values, vectors = np.linalg.eigh(_radial(sites, sites))
        # On a square grid some eigenvalues are equal, and which of them came first would be up to rounding.
        kept = np.abs(values) >= _TIED * np.sort(np.abs(values))[-min(k, len(values))]
        values, vectors = values[kept], vectors[:, kept]
        free = linalg.null_space(_with_constant(sites).T @ vectors)
        root = np.linalg.cholesky(free.T * values @ free)
        raw = cls(
            centre, unit, sites, vectors @ free @ np.linalg.inv(root).T, np.zeros((PLANE, free.shape[1]))
        )
        points, roots = (x.T - centre) / unit, np.sqrt(weights / weights.sum())[:, None]
        columns, plane = raw(x).T, _with_constant(points)
        of_plane = -np.linalg.lstsq(roots * plane, roots * columns, rcond=None)[0]
        # A saved fit needs the same axes again. The tilt parts equal pairs, and ties for the sign.
        tilt = np.exp(0.05 * np.tanh(points @ [[1.0], [0.6]] + 0.3))
        _, sizes, axes = np.linalg.svd(np.linalg.qr(tilt * roots * (columns + plane @ of_plane), mode="r"))
        at_sites = raw.of_sites @ axes.T
        largest = (np.abs(at_sites.T) * np.linspace(1.1, 1, len(sites))).argmax(axis=1)
        axes = axes.T * np.sign(at_sites[largest, np.arange(len(axes))]) / np.linalg.norm(sizes)
        return cls(centre, unit, sites, raw.of_sites @ axes, of_plane @ axes)

    def __len__(self) -> int:
        return self.of_sites.shape[1]

    def __call__(self, x: Array) -> Array:
        """Evaluate the basis at x (2, row), as (column, row)."""
        points = (x.T - self.centre) / self.unit
        found = _with_constant(points) @ self.of_plane
        for some in chunks(len(points), len(self.sites)):
            found[some] += _radial(points[some], self.sites) @ self.of_sites
        return np.ascontiguousarray(found.T)
