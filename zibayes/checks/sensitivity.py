"""Measure sensitivity to the priors by power-scaling (Kallioinen, Paananen, Bürkner and Vehtari 2023).

Raising the prior or the likelihood to a power alpha moves each coefficient's posterior. The sensitivity is
the cumulative Jensen-Shannon distance moved for each unit of log2(alpha), in the limit of small moves.
"""

import numpy as np
import pandas as pd
from scipy import special

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.pooled import refuse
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
    """Return how far raising the prior or likelihood to a power moves a coefficient, given its log at each draw."""
    order = np.argsort(values)
    widths, below = np.diff(values[order]), np.arange(1, len(values)) / len(values)
    slopes = np.cumsum(log_density[order] - log_density.mean())[:-1] / len(values)  # of the CDF, in alpha
    squares = [widths @ (slopes**2 / tail) / max(widths @ tail, 1e-300) for tail in (below, 1 - below)]
    return float(np.sqrt(max(squares) * np.log(2) / 8))


def _from_draws(posterior: Posterior) -> Array:
    """Return power-scaling sensitivities (coefficient, 2) to the prior and the likelihood given any random effects."""
    (likelihood, points), prior = posterior.given_effects, posterior.problem.log_prior
    log_priors = [prior.value_and_gradient(point)[0] if prior else 0.0 for point in posterior.internal_draws]
    pieces = chunks(len(points), len(likelihood.rows))
    logliks = [likelihood.pointwise(points[some]) @ likelihood.rows.weights for some in pieces]
    # As with random effects, a horseshoe's slopes and local scales are part of the model. Only τ and c have priors to scale.
    of_scales = np.hstack(posterior.problem.priors.horseshoes.log_hyperpriors(posterior.chains.all_scales))
    densities = np.array(log_priors) + of_scales.sum(axis=1), np.concatenate(logliks)
    return np.array([[_sensitivity(values, each) for each in densities] for values in posterior.plug_ins.T])


def _from_mode(problem: Problem, mode: Gaussian) -> Array:
    """Return sensitivities (coefficient, 2) to prior and likelihood, by a normal approximation; NaN on the boundary."""
    to_data, prior = problem.coordinates.data_from_internal, problem.objective(with_prior=True).prior
    roots = to_data @ mode.root
    # How the mean of the internal coefficients moves when one coefficient is an SD above its mean.
    moves = roots @ mode.root.T / np.maximum(np.linalg.norm(roots, axis=1, keepdims=True), 1e-300)
    # At the mode the two slopes cancel; the likelihood's is defined even where the prior has a corner.
    slopes = moves @ problem.likelihood.value_and_gradient(mode.point)[1] * (prior is not None)
    hessians = prior.hessian(mode.point) if prior else 0 * to_data, problem.likelihood.hessian(mode.point)
    z, found = _NORMAL_SCORES, []
    for first_derivatives, hessian in zip((-slopes, slopes), hessians, strict=True):
        curvatures = ((moves @ hessian) * moves).sum(axis=1)
        log_densities = np.outer(first_derivatives, z) + np.outer(curvatures, z**2 / 2)
        found.append([_sensitivity(z, each) for each in log_densities])
    return np.where(mode.mapped(to_data).unbounded[:, None], np.nan, np.transpose(found))


@one_blas_thread()
def sensitivity_table(result: Result) -> pd.DataFrame:
    """Tabulate each coefficient's two sensitivities, and their diagnosis."""
    if result.estimated_by not in ("map", "posterior"):
        raise ZibayesError(
            f"{result.estimated_by}() uses no priors; sensitivity() is for map() and sample()."
        )
    if len(result.members) > 1:
        refuse(
            "weigh its priors against its likelihood",
            "each data set has a likelihood of its own. Fit one of its datasets",
        )
    if isinstance(result, Posterior):
        result.refuse_if_extended("weigh its priors against its likelihood")
        values = _from_draws(result)
    else:
        values = _from_mode(result.problem, result.point_estimate().internal)
    prior, likelihood = values[: len(result.specification.names)].T
    cases = [np.isnan(prior), prior < SENSITIVE, likelihood >= SENSITIVE]
    diagnosis = np.select(cases, ["boundary", "none", "possible conflict"], "weak data").tolist()
    columns = {"prior": prior, "likelihood": likelihood, "diagnosis": diagnosis}
    return pd.DataFrame(columns, result.specification.index.copy())
