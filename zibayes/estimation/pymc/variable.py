"""Any family as a PyMC random variable, parameterised by its linear predictors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from zibayes import _compat
from zibayes.families.family import Family
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array


@dataclass(frozen=True)
class _Methods:
    """What PyMC asks of a distribution. Its parameters are: predictors, trials, weight, validity, template.

    A unit's value is a number, a vector of counts, or the vector of a cluster's rows. The template is a
    zero value, which gives PyMC that shape.
    """

    family: Family
    rule: str

    @property
    def is_vector(self) -> bool:
        return len(self.family.unit_dims) > 1

    @property
    def signature(self) -> str:
        value = "(k)" if self.is_vector else "()"
        inputs = ["(k)" if within else "()" for within in self.family.vector_inputs]
        return f"{','.join([*inputs, '()', '()', value])}->{value}"

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        *eta, trials, weight, valid, _ = parameters
        columns = self.family.base.response_columns
        if columns > 1:
            value = pt.specify_shape(value, (*[None] * (value.ndim - 1), columns))
        response = [value[..., k] for k in range(columns)] if columns > 1 else [value]
        data = [pt.cast(x, "float64") for x in (*response, trials)]
        logp = pt.switch(self.family.in_support(data), weight * self.family.log_density(eta, data), -np.inf)
        return _compat.load("pymc.distributions.dist_math").check_parameters(logp, valid > 0, msg=self.rule)

    def support_point(self, variable: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        *inputs, _, _, template = parameters
        # Shaped from the parameters: the variable itself would have to be drawn to learn its shape.
        batch: Tensor = sum(
            pt.zeros_like(x[..., 0] if within else x)
            for x, within in zip(inputs, self.family.vector_inputs, strict=True)
        )
        if not _compat.load("pymc.distributions.shape_utils").rv_size_is_none(size):
            batch = pt.zeros(size)
        point = batch[..., None] + template if self.is_vector else batch
        if self.family.base.response_columns > 1:
            point += inputs[-1][..., None] * self.family.base.structural_response(np.ones(1))[0]
        return point.astype("int64")

    def random(
        self, *parameters: Array, rng: np.random.Generator, size: Sequence[int] | None = None
    ) -> Array:
        *inputs, _, valid, template = map(np.asarray, parameters)
        if not valid.all():
            raise ValueError(f"The parameters must satisfy: {self.rule}")
        event = template.shape[-1:] if self.is_vector else ()
        inputs = [
            x if within else x[..., None] for x, within in zip(inputs, self.family.vector_inputs, strict=True)
        ]
        batch = np.broadcast_shapes(*(x.shape[:-1] for x in inputs)) if size is None else tuple(size)
        length = event[0] if any(self.family.vector_inputs) else 1
        flat = np.array([np.broadcast_to(x, (*batch, length)).ravel() for x in inputs], dtype=float)
        starts = np.arange(0, flat.shape[1] + 1, length)
        return self.family.draw(flat[:-1], flat[-1], rng, starts).reshape(*batch, *event)


def family_variable(
    name: str | None,
    family: Family,
    eta: Sequence[Tensor],
    trials: Tensor,
    *,
    weight: Tensor = 1.0,
    valid: Tensor = 1,
    rule: str = "",
    **kwargs: object,
) -> Tensor:
    """A model's variable, or an unnamed one if `name` is None. `rule` says in words what `valid` checks."""
    pm, methods = _compat.load("pymc"), _Methods(family, rule)
    eta, trials = [pt.as_tensor(x).astype("float64") for x in eta], pt.as_tensor(trials)
    template = pt.zeros((family.base.response_columns,) if methods.is_vector else ())
    if family.vector_inputs[-1]:  # the value is as long as they are
        eta[0], trials = pt.broadcast_arrays(eta[0], trials)
        template = pt.zeros((eta[0].shape[-1],))
    build = pm.CustomDist.dist if name is None else lambda *args, **more: pm.CustomDist(name, *args, **more)
    return build(
        *eta,
        trials,
        pt.as_tensor(weight),
        pt.as_tensor(valid).astype("int8"),
        template,
        logp=methods.logp,
        random=methods.random,
        support_point=methods.support_point,
        signature=methods.signature,
        dtype="int64",
        class_name=family.name.title().replace(" ", "").replace("-", ""),
        **kwargs,
    )
