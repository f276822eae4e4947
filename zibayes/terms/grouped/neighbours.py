"""Read `neighbours`, the map behind car(), and find the covariance of an intrinsic CAR on it."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse import csgraph

from zibayes import limits
from zibayes.exceptions import ZibayesError, first_few, plural
from zibayes.formulas.columns import label, refuse_rows
from zibayes.numerics.rows import Array
from zibayes.terms.levels import match_levels

Neighbours = Mapping[Hashable, Iterable[Hashable]]

_FORM = "neighbours must be a dict from each area to a list of those that it touches, as in {'a': ['b'], 'b': ['a']}"


def plain_neighbours(given: object) -> dict[Hashable, list[Hashable]]:
    """Return a copy of a user's map with every area as text, in which form a fit is saved."""
    if not isinstance(given, Mapping | pd.Series):
        raise ZibayesError(f"{_FORM}; got a {type(given).__name__}.")
    limits.check_limit(len(given), limits.AREAS, "areas in neighbours", "Use gp() on the areas' centres.")
    found: dict[Hashable, list[Hashable]] = {}
    for area, others in given.items():
        if not pd.api.types.is_list_like(others) or not all(
            map(pd.api.types.is_scalar, others := list(others))
        ):
            raise ZibayesError(f"{_FORM}; for {area!r} it has {others!r:.60}.")
        found.setdefault(label(area), []).extend(map(label, others))
    return found


@dataclass(frozen=True, eq=False)
class Map:
    """Areas, and which of them touch."""

    areas: list[Hashable]
    touches: sparse.csr_array

    @classmethod
    def of(cls, neighbours: Neighbours) -> Self:
        """Refuse a map in which some areas do not name each other. One that names itself is forgiven."""
        areas = sorted(neighbours, key=str)
        pairs = {(area, other) for area in areas for other in neighbours[area] if other != area}
        if absent := sorted({other for _, other in pairs} - set(areas), key=str):
            raise ZibayesError(
                f"neighbours has no entry for {first_few(absent)}, which it names as a neighbour. Give every area an "
                "entry, those without data too."
            )
        if one_way := sorted((pair for pair in pairs if pair[::-1] not in pairs), key=str):
            raise ZibayesError(
                f"Neighbours must be mutual, but {one_way[0][0]!r} names {one_way[0][1]!r}, which does not name it; "
                f"there {'is' if len(one_way) == 1 else 'are'} {plural(len(one_way), 'such pair')}. Add each to the other's list."
            )
        if not pairs:
            raise ZibayesError("In neighbours no two areas touch, so none are correlated. Use (1 | area).")
        number = {area: k for k, area in enumerate(areas)}
        ends = np.array([(number[area], number[other]) for area, other in pairs]).T
        return cls(areas, sparse.csr_array((np.ones(len(pairs)), tuple(ends)), (len(areas),) * 2))

    def numbers(self, column: pd.Series, index: pd.Index) -> Array:
        """Return the number of each row's area, and refuse one that is not on the map."""
        seen, distinct = pd.factorize(column)
        found = match_levels(distinct.to_list(), self.areas, column.name)[seen]
        way_out = f"Its areas are {first_few(self.areas)}. Give an island an empty list."
        refuse_rows(found < 0, index, column, f"Each area in {column.name!r} must be in neighbours", way_out)
        return found

    def covariance(self) -> Array:
        """Return the covariance of a CAR that sums to 0 in each connected piece, with a last island for any unknown area.

        In each piece the variances have a geometric mean of 1 (Riebler et al. 2016), and an island has a variance of 1.
        """
        found, pieces = np.eye(len(self.areas) + 1), csgraph.connected_components(self.touches)[1]
        for piece in np.flatnonzero(np.bincount(pieces) > 1):
            members = np.flatnonzero(pieces == piece)
            precision = csgraph.laplacian(self.touches[members][:, members].toarray())
            inverse = linalg.inv(precision + 1 / len(members)) - 1 / len(members)
            found[np.ix_(members, members)] = inverse / np.exp(np.log(np.diag(inverse)).mean())
        return found
