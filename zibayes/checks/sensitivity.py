"""Measure sensitivity to the priors by power-scaling (Kallioinen, Paananen, Bürkner and Vehtari 2023).

Raising the prior or the likelihood to a power alpha moves each coefficient's posterior. The sensitivity is
the cumulative Jensen-Shannon distance moved for each unit of log2(alpha), in the limit of small moves.
"""

import numpy as np
import pandas as pd
from scipy import special

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.problem import Problem

SENSITIVE = 0.05  # the paper's threshold

# The distance is scaled by the range of the draws, so a mode is given as many as a default posterior has.
_NORMAL_SCORES = special.ndtri((np.arange(4000) + 0.5) / 4000)


def _sensitivity(values: Array, log_density: Array) -> float:
    """Return one coefficient's sensitivity, from its draws and the log of the power-scaled density at each."""
    order = np.argsort(values)
    widths, below = np.diff(values[order]), np.arange(1, len(values)) / len(values)
    slopes = np.cumsum(log_density[order] - log_density.mean())[:-1] / len(values)  # of the CDF, in alpha
    squares = [widths @ (slopes**2 / tail) / max(widths @ tail, 1e-300) for tail in (below, 1 - below)]
    return float(np.sqrt(max(squares) * np.log(2) / 8))


@one_blas_thread()
def _from_draws(posterior: Posterior) -> Array:
    """Return the sensitivities (coefficient, 2) to the prior and to the likelihood given any random effects."""
    (likelihood, points), prior = posterior.given_effects, posterior.problem.objective(with_prior=True).prior
    draws = posterior.plug_ins
    log_priors = np.array(
        [prior.value_and_gradient(point)[0] if prior else 0.0 for point in posterior.internal_draws]
    )
    logliks = np.concatenate(
        [
            likelihood.pointwise(points[some]) @ likelihood.rows.weights
            for some in chunks(len(points), len(likelihood.rows))
        ]
    )
    return np.array([[_sensitivity(values, log_priors), _sensitivity(values, logliks)] for values in draws.T])


@one_blas_thread()
def _from_mode(problem: Problem, mode: Gaussian) -> Array:
    """Return the sensitivities (coefficient, 2) of the normal approximation at the mode; NaN on the boundary."""
    to_data, prior = problem.coordinates.data_from_internal, problem.objective(with_prior=True).prior
    root = mode.root
    covariances = to_data @ root @ root.T
    # How the mean of the internal coefficients moves when one coefficient is an SD above its mean.
    moves = covariances / np.maximum(np.linalg.norm(to_data @ root, axis=1, keepdims=True), 1e-300)
    # At the mode the two slopes cancel; the likelihood's is defined even where the prior has a corner.
    slopes = moves @ problem.likelihood.value_and_gradient(mode.point)[1] * (prior is not None)
    hessians = prior.hessian(mode.point) if prior else 0 * to_data, problem.likelihood.hessian(mode.point)
    z, found = _NORMAL_SCORES, []
    for first_derivatives, hessian in zip((-slopes, slopes), hessians, strict=True):
        curvatures = ((moves @ hessian) * moves).sum(axis=1)
        found.append(
            [
                _sensitivity(z, slope * z + curvature * z**2 / 2)
                for slope, curvature in zip(first_derivatives, curvatures, strict=True)
            ]
        )
    return np.where(mode.mapped(to_data).unbounded[:, None], np.nan, np.transpose(found))


def _diagnosis(prior: float, likelihood: float) -> str:
    """Name what a coefficient's pair of sensitivities suggests."""
    if np.isnan(prior):
        return "boundary"
    if prior < SENSITIVE:
        return "none"
    return "possible conflict" if likelihood >= SENSITIVE else "weak data"


def sensitivity_table(result: Result) -> pd.DataFrame:
    """Tabulate each coefficient's two sensitivities, and their diagnosis."""
    specification = result.specification
    if result.estimated_by not in ("map", "posterior"):
        raise ZibayesError(
            f"{result.estimated_by}() uses no priors; sensitivity() is for map() and sample()."
        )
    if isinstance(result, Posterior):
        values = _from_draws(result)
    else:
        values = _from_mode(result.problem, result.normal_approximation)
    values = values[: len(specification.names)]
    table = pd.DataFrame(values, specification.index.copy(), ["prior", "likelihood"])
    return table.assign(diagnosis=[_diagnosis(*pair) for pair in values])
