"""Compiled kernels as PyTensor Ops, which run natively under numba.

PyMC models reach every likelihood through these. PyTensor's own fused loops would call the primitives one
row at a time, several times more slowly.
"""

from collections.abc import Callable, Sequence

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from zibayes._compat import WithGradient, register_numba
from zibayes.numerics.integration.clusters.intercept_integral import InterceptRule, integrate
from zibayes.numerics.integration.correlated.table import Table, colour_gradient, recolour
from zibayes.numerics.integration.structure import Field
from zibayes.numerics.kernels.kernel import Kernel, evaluate
from zibayes.numerics.rows import Array
from zibayes.numerics.special.ops import Tensor

_Function = Callable[..., tuple[Array, ...] | Array]


class _KernelOp(Op):
    """An Op that runs compiled code on float arrays, and gives arrays of the ranks `output_ranks`."""

    __props__ = ("source",)
    output_ranks: tuple[int, ...]

    def __init__(self, source: Kernel | InterceptRule | Field) -> None:
        self.source = source

    def make_node(self, *inputs: Tensor) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * rank) for rank in self.output_ranks]
        return Apply(self, [pt.as_tensor(x).astype("float64") for x in inputs], outputs)

    def function(self) -> _Function:
        """Return a plain function from the inputs to the output, or to a tuple of several."""
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Sequence[list[Array]]) -> None:
        found = self.function()(*inputs)
        for cell, value in zip(outputs, found if isinstance(found, tuple) else [found], strict=True):
            cell[0] = value


def _is_used(weight: Tensor) -> bool:
    """Return whether an output has a gradient to pass back."""
    return not isinstance(weight.type, DisconnectedType)


class _Rows(WithGradient, _KernelOp):
    """Gives a kernel's value and slopes, from arrays (predictor, row) and (data column, row)."""

    source: Kernel
    output_ranks = (1, 2)

    def infer_shape(self, *arguments: Sequence[tuple[Tensor, ...]]) -> list[tuple[Tensor, ...]]:
        predictors, rows = arguments[-1][0]
        return [(rows,), (predictors, rows)]

    def function(self) -> _Function:
        address = self.source.address(derivatives=1)

        def rows(eta: Array, data: Array) -> tuple[Array, Array]:
            predictors, count = eta.shape
            out = np.empty((1 + predictors, 1, count))
            evaluate(
                address,
                np.ascontiguousarray(eta).reshape(predictors, 1, count),
                np.ascontiguousarray(data),
                -1,
                out,
            )
            return out[0, 0], out[1:].reshape(predictors, count)

        return rows

    def input_gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> list[Tensor]:
        terms = [outputs[1] * weights[0]] if _is_used(weights[0]) else []
        terms += [_RowCurvature(self.source)(*inputs, weights[1])] if _is_used(weights[1]) else []
        return [pt.add(*terms) if len(terms) > 1 else terms[0], grad_undefined(self, 1, inputs[1])]


class _RowCurvature(_KernelOp):
    """Gives each row's Hessian times a direction. It runs in Python, since samplers never ask for it."""

    source: Kernel
    output_ranks = (2,)

    def function(self) -> _Function:
        kernel = self.source
        return lambda eta, data, step: ((np.array(list(kernel.curvatures(eta, data))) * step).sum(axis=1),)


class _Clusters(WithGradient, _KernelOp):
    """Gives the log integrals and their two slopes, from eta (cluster, member), log sigma, successes and trials."""

    source: InterceptRule
    output_ranks = (1, 2, 1)

    def function(self) -> _Function:
        address, sharpness = self.source.row_kernel.address(derivatives=1), self.source.sharpness

        def clusters(
            eta: Array, log_sigma: Array, successes: Array, trials: Array
        ) -> tuple[Array, Array, Array]:
            data, starts = (
                np.stack((successes.flatten(), trials.flatten())),
                np.arange(len(eta) + 1) * eta.shape[1],
            )
            values, slopes, sigma_slopes, _ = integrate(
                address, sharpness, 1.0, eta.flatten(), log_sigma.copy(), data, starts
            )
            return values, slopes.reshape(eta.shape), sigma_slopes

        return clusters

    def input_gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> list[Tensor]:
        if any(map(_is_used, weights[1:])):
            return [
                grad_not_implemented(self, k, x, "Only first derivatives exist.")
                for k, x in enumerate(inputs)
            ]
        return [
            outputs[1] * weights[0][:, None],
            outputs[2] * weights[0],
            *(grad_undefined(self, k, inputs[k]) for k in (2, 3)),
        ]


class _Colour(WithGradient, _KernelOp):
    """Gives a field's standardised effects, from its shape (1,) and independent standard normal noise."""

    source: Field
    output_ranks = (1,)

    def function(self) -> _Function:
        knots, places, starts = self.source.table

        def colour(shape: Array, noise: Array) -> Array:
            return recolour(Table(knots, places, starts), shape.copy(), noise.copy().reshape(1, -1), False)[0]

        return colour

    def input_gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> list[Tensor]:
        return _ColourGradient(self.source)(*inputs, outputs[0], weights[0])


class _ColourGradient(_KernelOp):
    """Gives the gradients in the shape and the noise, from those two, the effects and the gradient in the effects."""

    source: Field
    output_ranks = (1, 1)

    def function(self) -> _Function:
        knots, places, starts = self.source.table

        def gradients(shape: Array, noise: Array, u: Array, d_u: Array) -> tuple[Array, Array]:
            d_shape, d_noise = colour_gradient(
                Table(knots, places, starts), shape[0], noise.copy(), u.copy(), d_u.copy()
            )
            return np.full(1, d_shape), d_noise

        return gradients


for _native in (_Rows, _Clusters, _Colour, _ColourGradient):
    register_numba(_native, lambda op: numba.njit(op.function()))


def row_log_kernel(kernel: Kernel, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
    """Apply a kernel elementwise to tensors that broadcast together."""
    tensors = pt.broadcast_arrays(*eta, *data)
    flat = [tensor.ravel() for tensor in tensors]
    values = _Rows(kernel)(pt.stack(flat[: len(eta)]), pt.stack(flat[len(eta) :]))[0]
    return values.reshape(tensors[0].shape, ndim=tensors[0].ndim)


def correlated(field: Field, shape: Tensor, noise: Tensor) -> Tensor:
    """Turn independent standard normal noise into a field's standardised effects, at a shape (1,)."""
    return _Colour(field)(shape, noise)


def cluster_log_integral(
    rule: InterceptRule, eta: Tensor, log_sigma: Tensor, data: Sequence[Tensor]
) -> Tensor:
    """Return the log of each cluster's integral over its intercept; the last axis runs over a cluster's rows."""
    tensors = pt.broadcast_arrays(eta, pt.as_tensor(log_sigma)[..., None], *data)
    eta, log_sigma, successes, trials = (tensor.reshape((-1, tensor.shape[-1])) for tensor in tensors)
    values = _Clusters(rule)(eta, log_sigma[:, 0], successes, trials)[0]
    return values.reshape(tensors[0].shape[:-1], ndim=tensors[0].ndim - 1)
