"""Find the normal approximations that the chains start from, and refuse a posterior that is improper."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
from scipy import linalg

from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.mixed.maximum import mixed_problem
from zibayes.estimation.optimiser.boundary import unbounded_terms
from zibayes.estimation.optimiser.laplace_error import breakdown_warnings
from zibayes.estimation.optimiser.marginal_search import MarginalSearch
from zibayes.estimation.optimiser.multistart import NoEstimateError, Search, faint_ridge
from zibayes.estimation.optimiser.newton import maximise
from zibayes.exceptions import ZibayesError, ZibayesWarning
from zibayes.priors.prior import Prior, is_horseshoe
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification

_RIVAL = 5.0  # with random terms, a mode gets chains if its log density is within so much of the best
_GUESSED_SE = 0.2
_RIDGE_SD = 1.0


def refuse_flat(terms: str) -> NoReturn:
    """Refuse to sample a posterior that is flat in some coefficients."""
    raise NoEstimateError(
        "Under these priors the posterior has no finite mode, or is too flat there to be sampled, in "
        f"[{terms}]. Give these proper and tighter priors."
    )


def _plain_modes(problem: Problem) -> tuple[list[Gaussian], list[ZibayesWarning]]:
    """Return normal approximations at the posterior modes of a model without random terms, and any prior conflicts.

    Raise an error if the highest mode has a flat direction, since the posterior is then improper.
    """
    search = Search(problem, problem.objective(with_prior=True))
    (best, *rivals), conflicts = search.weighed_against_data(search.best_optima()[0])
    if (mode := search.normal_at(best)).flat.any():
        refuse_flat(unbounded_terms(problem, mode))
    others = [
        laplace(search.objective, rival.point, rival.information) for rival in rivals if rival.converged
    ]
    return [mode, *others], conflicts


def _refuse_flat_sds(problem: MixedProblem) -> None:
    """Refuse a flat prior on the log of any random effect's SD, or on the shape of a correlation."""
    is_flat, covariances = problem.random.priors.is_flat, problem.random.covariances
    if (flat := is_flat & covariances.is_shape).any() and not (is_flat & covariances.on_diagonal).any():
        refuse_flat(problem.listed(problem.variance_parameters.start + np.flatnonzero(flat)))
    if (flat := is_flat & covariances.on_diagonal).any():
        names = problem.listed(problem.variance_parameters.start + np.flatnonzero(flat))
        raise ZibayesError(
            f"With a flat prior on the log of [{names}] the posterior is improper: the likelihood stays level as an "
            "SD goes to 0. Leave the SDs' priors at their defaults, and make only the parts flat, as in {'main': 'flat'}."
        )


def _rough_start(problem: MixedProblem) -> Gaussian:
    """Guess a normal approximation from a fit without the random terms, for when Laplace's method gives none."""
    fixed = problem.fixed
    if problem.has_flat_priors:
        # This refuses coefficients that are infinite without the effects, as they are with them.
        _plain_modes(fixed)
    mode = maximise(Objective(fixed.likelihood, faint_ridge(fixed)), fixed.first_guess())
    point = np.append(mode.point, problem.first_guess()[problem.variance_parameters])
    point = problem.objective(with_prior=True).inside(point)
    return Gaussian.from_covariance(point, _GUESSED_SE**2 * np.eye(len(point)))


def _marginal_modes(problem: MixedProblem) -> tuple[list[Gaussian], list[ZibayesWarning] | None]:
    """Return normal approximations at a mixed model's posterior modes by Laplace's method, and any prior conflicts.

    If that method fails, return a rough guess and None. Raise an error if flat priors make the posterior improper.
    """
    _refuse_flat_sds(problem)
    search = MarginalSearch(problem, problem.objective(with_prior=True), "laplace")
    optima = search.refined(search.leads(thorough=False))
    if not optima or not optima[0].converged or breakdown_warnings(problem, optima[0]):
        return [_rough_start(problem)], None
    optima, conflicts = search.weighed_against_data(optima)
    rivals = [optimum for optimum in optima if optimum.converged and optimum.value > optima[0].value - _RIVAL]
    modes = [rival.normal(search.objective) for rival in rivals]
    if modes and modes[0].flat.any() and problem.has_flat_priors:
        refuse_flat(unbounded_terms(problem, modes[0]))
    if not (modes := [mode for mode in modes if not mode.flat.any()]):
        return [_rough_start(problem)], None
    return [mode.mapped(np.diag(problem.positive_signs(mode.point))) for mode in modes], conflicts


def _ridge_start(problem: Problem) -> Gaussian:
    """Guess a normal approximation under a horseshoe, from a fit with a ridge in its place and no random terms."""
    fixed, priors = problem.without_effects, problem.priors.internal
    # All of these slopes together move a linear predictor by about as much as one large slope would.
    ridge = Prior("Normal", sigma=_RIDGE_SD / np.sqrt(len(priors.horseshoes.members)))
    priors = replace(priors, distributions=[ridge if is_horseshoe(it) else it for it in priors.distributions])
    objective = Objective(fixed.likelihood, priors.log_density.with_barriers())
    mode = maximise(objective, objective.inside(fixed.first_guess())).normal(objective)
    if mode.flat.any():
        refuse_flat(unbounded_terms(fixed, mode))
    if not isinstance(problem, MixedProblem):
        return mode
    _refuse_flat_sds(problem)
    guess = problem.first_guess()[problem.variance_parameters]
    point = problem.objective(with_prior=True).inside(np.append(mode.point, guess))
    covariance = linalg.block_diag(mode.covariance, _GUESSED_SE**2 * np.eye(len(guess)))
    return Gaussian.from_covariance(point, covariance)


def find_modes(specification: Specification) -> tuple[list[Gaussian], list[ZibayesWarning] | None]:
    """Return normal approximations at the modes, best first, and any warnings that the priors conflict with the data.

    The warnings are None if the likelihood could not be computed well enough to tell. Under a horseshoe there is no
    mode to find, and no MLE to weigh the priors against.
    """
    if specification.problem.priors.horseshoes:
        return [_ridge_start(specification.problem)], []
    if specification.random:
        return _marginal_modes(mixed_problem(specification))
    return _plain_modes(specification.problem)
