"""Search for the maxima of a likelihood from several starts."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from zibayes.estimation.optimiser.newton import Optimum, maximise
from zibayes.numerics.likelihood import Likelihood
from zibayes.numerics.mixed.marginal import MarginalLikelihood
from zibayes.numerics.rows import Array
from zibayes.priors.log_prior import LogPrior
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

SAME_VALUE, ROUGHLY_SAME_VALUE = 1e-3, 0.01  # gaps in log-likelihood under which two runs count as one
_SAMPLE_ROWS, _FEWEST_SAMPLE_UNITS = 4_000, 40
_MOST_LEADS = 4  # the maxima of a sample that are tried on all the data
_SD_FACTORS = (1.0, 2.0, 0.5)  # successive starts multiply the first guess of each SD by these
_MOST_FLAT_MODES = 30  # in one run, and three more for each coefficient


def faint_ridge(problem: Problem) -> LogPrior:
    """Return a weak normal prior that keeps coefficients finite, such as those of levels that a sample misses."""
    size = len(problem.without_effects.names)
    return LogPrior(
        np.eye(size, len(problem.names)) / 3.0, problem.first_guess()[:size] / 3.0, np.zeros(size)
    )


def distinct_optima(optima: list[Optimum], same: float = SAME_VALUE) -> list[Optimum]:
    """Keep one optimum for each finite value that was reached, and put the best first."""
    kept: list[Optimum] = []
    for optimum in sorted(optima, key=lambda run: -run.value - same * run.converged):
        if np.isfinite(optimum.value) and (not kept or kept[-1].value - optimum.value > same):
            kept.append(optimum)
    return kept


def _scattered_starts(problem: Problem) -> Iterator[Array]:
    """Yield the family's first guess, and then random points around it, which are the same in every search."""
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


def _starts(problem: Problem, likelihood: Likelihood) -> Iterator[Array]:
    """Yield starting points without end. With random terms, the first is the fit without them."""
    fixed = problem.without_effects
    starts, sds = _scattered_starts(fixed), problem.first_guess()[len(fixed.names) :]
    if len(sds):
        objective = Objective(likelihood.without_effects, faint_ridge(fixed))
        starts = itertools.chain([maximise(objective, fixed.first_guess(), rough=True).point], starts)
    for start, factor in zip(starts, itertools.cycle(_SD_FACTORS)):
        yield np.append(start, factor * sds)


@dataclass(frozen=True, eq=False)
class _Runs:
    """Runs the optimiser on one objective, and says how many runs a search of it needs."""

    problem: Problem
    objective: Objective

    most: ClassVar[int] = 24
    rough: ClassVar[bool] = False
    same_value: ClassVar[float] = SAME_VALUE
    finite_distance: ClassVar[float] = np.inf  # a run that ends further from the first guess is diverging
    largest_sample: ClassVar[float] = 1 / 2  # a larger share of the data would save no time

    @property
    def fewest(self) -> int:
        """The number of runs that must agree before their maximum is trusted."""
        family, rows = self.problem.family, self.problem.distinct
        return family.base.starts_for(rows) * (2 if family.has_single_trials(rows) else 1)

    def climb(self, start: Array, found: list[Optimum]) -> Optimum | None:
        """Run from one start, given the optima `found` so far. Return None if the run is abandoned."""
        return maximise(self.objective, start, found)

    def note_failures(self, sample: Likelihood, best: float) -> None:
        """Record any runs that were abandoned above the `best` value in the search of a sample."""


class _DegenerateMode(Exception):
    """A run stays where a mode of the random effects vanishes, so that Laplace's approximation jumps."""


@dataclass(frozen=True, eq=False)
class _GuardedObjective(Objective):
    """Raises `_DegenerateMode` to end such a run, which would be long and would find no maximum."""

    likelihood: MarginalLikelihood
    values: list[float] = field(default_factory=list)

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        if self.likelihood.flat_modes > _MOST_FLAT_MODES + 3 * len(point):
            raise _DegenerateMode
        value, gradient = super().value_and_gradient(point)
        self.values.append(value)
        return value, gradient


@dataclass(frozen=True, eq=False)
class _MarginalRuns(_Runs):
    """Runs on a marginal likelihood are expensive, so they are few and rough, and the best are refined later."""

    likelihood: MarginalLikelihood

    most, rough, same_value, finite_distance, largest_sample = 6, True, ROUGHLY_SAME_VALUE, 6.0, 1 / 3

    @property
    def fewest(self) -> int:
        named = zip(self.problem.names, self.problem.parts, strict=True)
        others = [name for name, part in named if part.formula not in ("main", None)]
        if others not in ([], [("precision", "Intercept")]):
            return self.problem.family.base.starts
        # With only a mean and a constant precision, the likelihood given the effects has one maximum.
        return 1 if len(self.likelihood.rows) > _SAMPLE_ROWS / 2 else 2

    def climb(self, start: Array, found: list[Optimum]) -> Optimum | None:
        guarded = _GuardedObjective(self.likelihood.afresh(self.likelihood.nodes), self.objective.prior)
        try:
            optimum = maximise(guarded, start, found, rough=True)
        except _DegenerateMode:
            self.likelihood.give_up(max(guarded.values))
            return None
        if np.isfinite(optimum.value) and all(optimum.value >= other.value for other in found):
            self.likelihood.learn_from(guarded.likelihood)
        return optimum

    def note_failures(self, sample: Likelihood, best: float) -> None:
        assert isinstance(sample, MarginalLikelihood)
        if sample.highest_given_up > best:
            self.likelihood.give_up(np.inf)


def _runs_on(problem: Problem, objective: Objective) -> _Runs:
    """Return the kind of runs that suits an objective."""
    if isinstance(likelihood := objective.likelihood, MarginalLikelihood):
        return _MarginalRuns(problem, objective, likelihood)
    return _Runs(problem, objective)


def search_all_rows(problem: Problem, objective: Objective, thorough: bool) -> list[Optimum]:
    """Run from one start after another, until enough runs agree on a maximum or the limit is reached."""
    runs, guess, found = _runs_on(problem, objective), problem.first_guess(), list[Optimum]()
    fewest = runs.fewest
    for count, start in enumerate(_starts(problem, objective.likelihood), 1):
        if (optimum := runs.climb(start, found)) and np.isfinite(optimum.value):
            found.append(optimum)
        distinct = distinct_optima(found, runs.same_value)
        # Runs that diverge are no sign of further finite maxima.
        finite = [run for run in distinct if np.abs(run.point - guess).max() < runs.finite_distance]
        agreed = len(finite or distinct) == 1 and found[0].converged
        if count >= (fewest if agreed or (found and not thorough) else runs.most):
            break
    return distinct


def _start_from_sample(problem: Problem, point: Array) -> Array:
    """Return a start for all the data from a sample's maximum, with no SD near 0."""
    start = problem.off_the_boundary(point)
    is_smooth = np.arange(len(point)) >= len(point) - len(problem.rows.smooths)
    # A sample can miss a wiggle that all rows show, and a search from a straight line would miss it too.
    return np.where(is_smooth & (start != point), problem.first_guess(), start)


def find_optima(problem: Problem, objective: Objective, thorough: bool = True) -> list[Optimum]:
    """Return the distinct maxima that the starts lead to, best first. There are none if every run fails.

    If `thorough`, runs that disagree bring more starts. Large data are first searched on a sample of their independent
    units. With random terms the maxima are rough, and `refined_optima` finishes them.
    """
    runs, likelihood = _runs_on(problem, objective), objective.likelihood
    units = len(likelihood.frequencies)
    count = max(units * _SAMPLE_ROWS // len(likelihood.rows), _FEWEST_SAMPLE_UNITS)
    if count > units * runs.largest_sample:
        return search_all_rows(problem, objective, thorough)
    sample = likelihood.take(np.sort(np.random.default_rng(0).choice(units, count, replace=False)))
    found: list[Optimum] = []
    if leads := search_all_rows(problem, Objective(sample, faint_ridge(problem)), thorough):
        runs.note_failures(sample, leads[0].value)
    for lead in leads[:_MOST_LEADS]:
        guess = lead.information * units / count if runs.rough else None
        found.append(maximise(objective, _start_from_sample(problem, lead.point), found, guess, runs.rough))
    return distinct_optima(found, runs.same_value) or search_all_rows(problem, objective, thorough)
