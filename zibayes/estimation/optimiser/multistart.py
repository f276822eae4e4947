"""Search for the maxima of an objective from several starts."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.optimiser.newton import Optimum, maximise
from zibayes.estimation.optimiser.prior_conflict import conflict_warnings
from zibayes.exceptions import ZibayesError, ZibayesWarning
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array
from zibayes.priors.log_prior import LogPrior
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

SAMPLE_ROWS, _FEWEST_SAMPLE_UNITS = 4_000, 40
_SAME_VALUE = 1e-3  # a gap in log-likelihood under which two runs count as one
_MOST_LEADS = 4  # the maxima of a sample that are tried on all the data


class NoEstimateError(ZibayesError):
    """The optimiser or the sampler failed on a valid model."""


def faint_ridge(problem: Problem) -> LogPrior:
    """Return a weak normal prior that keeps coefficients finite, such as those of levels that a sample misses."""
    size = len(problem.without_effects.names)
    return LogPrior(
        np.eye(size, len(problem.names)) / 3.0, problem.first_guess()[:size] / 3.0, np.zeros(size)
    )


def distinct_optima(optima: list[Optimum], same: float = _SAME_VALUE) -> list[Optimum]:
    """Keep one optimum for each finite value that was reached, and put the best first."""
    kept: list[Optimum] = []
    for optimum in sorted(optima, key=lambda run: -run.value - same * run.converged):
        if np.isfinite(optimum.value) and (not kept or kept[-1].value - optimum.value > same):
            kept.append(optimum)
    return kept


@dataclass(eq=False)
class Search:
    """The search of one objective. With random terms, `MarginalSearch` extends it."""

    problem: Problem
    objective: Objective

    most_runs: ClassVar[int] = 24
    rough: ClassVar[bool] = False
    same_value: ClassVar[float] = _SAME_VALUE
    finite_distance: ClassVar[float] = np.inf  # a run that ends further from the first guess is diverging
    largest_sample: ClassVar[float] = 1 / 2  # a larger share of the data would save no time

    def _fewest_runs(self, found: list[Optimum]) -> int:
        """Return the number of runs that must agree before their maximum is trusted, given those `found` so far."""
        family, rows = self.problem.family, self.problem.distinct
        return family.base.starts_for(rows) * (2 if family.has_single_trials(rows) else 1)

    def starts(self) -> Iterator[Array]:
        """Yield the family's first guess, and then random points around it, which are the same in every search."""
        fixed, rng = self.problem.without_effects, np.random.default_rng(0)
        yield (guess := fixed.first_guess())
        predictor = fixed.rows.predictor
        is_main = np.array([part.formula == "main" for part in fixed.parts])
        spread = np.where(fixed.coordinates.is_intercept, 1.0, np.bincount(predictor)[predictor] ** -0.5)
        spread = spread * np.where(is_main, 0.3, 1.5)
        spread[fixed.ordered] = 0.0
        for width in itertools.cycle([1.0, 3.0]):
            jitter = width * spread * rng.standard_normal(len(guess))
            yield guess + jitter
            yield guess - jitter

    def _is_sound(self, optimum: Optimum) -> bool:
        """Return whether the likelihood could be computed where a run ended."""
        return bool(np.isfinite(optimum.value))

    def _run(self, start: Array, found: list[Optimum]) -> Optimum | None:
        """Run from one start, given the optima `found` so far. Return None if the run is abandoned."""
        return maximise(self.objective, start, found)

    def on_all_rows(self, thorough: bool) -> list[Optimum]:
        """Run from one start after another, until enough runs agree on a maximum or the limit is reached."""
        guess, found = self.problem.first_guess(), list[Optimum]()
        for count, start in enumerate(self.starts(), 1):
            if (optimum := self._run(self.objective.inside(start), found)) and np.isfinite(optimum.value):
                found.append(optimum)
            distinct = distinct_optima(found, self.same_value)
            # Runs that diverge are no sign of further finite maxima.
            finite = [run for run in distinct if np.abs(run.point - guess).max() < self.finite_distance]
            agreed = len(finite or distinct) == 1 and found[0].converged
            if count >= (self._fewest_runs(found) if agreed or (found and not thorough) else self.most_runs):
                break
        return distinct

    def _on_sample(self, sample: Likelihood, thorough: bool) -> list[Optimum]:
        """Return the maxima of the likelihood of a subsample of the rows, as starts for all the data."""
        return replace(self, objective=Objective(sample, faint_ridge(self.problem))).on_all_rows(thorough)

    def leads(self, thorough: bool = True) -> list[Optimum]:
        """Return the distinct maxima that the starts lead to, best first. There are none if every run fails.

        If `thorough`, runs that disagree bring more starts. Large data are first searched on a sample of their
        independent units. With random terms the maxima are rough, and `refined` finishes them.
        """
        likelihood, found = self.objective.likelihood, list[Optimum]()
        units = len(likelihood.frequencies)
        count = max(units * SAMPLE_ROWS // len(likelihood.rows), _FEWEST_SAMPLE_UNITS)
        if count <= units * self.largest_sample:
            sample = likelihood.take(np.sort(np.random.default_rng(0).choice(units, count, replace=False)))
            for lead in self._on_sample(sample, thorough)[:_MOST_LEADS]:
                guess = lead.information * units / count if self.rough else None
                start = self.objective.inside(lead.point)
                found.append(maximise(self.objective, start, found, guess, self.rough))
        return distinct_optima(found, self.same_value) or self.on_all_rows(thorough)

    def refined(self, leads: list[Optimum]) -> list[Optimum]:
        """Take the leads to full precision, which without random terms they already have."""
        return leads

    def best_optima(self) -> tuple[list[Optimum], list[ZibayesWarning]]:
        """Return the maxima of a thorough search, best first, with any warnings. Raise an error if there are none."""
        if not (optima := self.leads()):
            raise NoEstimateError(
                "The likelihood is not finite at any starting point. Check the offset's scale."
            )
        return optima, []

    def weighed_against_data(self, optima: list[Optimum]) -> tuple[list[Optimum], list[ZibayesWarning]]:
        """Add any posterior mode near the MLE to the `optima`, and return a warning if the priors conflict with the data."""
        if self.objective.prior is None:
            return optima, []
        # The MLE only serves to judge the priors, so it gets a short search, or one run if runs are expensive.
        without_prior = replace(self, objective=Objective(self.objective.likelihood))
        found = [] if self.rough else without_prior.leads(thorough=False)
        found.append(maximise(without_prior.objective, optima[0].point, found))
        mle = max(found, key=lambda optimum: optimum.value)
        if not self._is_sound(mle):
            return optima, []
        # Where a heavy-tailed prior and the data disagree, there can be a mode near each.
        start = self.objective.inside(self.problem.off_the_boundary(mle.point))
        near_data = maximise(self.objective, start, optima)
        optima = distinct_optima([*optima, *filter(self._is_sound, [near_data])])
        return optima, conflict_warnings(self.problem, optima[0].point, mle)

    def normal_at(self, optimum: Optimum) -> Gaussian:
        """Return the normal approximation from the exact information at an optimum."""
        point = optimum.point
        return laplace(self.objective, point, self.objective.information(point), optimum.value)

    def with_integral_checked(
        self, best: Optimum, gaussian: Gaussian, warnings: list[ZibayesWarning]
    ) -> tuple[Gaussian, bool, list[ZibayesWarning]]:
        """Return an estimate, whether it converged and its warnings, after any checks of the random terms."""
        return gaussian, best.converged, warnings
