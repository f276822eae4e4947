"""A posterior in ArviZ's own container."""

import numpy as np

from zibayes import _compat, limits
from zibayes.arguments import random_stream
from zibayes.estimation.pymc.names import Variables, name_variables
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array
from zibayes.priors.draws import draw_coefficients
from zibayes.priors.prior import is_flat
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification

_LARGEST_STORED_LIKELIHOOD = 25_000_000


def _predictive(specification: Specification, draws: Array, rng: np.random.Generator) -> Array:
    """Simulate the responses at each draw (chain, draw, parameter) of the coefficients and any random effects."""
    family, rows, flat = (
        specification.family,
        specification.rows_with_effects,
        draws.reshape(-1, draws.shape[-1]),
    )
    way_out = "Sample fewer draws, or use fit.simulate(draws=...) or fit.check()."
    limits.check_limit(len(flat) * rows.response.size, limits.TABLE_CELLS, "rows times draws", way_out)
    pieces = [
        family.observed(rows, family.draw(rows.predictors(flat[some]), rows.trials, rng, rows.starts))
        for some in chunks(len(flat), len(rows))
    ]
    return np.concatenate(pieces).reshape(*draws.shape[:2], *pieces[0].shape[1:])


def _prior_draws(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Draw coefficients and any random effects from the priors. Refuse flat priors."""
    priors = problem.priors
    if len(flat := np.flatnonzero(list(map(is_flat, priors.distributions)))):
        raise ZibayesError(f"The priors of [{problem.listed(flat)}] are flat, so they cannot be drawn from.")
    shift = np.tile(priors.shift, (count, 1))
    fixed = draw_coefficients(priors.distributions, priors.from_data, shift, problem.ordered, rng)
    if not isinstance(problem, MixedProblem):
        return fixed
    points = np.hstack([fixed, problem.random.priors.draw(count, rng)])
    return np.hstack([points, problem.effects(points, rng.standard_normal((count, problem.random.size)))])


def _by_variable(problem: Problem, variables: Variables, draws: Array) -> dict[str, Array]:
    """Split draws of the coefficients and effects into the PyMC model's variables."""
    found = {name: draws[..., members] for name, members in variables.parts.items()}
    if not isinstance(problem, MixedProblem):
        return found
    random, parameters = problem.random, draws[..., problem.variance_parameters]
    by_factor = problem.likelihood.structure.by_factor(draws[..., len(problem.names) :])
    components, free = random.components(parameters), random.priors.free(parameters)
    roots = random.covariances.roots(parameters)
    for names in variables.blocks:
        f, members = names.block.factor, names.block.members
        values = {
            "": by_factor[f][..., members],
            "_z": by_factor[f][..., members] @ np.linalg.inv(roots[f][..., members, members]).mT,
            "_sd": components[..., names.sds],
            "_log_scale": free[..., names.sds],
            "_cor": components[..., names.correlations],
            "_partial_cor": np.tanh(free[..., names.correlations]),
        }
        found |= {variable: values[variable.removeprefix(names.name)] for variable in names.dims}
    return found


def to_inference_data(
    posterior: Posterior, posterior_predictive: bool = False, prior: bool = False, seed: int | None = None
) -> _compat.Trace:
    """Return an InferenceData or a DataTree, whichever this ArviZ uses, named as the PyMC model is."""
    specification, problem = posterior.specification, posterior.specification.problem
    variables = name_variables(specification, specification.sample, specification.unit_labels())
    likelihood, internal = posterior.given_effects
    draws = posterior.with_effects().reshape(*posterior.chains.draws.shape[:2], -1)
    groups = {
        "posterior": _by_variable(problem, variables, draws),
        "sample_stats": posterior.chains.sample_stats,
        "observed_data": {variables.response: variables.observed},
    }
    if len(internal) * len(problem.rows) <= _LARGEST_STORED_LIKELIHOOD:
        pointwise = likelihood.pointwise(internal)[:, problem.distinct_of_unit] * problem.rows.weights
        groups["log_likelihood"] = {variables.response: pointwise.reshape(*draws.shape[:2], -1)}
    if posterior_predictive:
        rng = random_stream(seed, "posterior predictive")
        groups["posterior_predictive"] = {variables.response: _predictive(specification, draws, rng)}
    if prior:
        rng = random_stream(seed, "prior")
        from_prior = _prior_draws(problem, len(internal), rng).reshape(draws.shape)
        groups["prior"] = _by_variable(problem, variables, from_prior)
        groups["prior_predictive"] = {variables.response: _predictive(specification, from_prior, rng)}
    return _compat.inference_data(groups, variables.coords, variables.dims)
