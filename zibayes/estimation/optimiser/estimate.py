"""The best maximum that can be found, and the warnings about it."""

from dataclasses import dataclass

import numpy as np

from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.optimiser.newton import Optimum, maximise
from zibayes.estimation.optimiser.prior_conflict import conflict_warnings
from zibayes.estimation.optimiser.search import distinct_optima, find_optima
from zibayes.exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceWarning,
    MultipleOptimaWarning,
    ZibayesError,
    ZibayesWarning,
)
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem


class NoEstimateError(ZibayesError):
    """The optimiser or the sampler failed on a valid model."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A maximum, on the internal scale."""

    gaussian: Gaussian
    loglik: float
    converged: bool
    warnings: tuple[ZibayesWarning, ...]
    rivals: tuple[Optimum, ...] = ()  # the other local maxima that were found


def unbounded_terms(problem: Problem, gaussian: Gaussian) -> str:
    """The coefficients with no finite estimate, for a message."""
    return problem.listed(gaussian.mapped(problem.coordinates.data_from_internal).unbounded)


def boundary_warnings(problem: Problem, gaussian: Gaussian) -> list[ZibayesWarning]:
    """A warning that names the coefficients with no finite estimate, if there are any."""
    if not gaussian.flat.any():
        return []
    terms = unbounded_terms(problem, gaussian)
    message = (
        f"The estimate is on the boundary: the likelihood is flat or still rising in [{terms}]. These "
        "coefficients have no finite estimate and no SE; any limits of theirs are profile limits. For finite "
        "estimates, use map() or sample() with proper priors, or a simpler model."
    )
    if note := problem.family.boundary_note(
        problem.without_effects.likelihood.rows.predictors(gaussian.point)
    ):
        message += f" {note}"
    return [BoundaryWarning(message)]


def quadrature_warnings(problem: Problem, point: Array) -> list[ZibayesWarning]:
    """A warning if the log-likelihood cannot be computed accurately at a point."""
    error, target = problem.likelihood.numerical_error(point), problem.likelihood.tolerance
    if error <= target:
        return []
    message = (
        f"Numerical integration leaves an error of about {error:.2g} in the log-likelihood, above the target "
        f"of {target:.2g}. The random effect is probably huge; use map() or sample(), or a simpler model."
    )
    return [ApproximationWarning(message)]


def _rival_warnings(objective: Objective, optima: list[Optimum]) -> list[ZibayesWarning]:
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
        f"is lower by {gaps[0]:.3g} on the log scale. If that gap is small, the data do not decide between "
        "them, and the SEs understate the uncertainty: compare with sample()."
    )
    return [MultipleOptimaWarning(message)]


def weighed_against_data(
    problem: Problem, objective: Objective, optima: list[Optimum], leads: list[Optimum]
) -> tuple[list[Optimum], list[ZibayesWarning]]:
    """A posterior's modes, with any near the likelihood's own maximum; and a warning if the two are at odds.

    `leads` are maxima of the likelihood that are known already.
    """
    found = [*leads, maximise(Objective(objective.likelihood), optima[0].point, known=leads)]
    free = max(found, key=lambda optimum: optimum.value)
    if not np.isfinite(free.value):
        return optima, []
    # Where a heavy-tailed prior and the data disagree, there can be a mode near each.
    optima = distinct_optima(
        [*optima, maximise(objective, problem.off_the_boundary(free.point), known=optima)]
    )
    return optima, conflict_warnings(problem, optima[0].point, free)


@one_blas_thread()
def estimate(problem: Problem, objective: Objective) -> Estimate:
    """The best maximum that can be found."""
    optima, conflicts = find_optima(problem, objective), list[ZibayesWarning]()
    if not np.isfinite(optima[0].value):
        raise NoEstimateError("The likelihood is not finite at any starting point. Check the offset's scale.")
    if objective.prior is not None:
        # Not thorough: where starts disagree, each can be a long, costly climb.
        leads = find_optima(problem, Objective(objective.likelihood), thorough=False)
        optima, conflicts = weighed_against_data(problem, objective, optima, leads)
    return concluded(problem, objective, optima, conflicts)


def concluded(
    problem: Problem, objective: Objective, optima: list[Optimum], conflicts: list[ZibayesWarning]
) -> Estimate:
    """The first of the optima, with its normal approximation and all that is to be said against it."""
    best = optima[0]
    gaussian = laplace(objective, best.point, objective.information(best.point), best.value)
    warnings = [*boundary_warnings(problem, gaussian), *_rival_warnings(objective, optima), *conflicts]
    warnings += quadrature_warnings(problem, best.point)
    if not best.converged:
        advice = "Do not report this fit; try map() or sample() with proper priors, or a simpler model."
        warnings.append(ConvergenceWarning(f"The optimiser stopped before it converged. {advice}"))
    loglik = best.value if objective.prior is None else objective.likelihood.value_and_gradient(best.point)[0]
    return Estimate(gaussian, loglik, best.converged, tuple(warnings), tuple(optima[1:]))
