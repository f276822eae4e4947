"""A search for maxima from several starts."""

import itertools
from collections.abc import Iterator

import numpy as np

from zibayes.estimation.optimiser.newton import Optimum, maximise
from zibayes.numerics.rows import Array
from zibayes.priors.log_prior import LogPrior
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

_MOST_STARTS = 24
_SAME_VALUE = 1e-3
_SEARCH_UNITS = 4_000


def scattered_starts(problem: Problem) -> Iterator[Array]:
    """The family's guess, then scattered points around it: the same ones every time."""
    guess = problem.first_guess()
    yield guess
    rng = np.random.default_rng(0)
    predictor = problem.rows.predictor
    is_main = np.array([part.formula == "main" for part in problem.parts])
    spread = np.where(problem.coordinates.is_intercept, 1.0, np.bincount(predictor)[predictor] ** -0.5)
    spread = spread * np.where(is_main, 0.3, 1.5)
    spread[problem.ordered] = 0.0
    for width in itertools.cycle([1.0, 3.0]):
        jitter = width * spread * rng.standard_normal(len(guess))
        yield guess + jitter
        yield guess - jitter


def faint_ridge(problem: Problem) -> LogPrior:
    """Keeps coefficients from running off in a search for starts, as those of levels that a sample misses would."""
    size = len(problem.without_effects.names)
    return LogPrior(
        np.eye(size, len(problem.names)) / 3.0, problem.first_guess()[:size] / 3.0, np.zeros(size)
    )


def distinct_optima(optima: list[Optimum], same: float = _SAME_VALUE) -> list[Optimum]:
    """One optimum for each value reached, best first."""
    kept: list[Optimum] = []
    for optimum in sorted(optima, key=lambda o: -o.value - same * o.converged):
        if not kept or kept[-1].value - optimum.value > same:
            kept.append(optimum)
    return kept


def _search(problem: Problem, objective: Objective, thorough: bool) -> list[Optimum]:
    least = problem.family.base.starts_for(problem.distinct) * (
        2 if problem.family.has_single_trials(problem.distinct) else 1
    )
    found: list[Optimum] = []
    for start in scattered_starts(problem):
        found.append(maximise(objective, start, known=found))
        agreed = found[0].converged and len(distinct_optima(found)) == 1
        if len(found) >= (least if agreed or not thorough else _MOST_STARTS):
            break
    return distinct_optima(found)


def find_optima(problem: Problem, objective: Objective, thorough: bool = True) -> list[Optimum]:
    """The distinct maxima that the starts lead to, best first. If `thorough`, disagreement brings more starts."""
    units = len(objective.likelihood.rows.weights)
    if units <= 2 * _SEARCH_UNITS:
        return _search(problem, objective, thorough)
    # Large data are searched on a sample.
    chosen = np.sort(np.random.default_rng(0).choice(units, _SEARCH_UNITS, replace=False))
    leads = _search(problem, Objective(objective.likelihood.take(chosen), faint_ridge(problem)), thorough)
    found: list[Optimum] = []
    for lead in leads[:4]:
        found.append(maximise(objective, lead.point, known=found))
    return distinct_optima(found)
