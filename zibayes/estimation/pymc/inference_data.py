"""A posterior in ArviZ's own container."""

import numpy as np

from zibayes import _compat, limits
from zibayes.arguments import random_stream
from zibayes.design.caps import NO_PREDICTIVE_DRAWS
from zibayes.estimation.pymc.horseshoe import ShrunkPart
from zibayes.estimation.pymc.inputs import Inputs
from zibayes.estimation.pymc.names import BlockNames, Variables
from zibayes.estimation.pymc.priors import block_priors, part_priors
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.estimation.sampler.prior_draws import PriorDraws, draw_from_priors
from zibayes.exceptions import ZibayesError
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array
from zibayes.priors.log_prior import LinearPriors
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification

_LARGEST_STORED_LIKELIHOOD = 25_000_000


def recoloured(
    problem: MixedProblem, names: BlockNames, parameters: Array, values: Array, backwards: bool = False
) -> Array:
    """Turn draws (..., level, effect) of a block's `_z` into its standardised effects, or else `backwards`."""
    fields = [field for field in problem.likelihood.structure.fields if field.parameter in names.shapes]
    return fields[0].recoloured(parameters, values[..., 0], backwards)[..., None] if fields else values


def _predictive(specification: Specification, draws: Array, rng: np.random.Generator) -> Array:
    """Simulate the responses at each draw (chain, draw, parameter) of the coefficients and any random effects."""
    if specification.has_unknown_caps():
        raise ZibayesError(NO_PREDICTIVE_DRAWS)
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


def _by_variable(problem: Problem, variables: Variables, draws: Array, scales: Array) -> dict[str, Array]:
    """Split draws of the coefficients and effects, and of any horseshoes' scales, into the PyMC model's variables."""
    found = {name: draws[..., members] for name, members in variables.parts.items()}
    for part in ShrunkPart.by_name(problem.priors, variables).values():
        found |= part.values(draws, scales)
    if not isinstance(problem, MixedProblem):
        return found
    random, parameters = problem.random, draws[..., problem.variance_parameters]
    by_factor = problem.likelihood.structure.by_factor(draws[..., len(problem.names) :])
    components, free = random.components(parameters), random.priors.free(parameters)
    roots = random.covariances.roots(parameters)
    for names in variables.blocks:
        f, members = names.block.factor, names.block.members
        standard = by_factor[f][..., members] @ np.linalg.inv(roots[f][..., members, members]).mT
        values = {
            "": by_factor[f][..., members],
            "_z": recoloured(problem, names, parameters, standard, backwards=True),
            "_shape": free[..., names.shapes],
            **{f"_{random.labels[j][2]}": components[..., [j]] for j in names.shapes},
            "_sd": components[..., names.sds],
            "_log_scale": free[..., names.sds],
            "_cor": components[..., names.correlations],
            "_partial_cor": np.tanh(free[..., names.correlations]),
        }
        found |= {variable: values[variable.removeprefix(names.name)] for variable in names.dims}
    return found


def _log_priors(
    problem: Problem, variables: Variables, draws: Array, scales: Array, found: dict[str, Array]
) -> dict[str, Array]:
    """Return the log prior density (chain, draw) of each of the variables that were `found` in the draws.

    The standard normal random effects are left out. Their distribution is part of the model, and no prior to be scaled.
    So are a horseshoe's slopes and local scales.
    """

    def log_density(priors: LinearPriors, values: Array) -> Array:
        return np.apply_along_axis(priors.normalised, -1, np.ascontiguousarray(values))

    densities, shrunk = dict[str, Array](), ShrunkPart.by_name(problem.priors, variables)
    for name, members in variables.parts.items():
        priors = part_priors(problem.priors, members)
        values = draws[..., : members[-1] + 1]
        if problem.priors.shear_weights[members].any():
            share = problem.priors.shear.share(draws[..., : len(problem.priors.shift)])
            values = np.concatenate([share, draws[..., members]], axis=-1)
        if part := shrunk.get(name):
            of_tau, of_slab = (
                it[..., part.number] for it in problem.priors.horseshoes.log_hyperpriors(scales)
            )
            densities |= {f"{name}_tau": of_tau, f"{name}_slab_variance": of_slab}
            if not len(part.others):
                continue
            name, priors = f"{name}_other", part.other_priors
            given = [values[..., : -len(members)], *[draws[..., part.slopes]] * part.is_given_slopes]
            values = np.concatenate([*given, found[name]], axis=-1)
        densities[name] = log_density(priors, values[..., -priors.combinations.shape[1] :])
    for names in variables.blocks:
        assert problem.random is not None
        of_block = block_priors(problem.random.priors, names)
        densities |= {name: log_density(priors, found[name]) for name, priors in of_block.items()}
    return densities


def to_inference_data(
    posterior: Posterior, posterior_predictive: bool = False, prior: bool = False, seed: int | None = None
) -> _compat.Trace:
    """Return an InferenceData or a DataTree, whichever this ArviZ uses, named as the PyMC model is."""
    specification, problem = posterior.specification, posterior.specification.problem
    variables = (inputs := Inputs.of(specification)).variables
    is_prior = isinstance(posterior, PriorDraws)
    likelihood, internal = posterior.given_effects
    draws = posterior.with_effects().reshape(*posterior.chains.draws.shape[:2], -1)
    scales = posterior.chains.all_scales.reshape(*draws.shape[:2], problem.priors.horseshoes.size)
    found = _by_variable(problem, variables, draws, scales)
    groups = {
        "posterior": found,
        "sample_stats": posterior.chains.sample_stats,
        "observed_data": {variables.response: variables.observed},
        "constant_data": inputs.by_variable,
    }
    # Each imputed data set has a likelihood of its own.
    if (
        not is_prior
        and len(posterior.members) == 1
        and len(internal) * len(problem.rows) <= _LARGEST_STORED_LIKELIHOOD
    ):
        pointwise = likelihood.pointwise(internal)[:, problem.distinct_of_unit] * problem.rows.weights
        groups["log_likelihood"] = {variables.response: pointwise.reshape(*draws.shape[:2], -1)}
    if posterior_predictive and len(posterior.members) > 1:
        posterior.refuse_if_extended("give ArviZ its predictive draws")
    if posterior_predictive:
        rng = random_stream(seed, "posterior predictive")
        groups["posterior_predictive"] = {variables.response: _predictive(specification, draws, rng)}
    if prior:
        rng = random_stream(seed, "prior")
        points, of_scales = (draws, scales) if is_prior else draw_from_priors(problem, len(internal), rng)
        from_prior = points.reshape(draws.shape)
        groups["prior"] = _by_variable(problem, variables, from_prior, of_scales.reshape(scales.shape))
        groups["prior_predictive"] = {variables.response: _predictive(specification, from_prior, rng)}
    elif is_prior:
        groups["prior"] = found
    log_priors = _log_priors(problem, variables, draws, scales, found)
    trace = _compat.inference_data(groups, variables.coords, inputs.dims_by_variable, log_priors)
    if not posterior.extended:  # `from_idata` then knows that the model is unchanged
        trace["posterior"].attrs["inference_library"] = "zibayes"
    return trace
