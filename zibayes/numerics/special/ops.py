"""The primitives that likelihoods are written in, as PyTensor Ops with stable derivatives.

Each stands for a vectorisable numba function, which is what `codegen` prints in its place.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from numba.core.dispatcher import Dispatcher
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from zibayes._compat import WithGradient
from zibayes.numerics.special import elementary, rising, stirling, tweedie

Tensor: TypeAlias = TensorVariable
# What is written once serves both the arrays of a data set and the graph of a PyMC model.
ArrayOrTensor: TypeAlias = np.ndarray | Tensor
DataColumns: TypeAlias = np.ndarray | Sequence[Tensor]
Elementwise: TypeAlias = Callable[..., ArrayOrTensor]

BLOCK_LINES = 16  # for the arguments of a `BlockPrimitive` and all its results


class Primitive(WithGradient, ps.ScalarOp):
    """A real function. `partials` gives its derivatives, or None, from its value and its arguments."""

    def __init__(self, function: Dispatcher, partials: Callable[..., Sequence[Tensor | None]]) -> None:
        self.name, self.nin = function.__name__, function.py_func.__code__.co_argcount
        self.function, self.partials = function, partials

    def resolve_dtypes(self, input_dtypes: Sequence[object]) -> tuple[tuple[str, ...], tuple[str]]:
        return tuple(dtype if isinstance(dtype, str) else "float64" for dtype in input_dtypes), ("float64",)

    def output_types(self, types: Sequence[ps.ScalarType]) -> list[ps.ScalarType]:
        return [ps.float64]

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def impl(self, *values: float) -> float:
        return self.function(*map(float, values))

    def input_gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> list[Tensor]:
        return [
            grad_undefined(self, position, inputs[position]) if partial is None else weights[0] * partial
            for position, partial in enumerate(self.partials(outputs[0], *inputs))
        ]


class BlockPrimitive(Primitive):
    """One result of a function of three arguments, which works out many results for a whole block of rows at once.

    The result stands in a `line` of the block, once the function is asked for derivatives of that `order`.
    `tweedie.log_series` shows how it is called.
    """

    def __init__(
        self, function: Dispatcher, line: int, order: int, partials: Callable[..., Sequence[Tensor | None]]
    ) -> None:
        super().__init__(function, partials)
        self.nin, self.line, self.order = 3, line, order

    def impl(self, *values: float) -> float:
        block = np.zeros((BLOCK_LINES, 1))
        block[: self.nin, 0] = values
        self.function(block, 1, self.order)
        return float(block[self.line, 0])


def _tweedie_series(by_peak: int = 0, by_shape: int = 0) -> BlockPrimitive:
    """Return the primitive for a partial derivative of `tweedie.log_series`."""

    def partials(_value: Tensor, *inputs: Tensor) -> list[Tensor | None]:
        higher = _tweedie_series(by_peak + 1, by_shape), _tweedie_series(by_peak, by_shape + 1)
        return [*(each(*inputs) for each in higher), 0.0 * inputs[2]]

    order = by_peak + by_shape
    return BlockPrimitive(tweedie.log_series, 3 + order * (order + 1) // 2 + by_shape, order, partials)


def _chain(*functions: Dispatcher) -> Primitive:
    """Return the primitive for the first of some functions of one number, each the derivative of the one before."""
    following = _chain(*functions[1:]) if functions[1:] else None
    return Primitive(functions[0], lambda value, x: [following and following(x)])


_sigmoid: Primitive = Primitive(elementary.sigmoid, lambda value, x: [value * _sigmoid(-x)])
_capped_exp = Primitive(elementary.capped_exp, lambda value, x: [value])
_ndtr_slope = Primitive(elementary.log_ndtr_slope, lambda value, x: [-value * (x + value)])
_gompertz_slope = Primitive(
    elementary.log_gompertz_slope, lambda value, x: [value * (1.0 - _capped_exp(x) - value)]
)
_rising_third = Primitive(rising.log_rising_third, lambda value, log_x, k: [None, None])
_rising_curvature = Primitive(
    rising.log_rising_curvature, lambda value, log_x, k: [_rising_third(log_x, k), None]
)
_rising_slope = Primitive(
    rising.log_rising_slope, lambda value, log_x, k: [_rising_curvature(log_x, k), None]
)

capped_exp = Elemwise(_capped_exp)
sigmoid = Elemwise(_sigmoid)
exp_remainder = Elemwise(
    _chain(
        elementary.exp_remainder, elementary.exp_remainder_slope, *[elementary.exp_remainder_curvature] * 2
    )
)
stirling_error = Elemwise(
    _chain(
        stirling.stirling_error, stirling.stirling_slope, stirling.stirling_curvature, stirling.stirling_third
    )
)
tweedie_series = Elemwise(_tweedie_series())
log1p = Elemwise(Primitive(elementary.log1p, lambda value, x: [1.0 / (1.0 + x)]))
softplus = Elemwise(Primitive(elementary.softplus, lambda value, x: [_sigmoid(x)]))
# -(a - b) and not b - a, so that the compiler sees that both share one exponential.
logaddexp = Elemwise(
    Primitive(elementary.logaddexp, lambda value, a, b: [_sigmoid(a - b), _sigmoid(-(a - b))])
)
log_ndtr = Elemwise(Primitive(elementary.log_ndtr, lambda value, x: [_ndtr_slope(x)]))
log_gompertz = Elemwise(Primitive(elementary.log_gompertz, lambda value, x: [_gompertz_slope(x)]))
_log_rising = Elemwise(Primitive(rising.log_rising, lambda value, log_x, k: [_rising_slope(log_x, k), None]))


def log_gamma(x: Tensor) -> Tensor:
    """Return the log of the gamma function, as a graph for a kernel."""
    return (x - 0.5) * pt.log(x) - x + stirling.HALF_LOG_2_PI + stirling_error(pt.log(x))


def log_rising(log_x: Tensor, k: Tensor) -> Tensor:
    """Return `rising.log_rising` as a graph of float scalars, which is exactly zero for a `k` that is known to be zero.

    Fused multiply-adds can leave 1e-18 of an empty sum. A hurdle divides by the log density of a zero, which
    may be smaller still.
    """
    return k if isinstance(k, Constant) and k.data == 0 else _log_rising(log_x, k)
