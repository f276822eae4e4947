"""The local maxima of the likelihood, each of which may have a lobe of the region to itself."""

from collections.abc import Iterator

import numpy as np

from zibayes.estimation.optimiser.search import find_optima
from zibayes.estimation.profile.ascent import Goals, Points, ascend
from zibayes.estimation.profile.surface import Surface
from zibayes.estimation.profile.targets import Targets
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem

_MOST_PEAKS = 6
_SAME_FALL = 1e-3


def _steep_starts(problem: Problem, estimate: Array) -> Iterator[Array]:
    """Starts for the maxima at infinity, where a predictor becomes a step. The optimiser's own seldom get there."""
    rows, is_intercept, guess = problem.likelihood.rows, problem.coordinates.is_intercept, problem.first_guess()
    for k, (own, part) in enumerate(zip(rows.slices, problem.family.predictor_parts, strict=True)):
        mine = rows.predictor == k
        if part.formula == "main":
            if problem.family.is_weakly_identified(problem.distinct):
                yield from (np.where(mine, factor * estimate + shift, estimate) for factor in (2, 8) for shift in (0, factor))
        elif not part.ordered:
            yield from (np.where(mine, side * is_intercept, guess) for side in (-5.0, 5.0))
            for j in np.flatnonzero(mine & ~is_intercept):
                for slope in (-40.0, -5.0, 5.0, 40.0):
                    start = np.where(mine, -np.quantile(slope * rows.columns[j], 0.95) * is_intercept, guess)
                    start[j] = slope
                    yield start


def find_peaks(surface: Surface, estimate: Array, drop: float) -> Points:
    """The estimate, and the highest other maxima that lie within `drop` of it."""
    problem = surface.problem
    optima = [optimum.point for optimum in find_optima(problem, problem.objective(with_prior=False))]
    starts = Points.on(surface, np.array([*optima, *_steep_starts(problem, estimate)]))
    count = len(starts)
    goals = Goals(np.zeros(count, dtype=int), np.ones(count), np.full(count, drop))
    peaks, found = ascend(surface, Targets(np.zeros((1, len(estimate)))), goals, starts)
    kept, falls = [], [0.0]
    for k in np.argsort(peaks.fall):
        if found.value[k] > -np.inf and np.abs(peaks.fall[k] - falls).min() > _SAME_FALL:
            kept.append(k)
            falls.append(peaks.fall[k])
    return Points.on(surface, estimate[None]).join(peaks.take(np.array(kept[:_MOST_PEAKS], dtype=int)))
