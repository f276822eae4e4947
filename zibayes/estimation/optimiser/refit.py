"""Repeat a maximisation under other weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.result import Refit
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

_HUGE_SE = 100.0  # on the internal scale; without a prior, a lost level leaves a far larger one
_NEGLIGIBLE = 1e-10  # a column's mean square on that scale, or a row's slope
_NUDGE = 1e-6  # too little to cross two cutpoints
_ROUNDING = 1e-6  # a smaller covariance parameter is 0


def warm_start(problem: Problem, fitted: Gaussian) -> Array:
    """Return the estimate as the start of a refit, unless it is on a plateau from which no refit could return."""
    return problem.first_guess() if fitted.flat.any() else fitted.point


def _informative_rank(likelihood: Likelihood, point: Array) -> int:
    """Return the sum of the ranks of each predictor's columns, in the rows whose likelihood depends on that predictor.

    A hurdle's zeros do not depend on `main`, nor do its rows of one trial. A constant column is added to each
    predictor, since cutpoints may stand for its intercept.
    """
    rows, informs, total = likelihood.rows, np.abs(likelihood.predictor_slopes(point)) > _NEGLIGIBLE, 0
    for k, positions in enumerate(rows.slices):
        block = np.vstack([rows.columns[positions], np.ones(len(rows))]) * informs[k]
        total += int(np.linalg.matrix_rank(block @ block.T, tol=_NEGLIGIBLE * len(rows), hermitian=True))
    return total


@dataclass(frozen=True, eq=False)
class Refitter:
    """Maximises an objective again under other weights for its independent units."""

    problem: Problem
    objective: Objective
    fitted: Gaussian

    @cached_property
    def _start(self) -> Array:
        """Return the point at which refits start: a warm start from the original fit, with no SD near 0."""
        return self.problem.off_the_boundary(warm_start(self.problem, self.fitted))

    @cached_property
    def _ordinary_point(self) -> Array:
        """Return generic coefficients, at which no row's score is 0 by chance, as some are at an optimum."""
        guess = self.problem.without_effects.first_guess()
        return guess + _NUDGE * np.cos(np.arange(len(guess)))

    def _count_levels(self, likelihood: Likelihood) -> int:
        """Return the design's rank plus any ordinal response's level count, to detect a resample's missing level."""
        given = likelihood.without_effects
        of_response = len(np.unique(given.rows.response)) if len(self.problem.ordered) else 0
        return _informative_rank(given, self._ordinary_point) + of_response

    @cached_property
    def _all_levels(self) -> int:
        """Return `_count_levels` for the original data, against which resamples are compared."""
        return self._count_levels(self.objective.likelihood)

    def __call__(self, weights: Array) -> Refit | None:
        """Return None if the refit does not converge, or diverges in a direction in which the estimate did not."""
        resampled = replace(self.objective, likelihood=self.objective.likelihood.reweighted(weights))
        if not (found := maximise(resampled, self._start)).converged:
            return None
        gaussian = found.normal(resampled)
        if not gaussian.is_flat_only_where(self.fitted):
            return None
        point = found.point * self.problem.positive_signs(found.point)
        covariance_parameters = point[self.problem.variance_parameters]
        covariance_parameters[np.abs(covariance_parameters) <= _ROUNDING] = 0.0
        if resampled.prior is None and gaussian.sds.max() < _HUGE_SE:
            return Refit(point)
        return Refit(point, self._count_levels(resampled.likelihood) < self._all_levels)
