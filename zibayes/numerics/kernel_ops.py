"""Compiled kernels as PyTensor Ops, native under numba, for likelihoods that are not elementwise graphs."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from zibayes._compat import WithGradient, register_numba
from zibayes.numerics import quadrature
from zibayes.numerics.kernel import evaluate
from zibayes.numerics.ops import Tensor


class _KernelOp(WithGradient, Op):
    """Its outputs are a log density, then that density's slope in each of its leading inputs."""

    __props__ = ("source",)
    input_ranks: tuple[int, ...]
    slopes: int

    def __init__(self, source: Any) -> None:
        self.source = source  # hashable and picklable, unlike the compiled code that it leads to

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = [
            pt.as_tensor(x, ndim=rank).astype("float64")
            for x, rank in zip(inputs, self.input_ranks, strict=True)
        ]
        slopes = [pt.tensor(dtype="float64", shape=(None,) * x.ndim) for x in tensors[: self.slopes]]
        return Apply(self, tensors, [pt.dvector(), *slopes])

    def function(self) -> Any:
        """A plain function of the inputs, which numba can also compile."""
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[list]) -> None:
        for cell, value in zip(outputs, self.function()(*inputs), strict=True):
            cell[0] = value

    def input_gradients(self, inputs: Sequence[Any], outputs: Sequence[Any], weights: Sequence[Any]) -> list:
        if not all(isinstance(weight.type, DisconnectedType) for weight in weights[1:]):
            return [
                grad_not_implemented(self, k, x, "Only first derivatives exist.")
                for k, x in enumerate(inputs)
            ]
        chained = [(slope.T * weights[0]).T for slope in outputs[1:]]
        return chained + [grad_undefined(self, k, inputs[k]) for k in range(self.slopes, len(inputs))]


class _Rows(_KernelOp):
    """From (row, predictor) and (row, data column), for a source with a `kernel`."""

    input_ranks, slopes = (2, 2), 1

    def function(self) -> Any:
        address = self.source.kernel.slope_address

        def rows(eta: Any, data: Any) -> tuple[Any, Any]:
            count, predictors = eta.shape
            out = np.empty((1 + predictors, 1, count))
            evaluate(address, eta.T.copy().reshape(predictors, 1, count), data.T.copy(), -1, out)
            return out[0, 0].copy(), out[1:, 0].T.copy()

        return rows


class _Clusters(_KernelOp):
    """From eta (cluster, member), log sigma, successes and trials, for a source with an `integrator`."""

    input_ranks, slopes = (2, 1, 2, 2), 2

    def function(self) -> Any:
        address, sharpness = self.source.integrator.row_kernel.slope_address, self.source.integrator.sharpness

        def clusters(eta: Any, log_sigma: Any, successes: Any, trials: Any) -> tuple[Any, Any, Any]:
            data, starts = (
                np.stack((successes.flatten(), trials.flatten())),
                np.arange(len(eta) + 1) * eta.shape[1],
            )
            values, slopes, sigma_slopes, _ = quadrature.integrate(
                address, sharpness, 1.0, eta.flatten(), log_sigma.copy(), data, starts
            )
            return values, slopes.reshape(eta.shape), sigma_slopes

        return clusters


# Never cached on disk: the function holds an address that is valid in this process only.
register_numba(_KernelOp, lambda op: numba.njit(op.function()), cache_key=lambda op: None)


def row_log_kernel(source: Any, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
    """`source.kernel` applied elementwise to tensors that broadcast together."""
    tensors = pt.broadcast_arrays(*eta, *data)
    flat = [tensor.ravel() for tensor in tensors]
    values = _Rows(source)(pt.stack(flat[: len(eta)], axis=1), pt.stack(flat[len(eta) :], axis=1))[0]
    return values.reshape(tensors[0].shape, ndim=tensors[0].ndim)


def cluster_log_integral(source: Any, eta: Tensor, log_sigma: Tensor, data: Sequence[Tensor]) -> Tensor:
    """The log of each cluster's integral, where the last axis runs over a cluster's rows."""
    tensors = pt.broadcast_arrays(eta, pt.as_tensor(log_sigma)[..., None], *data)
    eta, log_sigma, successes, trials = (tensor.reshape((-1, tensor.shape[-1])) for tensor in tensors)
    values = _Clusters(source)(eta, log_sigma[:, 0], successes, trials)[0]
    return values.reshape(tensors[0].shape[:-1], ndim=tensors[0].ndim - 1)
