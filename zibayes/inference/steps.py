"""A second confidence region, for a fit whose inflation may be a step in a covariate.

A step can put its edge between any two rows, so it fits a run of zeros that came by chance. It then gains more
likelihood than chi-square allows for, and the region around it misses the truth. A weak penalty on the inflation's
slopes rules such steps out, but it rules out real ones too. So limits span the regions with and without it.
"""

from dataclasses import dataclass

import numpy as np

from zibayes.estimation.optimiser.newton import maximise
from zibayes.inference.profile.region import Region
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective, Penalty
from zibayes.specification.problem import Problem

_SLOPE_SD = 2.0  # for each SD of a covariate; chosen by simulation, on yes/no outcomes and small counts
_LEAST_GAIN = 0.1  # in log-likelihood; a penalty that costs less leaves the region much as it is
_LARGEST_GAIN = 6.0  # chance gave under 4 in 99% of simulated samples, so a step that gains more is real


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


def _within_fences(columns: Array) -> Array:
    """Clip each column at three interquartile ranges beyond its quartiles, so that far rows do not set its scale."""
    low, high = np.quantile(columns, [0.25, 0.75], axis=1, keepdims=True)
    reach = np.where(high > low, 3 * (high - low), np.inf)
    return np.clip(columns, low - reach, high + reach)


def _numeric_slopes(problem: Problem) -> Array:
    """Return linear combinations (coefficient, k) whose squares sum to the inflation predictor's variance over rows.

    Only what its numeric covariates add to its intercept and its indicators is counted.
    """
    rows = problem.distinct
    inflation = np.flatnonzero([part.inflation for part in problem.parts])
    is_numeric = np.array([len(np.unique(column)) > 2 for column in rows.columns[inflation]], dtype=bool)
    others, numeric = inflation[~is_numeric], inflation[is_numeric]
    if not len(numeric):
        return np.zeros((len(problem.names), 0))
    columns = np.vstack([rows.columns[others], _within_fences(rows.columns[numeric])])
    root = np.linalg.qr((columns * np.sqrt(rows.row_shares)).T, mode="r")
    return (root[len(others) :, len(others) :] @ problem.coordinates.data_from_internal[numeric]).T


def gentle_region(region: Region) -> Region | None:
    """Return the region in which those slopes have a weak normal prior, if chance could explain what that costs."""
    maximum, problem = region.maximum, region.maximum.problem
    penalty = _GentleSlopes(_numeric_slopes(problem) / _SLOPE_SD, maximum.objective.prior)
    if not (penalty.directions.size or region.above_fit):  # the second region would be the first
        return None
    objective = Objective(problem.likelihood, penalty)
    optima = [maximise(objective, start) for start in (problem.first_guess(), maximum.internal.point)]
    best = max(optima, key=lambda optimum: (optimum.converged, optimum.value))
    gain = region.surface().falls_and_gradients(best.point[None])[0][0]
    if not (best.converged and _LEAST_GAIN < gain < _LARGEST_GAIN):
        return None
    return Region(maximum, penalty, best.normal(objective), is_adjusted=True)
