"""Limits for very many targets: a few are searched for, and the others take one Newton step from the nearest of those."""

from dataclasses import replace

import numpy as np

from zibayes.inference.profile.ascent import Points
from zibayes.inference.profile.region import Region
from zibayes.inference.profile.search import Extremes
from zibayes.inference.profile.targets import Targets, spread_out, times
from zibayes.numerics.arrays import absolute_power
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array

_ALL_SEARCHED, _MOST_SEARCHED = 12, 40  # targets
_SEARCHED_ROWS = 200_000  # targets times rows, beyond which fewer are searched for
_ALIGNED = 0.97  # a correlation between two targets' errors
_LEAST_CURVATURE = 0.25  # on the internal scale
_LONGEST = 2.0  # a step there
_OUTSIDE = 1.2  # times its drop: a point that has fallen no further can still start a target's step


def _one_step(targets: Targets, which: Array, sign: float, drops: Array, points: Points) -> Array:
    """Approximate each target's profile limit, times `sign`, by one Newton step from the best of the known `points`."""
    inverses = absolute_power(np.nan_to_num(points.information), -1, _LEAST_CURVATURE)
    climbs, found = times(inverses, points.score), np.empty(len(which))
    for some in chunks(len(which), len(points) + inverses[0].size):
        values, drop = sign * targets.values(which[some], points.at), drops[some, None]
        values = np.where(np.isnan(values), -np.inf, values)
        start = np.where(points.fall < _OUTSIDE * drop, values, -np.inf).argmax(axis=1)
        value, gradient = (sign * term for term in targets.expand(which[some], points.at[start])[:2])
        way, room = times(inverses[start], gradient), 2 * (drop[:, 0] - points.fall[start])
        room = np.maximum(room + (points.score[start] * climbs[start]).sum(axis=1), 0.0)
        move = climbs[start] + np.sqrt(room / (gradient * way).sum(axis=1))[:, None] * way
        move /= np.maximum(np.linalg.norm(move, axis=1, keepdims=True) / _LONGEST, 1.0)
        reached = np.where(points.fall < drop + 1e-4, values, -np.inf).max(axis=1)
        found[some] = np.fmax(value + (gradient * move).sum(axis=1), reached)
    return np.where(found >= targets.ends(which, np.full(len(which), sign)), np.inf, found)


def many_extremes(region: Region, targets: Targets, drops: Array, known: Points | None = None) -> Extremes:
    """Return the limits of curved targets, at a cost that grows with them or with the data but not with the product."""
    if len(every := np.arange(len(targets))) <= _ALL_SEARCHED:
        return region.extremes(targets, drops, known)
    most = np.clip(_SEARCHED_ROWS // region.maximum.problem.likelihood.cost, _ALL_SEARCHED, _MOST_SEARCHED)
    directions = targets.directions(every, region.peak.point, region.root)
    chosen = spread_out(directions, int((directions @ directions.mean(axis=0)).argmin()), int(most), _ALIGNED)
    found = region.extremes(replace(targets, places=targets.places[chosen]), drops[:, chosen], known)
    points, rest = region.peaks(drops.max()).join(found.best, known), np.setdiff1d(every, chosen)
    values = np.empty((len(drops), 2, len(targets)))
    reliable = np.ones(values.shape, dtype=bool)
    values[..., chosen], reliable[..., chosen] = found.values, found.reliable
    for limits, drop in zip(values, drops, strict=True):
        limits[:, rest] = [sign * _one_step(targets, rest, sign, drop[rest], points) for sign in (-1.0, 1.0)]
    return replace(found, values=values, reliable=reliable)
