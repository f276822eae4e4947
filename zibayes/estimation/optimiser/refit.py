"""Repeat a maximisation under other weights."""

from dataclasses import replace

from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.optimiser.newton import maximise
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem


def warm_start(problem: Problem, fitted: Gaussian) -> Array:
    """The fitted point, unless it is out on a plateau from which no refit could return."""
    return problem.first_guess() if fitted.flat.any() else fitted.point


def refit_weighted(objective: Objective, start: Array, fitted: Gaussian, weights: Array) -> Array | None:
    """The optimum under other weights, if it is finite wherever the fitted one is.

    That is judged on all rows, so a resample that has lost a whole level fails too.
    """
    resampled = replace(objective, likelihood=objective.likelihood.reweighted(weights))
    if not (found := maximise(resampled, start)).converged:
        return None
    gaussian = laplace(resampled, found.point, found.information, found.value, objective.likelihood.rows)
    return found.point if gaussian.is_flat_only_where(fitted) else None
