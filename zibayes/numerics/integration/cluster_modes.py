"""The modes and the gradient of Laplace's method where the units are clusters, whose rows are not independent.

A cluster's log-likelihood has a curvature W between any two of its rows. Only its action on the cluster's columns of
A is needed, and those lie in the span of a few fixed *directions* Q, which are orthonormal within each cluster. So
`curvatures` holds W Q, from differences of the exact slopes, and the rest is dense algebra within each cluster.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibayes.numerics.arrays import positive_part
from zibayes.numerics.integration.derivatives import Expansion, RowDerivatives
from zibayes.numerics.integration.loadings import Loadings, add_transposed
from zibayes.numerics.integration.modes import Mode, ModeFinder
from zibayes.numerics.integration.structure import Structure
from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array

_DEPENDENT = 1e-12  # an eigenvalue of the Gram matrix of a cluster's unit columns that counts as 0


@compiled
def _products(left: Array, right: Array, bounds: Array) -> Array:
    """Return inner products (cluster, left, right) over each cluster's rows, of two arrays (vector, predictor, row)."""
    out = np.zeros((len(bounds) - 1, len(left), len(right)))
    for a in range(len(left)):
        for k in range(left.shape[1]):
            if left[a, k].any():
                for b in range(len(right)):
                    for c in range(len(out)):
                        for i in range(bounds[c], bounds[c + 1]):
                            out[c, a, b] += left[a, k, i] * right[b, k, i]
    return out


@compiled
def _combinations(weights: Array, lines: Array, bounds: Array) -> Array:
    """Return linear combinations of the vectors `lines` (old, predictor, row), with weights (cluster, new, old)."""
    out = np.zeros((weights.shape[1], lines.shape[1], lines.shape[2]))
    for a in range(len(out)):
        for b in range(len(lines)):
            for k in range(lines.shape[1]):
                for c in range(len(weights)):
                    for i in range(bounds[c], bounds[c + 1]):
                        out[a, k, i] += weights[c, a, b] * lines[b, k, i]
    return out


def _transposed(blocks: Array) -> Array:
    """Transpose each cluster's matrix, into contiguous memory."""
    return np.ascontiguousarray(blocks.swapaxes(1, 2))


@dataclass(frozen=True, eq=False)
class ClusterDerivatives(RowDerivatives):
    """Gives the curvatures along each direction, in place of those in each moved predictor."""

    structure: Structure

    @cached_property
    def directions(self) -> Array:
        """Return Q as (direction, predictor, row). A cluster that needs fewer directions has zeros for the rest."""
        rows, (numbers, place_of) = self.likelihood.rows, self.structure.in_clusters
        columns, every = np.zeros((numbers.shape[1], len(rows.offset_of), len(rows))), np.arange(len(rows))
        of_groups = [
            pair for term in rows.groupings for pair in zip(term.predictor, term.columns, strict=True)
        ]
        of_smooths = [(term.predictor, column) for term in rows.smooths for column in term.columns]
        for place, (k, column) in zip(place_of, [*of_groups, *of_smooths], strict=True):
            columns[place, k, every] = column
        columns /= rows.per_row(np.sqrt(rows.per_unit((columns**2).sum(axis=1))))[:, None] + 1e-150
        squares, axes = np.linalg.eigh(_products(columns, columns, rows.bounds))
        is_kept = squares > _DEPENDENT
        axes *= (is_kept / np.sqrt(np.maximum(squares, _DEPENDENT)))[:, None]
        return _combinations(_transposed(axes[..., is_kept.any(axis=0)]), columns, rows.bounds)

    def expand(self, eta: Array) -> Expansion:
        curvatures = [self.curvature_along(eta, direction) for direction in self.directions]
        return Expansion(eta, *self.first(eta), np.array(curvatures))


@dataclass(frozen=True, eq=False)
class ClusterFinder(ModeFinder):
    """Finds the modes with the curvatures of `ClusterDerivatives`."""

    derivatives: ClusterDerivatives

    @cached_property
    def _bounds(self) -> Array:
        """Return the index of each cluster's first row, followed by the number of rows."""
        return self.derivatives.likelihood.rows.bounds

    @cached_property
    def _entries(self) -> Array:
        """Return the indices (cluster, effect, effect) of each cluster's block in the flat precision matrix."""
        numbers = self.structure.in_clusters[0]
        return self.structure.pattern.places(numbers[:, :, None], numbers[:, None])

    def _in_clusters(self, loadings: Loadings) -> list[tuple[int, tuple[Array, int, Array], Array | float]]:
        """Return `Loadings.entries`, indexed into the clusters' random-effects design (effect, predictor, row)."""
        place_of, every = self.structure.in_clusters[1], np.arange(self._bounds[-1])
        return [(a, (place_of[j], loadings.predictor[a], every), scale) for a, j, scale in loadings.entries()]

    def _coordinates(self, loadings: Loadings) -> Array:
        """Return A'Q (cluster, effect, direction): the random-effects design A in the clusters' orthonormal basis Q."""
        directions = self.derivatives.directions
        columns = np.zeros((self._entries.shape[1], *directions.shape[1:]))
        for a, index, scale in self._in_clusters(loadings):
            columns[index] += loadings.values[a] * scale
        return _products(columns, directions, self._bounds)

    def _in_directions(self, curvatures: Array) -> Array:
        """Return Q'WQ (cluster, direction, direction): each cluster's negative Hessian W in its orthonormal basis Q."""
        blocks = _products(self.derivatives.directions, curvatures, self._bounds)
        return (blocks + blocks.swapaxes(1, 2)) / 2

    def precision(self, loadings: Loadings, curvatures: Array) -> Array:
        coordinates, prior = self._coordinates(loadings), self.prior(loadings).matrix
        blocks = np.triu(coordinates @ self._in_directions(curvatures) @ coordinates.swapaxes(1, 2))
        return prior + np.bincount(self._entries.ravel(), blocks.ravel(), len(prior))

    def precision_slopes(self, mode: Mode, matrix: Array) -> tuple[Array, Array]:
        coordinates, derivatives = self._coordinates(mode.loadings), self.derivatives
        half, in_loadings = matrix[self._entries] @ coordinates, np.zeros(mode.loadings.values.shape)
        in_columns = 2 * _combinations(half, mode.rows.curvatures, self._bounds)
        for a, index, scale in self._in_clusters(mode.loadings):
            in_loadings[a] += in_columns[index] * scale
        scales, axes = np.linalg.eigh(coordinates.swapaxes(1, 2) @ half)
        lines = _combinations(_transposed(axes), derivatives.directions, self._bounds)
        changes = np.array([derivatives.twice_along(mode.rows, line) for line in lines])
        return _combinations(scales[:, None], changes, self._bounds)[0], in_loadings

    def less_curvature(self, slopes: Array, curvatures: Array, move: Array) -> Array:
        coordinates = _products(move[None], self.derivatives.directions, self._bounds)
        return slopes - _combinations(coordinates, curvatures, self._bounds)[0]

    def pull(self, rows: Expansion, eta: Array, loadings: Loadings) -> Array:
        falls = _products((eta - rows.eta)[None], rows.curvatures, self._bounds)
        slopes = rows.slopes - _combinations(falls, self.derivatives.directions, self._bounds)[0]
        return add_transposed(loadings, slopes, np.zeros(self.structure.size))

    def _semidefinite(self, curvatures: Array, is_chosen: Array) -> Array:
        """Return the curvatures without their negative eigenvalues in the clusters of the chosen rows."""
        blocks, chosen = self._in_directions(curvatures), is_chosen[self._bounds[:-1]]
        blocks[chosen] = positive_part(np.nan_to_num(blocks[chosen], posinf=0.0, neginf=0.0))
        return _combinations(blocks, self.derivatives.directions, self._bounds)
