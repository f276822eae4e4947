"""A model's random effects as PyMC variables, in the non-centred form."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable

from zibayes.estimation.pymc.effect_names import BlockNames
from zibayes.estimation.pymc.variable import AnyVariable
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array, Basis, Grouping
from zibayes.priors.covariance import SD_FREEDOM, draw_log_sds
from zibayes.priors.prior import Prior, distribution, is_flat
from zibayes.specification.random_effects import RandomEffects


class LogScaleRV(RandomVariable):
    """The logs of independent SDs. Its parameters are the stated priors' shifts and the default priors' scales."""

    __props__ = (*RandomVariable.__props__, "priors")
    _print_name = ("LogScalePrior", r"\operatorname{LogScalePrior}")

    def __init__(self, priors: tuple[Prior | None, ...], inplace: bool = False, **_derived: str) -> None:
        self.priors = priors
        super().__init__(name="LogScalePrior", signature="(k),(k)->(k)", dtype="float64", inplace=inplace)

    def rng_fn(self, rng: np.random.Generator, shifts: Array, scales: Array, size: Array | None) -> Array:
        if any(prior and is_flat(prior) for prior in self.priors):
            raise NotImplementedError("A flat prior cannot be drawn from.")
        shape = shifts.shape[:-1] if size is None else tuple(size)
        each = zip(self.priors, shifts.ravel(), scales.ravel(), strict=False)
        return np.stack(
            [draw_log_sds(*arguments, int(np.prod(shape)), rng) for arguments in each], axis=-1
        ).reshape(*shape, -1)


@_logprob.register(LogScaleRV)
def _logp(
    op: LogScaleRV,
    values: list[Tensor],
    _rng: Tensor,
    _size: Tensor,
    shifts: Tensor,
    scales: Tensor,
    **_: object,
) -> Tensor:
    """Return the log prior of a block's log SDs: half Student-t on each SD, unless a prior was stated."""
    total = pt.zeros_like(values[0][..., 0])
    for j, prior in enumerate(op.priors):
        log_sd = values[0][..., j]
        if prior is None:
            total += log_sd + pm.logp(
                pm.HalfStudentT.dist(nu=SD_FREEDOM, sigma=scales[..., j]), pt.exp(log_sd)
            )
        elif not is_flat(prior):
            total += pm.logp(distribution(prior), log_sd + shifts[..., j])
    return total


@_support_point.register(LogScaleRV)
def _start(
    _op: LogScaleRV, _variable: Tensor, _rng: Tensor, _size: Tensor, shifts: Tensor, _scales: Tensor
) -> Tensor:
    """Return the log SDs at which PyMC starts."""
    return pt.zeros_like(shifts) - 0.5


class _SymmetricBeta(RandomVariable):
    """A beta distribution from -1 to 1."""

    name, signature, dtype = "SymmetricBeta", "()->()", "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, shape: Array, size: Array | None) -> Array:
        return 2 * rng.beta(shape, shape, size) - 1


@_logprob.register(_SymmetricBeta)
def _beta_logp(
    _op: _SymmetricBeta, values: list[Tensor], _rng: Tensor, _size: Tensor, shape: Tensor, **_: object
) -> Tensor:
    """Return the log density of a partial correlation, which is a beta variable stretched to (-1, 1)."""
    return pm.logp(pm.Beta.dist(shape, shape), (1 + values[0]) / 2) - np.log(2)


@_support_point.register(_SymmetricBeta)
def _beta_start(_op: _SymmetricBeta, _variable: Tensor, _rng: Tensor, _size: Tensor, shape: Tensor) -> Tensor:
    """Return the partial correlations at which PyMC starts, which are 0."""
    return pt.zeros_like(shape)


def _root(random: RandomEffects, names: BlockNames) -> Tensor:
    """Add a block's SDs and correlations to the model, and return the root of its covariance in the data's units."""
    priors, name, dims, size = random.priors, names.name, names.dims, names.block.size
    log_scales = AnyVariable(
        f"{name}_log_scale",
        [pt.as_tensor(values[names.sds]) for values in (priors.shifts, priors.scales)],
        op=LogScaleRV(tuple(priors.stated[j] for j in names.sds)),
        dims=dims[f"{name}_log_scale"],
    )
    triangle, below = pt.eye(size), np.tril_indices(size, -1)
    if size > 1:
        partial = AnyVariable(
            f"{name}_partial_cor",
            [pt.as_tensor(np.maximum(priors.beta_shapes[names.correlations], 1.0))],
            op=_SymmetricBeta(),
            dims=dims[f"{name}_cor"],
            default_transform=pm.distributions.transforms.Interval(-1.0, 1.0),
        )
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
    if (new := int(grouping.codes.max()) + 1 - len(random.factors[block.factor])) > 0:
        # No posterior has this variable, so `pm.sample_posterior_predictive` draws it afresh.
        effects = pt.concatenate(
            [effects, pm.Normal(f"{names.name}_new_z", shape=(new, block.size)) @ root.T]
        )
    for j, (k, column) in enumerate(zip(block.predictor, grouping.columns[block.members], strict=True)):
        eta[k] = eta[k] + effects[:, j][grouping.codes] * column
