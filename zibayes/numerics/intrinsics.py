"""The types of the code that numba calls while it compiles, and of the pointers in C functions."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature

Pointer: TypeAlias = types.CPointer
Generate: TypeAlias = Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value]
Intrinsic: TypeAlias = tuple[Signature, Generate]
