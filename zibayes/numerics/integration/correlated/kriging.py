"""The effects at new places, given those at the fitted ones: a weighted sum of those, and a normal *innovation*."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from zibayes.numerics.integration.correlated.conditionals import Conditionals
from zibayes.numerics.rows import Array

_BIN = 0.05  # of shapes; within one, a range differs by at most 5% from that in its middle


@dataclass(frozen=True, eq=False)
class Kriging:
    """All effects have an SD of 1 here. A place's mean rests on fitted places alone, whatever others are asked for."""

    fitted: Conditionals
    new: Array  # (1 + coordinate, place)

    @cached_property
    def _places(self) -> Array:
        return np.hstack([self.fitted.places, self.new])

    @property
    def _count(self) -> int:
        return self.fitted.places.shape[1]

    @cached_property
    def _on_nearest(self) -> Conditionals:
        """Each new place, conditioned on the nearest fitted ones."""
        correlation, own = self.fitted.correlation, np.arange(self._count, self._places.shape[1])
        parents = correlation.nearest(self.fitted.places, self.new)
        return Conditionals(correlation, self._places, np.column_stack([parents, own]))

    @cached_property
    def _in_turn(self) -> Conditionals:
        """Each new place, conditioned on the nearest among the fitted ones and the new ones before it."""
        correlation, count = self.fitted.correlation, self._count
        order = np.append(np.arange(count), count + correlation.sequence(self.new))
        parents = np.append(order, -1)[correlation.earlier(self._places[:, order], count)]
        return Conditionals(correlation, self._places, np.column_stack([parents, order[count:]]))

    def weights(self, shape: float) -> tuple[sparse.csr_array, Array]:
        """Return the weights (new place, fitted place) of the means, and the SD of each innovation."""
        if not self.fitted.is_exact:
            entries = self._on_nearest.root(shape).values
            own = entries[..., -1:]
            return self._on_nearest.matrix(-entries / own)[:, : self._count], 1 / own.ravel()
        correlation, known = self.fitted.correlation, self.fitted.places[:, None]

        def between(a: Array, b: Array, is_same: Array | bool) -> Array:
            return correlation.at(shape, correlation.separation(a, b), is_same)[0]

        across = between(self.new[..., None], known, False)
        root = self.fitted.root(shape).values[0]
        weights = across @ root.T @ root
        return sparse.csr_array(weights), np.sqrt(
            between(self.new, self.new, True) - (weights * across).sum(axis=1)
        )

    def _solver(self, shape: float) -> tuple[sparse_linalg.SuperLU, Array]:
        """Return what takes noise to the innovations, and the order in which it gives them."""
        order = self._in_turn.owners.ravel()
        lower = sparse.csc_array(self._in_turn.matrix(self._in_turn.root(shape).values)[:, order])
        return sparse_linalg.splu(lower, "NATURAL", 0.0), order - self._count

    def innovations(self, shape: float, noise: Array) -> Array:
        """Turn independent standard normal noise (draw, new place) into innovations, which are correlated."""
        (solver, order), found = self._solver(shape), np.empty(noise.shape)
        found[:, order] = solver.solve(noise.T).T
        return found

    def covariances_with(self, shape: float, weights: Array) -> Array:
        """Return each innovation's covariance with a weighted sum of them."""
        solver, order = self._solver(shape)
        return solver.solve(solver.solve(weights[order], "T"))[np.argsort(order)]

    def draw(self, shapes: Array, effects: Array, noise: Array) -> Array:
        """Return effects (draw, new place), from each draw's shape, fitted effects and noise.

        Draws with nearly the same shape share their weights.
        """
        bins, found = np.floor(shapes / _BIN), np.empty(noise.shape)
        for chosen in (bins == number for number in np.unique(bins)):
            shape = float(shapes[chosen].mean())
            found[chosen] = (self.weights(shape)[0] @ effects[chosen].T).T
            if noise[chosen].any():
                found[chosen] += self.innovations(shape, noise[chosen])
        return found
