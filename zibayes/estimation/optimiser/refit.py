"""Repeat a maximisation under other weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.result import Refit
from zibayes.numerics.likelihood import Likelihood
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

_OPEN = 100.0  # an SD on the internal scale; without a prior, a lost level leaves a far larger one
_NOTHING = 1e-10  # a mean square there, or a row's slope
_NUDGE = 1e-6  # too little to cross two cutpoints


def warm_start(problem: Problem, fitted: Gaussian) -> Array:
    """The fitted point, unless it is out on a plateau from which no refit could return."""
    return problem.first_guess() if fitted.flat.any() else fitted.point


def _rank(likelihood: Likelihood, point: Array) -> int:
    """Of each predictor's columns in the rows that speak of it, summed.

    A hurdle's zeros say nothing of `main`, nor do its rows of one trial. Each predictor has a constant, which cutpoints
    may stand for.
    """
    rows, informs, total = likelihood.rows, np.abs(likelihood.predictor_slopes(point)) > _NOTHING, 0
    for k, own in enumerate(rows.slices):
        block = np.vstack([rows.columns[own], np.ones(len(rows))]) * informs[k]
        total += int(np.linalg.matrix_rank(block @ block.T, tol=_NOTHING * len(rows), hermitian=True))
    return total


@dataclass(frozen=True, eq=False)
class Refitter:
    """Gives the optimum under other weights, if it is finite wherever the fitted one is."""

    problem: Problem
    objective: Objective
    fitted: Gaussian

    @cached_property
    def _start(self) -> Array:
        return self.problem.off_the_boundary(warm_start(self.problem, self.fitted))

    @cached_property
    def _ordinary_point(self) -> Array:
        """One at which no slope vanishes by chance, as some do at an optimum, and all do on the boundary."""
        guess = self.problem.without_effects.first_guess()
        return guess + _NUDGE * np.cos(np.arange(len(guess)))

    def _levels(self, likelihood: Likelihood) -> int:
        """A count that falls when a covariate loses a level, or a response that has cutpoints does."""
        given = likelihood.without_effects
        of_response = len(np.unique(given.rows.response)) if len(self.problem.ordered) else 0
        return _rank(given, self._ordinary_point) + of_response

    @cached_property
    def _all_levels(self) -> int:
        return self._levels(self.objective.likelihood)

    def __call__(self, weights: Array) -> Refit | None:
        resampled = replace(self.objective, likelihood=self.objective.likelihood.reweighted(weights))
        if not (found := maximise(resampled, self._start)).converged:
            return None
        gaussian = laplace(resampled, found.point, found.information, found.value)
        if not gaussian.is_flat_only_where(self.fitted):
            return None
        if resampled.prior is None and gaussian.sds.max() < _OPEN:
            return Refit(found.point)
        return Refit(found.point, self._levels(resampled.likelihood) < self._all_levels)
