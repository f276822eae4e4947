"""Measure the log-likelihood that a fit gains by making its inflation a step in a covariate.

A step can put its edge between any two rows, so it fits a run of zeros that came by chance. That gain is no part of the
chi-square on which profile limits rest. So they are measured from the likelihood of a fit whose slopes are held gentle.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.optimiser.newton import maximise
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective, Penalty
from zibayes.specification.problem import Problem

# Both were chosen by simulation, on yes/no outcomes and small counts.
_SLOPE_SD = 2.0  # for each SD of a covariate
_LARGEST_GAIN = 3.0  # chance seldom gives more, so the rest counts as evidence of a step


@dataclass(frozen=True, eq=False)
class _GentleSlopes:
    """A standard normal density for some linear functions of the coefficients, added to any prior."""

    directions: Array  # (coefficient, function), on the internal scale
    prior: Penalty | None

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        slopes = point @ self.directions
        value, gradient = self.prior.value_and_gradient(point) if self.prior else (0.0, 0.0)
        return value - float(slopes @ slopes) / 2, gradient - self.directions @ slopes

    def hessian(self, point: Array, round_corners: bool = False) -> Array:
        of_prior = self.prior.hessian(point, round_corners) if self.prior else 0.0
        return of_prior - self.directions @ self.directions.T


def _numeric_slopes(problem: Problem) -> Array:
    """Return the directions that the inflation's numeric covariates add to its intercept and its indicators."""
    is_numeric = [
        part.inflation and len(np.unique(column)) > 2
        for part, column in zip(problem.parts, problem.distinct.columns, strict=True)
    ]
    return linalg.null_space(problem.coordinates.internal_from_data[:, ~np.array(is_numeric)].T)


def step_gain(maximum: Maximum) -> float:
    """Return how far the objective falls if those slopes get a weak normal prior."""
    problem, objective = maximum.problem, maximum.objective
    directions, estimate = _numeric_slopes(problem), maximum.internal.point
    if not directions.size:
        return 0.0
    penalised = Objective(problem.likelihood, _GentleSlopes(directions / _SLOPE_SD, objective.prior))
    optima = [maximise(penalised, start) for start in (problem.first_guess(), estimate)]
    gentle = max(optima, key=lambda optimum: np.nan_to_num(optimum.value, nan=-np.inf)).point
    gain = objective.value_and_gradient(estimate)[0] - objective.value_and_gradient(gentle)[0]
    return float(np.clip(gain, 0.0, _LARGEST_GAIN))
