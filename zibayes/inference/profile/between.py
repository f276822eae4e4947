"""Limits for very many targets: a few are searched for, and the others take one Newton step from the nearest of those."""

import numpy as np

from zibayes.inference.profile.ascent import Points
from zibayes.inference.profile.targets import Targets, times
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array

_ALIGNED = 0.97  # a correlation between two targets' errors
_LEAST_CURVATURE = 0.25  # on the internal scale
_LONGEST = 2.0  # a step there
_OUTSIDE = 1.2  # times its drop: a point that has fallen no further can still start a target's step


def spread_out(targets: Targets, estimate: Array, root: Array, most: int) -> Array:
    """Return targets whose gradients point far apart, until each other one is nearly parallel to one of them."""
    every, pieces = np.arange(len(targets)), []
    for some in chunks(len(every), root.size):
        pieces.append(targets.expand(every[some], np.tile(estimate, (len(every[some]), 1)))[1] @ root)
    directions = np.vstack(pieces)
    directions = np.nan_to_num(directions / np.linalg.norm(directions, axis=1, keepdims=True))
    chosen, nearness = list[int](), np.full(len(every), -np.inf)
    farthest = int((directions @ directions.mean(axis=0)).argmin())
    while len(chosen) < most and nearness[farthest] < _ALIGNED:
        chosen.append(farthest)
        nearness = np.maximum(nearness, directions @ directions[farthest])
        nearness[farthest] = 1.0
        farthest = int(nearness.argmin())
    return np.sort(chosen)


def one_step(targets: Targets, which: Array, sign: float, drops: Array, points: Points) -> Array:
    """Return the greatest value of each target times a sign, from the quadratic expansion at its best known point."""
    curvatures, axes = np.linalg.eigh(np.nan_to_num(points.information))
    inverses = (axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)[:, None]) @ axes.swapaxes(1, 2)
    climbs, found = times(inverses, points.score), np.empty(len(which))
    for some in chunks(len(which), len(points) + inverses[0].size):
        own, drop = which[some], drops[some, None]
        values = sign * targets.values(own, points.at)
        values = np.where(np.isnan(values), -np.inf, values)
        start = np.where(points.fall < _OUTSIDE * drop, values, -np.inf).argmax(axis=1)
        value, gradient, _ = targets.expand(own, points.at[start])
        gradient = sign * gradient
        way, room = times(inverses[start], gradient), 2 * (drop[:, 0] - points.fall[start])
        room = np.maximum(room + (points.score[start] * climbs[start]).sum(axis=1), 0.0)
        move = climbs[start] + np.sqrt(room / (gradient * way).sum(axis=1))[:, None] * way
        move /= np.maximum(np.linalg.norm(move, axis=1, keepdims=True) / _LONGEST, 1.0)
        reached = np.where(points.fall < drop + 1e-4, values, -np.inf).max(axis=1)
        found[some] = np.fmax(sign * value + (gradient * move).sum(axis=1), reached)
    return np.where(found >= targets.ends(which, np.full(len(which), sign)), np.inf, found)
