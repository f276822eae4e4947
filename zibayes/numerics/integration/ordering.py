"""Choose the order in which effects are eliminated so that few entries fill in, and find the entries of the factor."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from zibayes import limits
from zibayes.numerics.integration.cholesky import Pattern
from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array, runs

_HUB = 10.0  # times the root of the number of levels; one with more neighbours would only slow the search, and goes last
_DENSE = 0.7  # the share of entries from which the last columns are kept as one dense matrix
_SHORT, _WIDEST = 16, 64  # columns with so few entries gain nothing from blocks; and the columns of a block
_SPARE, _SPARE_SHARE = 8, 0.1  # the zeros that a column may take on to join a block


def _minimum_degree(graph: sparse.csr_array) -> Array:
    """Return the nodes of a graph in the order of multiple minimum degree."""
    degrees = np.diff(graph.indptr)
    is_hub = degrees > _HUB * np.sqrt(len(degrees))
    kept = np.flatnonzero(~is_hub)
    if len(kept) > 1:
        # SciPy offers SuperLU's order only with a factorisation. One that drops every entry costs little.
        matrix = sparse.csc_matrix(graph[kept][:, kept] + sparse.diags_array(degrees[kept] + 1.0))
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.0,
            "options": {"SymmetricMode": True},
        }
        kept = kept[np.argsort(sparse_linalg.spilu(matrix, drop_tol=1.0, fill_factor=1.0, **options).perm_c)]
    return np.append(kept, np.flatnonzero(is_hub))


@compiled
def _tree(starts: Array, columns: Array) -> Array:
    """Return each column's parent in the elimination tree, or -1, from the rows of a symmetric pattern."""
    parents, ancestors = np.full(len(starts) - 1, -1), np.full(len(starts) - 1, -1)
    for i in range(len(parents)):
        for e in range(starts[i], starts[i + 1]):
            j = columns[e]
            while 0 <= j < i:
                above, ancestors[j] = ancestors[j], i
                if above < 0:
                    parents[j] = i
                j = above
    return parents


@compiled
def _postorder(parents: Array, first: int) -> Array:
    """Return a place for each column from the `first` on, at which it follows all those below it in the tree."""
    count = len(parents)
    sizes, ends, places = np.ones(count + 1, np.int64), np.full(count + 1, count), np.arange(count)
    for j in range(first, count):
        sizes[parents[j]] += sizes[j]
    for j in range(count - 1, first - 1, -1):
        places[j] = ends[j] = ends[parents[j]] - 1
        ends[parents[j]] -= sizes[j]
    return places


@compiled
def _fill(starts: Array, columns: Array, parents: Array, places: Array, rows: Array) -> None:
    """Advance each column's entry of `places` over its entries below the diagonal, and write any that fit into `rows`."""
    seen = np.full(len(parents), -1)
    for i in range(len(parents)):
        for e in range(starts[i], starts[i + 1]):
            j = columns[e]
            while j < i and seen[j] != i:
                if places[j] < len(rows):
                    rows[places[j]] = i
                seen[j] = i
                places[j] += 1
                j = parents[j]


@compiled
def _opens_block(parents: Array, counts: Array, first: int, stop: int) -> Array:
    """Mark the columns that begin a block. Its columns follow each other in the tree, and share their later rows."""
    opens, last = np.ones(stop, dtype=np.bool_), stop - 1
    for j in range(stop - 2, first - 1, -1):
        zeros = counts[last] + last - j - counts[j]
        if parents[j] == j + 1 and last - j < _WIDEST and zeros <= _SPARE + _SPARE_SHARE * counts[j]:
            opens[j + 1] = False
        else:
            last = j
    return opens


def _after_front(graph: sparse.csr_array, front: int, stop: int) -> sparse.csr_array:
    """Return the graph among the effects from `front` to `stop`, once the earlier ones are eliminated."""
    rest = graph[front:stop][:, front:stop]
    if not front:
        return rest
    pieces = csgraph.connected_components(graph[:front][:, :front], directed=False)[1]
    touched = sparse.csr_array((np.ones(front), (pieces, np.arange(front)))) @ graph[:front][:, front:stop]
    return rest + touched.T @ touched


def check_entries(count: float) -> None:
    """Refuse a factor that has too many entries to hold."""
    way_out = "If the groups are nested, say so, as in (1 | a/b); or else merge or sample levels or places."
    limits.check_limit(
        count, limits.FACTOR_ENTRIES, "pairs of crossed or correlated effects to solve for", way_out
    )


def sparse_pattern(graph: sparse.csr_array, level_of: Array, front: int, stop: int) -> Pattern | None:
    """Return the pattern of the factor of a symmetric matrix, or None if all columns after the `front` are dense.

    Only the effects from `front` to `stop` are reordered, and those of one level stay together.
    """
    size, levels = graph.shape[0], level_of[front:stop] - level_of[front]
    by_level = sparse.csr_array((np.ones(len(levels)), (np.arange(len(levels)), levels)))
    among_levels = sparse.csr_array(by_level.T @ _after_front(graph, front, stop) @ by_level)
    if among_levels.nnz > _DENSE / 2 * among_levels.shape[0] ** 2:
        return None
    among_levels.data[:] = 1.0
    order, widths, chosen = np.arange(size), np.bincount(levels), _minimum_degree(among_levels)
    order[front:stop] = front + runs(np.cumsum(widths)[chosen], widths[chosen])

    def rows_in(order: Array) -> tuple[Array, Array]:
        permuted = graph[order][:, order]
        return permuted.indptr.astype(np.int64), permuted.indices.astype(np.int64)

    order[:stop] = order[np.argsort(_postorder(_tree(*rows_in(order[:stop])), front))]
    matrix, counts = rows_in(order), np.ones(size, dtype=np.int64)
    _fill(*matrix, parents := _tree(*matrix), counts, counts[:0])
    left = np.arange(size, 0, -1)
    is_dense = counts[::-1].cumsum()[::-1] >= _DENSE * left * (left + 1) / 2
    columns = min(front + int(is_dense[front:].argmax()), stop)
    check_entries(2 * counts[front:columns].sum() + (size - columns) ** 2)
    if columns == front:
        return None

    has_blocks = counts[front:columns].mean() > _SHORT
    firsts = np.flatnonzero(_opens_block(parents, counts, front if has_blocks else columns, columns))
    ends = np.append(firsts[1:], columns)
    below = np.zeros(size, dtype=np.int64)
    below[ends - 1] = counts[ends - 1] - 1
    stops, last = below.cumsum(), np.repeat(ends - 1, ends - firsts)
    later = np.empty(stops[-1], dtype=np.int64)
    _fill(*matrix, parents, np.where(below > 0, stops - below, len(later)), later)
    # A column has the rest of its block, and then the rows of the block's last column.
    own = last + 1 - np.arange(columns)
    spans = np.column_stack([last + 1, columns + stops[last]]), np.column_stack([own, below[last]])
    rows = np.append(np.arange(columns), later)[runs(*map(np.ravel, spans))]
    blocks = np.append(firsts[firsts >= front], columns) if has_blocks else ends[:0]
    return Pattern(np.append(0, np.cumsum(own + below[last])), rows, size - columns, order, blocks)
