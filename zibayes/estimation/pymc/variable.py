"""Any family as a PyMC random variable, parameterised by its linear predictors.

`pm.CustomDist` would do, but it registers each logp on a class made at run time, and so loses it in a pickle.
"""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import convert_shape, rv_size_is_none
from pymc.logprob.abstract import _logccdf, _logcdf, _logprob
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Cast
from pytensor.tensor.random.op import RandomVariable

from zibayes import _compat
from zibayes.design.caps import NO_PREDICTIVE_DRAWS
from zibayes.estimation.pymc.log_gamma import with_tabled_gammas
from zibayes.exceptions import ZibayesError
from zibayes.families.family import Family
from zibayes.numerics.rows import Array
from zibayes.numerics.special.ops import Tensor

CAPS_ARE_UNKNOWN = 2  # a validity under which the density is right, but draws would not be


class AnyVariable(pm.Distribution):
    """PyMC's handling of names, shapes, dims and observed values, for the Op passed as `op`."""

    @classmethod
    def rv_op(cls, *parameters: Tensor, op: RandomVariable, **kwargs: object) -> Tensor:
        return _compat.call_random(op, *parameters, **kwargs)


class FamilyRV(RandomVariable):
    """Its parameters are: predictors, trials, weight, validity, template.

    A unit's value is a number, or has an axis for a cluster's rows, one for categories, or both. The template is a
    zero value, which gives PyMC that shape. `rule` says in words what the validity checks.
    """

    __props__ = (*RandomVariable.__props__, "family", "rule")

    def __init__(self, family: Family, rule: str, inplace: bool = False, **_derived: str) -> None:
        self.family, self.rule = family, rule
        name, value = re.sub(r"\W", "", family.name.title()), f"({','.join(family.unit_dims[1:])})"
        inputs = ["(member)" if within else "()" for within in family.vector_inputs]
        signature = f"{','.join([*inputs, '()', '()', value])}->{value}"
        self._print_name = (name, rf"\operatorname{{{name}}}")
        super().__init__(name=name, signature=signature, dtype=family.support.dtype, inplace=inplace)

    def rng_fn(self, rng: np.random.Generator, *arguments: Array) -> Array:
        *parameters, size = arguments
        *inputs, _, valid, template = map(np.asarray, parameters)
        if not valid.all():
            raise ValueError(f"The parameters must satisfy: {self.rule}")
        if (valid == CAPS_ARE_UNKNOWN).any():
            raise ZibayesError(NO_PREDICTIVE_DRAWS)
        event, vectors = template.shape[template.ndim - self.ndim_supp :], self.family.vector_inputs
        inputs = [x if within else x[..., None] for x, within in zip(inputs, vectors, strict=True)]
        batch = np.broadcast_shapes(*(x.shape[:-1] for x in inputs)) if size is None else tuple(size)
        length = event[0] if any(vectors) else 1
        flat = np.array([np.broadcast_to(x, (*batch, length)).ravel() for x in inputs], dtype=float)
        starts = np.arange(0, flat.shape[1] + 1, length)
        return self.family.draw(flat[:-1], flat[-1], rng, starts).reshape((*batch, *event))


def _unrounded(value: Tensor) -> Tensor:
    """Return the value, with a run-time check that PyMC's cast of observed data to integers changed nothing."""
    if not (value.owner and isinstance(getattr(value.owner.op, "scalar_op", None), Cast)):
        return value
    source = value.owner.inputs[0]
    check = CheckAndRaise(ZibayesError, "The observed values must be counts, not proportions.")
    return check(value, pt.eq(value, source).all())


@_logprob.register(FamilyRV)
def _logp(
    op: FamilyRV, values: Sequence[Tensor], _rng: Tensor, _size: Tensor, *parameters: Tensor, **_: object
) -> Tensor:
    """Return each unit's weighted log density, which is minus infinity outside the family's support."""
    *eta, trials, weight, valid, _template = parameters
    family, value, columns = op.family, _unrounded(values[0]), op.family.base.response_columns
    if columns > 1:
        value = pt.specify_shape(value, (*[None] * (value.ndim - 1), columns))
    response = [value[..., k] for k in range(columns)] if columns > 1 else [value]
    data = [pt.cast(x, "float64") for x in (*response, trials)]
    # A count that is not whole has no probability, even in a model that has turned off the checks of parameters.
    density = with_tabled_gammas(family.log_density(eta, data), [*eta, *data])
    density = weight * pt.switch(family.in_support(data), density, -np.inf)
    return check_parameters(density, valid > 0, msg=op.rule)


def _log_tail(
    side: int, op: FamilyRV, value: Tensor, _rng: Tensor, _size: Tensor, *parameters: Tensor, **_: object
) -> Tensor:
    """Return the log of the distribution function (side 0), or of the survival function (side 1)."""
    if op.ndim_supp:
        raise NotImplementedError(
            f"The value of a {op.name} is a vector, which has no distribution function."
        )
    *eta, trials, _weight, valid, _template = parameters
    tails = op.family.log_tails(eta, pt.cast(trials, "float64"), pt.cast(_unrounded(value), "float64"))
    return check_parameters(tails[side], valid > 0, msg=op.rule)


_logcdf.register(FamilyRV, partial(_log_tail, 0))
_logccdf.register(FamilyRV, partial(_log_tail, 1))


@_support_point.register(FamilyRV)
def _a_possible_value(
    op: FamilyRV, _variable: Tensor, _rng: Tensor, size: Tensor, *parameters: Tensor
) -> Tensor:
    """Return a value at which PyMC can start: the response of a structural zero."""
    *inputs, _, _, template = parameters
    # Shaped from the parameters: the variable itself would have to be drawn to learn its shape.
    batch: Tensor = sum(
        pt.zeros_like(x[..., 0] if within else x)
        for x, within in zip(inputs, op.family.vector_inputs, strict=True)
    )
    if not rv_size_is_none(size):
        batch = pt.zeros(size)
    point = pt.shape_padright(batch, op.ndim_supp) + template
    if op.family.base.response_columns > 1:
        point += inputs[-1][..., None] * op.family.base.structural_response(np.ones(1))[0]
    return point.astype(op.dtype)


class FamilyVariable(AnyVariable):
    """Used like any PyMC distribution, with or without `.dist`."""

    rv_op = AnyVariable.rv_op  # PyMC's metaclass lets no class inherit it

    @classmethod
    def dist(
        cls,
        family: Family,
        eta: Sequence[Tensor],
        trials: Tensor,
        *,
        weight: Tensor = 1.0,
        valid: Tensor = 1,
        rule: str = "",
        **kwargs: object,
    ) -> Tensor:
        op = FamilyRV(family, rule)
        eta, trials = [pt.as_tensor(x).astype("float64") for x in eta], pt.as_tensor(trials)
        event = [family.support.columns] if family.support.columns > 1 else []
        if family.is_clustered:
            # The value is as long as the inputs, but its length may show only in its shape.
            shape = convert_shape(kwargs.get("shape"))
            length = [] if shape is None or not len(tuple(shape)) else [pt.zeros((shape[-1 - len(event)],))]
            eta[0], trials = pt.broadcast_arrays(eta[0], trials, *length)[:2]
            event.insert(0, eta[0].shape[-1])
        template = pt.zeros(event)
        parameters = [*eta, trials, pt.as_tensor(weight), pt.as_tensor(valid).astype("int8"), template]
        return super().dist(parameters, op=op, **kwargs)
