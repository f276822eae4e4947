"""The covariance matrices of random effects, as functions of a vector of parameters.

Correlated effects form a *block*. Its parameters are the entries of a lower triangular factor, of either sign, so
that an SD of 0 or a correlation of ±1 is an ordinary point of the likelihood.

A row's linear predictor gains `loading * u` for each standard normal u of its groups. A *loading* is linear in the
parameters, so it is laid out as one more linear predictor, with the parameters as its coefficients.

Where a factor's levels are correlated, each of its blocks has one effect and a second parameter, the *shape* of that
correlation. It stands above the diagonal, and is laid out like a loading that multiplies nothing.

A smooth is a factor after those of the groups. Its basis columns are its levels, each with one effect.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zibayes.numerics.integration.correlated.correlations import Correlation
from zibayes.numerics.rows import Array, Rows


@dataclass(frozen=True, eq=False)
class Block:
    """Effects of one grouping factor, whose covariance has the root `scale @ triangle`."""

    factor: int
    members: slice  # among the factor's effects
    predictor: Array  # of each member
    scale: Array  # takes the effects of standardised columns to those of the data's; it mixes no predictors
    correlation: Correlation | None = None  # between its levels

    @property
    def size(self) -> int:
        return len(self.predictor)


@dataclass(frozen=True, eq=False)
class Covariances:
    """Blocks, in the order of their factors and members."""

    blocks: tuple[Block, ...]

    @cached_property
    def entries(self) -> Array:
        """(4, parameter): each one's block, predictor, column and row, in ascending order."""
        found = [
            (b, int(block.predictor[row]), column, row)
            for b, block in enumerate(self.blocks)
            for row in range(block.size)
            for column in range(row + 1 + bool(block.correlation))
        ]
        return np.array(sorted(found), dtype=np.int64).reshape(-1, 4).T

    def __len__(self) -> int:
        return self.entries.shape[1]

    @property
    def on_diagonal(self) -> Array:
        """For each parameter, whether it is on its triangle's diagonal."""
        return self.entries[2] == self.entries[3]

    @cached_property
    def is_shape(self) -> Array:
        """For each parameter, whether it is the shape of a correlation between levels. It follows its block's SD."""
        return self.entries[2] > self.entries[3]

    @cached_property
    def shapes(self) -> list[tuple[int, Block, Correlation]]:
        """Each shape's place among the parameters, its block and its correlation."""
        correlated = [(block, block.correlation) for block in self.blocks if block.correlation]
        return [
            (j, *pair) for j, pair in zip(np.flatnonzero(self.is_shape).tolist(), correlated, strict=True)
        ]

    @cached_property
    def shape_loadings(self) -> Array:
        """Where the shapes stand among the loadings."""
        return self._loading_of[1][self.is_shape]

    def uncorrelated(self) -> "Covariances":
        """Return the same blocks with independent levels."""
        return Covariances(tuple(replace(block, correlation=None) for block in self.blocks))

    @cached_property
    def widths(self) -> list[int]:
        """How many effects a level of each factor has."""
        return list({block.factor: block.members.stop for block in self.blocks}.values())

    @cached_property
    def _loading_of(self) -> tuple[Array, Array]:
        """Return the first parameter of each loading (a random effect's multiplier), and each parameter's loading."""
        is_new = np.append(True, np.diff(self.entries[:3]).any(axis=0))
        return np.flatnonzero(is_new), np.cumsum(is_new) - 1

    @cached_property
    def loadings(self) -> Array:
        """(2, loading): the linear predictor that each feeds, and which of a row's u it multiplies."""
        blocks, predictor, column, row = self.entries[:, self._loading_of[0]]
        before = np.cumsum([0, *(block.size for block in self.blocks)])
        return np.array([predictor, before[blocks] + np.minimum(column, row)])

    def of_factors(self, factors: list[int]) -> tuple["Covariances", Array]:
        """Return the blocks of some factors, and for each parameter whether it is theirs."""
        kept = [b for b, block in enumerate(self.blocks) if block.factor in factors]
        blocks = (replace(self.blocks[b], factor=factors.index(self.blocks[b].factor)) for b in kept)
        return Covariances(tuple(blocks)), np.isin(self.entries[0], kept)

    def triangles(self, parameters: Array) -> list[Array]:
        """Return each block's lower triangle (..., effect, effect), from parameters (..., parameter)."""
        blocks, _, columns, rows = self.entries
        found = [np.zeros((*parameters.shape[:-1], block.size, block.size)) for block in self.blocks]
        for b, triangle in enumerate(found):
            members = (blocks == b) & ~self.is_shape
            triangle[..., rows[members], columns[members]] = parameters[..., members]
        return found

    def parameters(self, triangles: list[Array], shapes: Array | float = 0.0) -> Array:
        """Read the parameters off the blocks' triangles, which undoes `triangles`. The shapes are those among `shapes`."""
        found = [triangles[b][..., row, min(column, row)] for b, _, column, row in self.entries.T]
        return np.where(self.is_shape, shapes, np.stack(found, axis=-1))

    def roots(self, parameters: Array, standardised: bool = False) -> list[Array]:
        """Return, for each factor, a root (..., effect, effect) of the covariance of a level's effects."""
        found = [np.zeros((*parameters.shape[:-1], width, width)) for width in self.widths]
        for block, triangle in zip(self.blocks, self.triangles(parameters), strict=True):
            root = triangle if standardised else block.scale @ triangle
            found[block.factor][..., block.members, block.members] = root
        return found

    def signs(self, parameters: Array) -> Array:
        """Return the factors of ±1 that make each diagonal positive, and leave the covariances as they are."""
        triangles = self.triangles(parameters)
        return np.array([-1.0 if j <= i and triangles[b][j, j] < 0 else 1.0 for b, _, j, i in self.entries.T])

    def standardised(self, rows: Rows) -> list[Array]:
        """Return each block's columns (effect, row), on the scale of its triangle."""
        columns = [
            *(grouping.columns for grouping in rows.groupings),
            *[np.ones((1, len(rows)))] * len(rows.smooths),
        ]
        return [block.scale.T @ columns[block.factor][block.members] for block in self.blocks]

    def with_loadings(self, rows: Rows, shapes: bool = False) -> Rows:
        """Return the rows with the loadings as further linear predictors, and the parameters as further coefficients.

        The predictor of a shape is that shape if `shapes`, and otherwise 0.
        """
        columns, of_shape = self.standardised(rows), np.full(len(rows), float(shapes))
        return replace(
            rows,
            columns=np.vstack(
                [rows.columns, *(columns[b][i] if j <= i else of_shape for b, _, j, i in self.entries.T)]
            ),
            predictor=np.append(rows.predictor, len(rows.offset_of) + self._loading_of[1]),
            offset_of=np.append(rows.offset_of, np.full(self.loadings.shape[1], -1)),
        )
