"""Put places in order, and find the neighbours of each."""

import numpy as np
from scipy import spatial

from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array

_SEARCHED = 4  # times the neighbours wanted; at least half of the points searched among are earlier ones


@compiled
def _farthest_first(coordinates: Array, order: Array) -> None:
    """Fill in the `order` after its first entry, for coordinates (axis, point)."""
    gaps, squares = np.full(len(order), np.inf), np.empty(len(order))
    for k in range(1, len(order)):
        squares[:] = 0.0
        for along in coordinates:
            last = along[order[k - 1]]
            for i in range(len(order)):
                squares[i] += (along[i] - last) ** 2
        gaps[order[k - 1]], widest = -1.0, -1.0
        for i in range(len(order)):
            gaps[i] = min(gaps[i], squares[i])
            if gaps[i] > widest:
                order[k], widest = i, gaps[i]


def farthest_first(points: Array) -> Array:
    """Order points (point, axis) from the middle one on, so that each is the farthest from all before it.

    Conditioning on a few neighbours is then far more accurate than in an order along one axis (Guinness 2018).
    """
    order = np.full(len(points), np.linalg.norm(points - points.mean(axis=0), axis=1).argmin())
    _farthest_first(np.ascontiguousarray(points.T), order)
    return order


def nearest_earlier(points: Array, count: int, first: int) -> Array:
    """Return up to `count` nearest earlier points (point, neighbour) of each from the `first` on, with -1 for none."""
    found, start = np.full((len(points), count), -1), max(first, 1)
    while start < len(points):
        stop = min(2 * start, len(points))
        ranks = np.arange(min(_SEARCHED * count, stop)) + 1
        near = spatial.KDTree(points[:stop]).query(points[start:stop], ranks)[1]
        near[near >= np.arange(start, stop)[:, None]] = -1
        kept = np.take_along_axis(near, np.argsort(near < 0, axis=1, kind="stable")[:, :count], axis=1)
        found[start:stop, : kept.shape[1]], start = kept, stop
    return found[first:]


def nearest_in_series(known: Array, new: Array) -> Array:
    """Return the known places just before and just after each new one, (new place, 2), by series and then time."""
    # Complex numbers sort by their real part, and then by their imaginary part.
    keys = known[0] + 1j * known[1]
    order = np.argsort(keys)
    after = np.searchsorted(keys[order], new[0] + 1j * new[1])
    return np.append(order, -1)[np.column_stack([after - 1, after])]
