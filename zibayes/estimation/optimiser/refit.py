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
_NOTHING = 1e-10  # a mean square there


def warm_start(problem: Problem, fitted: Gaussian) -> Array:
    """The fitted point, unless it is out on a plateau from which no refit could return."""
    return problem.first_guess() if fitted.flat.any() else fitted.point


def _rank(rows: Rows) -> int:
    """Of the predictors' columns together, each with a constant, which cutpoints may stand for."""
    blocks = (np.vstack([rows.columns[own], np.ones(len(rows))]) for own in rows.slices)
    return sum(
        int(np.linalg.matrix_rank(own @ own.T, tol=_NOTHING * len(rows), hermitian=True)) for own in blocks
    )


def refit_weighted(objective: Objective, start: Array, fitted: Gaussian, weights: Array) -> Refit | None:
    """The optimum under other weights, if it is finite wherever the fitted one is."""
    resampled = replace(objective, likelihood=objective.likelihood.reweighted(weights))
    if not (found := maximise(resampled, start)).converged:
        return None
    gaussian = laplace(resampled, found.point, found.information, found.value)
    if not gaussian.is_flat_only_where(fitted):
        return None
    may_lack = objective.prior is not None or gaussian.sds.max() > _OPEN
    return Refit(
        found.point, may_lack and _rank(resampled.likelihood.rows) < _rank(objective.likelihood.rows)
    )
