"""Sample a posterior again under other weights, with the priors, columns and knots that the whole data gave it."""

import copy
from dataclasses import replace

import numpy as np

from zibayes.estimation.sampler.modes import find_modes
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.estimation.sampler.settings import Settings
from zibayes.estimation.sampler.start import sample_from_draws
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.specification import Specification

_TUNE = 400


def _with_weights(specification: Specification, weights: Array) -> Specification:
    """Return a copy whose problem has other weights for the rows or clusters.

    Those of weight 0 stay in it, so a level or a group that has no other rows keeps its parameter, under its prior.
    """
    whole = specification.problem.without_effects
    fixed, merged = copy.copy(whole), np.bincount(whole.distinct_of_unit, weights)
    fixed.priors, fixed.residual_scale = whole.priors, whole.residual_scale
    fixed.likelihood = replace(whole.likelihood, rows=replace(whole.likelihood.rows, weights=merged))
    other, random = copy.copy(specification), specification.random
    vars(other)["problem"] = MixedProblem(fixed, random) if random else fixed
    return other


def reweighted_posterior(posterior: Posterior, weights: Array, rng: np.random.Generator) -> Posterior:
    """Return the posterior with the same number of new draws, from the rows or clusters under other weights.

    Raise `NoEstimateError` if flat priors leave it improper.
    """
    specification = _with_weights(posterior.specification, weights)
    if specification.problem.has_flat_priors:
        find_modes(specification)
    count, draws = posterior.chains.draws.shape[:2]
    settings = Settings(draws, _TUNE, count, None, int(rng.integers(2**63)), None, False)
    earlier = posterior.internal_draws, posterior.chains
    chains = sample_from_draws(specification, *earlier, settings, keep_effects=True)
    return replace(posterior, chains=chains, converged=not chains.faults)
