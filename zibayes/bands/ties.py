"""The design of a grid, averaged over the tied levels of the columns that it holds."""

import itertools
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.bands.grid import Grid
from zibayes.design.design import Design
from zibayes.design.sample import Sample
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array

_CHUNK_GAIN = 10  # encoding has a high fixed cost, so it takes larger pieces than array work does


def _interacting_sets(design: Design, tied: Collection[str]) -> Iterator[list[str]]:
    """Split the columns whose commonest levels are tied into sets such that no term or offset involves two sets.

    Each set can then be averaged over by itself, which spares the product of all their levels. If an interaction has
    empty cells, the first set has the columns of all interactions.
    """
    terms = {names for matrix in design.all_matrices for names in matrix.term_columns}
    terms |= {frozenset(offset.columns) for offset in design.offsets.values()}
    has_empty_cells = any(matrix.empty_cells for matrix in design.all_matrices)
    first = {name for term in terms if len(term) > 1 for name in term} if has_empty_cells else set()
    sets = [first & set(tied), *({name} for name in tied if name not in first)]
    for term in terms:
        touched = [names for names in sets if names & term]
        for other in touched[1:]:
            touched[0] |= other
            other.clear()
    return ([name for name in tied if name in names] for names in sets if names)


def _lacks_cells(occurs: Array) -> Array:
    """Mark the grid points at which empty cells prevent averaging over the held factors' levels.

    `occurs` says whether the data have rows for each (combination of levels, grid point).
    Under nesting no two points share a combination. Otherwise a point needs all that any other point has, or
    the curve would mix the change of its covariate with a change of the held levels.
    """
    is_nested = np.unique(occurs, axis=1).sum(axis=1).max() <= 1
    return occurs.sum(axis=0) < (1 if is_nested else occurs.any(axis=1).sum())


def averaged_over_ties(
    design: Design, grid: Grid, encode: Callable[[pd.DataFrame], Sample]
) -> tuple[Sample, Array]:
    """Encode the grid, with each column of the design averaged over the combinations of the tied levels.

    Also return how far that moves the fixed effects' columns from those of the first tied levels.
    """
    frame = grid.frame
    sample = encode(frame)
    first, first_columns = sample.rows.stacked, sample.rows.columns
    for k, names in enumerate(_interacting_sets(design, grid.tied)):
        cells = math.prod(len(grid.tied[name]) for name in names) * first.size
        way_out = f"Choose levels of {', '.join(names)} with at=."
        limits.check_limit(cells, 4 * limits.DESIGN_CELLS, "tied levels times design matrix cells", way_out)
        levels = pd.DataFrame(itertools.product(*(grid.tied[name] for name in names)), columns=names)
        total, occurs = np.zeros(first.shape), np.ones((len(levels), len(frame)), dtype=bool)
        for some in chunks(len(levels), first.size // _CHUNK_GAIN):
            found = encode(levels.iloc[some].merge(frame.drop(columns=names), how="cross"))
            if k == 0:  # only the first set can decide whether a cell is empty
                occurs[some] = ~found.in_empty_cell.reshape(len(some), -1)
            total += np.einsum(
                "clp,lp->cp", found.rows.stacked.reshape(len(first), len(some), -1), occurs[some]
            )
        rows = sample.rows.unstacked(sample.rows.stacked + total / np.maximum(occurs.sum(axis=0), 1) - first)
        sample = replace(sample, rows=rows, in_empty_cell=sample.in_empty_cell if k else _lacks_cells(occurs))
    return sample, sample.rows.columns - first_columns
