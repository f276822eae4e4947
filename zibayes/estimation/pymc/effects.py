"""A model's random effects as PyMC variables, in the non-centred form."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zibayes.estimation.pymc.coefficients import PriorRV
from zibayes.estimation.pymc.names import BlockNames
from zibayes.estimation.pymc.variable import AnyVariable
from zibayes.numerics.rows import Array, Basis, Grouping
from zibayes.numerics.special.ops import Tensor
from zibayes.specification.random_effects import RandomEffects


class _VectorInterval(pm.distributions.transforms.Interval):
    """PyMC's transform to an interval, for a variable whose density is that of a whole vector."""

    ndim_supp = 1

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().log_jac_det(value, *inputs).sum(axis=-1)


def _root(random: RandomEffects, names: BlockNames) -> Tensor:
    """Add a block's SDs and correlations to the model, and return the root of its covariance in the data's units."""
    priors, name, dims, size = random.priors, names.name, names.dims, names.block.size

    def free(
        variable: str, title: str, members: Array, start: float, bounds: _VectorInterval | None
    ) -> Tensor:
        op = PriorRV(tuple(priors.distributions[j] for j in members), False, title)
        arrays = priors.shifts[members], np.eye(len(members)), np.full(len(members), start)
        parameters = list(map(pt.as_tensor, arrays))
        return AnyVariable(variable, parameters, op=op, dims=dims[variable], default_transform=bounds)

    log_scales = free(f"{name}_log_scale", "LogScalePrior", names.sds, -0.5, None)
    triangle, below = pt.eye(size), np.tril_indices(size, -1)
    if size > 1:
        bounds = _VectorInterval(-1.0, 1.0)
        partial = free(f"{name}_partial_cor", "SymmetricBeta", names.correlations, 0.0, bounds)
        lower = pt.zeros((size, size))[below].set(partial)
        triangle = (lower + triangle) * pt.exp(pt.log1p(-(lower**2)) @ np.triu(np.ones((size, size)), 1) / 2)
    root = names.block.scale @ (pt.exp(log_scales)[:, None] * triangle)
    sds = pm.Deterministic(f"{name}_sd", pt.sqrt((root**2).sum(axis=1)), dims=dims[f"{name}_sd"])
    if size > 1:
        pm.Deterministic(f"{name}_cor", (root @ root.T / pt.outer(sds, sds))[below], dims=dims[f"{name}_cor"])
    return root


def add_effects(
    random: RandomEffects, names: BlockNames, grouping: Grouping | Basis, eta: list[Tensor]
) -> None:
    """Add a block's variables to the model at hand, and its effects to the rows' linear predictors."""
    root, dims, block = _root(random, names), names.dims[names.name], names.block
    effects = pm.Deterministic(names.name, pm.Normal(f"{names.name}_z", dims=dims) @ root.T, dims=dims)
    if isinstance(grouping, Basis):
        eta[grouping.predictor] = eta[grouping.predictor] + pt.dot(effects[:, 0], grouping.columns)
        return
    if (new := int(grouping.codes.max()) + 1 - random.terms[block.factor].size) > 0:
        # No posterior has this variable, so `pm.sample_posterior_predictive` draws it afresh.
        unseen = pm.Normal(f"{names.name}_new_z", shape=(new, block.size))
        effects = pt.concatenate([effects, unseen @ root.T])
    for j, (k, column) in enumerate(zip(block.predictor, grouping.columns[block.members], strict=True)):
        eta[k] = eta[k] + effects[:, j][grouping.codes] * column
