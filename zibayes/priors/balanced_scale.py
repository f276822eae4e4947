"""Express one formula's coefficients in the components of a balanced design.

The coordinates in each component are orthonormal, so a spherical prior on them gives the same distribution of the
linear predictor under every coding of the factors, however many rows each level has.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal, Self

import numpy as np
from scipy import linalg

from zibayes.numerics.rows import Array

# A contrast is between the levels of one factor, and an interaction between the cells of several.
Kind = Literal["intercept", "slope", "contrast", "interaction"]
Component = tuple[Array, Kind]  # with its columns (column, row)

_CONFOUNDED = 1e-9  # far below the collinearity at which a design is refused
_ABSENT = 1e-6  # a coordinate of orthonormal columns, which is about 1 if the formula has the component


def _project_out(columns: Array, basis: Array) -> Array:
    """Project an orthonormal basis out of some columns. The second pass removes the first one's rounding."""
    columns = columns - basis @ (basis.T @ columns)
    return columns - basis @ (basis.T @ columns)


def _coordinates(components: Sequence[Array], columns: Array) -> list[Array]:
    """Express some columns in the bases of the ANOVA components (intercept, main effects, interactions), one by one.

    With empty cells, part of a component is confounded with the earlier ones. That part is taken to be zero.
    """
    basis, kept = columns[:, :0], []
    for component in components:
        left, sizes, right = np.linalg.svd(_project_out(component, basis), full_matrices=False)
        basis = np.hstack([basis, left[:, sizes > _CONFOUNDED]])
        kept.append(component @ right[sizes > _CONFOUNDED].T)
    solution = np.linalg.solve(basis.T @ np.hstack(kept), basis.T @ columns)
    return np.split(solution, np.cumsum([component.shape[1] for component in kept])[:-1])


def _independent_coordinates(coordinates: Sequence[Array]) -> list[Array]:
    """Drop linearly dependent coordinates, so that one is left per coefficient. Higher-order components keep theirs.

    A formula that lacks a margin, such as `x + x:g`, spans fewer dimensions than its components do.
    """
    taken, found = coordinates[0].T[:, :0], []
    for rows in reversed(coordinates):
        left, sizes, _ = np.linalg.svd(_project_out(rows.T, taken), full_matrices=False)
        new = left[:, sizes > _ABSENT][:, : len(taken) - taken.shape[1]]
        taken = np.hstack([taken, new])
        found.append(np.linalg.qr(rows @ new)[0].T @ rows)
    return found[::-1]


def _match_to_coefficients(coordinates: Sequence[Array]) -> list[Array]:
    """Return the indices of the coefficients assigned to each component, by pivoted elimination from the last one."""
    left, free, found = np.vstack(coordinates), np.arange(coordinates[0].shape[1]), []
    for count in map(len, reversed(coordinates)):
        left, rows = np.split(left, [len(left) - count])
        pivots = linalg.qr(rows, mode="r", pivoting=True)[1] if count else np.arange(len(free))
        chosen, rest = np.sort(pivots[:count]), np.sort(pivots[count:])
        found.append(free[chosen])
        left = left[:, rest] - left[:, chosen] @ np.linalg.solve(rows[:, chosen], rows[:, rest])
        free = free[rest]
    return found[::-1]


@dataclass(frozen=True, eq=False)
class BalancedScale:
    """A formula's coefficients in the coordinates of a balanced design, which are `rows @ coefficients`.

    Each coordinate stands at the position of a coefficient of the same term.
    """

    rows: Array
    component: Array  # of each coordinate
    kinds: list[Kind]  # of each coordinate
    factor_terms: list[Array]  # the coefficients of each term that has a factor

    @classmethod
    def of(
        cls,
        columns: Array,
        share: Array,
        components: Sequence[Component],
        terms_with_levels: Collection[str],
        term_of: Sequence[str],
    ) -> Self:
        """Build the scale from the design (column, row), each row's share of the weights, and the components."""
        pieces, kinds = zip(*components, strict=True)
        # Every later step needs only inner products, so the rows are first reduced to a triangle.
        stacked = np.vstack([*pieces, columns])
        stacked *= np.sqrt(share)
        triangle = linalg.qr(stacked.T, mode="raw", overwrite_a=True, check_finite=False)[1]
        *reduced, design = np.split(triangle, np.cumsum(list(map(len, pieces))), axis=1)
        orthonormal, from_data = np.linalg.qr(design)
        independent = _independent_coordinates(_coordinates(reduced, orthonormal))
        coordinates = [rows @ from_data for rows in independent]
        sizes = np.linalg.norm(from_data, axis=0)
        rows, component = np.empty(from_data.shape), np.empty(len(columns), dtype=int)
        for k, places in enumerate(_match_to_coefficients([found / sizes for found in coordinates])):
            component[places] = k
            if kinds[k] == "intercept":
                rows[places] = columns @ share
            elif len(places):
                # Any rotation would do. This one keeps each coordinate closest to its coefficient, for messages.
                rows[places] = linalg.polar(coordinates[k][:, places])[0].T @ coordinates[k]
        runs = groupby(range(len(term_of)), term_of.__getitem__)
        terms = [np.array(list(members)) for term, members in runs if term in terms_with_levels]
        return cls(rows, component, [kinds[k] for k in component], terms)

    def separately(self, members: Array) -> tuple[Array, Array]:
        """Return rows for a term's coefficients one by one, and the SD of each if every coordinate has an SD of 1.

        A row gives the coefficient at the covariates' means, averaged over the levels of other factors.
        """
        inverse = np.linalg.inv(self.rows[np.ix_(members, members)])
        return inverse @ self.rows[members], np.linalg.norm(inverse, axis=1)
