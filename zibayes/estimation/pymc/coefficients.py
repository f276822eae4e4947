"""A model's coefficients as PyMC variables, one for each part."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable

from zibayes.estimation.pymc.horseshoe import ShrunkPart
from zibayes.estimation.pymc.names import Variables
from zibayes.estimation.pymc.priors import part_priors
from zibayes.estimation.pymc.variable import AnyVariable
from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import IDENTITY
from zibayes.numerics.special.ops import Tensor
from zibayes.priors.bounds import Bounds
from zibayes.priors.draws import draw_coefficients
from zibayes.priors.horseshoe import SLAB_RATE, SLAB_SHAPE
from zibayes.priors.log_prior import LinearPriors
from zibayes.priors.prior import Linked, MultivariateT, Prior, distribution, is_flat, log_density
from zibayes.specification.problem import Problem


class _Internal(transforms.Transform):
    """Lets PyMC's samplers and optimisers move on the internal scale, with any hard bounds at infinity."""

    name = "scaled"
    ndim_supp = 1

    def __init__(self, to_internal: Array, from_internal: Array, bounds: Bounds) -> None:
        axes = bounds.axes if bounds else np.eye(len(to_internal))
        self.to_internal, self.to_data = (
            (axes @ to_internal).T.copy(),
            (from_internal @ np.linalg.inv(axes)).T.copy(),
        )
        self.intervals = {
            j: transforms.Interval(*(np.float64(end) if np.isfinite(end) else None for end in ends))
            for j, ends in enumerate(bounds.limits)
            if np.isfinite(ends).any()
        }

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        value = pt.as_tensor(value) @ self.to_internal
        for j, interval in self.intervals.items():
            value = value[..., j].set(interval.forward(value[..., j]))
        return value

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        for j, interval in self.intervals.items():
            value = value[..., j].set(interval.backward(value[..., j]))
        return value @ self.to_data

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        # The linear map adds a constant. Without it, the model's logp under flat priors is exactly the log-likelihood.
        terms = (interval.log_jac_det(value[..., j]) for j, interval in self.intervals.items())
        return sum(terms, pt.zeros_like(value[..., 0]))


def _positions(priors: LinearPriors) -> dict[Prior, list[int]]:
    """Return the positions of each distinct prior."""
    found: dict[Prior, list[int]] = {}
    for j, prior in enumerate(priors.distributions):
        found.setdefault(prior, []).append(j)
    return found


def _component(prior: Prior, size: int) -> Tensor:
    """Return PyMC's own unnamed variable for so many values that have one prior."""
    if isinstance(prior, MultivariateT):
        nu, mu, sigma = (prior.parameters[key] for key in ("nu", "mu", "sigma"))
        return pm.MvStudentT.dist(nu, mu=np.full(size, mu), scale=sigma**2 * np.eye(size))
    return distribution(prior, size)


class PriorRV(RandomVariable):
    """Values whose linear combinations have PyMC's own distributions.

    As in `pm.Mixture`, those are its parameters, so that the model prints them. Any values on which it is conditioned follow.
    """

    __props__ = (*RandomVariable.__props__, "priors", "ordered", "start")

    def __init__(
        self,
        priors: LinearPriors,
        ordered: bool,
        start: tuple[float, ...],
        name: str,
        inplace: bool = False,
        **_derived: str,
    ) -> None:
        self.priors, self.ordered, self.start = priors, ordered, start
        self.of_given, self.of_values = np.hsplit(priors.combinations, [-len(start)])
        self._print_name = (name, rf"\operatorname{{{name}}}")
        inputs = ",".join(f"(n{k})" for k in range(len(_positions(priors)) + bool(self.of_given.size)))
        super().__init__(name=name, signature=f"{inputs}->(k)", dtype="float64", inplace=inplace)

    def _supp_shape_from_params(self, dist_params: object, param_shapes: object = None) -> tuple[int]:
        return (len(self.start),)

    def shift(self, parameters: Sequence[Tensor]) -> Tensor:
        """Return what is added to the combinations of the values, from the parameters or from draws of them."""
        return (
            self.priors.shift + parameters[-1] @ self.of_given.T if self.of_given.size else self.priors.shift
        )

    def rng_fn(self, rng: np.random.Generator, *arguments: Array) -> Array:
        *parameters, size = arguments
        shift, count = self.shift(parameters), len(self.start)
        if size is None or not len(size):
            drawn = np.empty(count)
            for (prior, members), values in zip(_positions(self.priors).items(), parameters, strict=False):
                drawn[members] = prior.to_link(values) if isinstance(prior, Linked) else values
            values = np.linalg.solve(self.of_values, drawn - shift)
            if not self.ordered or (np.diff(values) >= 0).all():
                return values
        # The parameters hold one draw. Any more, and any that must be drawn again to be in order, are made here.
        shift = np.broadcast_to(shift, (*(() if size is None else size), count))
        return draw_coefficients(
            self.priors.distributions, self.of_values, shift, np.arange(count * self.ordered), rng
        )


@_logprob.register(PriorRV)
def _logp(
    op: PriorRV, values: Sequence[Tensor], _rng: Tensor, _size: Tensor, *parameters: Tensor, **_: object
) -> Tensor:
    """Return the log prior of some values, whose priors apply to linear combinations of them."""
    (value,), shift = values, op.shift(parameters)
    total = pt.zeros_like(value[..., 0]) + op.priors.log_jacobian
    for prior, members in _positions(op.priors).items():
        if not is_flat(prior):
            total += log_density(prior, value @ op.of_values[members].T + shift[..., members])
    return total


@_support_point.register(PriorRV)
def _start(op: PriorRV, _variable: Tensor, _rng: Tensor, _size: Tensor, *_parameters: Tensor) -> Tensor:
    """Return the values at which PyMC starts."""
    return pt.as_tensor(np.array(op.start))


def _title(priors: LinearPriors) -> str:
    """Name the way from PyMC's distributions to the values, for the printed model."""
    links = {prior.link if isinstance(prior, Linked) else IDENTITY for prior in priors.distributions}
    if len(links) == 1 and IDENTITY not in links:
        return links.pop().name.title()
    is_plain = np.array_equal(priors.combinations, np.eye(len(priors.shift))) and not priors.shift.any()
    return "Independent" if is_plain else "Standardised"


def add_variable(
    name: str,
    dims: list[str],
    priors: LinearPriors,
    start: Array,
    *,
    title: str | None = None,
    scales: tuple[Array, Array] | None = None,
    given: Sequence[Tensor] = (),
    ordered: bool = False,
) -> Tensor:
    """Add a vector with these priors to the model at hand. `scales` take it to the internal scale, and back."""
    size = len(start)
    to_internal, from_internal = scales or (np.eye(size), np.eye(size))
    internal = LinearPriors(
        priors.distributions, priors.combinations[:, -size:] @ from_internal, priors.shift
    )
    bounds = internal.log_density.bounded.bounds
    transform = _Internal(to_internal, from_internal, bounds) if scales or bounds else None
    parameters = [_component(prior, len(members)) for prior, members in _positions(priors).items()]
    parameters += [pt.concatenate(given)] if priors.combinations.shape[1] > size else []
    title = "Ordered" if ordered else title or _title(priors)
    op = PriorRV(priors, ordered, tuple(from_internal @ bounds.inside(start)), title)
    return AnyVariable(
        name, parameters, op=op, dims=dims, default_transform=transforms.ordered if ordered else transform
    )


def _add_shrunk_part(
    part: ShrunkPart, dims: dict[str, list[str]], start: Array, share: Sequence[Tensor]
) -> Tensor:
    """Add a part that has a horseshoe, with the free variables behind it. `share` holds that of any shear."""
    name, scales = part.name, part.priors.scales
    tau = pm.HalfCauchy(f"{name}_tau", beta=part.priors.horseshoes.tau_scales[part.number])
    slab = pm.InverseGamma(f"{name}_slab_variance", alpha=np.float64(SLAB_SHAPE), beta=np.float64(SLAB_RATE))
    local = tau * pm.HalfCauchy(f"{name}_lambda", beta=np.float64(1), dims=dims[f"{name}_lambda"])
    z = pm.Normal(f"{name}_z", dims=dims[f"{name}_z"])
    pieces = [slopes := z * local / pt.sqrt(1 + local**2 / slab) / part.sds]
    if len(part.others):
        block, given = np.ix_(part.others, part.others), [*share, *[slopes] * part.is_given_slopes]
        maps = scales.internal_from_data[block], scales.data_from_internal[block]
        others = add_variable(
            f"{name}_other",
            dims[f"{name}_other"],
            part.other_priors,
            start[part.others],
            scales=maps,
            given=given,
        )
        pieces.append(others - slopes @ part.means.T)
    order = np.argsort(np.append(part.slopes, part.others))
    return pm.Deterministic(name, pt.concatenate(pieces)[order], dims=dims[name])


def coefficient_variables(problem: Problem, variables: Variables) -> list[Tensor]:
    """Add a variable for each part to the model at hand, and return them."""
    scales, start, made = problem.coordinates, problem.first_guess(), dict[str, Tensor]()
    shrunk = ShrunkPart.by_name(problem.priors, variables)
    is_sheared = {
        name: problem.priors.shear_weights[members].any() for name, members in variables.parts.items()
    }
    for name in sorted(is_sheared, key=is_sheared.__getitem__):  # a sheared part is given the others
        members, given = variables.parts[name], list(made.values())
        if is_sheared[name]:
            loadings = problem.priors.shear.loadings[variables.parts["power"]]
            given = [pt.sigmoid(-made["power"] @ loadings)[None]]
        if name in shrunk:
            made[name] = _add_shrunk_part(
                shrunk[name], variables.dims, start, given if is_sheared[name] else []
            )
            continue
        block, ordered = np.ix_(members, members), bool(members[0] in problem.ordered)
        maps = scales.internal_from_data[block], scales.data_from_internal[block]
        priors = part_priors(problem.priors, members)
        made[name] = add_variable(
            name, variables.dims[name], priors, start[members], scales=maps, given=given, ordered=ordered
        )
    return [made[name] for name in variables.parts]
