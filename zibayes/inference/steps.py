"""A second confidence region, for a fit whose inflation may be a step in a covariate.

A step can put its edge between any two rows, so it fits a run of zeros that came by chance. It then gains more
likelihood than chi-square allows for, and the region around it misses the truth. A weak penalty on the inflation's
slopes rules such steps out, but it rules out real ones too. So limits span the regions with and without it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from zibayes.estimation.gaussian import laplace
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.optimiser.newton import Optimum, maximise
from zibayes.inference.profile.region import Region
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective, Penalty
from zibayes.specification.problem import Problem

_SLOPE_SD = 2.0  # for each SD of a covariate; chosen by simulation, on yes/no outcomes and small counts
_LEAST_GAIN = 0.1  # in log-likelihood; a penalty that costs less leaves the region much as it is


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


def gentle_maximum(maximum: Maximum) -> tuple[Objective, Optimum]:
    """Return the objective in which those slopes have a weak normal prior, and its maximum."""
    problem = maximum.problem
    penalty = _GentleSlopes(_numeric_slopes(problem) / _SLOPE_SD, maximum.objective.prior)
    objective = Objective(problem.likelihood, penalty)
    optima = [maximise(objective, start) for start in (problem.first_guess(), maximum.internal.point)]
    return objective, max(optima, key=lambda optimum: (optimum.converged, optimum.value))


def gentle_region(region: Region) -> Region | None:
    """Return the region around that maximum, or None if it is nearly as high as the peak of the given one."""
    objective, best = gentle_maximum(region.maximum)
    if not (best.converged and region.surface().falls_and_gradients(best.point[None])[0][0] > _LEAST_GAIN):
        return None
    peak = laplace(objective, best.point, best.information, best.value)
    return Region(region.maximum, objective.prior, peak, is_adjusted=True)
