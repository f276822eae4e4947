"""The local maxima of the likelihood, each of which may have a lobe of the region to itself.

Some lie at infinity, where a predictor is a step that cuts off a corner with nothing but zeros. The optimiser's
starts seldom lead there.
"""

from collections.abc import Iterator

import numpy as np

from zibayes.estimation.optimiser.search import search_for
from zibayes.inference.profile.ascent import Goals, Points, ascend
from zibayes.inference.profile.surface import LikelihoodSurface
from zibayes.inference.profile.targets import Targets
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem

_DIRECTIONS = 200
_MOST_CORNERS = 8
_SAME_FALL, _TOLERANCE = 1e-3, 1e-5
_STEEP = 10.0  # on the internal scale


def _corners(columns: Array, is_zero: Array, weights: Array) -> list[tuple[Array, float, float]]:
    """Return the half-spaces of the covariates that hold most zeros and no other rows, as (direction, threshold, gap).

    The gap is the distance along the direction between the last other row and the first of those zeros.
    """
    directions = np.vstack([np.eye(len(columns)), -np.eye(len(columns))])
    if len(columns) > 1:
        scattered = np.random.default_rng(0).standard_normal((_DIRECTIONS, len(columns)))
        directions = np.vstack([directions, scattered / np.linalg.norm(scattered, axis=1, keepdims=True)])
    found: dict[bytes, tuple[float, tuple[Array, float, float]]] = {}
    zeros, others, counts = columns[:, is_zero], columns[:, ~is_zero], weights[is_zero]
    for direction in directions:
        last, places = (direction @ others).max(), direction @ zeros
        if len(beyond := np.flatnonzero(places > last + 1e-6)):
            gap = places[beyond].min() - last
            found.setdefault(beyond.tobytes(), (counts[beyond].sum(), (direction, last + gap / 2, gap)))
    return [corner for _, corner in sorted(found.values(), key=lambda pair: -pair[0])[:_MOST_CORNERS]]


def _further_starts(surface: LikelihoodSurface, estimate: Array) -> Iterator[Array]:
    """Yield starts for finding other maxima, where a predictor is extreme, steep, or a step that isolates zeros."""
    problem = surface.problem
    family, rows, guess = problem.family, problem.likelihood.rows, problem.first_guess()
    is_weak, is_zero = family.is_weakly_identified(rows), rows.per_row(family.looks_structural(rows))
    for k, part in enumerate(family.predictor_parts):
        members, is_intercept = rows.predictor == k, problem.coordinates.is_intercept
        intercept, slopes = members & is_intercept, members & ~is_intercept
        if part.ordered or (part.formula == "main" and not is_weak):
            continue
        if part.formula == "main":
            yield from (np.where(members, factor * (estimate + intercept), estimate) for factor in (2, 8))
        else:
            yield from (np.where(members, side * intercept, guess) for side in (-5.0, 5.0))
        if not (slopes.any() and (part.inflation or is_weak)):
            continue
        corners = _corners(rows.columns[slopes], is_zero, rows.row_weights)
        for rank, (direction, edge, gap) in enumerate(corners):
            # A gentle slope can still turn, and may come to rest at a finite maximum.
            for steepness in (8.0 / gap, 5.0) if rank < 2 else (8.0 / gap,):
                step = np.where(intercept, -edge, 0.0)
                step[slopes] = direction
                both = np.array([np.where(members, side * steepness * step, guess) for side in (-1, 1)])
                yield both[surface.falls_and_gradients(both)[0].argmin()]


def find_peaks(surface: LikelihoodSurface, estimate: Array, drop: float) -> Points:
    """Return the estimate and then, highest first, the other maxima that are at most `drop` under it."""
    problem = surface.problem
    optima = [optimum.point for optimum in search_for(problem, surface.objective).leads()]
    starts = Points.on(surface, np.array([*optima, *_further_starts(surface, estimate)]))
    count, constant = len(starts), Targets(np.zeros((1, len(estimate))))
    surface.tolerance = _TOLERANCE
    goals = Goals.of(surface, constant, np.zeros(count, dtype=int), np.ones(count), np.full(count, drop))
    peaks, found = ascend(surface, constant, goals, starts)
    kept, falls = [], [0.0]
    for k in np.argsort(peaks.fall):
        if found.value[k] > -np.inf and np.abs(peaks.fall[k] - falls).min() > _SAME_FALL:
            kept.append(k)
            falls.append(peaks.fall[k])
    return Points.on(surface, estimate[None]).join(peaks.take(np.array(kept, dtype=int)))


def is_ragged(problem: Problem, peaks: Points) -> bool:
    """Return whether several rival peaks are steps in two or more columns, which can turn in more ways than are tried."""
    is_step = np.zeros(len(peaks), dtype=bool)
    for k in range(len(problem.family.predictor_parts)):
        slopes = (problem.rows.predictor == k) & ~problem.coordinates.is_intercept
        if slopes.sum() > 1:
            is_step |= np.linalg.norm(peaks.at[:, slopes], axis=1) > _STEEP
    return bool(is_step[1:].sum() > 1)
