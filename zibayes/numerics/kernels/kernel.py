"""Compiled per-row log densities, and the loops that feed them.

A kernel is a C function `f(work, count)`. `work` is a (slot, BLOCK) array whose slots are, in order:

    linear predictors (K) | data (D) | log density | gradient (K) | direction (K) | Hessian @ direction (K)

A kernel of third derivatives takes a second direction (K) after those, and gives the derivative of
Hessian @ direction along it in that product's place.

The fixed layout lets LLVM vectorise without alias checks. Kernels are passed by address, so the loops here
are compiled once and serve every family and every data set.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.types import Type
from numba.core.typing import Context
from numba.extending import intrinsic

from zibayes.numerics.kernels.cache import cached_njit
from zibayes.numerics.kernels.intrinsics import Intrinsic, generate_call
from zibayes.numerics.rows import Array

LANES = 16
# Whole unrolled SIMD loops, but no power of two, so that slots fall in different cache sets.
BLOCK = 20 * LANES
_STEP = 2.0**-22  # forward differences of an exact gradient are then good to about 1e-7
SIGNATURE = numba.void(numba.types.CPointer(numba.float64), numba.int64)

compiled = cached_njit(returns_arrays=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})


@intrinsic
def call_kernel(_context: Context, address: Type, work: Type, count: Type) -> Intrinsic:
    """Run the kernel at an address on the first `count` lanes of a work array."""
    return numba.void(numba.int64, work, numba.int64), generate_call


@compiled
def add_gradient(columns: Array, predictor: Array, slopes: Array, start: int, count: int, out: Array) -> None:
    """Add the gradient in the columns' coefficients, from the predictors' slopes in `count` rows from `start` on."""
    for j in range(len(columns)):
        line, column, total = slopes[predictor[j]], columns[j, start:], 0.0
        for i in range(count):
            total += line[i] * column[i]
        out[j] += total


@compiled
def copy_into(target: Array, source: Array) -> None:
    """Set target[:len(source)] = source, which numba itself would not vectorise."""
    for i in range(len(source)):
        target[i] = source[i]


@compiled
def evaluate(address: int, eta: Array, data: Array, direction: int, out: Array) -> None:
    """Fill `out` with the log density and gradient or, given a direction, with that row of the Hessian."""
    predictors, draws, rows = eta.shape
    value = predictors + len(data)
    work = np.zeros((value + 1 + 3 * predictors, BLOCK))
    first_output = value
    if direction >= 0:
        work[value + 1 + predictors + direction] = 1.0
        first_output = value + 1 + 2 * predictors
    for start in range(0, rows, BLOCK):
        stop = min(start + BLOCK, rows)
        for d in range(len(data)):
            copy_into(work[predictors + d], data[d, start:stop])
        for draw in range(draws):
            for k in range(predictors):
                copy_into(work[k], eta[k, draw, start:stop])
            call_kernel(address, work, stop - start)
            for k in range(len(out)):
                copy_into(out[k, draw, start:stop], work[first_output + k, : stop - start])


@compiled
def fill_predictors(
    work: Array,
    count: int,
    coefficients: Array,
    columns: Array,
    start: int,
    predictor: Array,
    offsets: Array,
    offset_of: Array,
) -> None:
    """Write the linear predictors of `count` rows, from `start` on, into the first slots of `work`."""
    for k in range(len(offset_of)):
        if offset_of[k] < 0:
            work[k, :count] = 0.0
        else:
            copy_into(work[k], offsets[offset_of[k], start : start + count])
    j = 0
    while j < len(coefficients):
        eta, a = work[predictor[j]], columns[j, start:]
        if j + 2 < len(coefficients) and predictor[j + 2] == predictor[j]:  # a third of the stores
            b, c = columns[j + 1, start:], columns[j + 2, start:]
            first, second, third = coefficients[j], coefficients[j + 1], coefficients[j + 2]
            for i in range(count):
                eta[i] += first * a[i] + second * b[i] + third * c[i]
            j += 3
        else:
            first = coefficients[j]
            for i in range(count):
                eta[i] += first * a[i]
            j += 1


@dataclass(frozen=True)
class Kernel:
    """A log density and its derivatives in the linear predictors, compiled when first used."""

    key: str  # equal keys mean equal densities
    build: Callable[[int], CFunc] = field(compare=False, repr=False)  # given the number of derivatives
    has_higher_derivatives: bool = True  # the second and the third
    rows_share_work: bool = (
        False  # whether it is much faster on a block of rows that have the same dispersions
    )

    @cache  # noqa: B019 (compiled code stays for the life of the process in any case)
    def address(self, derivatives: int) -> int:
        """Return the address of the kernel that has so many derivatives. That with none pays for thousands of calls."""
        return self.build(derivatives).address

    def _run(self, address: int, eta: Array, data: Array, outputs: int, direction: int = -1) -> Array:
        """Run the kernel at an address on predictors (predictor, ..., row), and return its first `outputs` results."""
        stacked = np.require(eta, float, ["C", "W"]).reshape(
            len(eta), math.prod(eta.shape[1:-1]), eta.shape[-1]
        )
        out = np.empty((outputs, *stacked.shape[1:]))
        evaluate(address, stacked, np.require(data, float, ["C", "W"]), direction, out)
        return out.reshape(outputs, *eta.shape[1:])

    def value(self, eta: Array, data: Array) -> Array:
        """Return the log density (..., row), from predictors (predictor, ..., row)."""
        return self._run(self.address(derivatives=1), eta, data, 1)[0]

    def slope(self, eta: Array, data: Array) -> tuple[Array, Array]:
        """Return the log density, and its gradient in the shape of `eta`."""
        out = self._run(self.address(derivatives=1), eta, data, 1 + len(eta))
        return out[0], out[1:]

    def curvatures(self, eta: Array, data: Array) -> Iterator[Array]:
        """Yield the derivative of the gradient in each predictor in turn."""
        if self.has_higher_derivatives:
            return (
                self._run(self.address(derivatives=2), eta, data, len(eta), direction=k)
                for k in range(len(eta))
            )
        here = self.slope(eta, data)[1]
        return (
            (self.slope(eta + step[:, None], data)[1] - here) / _STEP for step in _STEP * np.eye(len(eta))
        )
