"""A model's coefficients as PyMC variables, one for each part."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable

from zibayes.estimation.pymc.names import Variables
from zibayes.estimation.pymc.variable import AnyVariable
from zibayes.numerics.rows import Array
from zibayes.numerics.special.ops import Tensor
from zibayes.priors.draws import draw_coefficients
from zibayes.priors.prior import Prior, is_flat, log_density
from zibayes.specification.problem import Problem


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


class PriorRV(RandomVariable):
    """Priors on `combinations @ values + shift`. Its parameters are shift, combinations and start."""

    __props__ = (*RandomVariable.__props__, "priors", "ordered")

    def __init__(
        self, priors: tuple[Prior, ...], ordered: bool, name: str, inplace: bool = False, **_derived: str
    ) -> None:
        self.priors, self.ordered = priors, ordered
        self._print_name = (name, rf"\operatorname{{{name}}}")
        super().__init__(name=name, signature="(k),(k,k),(k)->(k)", dtype="float64", inplace=inplace)

    def rng_fn(
        self, rng: np.random.Generator, shift: Array, combinations: Array, _start: Array, size: Array | None
    ) -> Array:
        if any(map(is_flat, self.priors)):
            raise NotImplementedError("A flat prior cannot be drawn from.")
        count = len(self.priors)
        shift = shift if size is None else np.broadcast_to(shift, (*size, count))
        ordered = np.arange(count * self.ordered)
        return draw_coefficients(self.priors, combinations.reshape(count, count), shift, ordered, rng)


@_logprob.register(PriorRV)
def _logp(
    op: PriorRV, values: Sequence[Tensor], _rng: Tensor, _size: Tensor, *parameters: Tensor, **_: object
) -> Tensor:
    """Return the log prior of some values, whose priors apply to linear combinations of them."""
    (value,), shift, count = values, parameters[0], len(op.priors)
    combinations = parameters[1].eval(mode="FAST_COMPILE").reshape(count, count)
    total = pt.zeros_like(value[..., 0]) + np.linalg.slogdet(combinations)[1]
    for prior in dict.fromkeys(op.priors):
        if not is_flat(prior):
            members = [j for j, other in enumerate(op.priors) if other == prior]
            total += log_density(prior, value @ combinations[members].T + shift[..., members])
    return total


@_support_point.register(PriorRV)
def _start(_op: PriorRV, _variable: Tensor, _rng: Tensor, _size: Tensor, *parameters: Tensor) -> Tensor:
    """Return the values at which PyMC starts."""
    return pt.zeros_like(parameters[0]) + parameters[2]


def coefficient_variables(problem: Problem, variables: Variables) -> Tensor:
    """Add a variable for each part to the model at hand. The result is all of them in a row."""
    scales, priors = problem.coordinates, problem.priors
    start = scales.data_from_internal @ problem.first_guess()
    made: list[Tensor] = []
    for name, members in variables.parts.items():
        block, ordered = np.ix_(members, members), bool(members[0] in problem.ordered)
        earlier, shift = priors.from_data[members, : members[0]], priors.shift[members]
        if earlier.any():
            shift = shift + earlier @ pt.concatenate(made)
        parameters = list(map(pt.as_tensor, [shift, priors.from_data[block], start[members]]))
        op = PriorRV(tuple(priors.distributions[j] for j in members), ordered, "CoefficientPrior")
        scaled = _Internal(scales.internal_from_data[block], scales.data_from_internal[block])
        transform = transforms.ordered if ordered else scaled
        made.append(
            AnyVariable(name, parameters, op=op, dims=variables.dims[name], default_transform=transform)
        )
    return pt.concatenate(made)
