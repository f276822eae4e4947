"""A model's random effects as PyMC variables, in the non-centred form."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zibayes.estimation.pymc.coefficients import add_variable
from zibayes.estimation.pymc.names import BlockNames
from zibayes.estimation.pymc.priors import block_priors
from zibayes.numerics.graphs.kernel_ops import correlated
from zibayes.numerics.integration.correlated.correlations import Correlation
from zibayes.numerics.special.ops import Tensor
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.random_effects import RandomEffects

_PRIME = 2**31 - 1  # the square of a smaller number fits in 64 bits
_INCREMENTS = (1_013_904_223, 362_436_069, 521_288_629, 88_675_123)  # any distinct numbers would do


def _root(random: RandomEffects, names: BlockNames) -> Tensor:
    """Add a block's SDs and correlations to the model, and return the root of its covariance in the data's units."""
    priors, name, dims, size = block_priors(random.priors, names), names.name, names.dims, names.block.size

    def free(variable: str, start: float, title: str | None = None) -> Tensor:
        starts = np.full(len(priors[variable].shift), start)
        return add_variable(variable, dims[variable], priors[variable], starts, title=title)

    log_scales, triangle, below = free(f"{name}_log_scale", -0.5), pt.eye(size), np.tril_indices(size, -1)
    if size > 1:
        lower = pt.zeros((size, size))[below].set(free(f"{name}_partial_cor", 0.0, "LKJPartial"))
        triangle = (lower + triangle) * pt.exp(pt.log1p(-(lower**2)) @ np.triu(np.ones((size, size)), 1) / 2)
    root = names.block.scale @ (pt.exp(log_scales)[:, None] * triangle)
    sds = pm.Deterministic(f"{name}_sd", pt.sqrt((root**2).sum(axis=1)), dims=dims[f"{name}_sd"])
    if size > 1:
        pm.Deterministic(f"{name}_cor", (root @ root.T / pt.outer(sds, sds))[below], dims=dims[f"{name}_cor"])
    return root


def new_effects(fitted: Tensor, count: Tensor, size: int) -> Tensor:
    """Return standard normal effects (count, size) for new groups, from a generator seeded by the `fitted` ones.

    So each draw has its own. A random variable could not serve: PyMC takes its values from the trace, whose shape
    `pm.set_data` cannot change. The generator is a polynomial of degree 16 in a counter, modulo a prime.
    """
    seed = (pt.abs(fitted.sum()) * 1e15 % _PRIME).astype("int64")
    state = (seed + pt.arange(2 * count * size, dtype="int64")) % _PRIME
    for increment in _INCREMENTS:
        state = (state * state + increment) % _PRIME
    uniform = ((state + np.float64(0.5)) / _PRIME).reshape((2, count, size))
    return pt.sqrt(-2 * pt.log(uniform[0])) * pt.cos(2 * np.pi * uniform[1])  # Box and Muller's method


def _correlated(problem: MixedProblem, names: BlockNames, correlation: Correlation, noise: Tensor) -> Tensor:
    """Add the shape of a block whose levels are correlated, and return its standardised effects (level, 1)."""
    variable = f"{names.name}_shape"
    priors = block_priors(problem.random.priors, names)[variable]
    shape = add_variable(variable, names.dims[variable], priors, np.full(1, 0.4))
    pm.Deterministic(
        f"{names.name}_{correlation.parameter}", correlation.reported(shape), dims=names.dims[variable]
    )
    field = next(it for it in problem.likelihood.structure.fields if it.parameter == names.shapes[0])
    return correlated(field, shape, noise[:, 0])[:, None]


def add_effects(
    problem: MixedProblem, names: BlockNames, data: Mapping[str, Tensor], eta: list[Tensor]
) -> None:
    """Add a block's variables to the model at hand, and its effects to the rows' linear predictors."""
    random = problem.random
    root, dims, block = _root(random, names), names.dims[names.name], names.block
    standard, columns = pm.Normal(f"{names.name}_z", dims=dims), data[f"{names.name}_design"]
    if block.correlation:
        standard = _correlated(problem, names, block.correlation, standard)
    effects = pm.Deterministic(names.name, standard @ root.T, dims=dims)
    if (term := random.terms[block.factor]).levels is None:
        eta[block.predictor[0]] = eta[block.predictor[0]] + pt.dot(columns, effects[:, 0])
        return
    codes = data[f"{names.name}_index"]
    unseen = new_effects(standard, pt.maximum(codes.max() + 1 - term.size, 0), block.size)
    effects = pt.concatenate([effects, unseen @ root.T])
    for j, k in enumerate(block.predictor):
        eta[k] = eta[k] + effects[:, j][codes] * columns[:, j]
