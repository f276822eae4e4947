"""Find the best maximum of a problem, with its normal approximation and the warnings about it."""

from dataclasses import dataclass, replace

import numpy as np

from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.optimiser.boundary import boundary_warnings, with_exact_zeros
from zibayes.estimation.optimiser.laplace_error import breakdown_warnings, laplace_warnings, unclear_modes
from zibayes.estimation.optimiser.newton import Optimum, maximise
from zibayes.estimation.optimiser.prior_conflict import conflict_warnings
from zibayes.estimation.optimiser.quadrature import refined_optima, refuse_quadrature
from zibayes.estimation.optimiser.runaways import without_runaways
from zibayes.estimation.optimiser.search import distinct_optima, find_optima
from zibayes.exceptions import (
    ApproximationWarning,
    ConvergenceWarning,
    MultipleOptimaWarning,
    ZibayesError,
    ZibayesWarning,
)
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem


class NoEstimateError(ZibayesError):
    """The optimiser or the sampler failed on a valid model."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A maximum, on the internal scale."""

    problem: Problem  # with the integral that was chosen for any random terms
    gaussian: Gaussian
    loglik: float
    converged: bool
    warnings: tuple[ZibayesWarning, ...]
    rivals: tuple[Optimum, ...] = ()  # the other local maxima that were found


def quadrature_warnings(problem: Problem, point: Array) -> list[ZibayesWarning]:
    """Return a warning if the log-likelihood cannot be computed accurately at a point."""
    error, target = problem.likelihood.numerical_error(point), problem.likelihood.tolerance
    if error <= target:
        return []
    message = (
        f"Numerical integration leaves an error of about {error:.2g} in the log-likelihood, above the target "
        f"of {target:.2g}. The random effect is probably huge; use map() or sample(), or a simpler model."
    )
    return [ApproximationWarning(message)]


def _rival_warnings(objective: Objective, optima: list[Optimum]) -> list[ZibayesWarning]:
    """Return a warning if the search found other local maxima than the best."""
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
    """Add any posterior mode near the MLE to the `optima`, and return a warning if the priors conflict with the data.

    `leads` are maxima of the likelihood that are known already.
    """
    found = [*leads, maximise(Objective(objective.likelihood), optima[0].point, known=leads)]
    mle = max(found, key=lambda optimum: optimum.value)
    if not np.isfinite(mle.value):
        return optima, []
    # Where a heavy-tailed prior and the data disagree, there can be a mode near each.
    optima = distinct_optima(
        [*optima, maximise(objective, problem.off_the_boundary(mle.point), known=optima)]
    )
    return optima, conflict_warnings(problem, optima[0].point, mle)


def _best_of(
    problem: Problem, objective: Objective, optima: list[Optimum], of_search: list[ZibayesWarning]
) -> Estimate:
    """Return the first of the optima as an estimate, and add its warnings to those `of_search`."""
    best = optima[0]
    gaussian = laplace(objective, best.point, objective.information(best.point), best.value)
    warnings = [*boundary_warnings(problem, gaussian), *_rival_warnings(objective, optima), *of_search]
    warnings += quadrature_warnings(problem, best.point)
    if not best.converged:
        advice = "Do not report this fit; try map() or sample() with proper priors, or a simpler model."
        warnings.append(ConvergenceWarning(f"The optimiser stopped before it converged. {advice}"))
    loglik = best.value if objective.prior is None else objective.likelihood.value_and_gradient(best.point)[0]
    return Estimate(problem, gaussian, loglik, best.converged, tuple(warnings), tuple(optima[1:]))


def _with_integral_checked(
    problem: MixedProblem, found: Estimate, best: Optimum, has_prior: bool, integration: str
) -> Estimate:
    """Add the warnings about singular covariances, and about the error of Laplace's approximation."""
    gaussian, singular = with_exact_zeros(problem, found.gaussian, has_prior)
    if broken := breakdown_warnings(problem, best.point, best.value):
        # Any other warning about such a fit would mislead.
        return replace(found, gaussian=gaussian, converged=False, warnings=tuple(broken))
    poor = laplace_warnings(problem, found.gaussian, asked_for=integration == "laplace")
    return replace(found, gaussian=gaussian, warnings=(*singular, *found.warnings, *poor))


@one_blas_thread()
def estimate(problem: Problem, objective: Objective, integration: str = "auto") -> Estimate:
    """Return the best maximum that can be found. With random terms, the objective must have the problem's likelihood."""
    mixed = problem if isinstance(problem, MixedProblem) else None
    prior, warnings = objective.prior, list[ZibayesWarning]()
    if mixed and integration == "quadrature" and not mixed.likelihood.node_counts:
        refuse_quadrature(mixed)
    optima = find_optima(problem, objective)
    if mixed:
        optima, warnings = without_runaways(mixed, prior, optima)
        mixed, optima = refined_optima(mixed, prior, optima, integration)
        problem, objective = mixed, Objective(mixed.likelihood, prior)
    if not optima:
        raise NoEstimateError(
            f"No maximum was found. Laplace's approximation breaks down where {unclear_modes(mixed)}. "
            "Use sample(), which needs no approximation, or fewer random terms."
            if mixed
            else "The likelihood is not finite at any starting point. Check the offset's scale."
        )
    if prior is not None:
        # The MLE only serves to judge the priors, so it gets a short search, or one run if runs are expensive.
        leads = [] if mixed else find_optima(problem, Objective(objective.likelihood), thorough=False)
        optima, conflicts = weighed_against_data(problem, objective, optima, leads)
        warnings += conflicts
    found = _best_of(problem, objective, optima, warnings)
    return _with_integral_checked(mixed, found, optima[0], prior is not None, integration) if mixed else found


def quick_optima(problem: Problem, with_prior: bool, quadrature: bool) -> list[Optimum]:
    """Return the maxima of a short search, best first, with no checks. `quadrature` is used only where it can be."""
    objective = problem.objective(with_prior)
    optima = find_optima(problem, objective, thorough=False)
    if isinstance(problem, MixedProblem):
        return refined_optima(problem, objective.prior, optima, "quadrature" if quadrature else "laplace")[1]
    return optima
