"""A log density that compiled code calls by its address, so that one compiled sampler serves every model.

It is a C function `f(point, gradient, table)` that fills in the gradient and returns the value. Its own
arguments stand in the table, three integers to each: an array's address and its shape, or a whole number.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.types import CPointer, Type
from numba.core.typing import Context
from numba.extending import intrinsic

from zibayes.numerics.kernels.cache import cached_cfunc
from zibayes.numerics.kernels.intrinsics import Intrinsic, Pointer, generate_call
from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array

ABSENT = 0  # the address of a term that is left out

Handle = tuple[int, int]  # the addresses of a function and of its table
LogDensity = Callable[[Array], tuple[float, Array]]

_DOUBLES = CPointer(numba.float64)
_SIGNATURE = numba.float64(_DOUBLES, _DOUBLES, CPointer(numba.int64))
_C_DOUBLES = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, _C_DOUBLES, _C_DOUBLES, ctypes.c_void_p)


@cache
def _compile(function: Callable[..., float]) -> CFunc:
    """Compile a log density with the signature of a `Native`, once for each process."""
    return cached_cfunc(_SIGNATURE, function, error_model="numpy")


@dataclass(frozen=True, eq=False)
class Native:
    """A handle, with all that must stay alive while it is in use."""

    handle: Handle
    _kept: tuple[object, ...]

    @classmethod
    def of(cls, function: Callable[..., float], *arguments: Array | int | Self) -> Self:
        """Compile a function. A `Native` among its arguments is entered as its handle."""
        kept = [
            np.ascontiguousarray(argument) if isinstance(argument, np.ndarray) else argument
            for argument in arguments
        ]
        table = np.zeros((len(kept), 3), dtype=np.int64)
        for entry, argument in zip(table, kept, strict=True):
            if isinstance(argument, np.ndarray):
                assert argument.dtype in (np.float64, np.int64)
                entry[: 1 + argument.ndim] = argument.ctypes.data, *argument.shape
            else:
                entry[:2] = argument.handle if isinstance(argument, Native) else argument
        return cls((_compile(function).address, table.ctypes.data), (table, *kept))

    @classmethod
    def from_python(cls, log_density: LogDensity, size: int) -> Self:
        """Wrap a Python function. Each call costs microseconds, and holds Python's lock."""

        def call(point: ctypes._Pointer, gradient: ctypes._Pointer, _table: int) -> float:
            with np.errstate(all="ignore"):
                value, slopes = log_density(np.ctypeslib.as_array(point, (size,)).copy())
            np.ctypeslib.as_array(gradient, (size,))[:] = slopes
            return float(value)

        callback = _CALLBACK(call)
        return cls((ctypes.cast(callback, ctypes.c_void_p).value or 0, 0), (callback,))

    def values(self, points: Array) -> Array:
        """Evaluate it at each row of a contiguous matrix."""
        return _values(self.handle, points)


@intrinsic
def _call(_context: Context, address: Type, point: Type, gradient: Type, table: Type) -> Intrinsic:
    """Call the function at an address with a point, a gradient to fill and its table."""
    return numba.float64(numba.int64, point, gradient, numba.types.voidptr), generate_call


@compiled
def call_native(handle: Handle, point: Array, gradient: Array) -> float:
    """Return the value at a point. Both arrays are contiguous."""
    return _call(handle[0], point, gradient, _pointer(handle[1]))


@compiled
def _values(handle: Handle, points: Array) -> Array:
    """Evaluate a log density at each row of `points`, and discard the gradients."""
    values, gradient = np.empty(len(points)), np.empty(points.shape[1])
    for k in range(len(points)):
        values[k] = call_native(handle, points[k], gradient)
    return values


@intrinsic
def _pointer(_context: Context, address: Type) -> Intrinsic:
    """Convert an integer address to a pointer."""
    kind = numba.types.voidptr
    return kind(numba.int64), lambda c, builder, _s, args: builder.inttoptr(args[0], c.get_value_type(kind))


@compiled
def number_at(table: Pointer, k: int) -> int:
    """Return the k-th argument in a table, which is a whole number."""
    return table[3 * k]


@compiled
def handle_at(table: Pointer, k: int) -> Handle:
    """Return the k-th argument, which is a `Native`."""
    return table[3 * k], table[3 * k + 1]


@compiled
def vector_at(table: Pointer, k: int) -> Array:
    """Return the k-th argument, which is a vector of floats."""
    return numba.carray(_pointer(table[3 * k]), table[3 * k + 1], np.float64)


@compiled
def indices_at(table: Pointer, k: int) -> Array:
    """Return the k-th argument, which is a vector of integers."""
    return numba.carray(_pointer(table[3 * k]), table[3 * k + 1], np.int64)


@compiled
def matrix_at(table: Pointer, k: int) -> Array:
    """Return the k-th argument, which is a matrix of floats."""
    return numba.carray(_pointer(table[3 * k]), (table[3 * k + 1], table[3 * k + 2]), np.float64)
