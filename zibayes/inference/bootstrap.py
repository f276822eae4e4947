"""Case resampling. A resample is a new set of weights on the same units, so nothing is rebuilt."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from zibayes.inference.curvature import Gaussian, laplace
from zibayes.inference.newton import Objective, maximise
from zibayes.inference.problem import Problem
from zibayes.inference.replicates import Plan, run_replicates
from zibayes.numerics.rows import Array


@dataclass(frozen=True, eq=False)
class Resampler:
    """How often each unit occurs, and a refit to other frequencies, which gives None if it fails."""

    frequencies: Array
    refit: Callable[[Array], Array | None]


def warm_start(problem: Problem, fitted: Gaussian) -> Array:
    """The fitted point, unless it is out on a plateau from which no refit could return."""
    return problem.first_guess() if fitted.flat.any() else fitted.point


def refit_weighted(objective: Objective, start: Array, fitted: Gaussian, weights: Array) -> Array | None:
    """The optimum under other weights, if it is finite wherever the fitted one is."""
    objective = replace(objective, likelihood=objective.likelihood.reweighted(weights))
    found = maximise(objective, start)
    if found.converged and laplace(objective, found.point, found.information, found.value).is_flat_only_where(
        fitted
    ):
        return found.point
    return None


def optimum_resampler(problem: Problem, with_prior: bool, fitted: Gaussian) -> Resampler:
    """For the MLE or the MAP estimate."""
    refit = partial(refit_weighted, problem.objective(with_prior), warm_start(problem, fitted), fitted)
    return Resampler(problem.distinct.weights, refit)


def _replicate(resampler: Resampler, rng: np.random.Generator) -> Array | None:
    total = resampler.frequencies.sum()
    return resampler.refit(rng.multinomial(round(total), resampler.frequencies / total).astype(float))


def bootstrap(resampler: Resampler, plan: Plan) -> list[Array]:
    """The refits that succeeded, on the internal scale."""
    refits = run_replicates(partial(_replicate, resampler), plan, "Bootstrap", batch=20)
    return [point for point in refits if point is not None]
