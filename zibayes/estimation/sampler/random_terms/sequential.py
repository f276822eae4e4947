"""A triangular factor of the effects' precision in the order in which the sampler takes correlated effects.

That order follows their prior, and an exact factor in it would be dense. So each effect is regressed on only some later
ones, under the normal approximation: its parents, those that share its rows and, near the end, all the rest.
"""

import numpy as np
from scipy import sparse

from zibayes.numerics.chunks import chunks
from zibayes.numerics.integration import cholesky
from zibayes.numerics.integration.structure import Structure
from zibayes.numerics.rows import Array

_LAST = 100  # so many effects at the end are regressed on all later ones


def sampling_ranks(structure: Structure) -> Array:
    """Return each effect's place in the order that the sampler goes through backwards. A parent comes after its child."""
    if not structure.fields:
        return structure.pattern.ranks
    ranks = np.arange(structure.size)
    for field in structure.fields:
        ranks[field.owners] = field.numbers[::-1]
    return ranks


def _regressors(structure: Structure, ranks: Array) -> sparse.csr_array:
    """Mark in each effect's row the effect itself, and those that it is regressed on."""
    last, shared = np.argsort(ranks)[-_LAST:], structure.graph(with_fields=False).tocoo()
    pairs = [np.array([shared.row, shared.col]), np.array([last.repeat(len(last)), np.tile(last, len(last))])]
    for field in structure.fields:
        _, places, starts = field.conditionals.layout
        pairs.append(np.array([field.owners.repeat(np.diff(starts)), field.numbers[places]]))
    own, other = np.hstack(pairs)
    is_later = ranks[other] >= ranks[own]
    return sparse.csr_array(
        (np.ones(is_later.sum()), (own[is_later], other[is_later])), (structure.size,) * 2
    )


def sequential_factor(structure: Structure, factor: Array, ranks: Array) -> sparse.csc_array:
    """Return the sparse L, triangular in the order of `ranks`, for which LL' is nearest to the matrix with this `factor`."""
    pattern, sets = structure.pattern, _regressors(structure, ranks)
    needed = (sets.T @ sets).tocoo()
    entries = cholesky.inverse_entries(
        pattern, factor, cholesky.selected_inverse(pattern, factor), needed.row, needed.col
    )
    covariance, sizes = sparse.csr_array((entries, (needed.row, needed.col))), np.diff(sets.indptr)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for effects in (alike[some] for some in chunks(len(alike), size**2)):
            places = sets.indptr[effects, None] + np.arange(size)
            members = sets.indices[places]
            blocks = covariance[members.repeat(size, axis=1).ravel(), np.tile(members, size).ravel()]
            is_own = members == effects[:, None]
            solved = np.linalg.solve(blocks.reshape(-1, size, size), 1.0 * is_own[..., None])[..., 0]
            sets.data[places] = solved / np.sqrt(solved[is_own])[:, None]
    return sparse.csc_array(sets.T)
