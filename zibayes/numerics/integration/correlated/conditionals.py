"""The joint distribution of correlated effects, as that of each given a few earlier ones (Vecchia 1988).

Given its *parents*, an effect has the mean b'u and the variance d. With (1, -b) / sqrt(d) as its row of a sparse matrix R,
the effects' precision is R'R, and R u is standard normal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from zibayes.numerics.integration.correlated.correlations import Correlation
from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array

_KEPT_ROOTS = 6


@compiled
def _back_substitute(factor: Array, x: Array) -> None:
    """Replace x by the solution of L' y = x."""
    for i in range(len(x) - 1, -1, -1):
        x[i] = solved = x[i] / factor[i, i]
        for j in range(i):
            x[j] -= factor[i, j] * solved


@compiled
def _last_rows(correlations: Array, slopes: Array, rows: Array, row_slopes: Array) -> None:
    """Write the last row of the inverse Cholesky factor of each matrix, and its derivative. The matrices are overwritten."""
    size = rows.shape[1]
    for g in range(len(rows)):
        factor, x, w = correlations[g], rows[g], row_slopes[g]
        for i in range(size):
            for j in range(i + 1):
                total = factor[i, j]
                for k in range(j):
                    total -= factor[i, k] * factor[j, k]
                factor[i, j] = math.sqrt(total) if i == j else total / factor[j, j]
            x[i] = i == size - 1
        _back_substitute(factor, x)
        for i in range(size):
            total = 0.0
            for k in range(size):
                total += slopes[g, i, k] * x[k]
            for k in range(i):
                total -= factor[i, k] * w[k]
            w[i] = total / factor[i, i]
        for i in range(size):
            w[i] *= -0.5 if i == size - 1 else -1.0
        _back_substitute(factor, w)


class Root(NamedTuple):
    """The entries of R at one shape, and their derivatives. Both are (clique, row, member)."""

    values: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class Conditionals:
    """Cliques of places, each a place after its parents. Where all is exact there is one, with a row of R for every member."""

    correlation: Correlation
    places: Array  # (1 + coordinate, place)
    members: Array  # (clique, member), in the order of the sequence; -1 fills a clique that has too few
    is_exact: bool = False

    @classmethod
    def of(cls, correlation: Correlation, places: Array) -> Self:
        """Condition each of some places on earlier ones."""
        if places.shape[1] <= correlation.most_exact:
            return cls(correlation, places, np.arange(places.shape[1])[None], is_exact=True)
        order = correlation.sequence(places)
        parents = np.append(order, -1)[correlation.earlier(places[:, order])]
        return cls(correlation, places, np.column_stack([parents, order]))

    @property
    def owners(self) -> Array:
        """The place (clique, row) that each row of R belongs to."""
        return self.members if self.is_exact else self.members[:, -1:]

    @cached_property
    def filled(self) -> Array:
        """The `members`, with a clique's own place for each that it lacks. Those have entries of 0."""
        return np.where(self.members < 0, self.members[:, -1:], self.members)

    @cached_property
    def _separations(self) -> Array:
        """(clique, member, member)."""
        places, is_absent = self.places[:, self.members], self.members < 0
        found = self.correlation.separation(places[..., None], places[:, :, None])
        found[is_absent[..., None] | is_absent[:, None]] = self.correlation.apart
        return found

    @cached_property
    def root(self) -> Callable[[float], Root]:
        """`_root`, with the last few kept, since a search often steps in the other parameters alone."""
        return lru_cache(_KEPT_ROOTS)(self._root)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "root"}

    def _root(self, shape: float) -> Root:
        """Return R at one shape."""
        correlations, slopes = self.correlation.at(shape, self._separations, np.eye(self.members.shape[1]))
        if not self.is_exact:
            rows = np.empty((2, *self.members.shape))
            _last_rows(correlations, slopes, *rows)
            return Root(*rows[:, :, None])
        inverse = linalg.lapack.dtrtri(linalg.lapack.dpotrf(correlations[0], lower=True)[0], lower=True)[0]
        change = inverse @ slopes[0] @ inverse.T
        return Root(inverse[None], ((np.diag(np.diag(change)) / 2 - np.tril(change)) @ inverse)[None])

    def own(self, entries: Array) -> Array:
        """Return the entries (clique, row) on the diagonal, from those of a `Root`."""
        return np.diagonal(entries, 0, 1, 2) if self.is_exact else entries[..., -1]

    @cached_property
    def layout(self) -> tuple[Array, Array, Array]:
        """The entries of a `Root` that can be nonzero, by row with the row's own last; their places; and each row's start."""
        is_entry = (
            np.tri(self.members.size, dtype=bool)[None] if self.is_exact else self.members[:, None] >= 0
        )
        columns = np.broadcast_to(self.members[:, None], is_entry.shape)[is_entry]
        return np.flatnonzero(is_entry), columns, np.append(0, is_entry.sum(axis=2).cumsum())

    def matrix(self, entries: Array) -> sparse.csr_array:
        """Return R, with its rows in the order of the `owners`, and a column for each place."""
        chosen, columns, starts = self.layout
        return sparse.csr_array(
            (entries.take(chosen), columns, starts), (self.owners.size, self.places.shape[1])
        )
