"""Repeat a maximisation under other weights."""

from dataclasses import replace

import numpy as np

from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.result import Refit
from zibayes.numerics.rows import Array, Rows
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

_OPEN = 100.0  # an SD on the internal scale; without a prior, a lost level leaves a far larger one
_NOTHING = 1e-10  # a mean square there, or a row's slope


def warm_start(problem: Problem, fitted: Gaussian) -> Array:
    """The fitted point, unless it is out on a plateau from which no refit could return."""
    return problem.first_guess() if fitted.flat.any() else fitted.point


def _rank(rows: Rows, counted: Array | None = None) -> int:
    """Of each predictor's columns in its `counted` rows, summed. Each has a constant, which cutpoints may stand for."""
    total = 0
    for k, own in enumerate(rows.slices):
        block = np.vstack([rows.columns[own], np.ones(len(rows))]) * (1 if counted is None else counted[k])
        total += int(np.linalg.matrix_rank(block @ block.T, tol=_NOTHING * len(rows), hermitian=True))
    return total


def refit_weighted(objective: Objective, start: Array, fitted: Gaussian, weights: Array) -> Refit | None:
    """The optimum under other weights, if it is finite wherever the fitted one is."""
    resampled = replace(objective, likelihood=objective.likelihood.reweighted(weights))
    if not (found := maximise(resampled, start)).converged:
        return None
    gaussian = laplace(resampled, found.point, found.information, found.value)
    if not gaussian.is_flat_only_where(fitted):
        return None
    if objective.prior is None and gaussian.sds.max() < _OPEN:
        return Refit(found.point)
    # A hurdle's zeros say nothing of `main`, nor do its rows of one trial.
    informs = np.abs(resampled.likelihood.predictor_slopes(found.point)) > _NOTHING
    return Refit(found.point, _rank(resampled.likelihood.rows, informs) < _rank(objective.likelihood.rows))
