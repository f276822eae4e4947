"""The MLE and the MAP estimate: a search from several starts, and the doubts about its result."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from zibayes.exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceWarning,
    MultipleOptimaWarning,
    ZibayesError,
    ZibayesWarning,
)
from zibayes.inference.conflict import conflict_doubts
from zibayes.inference.coordinates import listed_terms
from zibayes.inference.curvature import Gaussian, laplace
from zibayes.inference.log_prior import LogPrior
from zibayes.inference.newton import Objective, Optimum, maximise
from zibayes.inference.problem import Problem
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread

_MOST_STARTS = 24
_SAME_VALUE = 1e-3
_SEARCH_UNITS = 4_000
_LARGEST_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class Estimate:
    """A maximum, on the internal scale."""

    gaussian: Gaussian
    loglik: float
    converged: bool
    doubts: tuple[ZibayesWarning, ...]


def _starts(problem: Problem) -> Iterator[Array]:
    """The family's guess, then scattered points around it: the same ones every time."""
    guess = problem.first_guess()
    yield guess
    rng = np.random.default_rng(0)
    predictor = problem.rows.predictor
    is_main = problem.rows.takes_offset[predictor] > 0
    spread = np.where(problem.coordinates.is_intercept, 1.0, np.bincount(predictor)[predictor] ** -0.5)
    spread = spread * np.where(is_main, 0.3, 1.5)
    spread[problem.ordered] = 0.0
    for width in itertools.cycle([1.0, 3.0]):
        jitter = width * spread * rng.standard_normal(len(guess))
        yield guess + jitter
        yield guess - jitter


def _distinct(optima: list[Optimum]) -> list[Optimum]:
    """One optimum for each value reached, best first."""
    kept: list[Optimum] = []
    for optimum in sorted(optima, key=lambda o: -o.value - _SAME_VALUE * o.converged):
        if not kept or kept[-1].value - optimum.value > _SAME_VALUE:
            kept.append(optimum)
    return kept


def _search(problem: Problem, objective: Objective, thorough: bool) -> list[Optimum]:
    least = problem.family.starts * (2 if problem.family.has_single_trials(problem.distinct) else 1)
    found: list[Optimum] = []
    for start in _starts(problem):
        found.append(maximise(objective, start, known=found))
        agreed = found[0].converged and len(_distinct(found)) == 1
        if len(found) >= (least if agreed or not thorough else _MOST_STARTS):
            break
    return _distinct(found)


def find_optima(problem: Problem, objective: Objective, thorough: bool = True) -> list[Optimum]:
    """The distinct maxima that the starts lead to, best first. If `thorough`, disagreement brings more starts."""
    units = len(objective.likelihood.rows.weights)
    if units <= 2 * _SEARCH_UNITS:
        return _search(problem, objective, thorough)
    # Large data are searched on a sample. A faint ridge keeps levels that the sample misses from running off.
    chosen = np.sort(np.random.default_rng(0).choice(units, _SEARCH_UNITS, replace=False))
    size = len(problem.names)
    ridge = LogPrior(np.eye(size) / 3.0, problem.first_guess() / 3.0, np.zeros(size))
    leads = _search(problem, Objective(objective.likelihood.take(chosen), ridge), thorough)
    found: list[Optimum] = []
    for lead in leads[:4]:
        found.append(maximise(objective, lead.point, known=found))
    return _distinct(found)


def boundary_doubts(problem: Problem, gaussian: Gaussian) -> list[ZibayesWarning]:
    """A warning that names the coefficients with no finite estimate, if there are any."""
    if not gaussian.flat.any():
        return []
    unbounded = gaussian.mapped(problem.coordinates.data_from_internal).unbounded
    terms = listed_terms(problem.names, unbounded)
    message = (
        f"The estimate is on the boundary: the likelihood is flat or still rising in [{terms}]. These "
        "coefficients have no finite estimate and no Wald interval. Use map() or sample() with proper priors, "
        "or a simpler model."
    )
    if problem.family.inflated:
        eta = problem.likelihood.rows.predictors(gaussian.point)
        if problem.family.zero_logs(eta)[0].max() < np.log(1e-6):
            message += (
                " The probability of a structural zero goes to 0: there are no excess zeros to explain."
            )
    return [BoundaryWarning(message)]


def quadrature_doubts(problem: Problem, point: Array) -> list[ZibayesWarning]:
    """A warning if the log-likelihood cannot be computed accurately at a point."""
    error = problem.likelihood.numerical_error(point)
    if error <= _LARGEST_ERROR:
        return []
    message = (
        f"Numerical integration leaves an error of about {error:.2g} in the log-likelihood, above the target "
        f"of {_LARGEST_ERROR}. The random effect is probably huge; use map() or sample(), or a simpler model."
    )
    return [ApproximationWarning(message)]


def _rival_doubts(objective: Objective, optima: list[Optimum]) -> list[ZibayesWarning]:
    # A run that ends on a plateau far below the best has found no rival explanation of the data.
    gaps = [
        optima[0].value - other.value
        for other in optima[1:]
        if other.converged
        and (
            optima[0].value - other.value < 2.0
            or not laplace(objective, other.point, other.information).flat.any()
        )
    ]
    if not gaps:
        return []
    message = (
        f"The optimiser's starts reached {len(gaps) + 1} different local maxima. The best is returned; the next "
        f"is lower by {gaps[0]:.3g} on the log scale. If that gap is small, Wald intervals understate the "
        "uncertainty: compare with sample()."
    )
    return [MultipleOptimaWarning(message)]


def _without_prior(problem: Problem, objective: Objective, mode: Optimum) -> Optimum:
    """The likelihood's own maximum."""
    free = Objective(objective.likelihood)
    optima = find_optima(
        problem, free, thorough=False
    )  # where starts disagree, each can be a long, costly climb
    return max([*optima, maximise(free, mode.point, known=optima)], key=lambda optimum: optimum.value)


@one_blas_thread()
def estimate(problem: Problem, objective: Objective) -> Estimate:
    """The best maximum that can be found."""
    optima, conflicts = find_optima(problem, objective), []
    if not np.isfinite(optima[0].value):
        raise ZibayesError("The likelihood is not finite at any starting point. Check the offset's scale.")
    if objective.prior is not None:
        free = _without_prior(problem, objective, optima[0])
        # Where a heavy-tailed prior and the data disagree, there can be a mode near each.
        optima = _distinct([*optima, maximise(objective, free.point, known=optima)])
        conflicts = conflict_doubts(problem, optima[0].point, free)
    best = optima[0]
    gaussian = laplace(objective, best.point, objective.information(best.point), best.value)
    doubts = [*boundary_doubts(problem, gaussian), *_rival_doubts(objective, optima), *conflicts]
    doubts += quadrature_doubts(problem, best.point)
    if not best.converged:
        advice = "Do not report this fit; try map() or sample() with proper priors, or a simpler model."
        doubts.append(ConvergenceWarning(f"The optimiser stopped before it converged. {advice}"))
    loglik = best.value if objective.prior is None else objective.likelihood.value_and_gradient(best.point)[0]
    return Estimate(gaussian, loglik, best.converged, tuple(doubts))
