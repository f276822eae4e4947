"""A posterior in ArviZ's own container."""

from typing import Any

from zibayes import _compat
from zibayes.estimation.pymc.names import name_variables
from zibayes.estimation.sampler.posterior import Posterior

_LARGEST_STORED_LIKELIHOOD = 25_000_000


def to_inference_data(posterior: Posterior) -> Any:
    """An InferenceData or a DataTree, whichever this ArviZ uses, named as the PyMC model is."""
    problem, variables = posterior.specification.problem, name_variables(posterior.specification)
    draws, internal = posterior.chains.draws, posterior.internal_draws
    groups = {
        "posterior": {name: draws[..., members] for name, members in variables.parts.items()},
        "sample_stats": {name: values.copy() for name, values in posterior.chains.statistics.items()},
        "observed_data": {variables.response: variables.observed},
    }
    if len(internal) * len(problem.rows) <= _LARGEST_STORED_LIKELIHOOD:
        pointwise = problem.likelihood.pointwise(internal)[:, problem.distinct_of_unit] * problem.rows.weights
        groups["log_likelihood"] = {variables.response: pointwise.reshape(*draws.shape[:2], -1)}
    return _compat.inference_data(groups, variables.coords, variables.dims)
