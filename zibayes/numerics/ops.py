"""The primitives that likelihoods are written in, as PyTensor Ops with stable derivatives.

Under numba they run the vectorisable functions of this package. Under PyTensor's C backend they run
the equivalent C expression.
"""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.scalar as ps
from pytensor.gradient import grad_undefined
from pytensor.tensor.elemwise import Elemwise

from zibayes._compat import WithGradient, register_numba
from zibayes.numerics import elementary, rising
from zibayes.numerics.cache import source_digest

Tensor = Any


class Primitive(WithGradient, ps.ScalarOp):
    """A real function with a numba body, a C body and its partial derivatives."""

    def __init__(self, function: Any, c_body: str, partials: Callable[..., Sequence[Any]]) -> None:
        self.name = f"zibayes_{function.__name__}"
        self.nin = function.py_func.__code__.co_argcount
        self.function, self.c_body, self.partials = function, c_body, partials

    def resolve_dtypes(self, input_dtypes: Sequence[Any]) -> tuple[tuple[str, ...], tuple[str]]:
        return tuple(dtype if isinstance(dtype, str) else "float64" for dtype in input_dtypes), ("float64",)

    def output_types(self, types: Any) -> list[Any]:
        return [ps.float64]

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_primitive, (self.name,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Primitive) and other.name == self.name

    def __hash__(self) -> int:
        return hash((Primitive, self.name))

    def impl(self, *values: float) -> float:
        return self.function(*map(float, values))

    def c_code(self, node: Any, name: str, inputs: list[str], outputs: list[str], sub: Any) -> str:
        arguments = ", ".join(f"zb_{letter} = {value}" for letter, value in zip("xy", inputs, strict=False))
        return f"{{ double {arguments}, zb_out; {self.c_body} {outputs[0]} = zb_out; }}"

    def c_code_cache_version(self) -> tuple[int, ...]:
        return (1,)

    def input_gradients(self, inputs: Sequence[Any], outputs: Sequence[Any], weights: Sequence[Any]) -> list:
        partials = self.partials(outputs[0], *inputs)
        return [
            grad_undefined(self, position, inputs[position]) if partial is None else weights[0] * partial
            for position, partial in enumerate(partials)
        ]


_PRIMITIVES: dict[str, Primitive] = {}
register_numba(Primitive, lambda op: op.function, cache_key=lambda op: op.name + source_digest())


def _find_primitive(name: str) -> Primitive:
    return _PRIMITIVES[name]


def _primitive(function: Any, c_body: str, partials: Callable[..., Sequence[Any]]) -> Elemwise:
    """Make an elementwise Op. `partials` takes the value, then the arguments, as scalar variables."""
    op = Primitive(function, c_body, partials)
    _PRIMITIVES[op.name] = op
    return Elemwise(op)


_C_CAPPED_EXP = f"exp(zb_x > {elementary.LARGEST_EXPONENT} ? {elementary.LARGEST_EXPONENT} : zb_x)"
# erfc underflows below -37, where six terms of the asymptotic series are exact to rounding.
_C_FAR_TAIL = (
    "double zb_r = 1 / (zb_x * zb_x), zb_s = 1 - zb_r * (1 - 3 * zb_r * (1 - 5 * zb_r * "
    "(1 - 7 * zb_r * (1 - 9 * zb_r * (1 - 11 * zb_r)))));"
)

sigmoid: Elemwise = _primitive(
    elementary.sigmoid,
    "zb_out = 1 / (1 + exp(-zb_x));",
    lambda value, x: [value * sigmoid.scalar_op(-x)],
)
softplus = _primitive(
    elementary.softplus,
    "zb_out = (zb_x > 0 ? zb_x : 0) + log1p(exp(-fabs(zb_x)));",
    lambda value, x: [sigmoid.scalar_op(x)],
)
logaddexp = _primitive(
    elementary.logaddexp,
    "zb_out = zb_x == zb_y ? zb_x + M_LN2 : fmax(zb_x, zb_y) + log1p(exp(-fabs(zb_x - zb_y)));",
    lambda value, a, b: [sigmoid.scalar_op(a - b), sigmoid.scalar_op(-(a - b))],
)
capped_exp = _primitive(elementary.capped_exp, f"zb_out = {_C_CAPPED_EXP};", lambda value, x: [value])
log_ndtr_slope = _primitive(
    elementary.log_ndtr_slope,
    _C_FAR_TAIL + "zb_out = zb_x < -37 ? -zb_x / zb_s"
    " : sqrt(M_2_PI) * exp(-0.5 * zb_x * zb_x) / erfc(-zb_x * M_SQRT1_2);",
    lambda value, x: [-value * (x + value)],
)
log_ndtr = _primitive(
    elementary.log_ndtr,
    _C_FAR_TAIL + "zb_out = zb_x < -37 ? log(zb_s / (-zb_x * sqrt(2 * M_PI))) - 0.5 * zb_x * zb_x"
    " : zb_x < 0 ? log(0.5 * erfc(-zb_x * M_SQRT1_2)) : log1p(-0.5 * erfc(zb_x * M_SQRT1_2));",
    lambda value, x: [log_ndtr_slope.scalar_op(x)],
)
log_gompertz_slope = _primitive(
    elementary.log_gompertz_slope,
    f"double zb_r = {_C_CAPPED_EXP}; zb_out = zb_x < -40 ? 1 : zb_r / expm1(zb_r);",
    lambda value, x: [value * (1.0 - capped_exp.scalar_op(x) - value)],
)
log_gompertz = _primitive(
    elementary.log_gompertz,
    f"double zb_r = {_C_CAPPED_EXP};"
    "zb_out = zb_x < -40 ? zb_x : zb_r < 0.7 ? log(-expm1(-zb_r)) : log1p(-exp(-zb_r));",
    lambda value, x: [log_gompertz_slope.scalar_op(x)],
)


def _c_sum(term: str) -> str:
    """The sum of a term over j below k, where r = j / x, with x held where r neither overflows nor vanishes."""
    return (
        "double zb_u = exp(-fmax(zb_x, -300)); zb_out = 0;"
        f"for (double zb_j = 1; zb_j < zb_y; zb_j++) {{ double zb_r = zb_j * zb_u; zb_out += {term}; }}"
    )


_log_rising_curvature = _primitive(
    rising.log_rising_curvature,
    _c_sum("zb_r / ((1 + zb_r) * (1 + zb_r))"),
    lambda value, log_x, k: [None, None],
)
_log_rising_slope = _primitive(
    rising.log_rising_slope,
    _c_sum("-zb_r / (1 + zb_r)"),
    lambda value, log_x, k: [_log_rising_curvature.scalar_op(log_x, k), None],
)
log_rising = _primitive(
    rising.log_rising,
    _c_sum("log1p(zb_r) + fmax(-300 - zb_x, 0)"),
    lambda value, log_x, k: [_log_rising_slope.scalar_op(log_x, k), None],
)
