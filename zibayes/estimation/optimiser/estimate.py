"""Find the best maximum of a problem, with its normal approximation and the warnings about it."""

from dataclasses import dataclass

from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.optimiser.boundary import boundary_warnings
from zibayes.estimation.optimiser.newton import Optimum
from zibayes.estimation.optimiser.search import search_for
from zibayes.exceptions import ApproximationWarning, ConvergenceWarning, MultipleOptimaWarning, ZibayesWarning
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem


@dataclass(frozen=True, eq=False)
class Estimate:
    """A maximum, on the internal scale."""

    problem: Problem  # with the integral that was chosen for any random terms
    gaussian: Gaussian
    loglik: float
    converged: bool
    warnings: tuple[ZibayesWarning, ...]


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
        gap
        for other in optima[1:]
        if other.converged
        if (gap := optima[0].value - other.value) < 2.0
        or not laplace(objective, other.point, other.information).flat.any()
    ]
    if not gaps:
        return []
    message = (
        f"The optimiser's starts reached {len(gaps) + 1} different local maxima. The best is returned; the next "
        f"is lower by {gaps[0]:.3g} on the log scale. If that gap is small, the data do not decide between "
        "them, and the SEs understate the uncertainty: compare with sample()."
    )
    return [MultipleOptimaWarning(message)]


@one_blas_thread()
def estimate(problem: Problem, objective: Objective, integration: str = "auto") -> Estimate:
    """Return the best maximum that can be found. With random terms, the objective must have the problem's likelihood."""
    search = search_for(problem, objective, integration)
    optima, of_search = search.best_optima()
    optima, conflicts = search.weighed_against_data(optima)
    problem, objective, best = search.problem, search.objective, optima[0]
    gaussian = search.normal_at(best)
    warnings = [*boundary_warnings(problem, gaussian), *_rival_warnings(objective, optima)]
    warnings += [*of_search, *conflicts, *quadrature_warnings(problem, best.point)]
    if not best.converged:
        advice = "Do not report this fit; try map() or sample() with proper priors, or a simpler model."
        warnings.append(ConvergenceWarning(f"The optimiser stopped before it converged. {advice}"))
    loglik = best.value if objective.prior is None else objective.likelihood.value_and_gradient(best.point)[0]
    gaussian, converged, warnings = search.with_integral_checked(best, gaussian, warnings)
    return Estimate(problem, gaussian, loglik, converged, tuple(warnings))
