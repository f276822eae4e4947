"""Power series for several rows at once. A series is a (power, WIDTH) array: one SIMD lane for each row."""

from collections.abc import Sequence

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from zibayes.numerics.kernels.intrinsics import Intrinsic
from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array

WIDTH = 8


@intrinsic
def product_term(_context: Context, out: Type, a: Type, b: Type, first: Type, k: Type) -> Intrinsic:
    """Set out[k] to the sum of a[j] * b[k - j] over j from `first` to k, with the sum kept in vector registers."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        vector = ir.VectorType(ir.DoubleType(), WIDTH)
        target, left, right = (
            builder.bitcast(context.make_array(kind)(context, builder, array).data, vector.as_pointer())
            for kind, array in zip(signature.args[:3], arguments[:3], strict=True)
        )
        start, power = arguments[3:]
        total = cgutils.alloca_once(builder, vector)
        builder.store(vector([0.0] * WIDTH), total)
        with cgutils.for_range(builder, builder.add(power, power.type(1)), start=start) as loop:
            x = builder.load(builder.gep(left, [loop.index]), align=8)
            y = builder.load(builder.gep(right, [builder.sub(power, loop.index)]), align=8)
            product = builder.fmul(x, y, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        builder.store(builder.load(total), builder.gep(target, [power]), align=8)
        return context.get_dummy_value()

    return numba.void(out, a, b, numba.int64, numba.int64), generate


@compiled
def multiply(out: Array, a: Array, b: Array, last: int) -> None:
    """Set out = a * b, cut after the power `last`. It works from the top down, so `out` may be `a` or `b`."""
    for k in range(last, -1, -1):
        product_term(out, a, b, 0, k)


@compiled
def multiply_by_power(out: Array, base: Array, exponent: int, last: int, scratch: Array) -> None:
    """Multiply `out` by base ** exponent, by repeated squaring."""
    square = base
    while exponent > 0:
        if exponent % 2:
            multiply(out, out, square, last)
        exponent //= 2
        if exponent:
            multiply(scratch, square, square, last)
            square = scratch


@compiled
def renewal(out: Array, steps: Array, last: int) -> None:
    """Set out = 1 / (1 - steps), where `steps` has no constant term."""
    for i in range(WIDTH):
        out[0, i] = 1.0
    for k in range(1, last + 1):
        product_term(out, steps, out, 1, k)
