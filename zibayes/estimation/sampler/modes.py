"""Find the normal approximations that the chains start from, and refuse a posterior that is improper."""

from typing import NoReturn

import numpy as np

from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.optimiser.boundary import unbounded_terms
from zibayes.estimation.optimiser.estimate import (
    NoEstimateError,
    estimate,
    quick_optima,
    weighed_against_data,
)
from zibayes.estimation.optimiser.laplace_error import breakdown_warnings
from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.optimiser.search import faint_ridge
from zibayes.exceptions import PriorWarning, ZibayesError, ZibayesWarning
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

_RIVAL = 5.0  # with random terms, a mode gets chains if its log density is within so much of the best
_GUESSED_SE = 0.2


def refuse_flat(terms: str) -> NoReturn:
    """Refuse to sample a posterior that is flat in some coefficients."""
    raise NoEstimateError(
        "Under these priors the posterior has no finite mode, or is too flat there to be sampled, in "
        f"[{terms}]. Give these proper and tighter priors."
    )


def _refuse_flat_sds(problem: MixedProblem) -> None:
    """Refuse a flat prior on the log of any random effect's SD."""
    if (flat := problem.random.priors.is_flat & problem.random.covariances.on_diagonal).any():
        names = problem.listed(problem.variance_parameters.start + np.flatnonzero(flat))
        raise ZibayesError(
            f"With a flat prior on the log of [{names}] the posterior is improper: the likelihood stays level as an "
            "SD goes to 0. Leave the SDs' priors at their defaults, and make only the parts flat, as in {'main': 'flat'}."
        )


def _rough_start(problem: MixedProblem) -> Gaussian:
    """Guess a normal approximation from a fit without the random terms, for when Laplace's method gives none."""
    fixed = problem.fixed
    if problem.has_flat_priors:
        find_modes(fixed)  # refuses coefficients that are infinite without the effects, as they are with them
    mode = maximise(Objective(fixed.likelihood, faint_ridge(fixed)), fixed.first_guess())
    point = np.append(mode.point, problem.first_guess()[problem.variance_parameters])
    return Gaussian.from_covariance(point, _GUESSED_SE**2 * np.eye(len(point)))


def _marginal_modes(problem: MixedProblem) -> tuple[list[Gaussian], list[ZibayesWarning] | None]:
    """Find the modes by a short search under Laplace's method. The sampler does not need that method to succeed."""
    _refuse_flat_sds(problem)
    objective = problem.objective(with_prior=True)
    optima = quick_optima(problem, True, quadrature=False)
    if not optima or not optima[0].converged or breakdown_warnings(problem, optima[0].point, optima[0].value):
        return [_rough_start(problem)], None
    optima, conflicts = weighed_against_data(problem, objective, optima, leads=[])
    rivals = [optimum for optimum in optima if optimum.converged and optimum.value > optima[0].value - _RIVAL]
    modes = [laplace(objective, rival.point, rival.information, rival.value) for rival in rivals]
    if modes and modes[0].flat.any() and problem.has_flat_priors:
        refuse_flat(unbounded_terms(problem, modes[0]))
    if not (modes := [mode for mode in modes if not mode.flat.any()]):
        return [_rough_start(problem)], None
    return [mode.mapped(np.diag(problem.positive_signs(mode.point))) for mode in modes], conflicts


def find_modes(problem: Problem) -> tuple[list[Gaussian], list[ZibayesWarning] | None]:
    """Return normal approximations at the modes, best first, and any warnings that the priors conflict with the data.

    The warnings are None if the likelihood could not be computed well enough to tell.
    """
    if isinstance(problem, MixedProblem):
        return _marginal_modes(problem)
    objective = problem.objective(with_prior=True)
    found = estimate(problem, objective)
    if found.gaussian.flat.any():
        refuse_flat(unbounded_terms(problem, found.gaussian))
    rivals = [laplace(objective, rival.point, rival.information) for rival in found.rivals if rival.converged]
    conflicts: list[ZibayesWarning] = [
        warning for warning in found.warnings if isinstance(warning, PriorWarning)
    ]
    return [found.gaussian, *rivals], conflicts
