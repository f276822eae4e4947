"""Bring a design to the internal scale, on which its columns are centred and orthonormal.

Columns under a horseshoe are only centred and scaled, since its prior is for each of their slopes on its own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from zibayes.exceptions import ZibayesError, first_few
from zibayes.families.family import Family
from zibayes.numerics.coordinates import Coordinates, Name
from zibayes.numerics.rows import Array, Rows
from zibayes.priors.horseshoe import is_two_valued
from zibayes.terms.collinearity import COLLINEAR, triangular_factor


def use_a_horseshoe(part: str) -> str:
    """Return the advice for a design that only a horseshoe can fit."""
    return f"use sample() with priors={{{part!r}: {{'slopes': zb.Prior('Horseshoe')}}}}"


def _refuse_collinear(factor: Array, names: Sequence[Name]) -> None:
    """Raise an error that names a column which is constant or a combination of earlier ones, if there is one."""
    for j in np.flatnonzero(np.diag(factor) < COLLINEAR)[:1].tolist():
        loadings = linalg.solve_triangular(factor[:j, :j], factor[:j, j])
        others = [names[k][1] for k in np.flatnonzero(np.abs(loadings) > 1e-5).tolist()]
        raise ZibayesError(
            f"In part {names[j][0]!r} the columns are collinear: {names[j][1]!r} is a linear combination of "
            f"{first_few(others, 10)}, so their effects cannot be told apart. Remove one of them. (For a "
            "cr() or cc() spline beside an intercept, pass constraints='center'.) If many covariates overlap and few "
            f"should matter, {use_a_horseshoe(names[j][0])}."
        )


def standardise(rows: Rows, family: Family, names: Sequence[Name], shrunk: Array) -> tuple[Rows, Coordinates]:
    """Return the rows on the internal scale, and the maps between the scales.

    Refuse constant columns, and collinear ones unless they are marked as `shrunk` by a horseshoe.
    """
    size = len(names)
    share = rows.row_shares
    parts = [family.predictor_parts[k] for k in rows.predictor]
    is_constant = np.array([part.formula is None for part in parts])
    is_intercept = is_constant | [name == "Intercept" for _, name in names]
    standard_from_data, internal_from_standard, mean_offset = np.eye(size), np.eye(size), np.zeros(size)
    columns = rows.columns.copy()
    for k, part in enumerate(family.predictor_parts):
        members = rows.predictor == k
        slopes = np.flatnonzero(members & ~is_intercept)
        # Cutpoints take up an intercept with the opposite sign.
        sign, takers = 1.0, members & is_intercept
        if part.intercept_in is not None:
            sign, takers = -1.0, np.array([other.name == part.intercept_in for other in parts])
        mean_offset[takers] += sign * (rows.offset(k) @ share)
        if not len(slopes):
            continue
        block = columns[slopes[0] : slopes[-1] + 1]
        means = block @ share if takers.any() else np.zeros(len(slopes))
        block -= means[:, None]
        sds = np.sqrt(np.einsum("jn,jn,n->j", block, block, share))
        if (constant := sds <= 1e-13 * np.abs(means)).any():
            culprits = first_few(names[j][1] for j in slopes[constant].tolist())
            raise ZibayesError(
                f"In part {part.name!r}, {culprits} is constant in the "
                "rows used, so its effect cannot be estimated. Remove it, or merge levels that never meet."
            )
        rotated: Array | slice = slice(None)
        if shrunk[slopes].any():
            # As under the defaults, a level's prior does not depend on how many rows it has.
            spans, rotated = np.ptp(block, axis=1), ~shrunk[slopes]
            sds = np.where(is_two_valued(block) & (spans > 0), spans / 2, sds)
        block /= sds[:, None]
        if len(places := slopes[rotated]):
            factor = triangular_factor(block[rotated], np.sqrt(share))
            _refuse_collinear(factor, [names[j] for j in places.tolist()])
            block[rotated] = np.linalg.inv(factor).T @ block[rotated]
            internal_from_standard[np.ix_(places, places)] = factor
        standard_from_data[slopes, slopes] = sds
        standard_from_data[np.ix_(takers, slopes)] = sign * means

    standard_from_internal = np.linalg.inv(internal_from_standard)
    # Inverted by hand: the matrix is a diagonal one plus intercept rows, and may be badly scaled.
    scales = np.diag(standard_from_data)
    data_from_standard = (2 * np.eye(size) - standard_from_data / scales) / scales[:, None]
    return replace(rows, columns=columns), Coordinates(
        standard_from_data=standard_from_data,
        standard_from_internal=standard_from_internal,
        data_from_internal=data_from_standard @ standard_from_internal,
        internal_from_data=internal_from_standard @ standard_from_data,
        is_intercept=is_intercept,
        mean_offset=mean_offset,
    )
