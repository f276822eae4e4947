"""What numba's intrinsics share: their types, and a call of a C function by its address."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature

Pointer: TypeAlias = types.CPointer
Generate: TypeAlias = Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value]
Intrinsic: TypeAlias = tuple[Signature, Generate]


def generate_call(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Emit a call of the C function whose address is the first argument. Arrays are passed as pointers."""
    address, *values = (
        context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    )
    function = ir.FunctionType(context.get_value_type(signature.return_type), [x.type for x in values])
    return builder.call(builder.inttoptr(address, function.as_pointer()), values)
