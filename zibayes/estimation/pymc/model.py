"""A specification as an ordinary PyMC model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms

from zibayes.estimation.pymc.names import name_variables
from zibayes.estimation.pymc.variable import family_variable
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array
from zibayes.priors.prior import Prior, distribution, is_flat
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification


class _Internal(transforms.Transform):
    """Lets PyMC's samplers and optimisers move on the internal scale."""

    name = "scaled"
    ndim_supp = 1

    def __init__(self, internal_from_data: Array, data_from_internal: Array) -> None:
        self.to_internal, self.to_data = internal_from_data.T.copy(), data_from_internal.T.copy()

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value @ self.to_internal

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value @ self.to_data

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        # A constant. Without it, the model's logp under flat priors is exactly the log-likelihood.
        return pt.zeros_like(value[..., 0])


@dataclass(frozen=True, eq=False)
class _PartPrior:
    """Independent priors on `combinations @ coefficients + shift`."""

    priors: Sequence[Prior]
    combinations: Array
    start: Array
    ordered: bool

    def support_point(self, variable: Tensor, size: Tensor, shift: Tensor) -> Tensor:
        return pt.zeros_like(shift) + self.start

    def _groups(self) -> dict[Prior, list[int]]:
        return {prior: [j for j, own in enumerate(self.priors) if own == prior] for prior in self.priors}

    def logp(self, value: Tensor, shift: Tensor) -> Tensor:
        total = pt.zeros_like(value[..., 0]) + np.linalg.slogdet(self.combinations)[1]
        for prior, members in self._groups().items():
            if not is_flat(prior):
                combined = value @ self.combinations[members].T + shift[..., members]
                total += pm.logp(distribution(prior), combined).sum(axis=-1)
        return total

    def random(self, shift: Array, rng: np.random.Generator, size: Sequence[int] | None = None) -> Array:
        if any(map(is_flat, self.priors)):
            raise NotImplementedError("A flat prior cannot be drawn from.")
        draws = np.empty(shift.shape if size is None else (*size, len(self.priors)))
        for j, prior in enumerate(self.priors):
            variable = distribution(prior)
            draws[..., j] = np.reshape(_draw(variable, draws[..., j].size, rng), draws.shape[:-1])
        values = (draws - shift) @ np.linalg.inv(self.combinations).T
        return np.sort(values) if self.ordered else values


def _draw(variable: Tensor, count: int, rng: np.random.Generator) -> Array:
    operator = variable.owner.op
    if hasattr(operator, "rng_fn") and all(hasattr(x, "data") for x in operator.dist_params(variable.owner)):
        return operator.rng_fn(rng, *(x.data for x in operator.dist_params(variable.owner)), (count,))
    return pm.draw(variable, count, random_seed=rng, mode="FAST_COMPILE")


def _coefficients(problem: Problem, parts: Mapping[str, list[int]], dims: Mapping[str, list[str]]) -> Tensor:
    """One variable for each part; the result is all of them in a row."""
    scales, priors = problem.coordinates, problem.priors
    start = scales.data_from_internal @ problem.first_guess()
    variables: list[Tensor] = []
    for name, members in parts.items():
        own, ordered = np.ix_(members, members), members[0] in problem.ordered
        earlier, shift = priors.from_data[members, : members[0]], priors.shift[members]
        prior = _PartPrior(
            [priors.distributions[j] for j in members], priors.from_data[own], start[members], ordered
        )
        scaled = _Internal(scales.internal_from_data[own], scales.data_from_internal[own])
        variable = pm.CustomDist(
            name,
            shift + earlier @ pt.concatenate(variables) if earlier.any() else shift,
            logp=prior.logp,
            random=prior.random,
            support_point=prior.support_point,
            signature="(k)->(k)",
            dims=dims[name],
            default_transform=transforms.ordered if ordered else scaled,
            class_name="CoefficientPrior",
        )
        variables.append(variable)
    return pt.concatenate(variables)


def build_model(specification: Specification) -> pm.Model:
    """One variable for each part, on the data's scale, and the observed response."""
    family, rows, variables = specification.family, specification.sample.rows, name_variables(specification)
    with pm.Model(coords=variables.coords) as model:
        coefficients = _coefficients(specification.problem, variables.parts, variables.dims)
        eta = [pt.dot(coefficients[own], rows.columns[own]) for own in rows.slices]
        if rows.offset.any():
            eta = [x + rows.offset if takes else x for x, takes in zip(eta, rows.takes_offset, strict=True)]
        family_variable(
            variables.response,
            family,
            *family.by_unit(rows, eta),
            weight=rows.weights if (rows.weights != 1).any() else 1.0,
            observed=variables.observed,
            dims=variables.dims[variables.response],
        )
    return model
