"""The modes and the gradient of Laplace's method where the units are clusters, whose rows are not independent.

A cluster's log-likelihood has a curvature W between any two of its rows. Only its action on the cluster's columns of
A is needed, and those lie in the span of a few fixed *directions* Q, which are orthonormal within each cluster. So
`curvatures` holds W Q, from differences of the exact slopes, and the rest is dense algebra within each cluster.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibayes.numerics.kernel import compiled
from zibayes.numerics.mixed import cholesky
from zibayes.numerics.mixed.derivatives import Expansion, RowDerivatives
from zibayes.numerics.mixed.integral import Partials
from zibayes.numerics.mixed.loadings import Loadings, add_transposed
from zibayes.numerics.mixed.modes import Mode, ModeFinder
from zibayes.numerics.mixed.structure import Structure
from zibayes.numerics.rows import Array

_DEPENDENT = 1e-12  # an eigenvalue of the Gram matrix of a cluster's unit columns that counts as 0


@compiled
def _products(left: Array, right: Array, bounds: Array) -> Array:
    """Return each cluster's inner products (cluster, left, right) of two sets of lines (line, predictor, row)."""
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
    """Return new lines (line, predictor, row), from each cluster's weights (cluster, new line, old line)."""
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
        """Where each cluster's rows begin, and where the last one's end."""
        return self.derivatives.likelihood.rows.bounds

    @cached_property
    def _entries(self) -> Array:
        """Where the entry for each pair of a cluster's effects stands in a matrix, as (cluster, effect, effect)."""
        numbers = self.structure.in_clusters[0]
        return self.structure.pattern.places(numbers[:, :, None], numbers[:, None])

    def _coordinates(self, loadings: Loadings) -> Array:
        """Return A'Q as (cluster, effect, direction)."""
        (numbers, place_of), directions, bases = (
            self.structure.in_clusters,
            self.derivatives.directions,
            loadings.bases,
        )
        columns, every = np.zeros((numbers.shape[1], *directions.shape[1:])), np.arange(directions.shape[2])
        for values, k, j in zip(loadings.values, loadings.predictor, loadings.effect, strict=True):
            columns[place_of[j], k, every] += values
        columns[np.arange(-len(bases.sds), 0), bases.predictor] = bases.sds[:, None] * bases.columns
        return _products(columns, directions, self._bounds)

    def _in_directions(self, curvatures: Array) -> Array:
        """Return Q'WQ as (cluster, direction, direction)."""
        blocks = _products(self.derivatives.directions, curvatures, self._bounds)
        return (blocks + blocks.swapaxes(1, 2)) / 2

    def _assembled(self, loadings: Loadings, in_directions: Array) -> Array:
        """Return I + A'WA, from each cluster's Q'WQ."""
        coordinates, identity = self._coordinates(loadings), self.structure.identity
        blocks = np.triu(coordinates @ in_directions @ coordinates.swapaxes(1, 2))
        return identity + np.bincount(self._entries.ravel(), blocks.ravel(), len(identity))

    def precision(self, loadings: Loadings, curvatures: Array) -> Array:
        return self._assembled(loadings, self._in_directions(curvatures))

    def factor(self, loadings: Loadings, curvatures: Array) -> tuple[Array, bool]:
        structure, blocks = self.structure, self._in_directions(curvatures)
        matrix = self._assembled(loadings, blocks)
        if not len(failed := cholesky.factorise(structure.pattern, matrix)):
            return matrix, True
        # In the sets that failed, the steps leave out the negative curvatures.
        chosen = np.isin(structure.set_of_row[self._bounds[:-1]], structure.set_of_effect[failed])
        values, axes = np.linalg.eigh(np.nan_to_num(blocks[chosen], posinf=0.0, neginf=0.0))
        blocks[chosen] = axes * np.maximum(values, 0.0)[:, None] @ axes.swapaxes(1, 2)
        cholesky.factorise(structure.pattern, matrix := self._assembled(loadings, blocks))
        return matrix, False

    def pull(self, rows: Expansion, eta: Array, loadings: Loadings) -> Array:
        falls = _products((eta - rows.eta)[None], rows.curvatures, self._bounds)
        slopes = rows.slopes - _combinations(falls, self.derivatives.directions, self._bounds)[0]
        return add_transposed(loadings, slopes, np.zeros(self.structure.size))

    def _curvature_slopes(self, at: Expansion, blocks: Array) -> Array:
        """Return the gradient (predictor, row) of the sum of Q'WQ times symmetric `blocks`, over the clusters."""
        (scales, axes), derivatives = np.linalg.eigh(blocks), self.derivatives
        lines = _combinations(_transposed(axes), derivatives.directions, self._bounds)
        changes = np.array([derivatives.twice_along(at, line) for line in lines])
        return _combinations(scales[:, None], changes, self._bounds)[0]

    def total_slopes(self, mode: Mode, partials: Partials) -> Array:
        """Return the gradient in each row's linear predictors, and then in its loadings."""
        (numbers, place_of), loadings, rows = self.structure.in_clusters, mode.loadings, mode.rows
        coordinates, clusters, bases = self._coordinates(loadings), self.structure.clusters, loadings.bases
        half = partials.precision[self._entries] @ coordinates
        third = self._curvature_slopes(rows, coordinates.swapaxes(1, 2) @ half)
        # One solve stands for the derivative of the mode in every parameter.
        pull = add_transposed(loadings, third, partials.mode.copy())
        adjoint = cholesky.solve(self.structure.pattern, mode.factor, pull)[numbers]
        through_mode = _combinations(adjoint[:, None] @ coordinates, rows.curvatures, self._bounds)[0]
        in_predictors = partials.slopes + third - through_mode
        in_precision, every = (
            2 * _combinations(half, rows.curvatures, self._bounds),
            np.arange(third.shape[1]),
        )

        def in_column(place: Array, k: int) -> Array:
            """Return the gradient in one entry of A in each row."""
            at_mode, along = mode.u[numbers[clusters, place]], adjoint[clusters, place]
            return in_predictors[k] * at_mode + rows.slopes[k] * along + in_precision[place, k, every]

        in_groups = np.reshape(
            [*map(in_column, place_of[loadings.effect], loadings.predictor)], loadings.values.shape
        )
        if partials.spread is not None:
            in_groups += partials.spread[loadings.moved, loadings.effect]
        in_bases = [*map(in_column, place_of[len(loadings.numbers) :], bases.predictor)]
        in_sds = bases.members @ (bases.columns * np.reshape(in_bases, bases.columns.shape))
        return np.vstack([in_predictors, in_groups, in_sds])
