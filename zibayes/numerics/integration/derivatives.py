"""The rows' weighted log densities, with three derivatives in their linear predictors.

Where a likelihood has no compiled third derivatives, they come from differences of its exact slopes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from zibayes.numerics.kernels.kernel import BLOCK, Kernel, call_kernel, compiled, copy_into
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array

_SECOND_STEP, _THIRD_STEP = 1e-4, 2e-3  # the errors are then about 1e-9 and 1e-6, and smooth


class Expansion(NamedTuple):
    """The rows at some linear predictors."""

    eta: Array  # (predictor, row)
    values: Array  # (row,)
    slopes: Array  # (predictor, row)
    curvatures: Array  # (moved predictor, predictor, row): minus the second derivatives


@compiled
def weigh(target: Array, source: Array, weights: Array, sign: float) -> None:
    """Write `source` times the weights and a sign to `target`."""
    for i in range(len(weights)):
        target[i] = sign * weights[i] * source[i]


@compiled
def load_rows(work: Array, eta: Array, data: Array, start: int, stop: int) -> None:
    """Copy the predictors and the data of a run of rows into a kernel's work array."""
    for k in range(len(eta)):
        copy_into(work[k], eta[k, start:stop])
    for d in range(len(data)):
        copy_into(work[len(eta) + d], data[d, start:stop])


@compiled
def _expand(address: int, eta: Array, data: Array, weights: Array, moved: Array) -> Expansion:
    """Return the rows' weighted log densities, gradients and negative Hessians, from the kernel at `address`."""
    size, count = eta.shape
    out = Expansion(eta, np.empty(count), np.empty((size, count)), np.empty((len(moved), size, count)))
    value = size + len(data)
    work = np.zeros((value + 1 + 3 * size, BLOCK))
    for start in range(0, count, BLOCK):
        stop = min(start + BLOCK, count)
        weight = weights[start:stop]
        load_rows(work, eta, data, start, stop)
        for r in range(len(moved)):
            work[value + 1 + size + moved[r]] = 1.0
            call_kernel(address, work, stop - start)
            work[value + 1 + size + moved[r]] = 0.0
            for k in range(size):
                weigh(out.curvatures[r, k, start:], work[value + 1 + 2 * size + k], weight, -1.0)
        weigh(out.values[start:], work[value], weight, 1.0)
        for k in range(size):
            weigh(out.slopes[k, start:], work[value + 1 + k], weight, 1.0)
    return out


@compiled
def _contract(address: int, eta: Array, data: Array, weights: Array, moved: Array, matrices: Array) -> Array:
    """Return the gradient (predictor, row) of trace(W M), for each row's negative Hessian W and M in `matrices`."""
    size, count = eta.shape
    direction = 2 * size + len(data) + 1
    work, out = np.zeros((direction + 3 * size, BLOCK)), np.zeros((size, count))
    for start in range(0, count, BLOCK):
        stop = min(start + BLOCK, count)
        load_rows(work, eta, data, start, stop)
        for r in range(len(moved)):
            for s in range(len(moved)):
                weigh(work[direction + moved[s]], matrices[r, s, start:], weights[start:stop], -1.0)
            work[direction + 2 * size + moved[r]] = 1.0
            call_kernel(address, work, stop - start)
            work[direction + 2 * size + moved[r]] = 0.0
            for k in range(size):
                total, found = out[k, start:stop], work[direction + size + k]
                for i in range(len(total)):
                    total[i] += found[i]
    return out


@dataclass(frozen=True, eq=False)
class RowDerivatives:
    """Differentiates a likelihood's rows. A cluster's log density is shared out among its rows."""

    likelihood: Likelihood
    moved: Array  # the predictors that have random effects

    @cached_property
    def _kernel(self) -> Kernel | None:
        """Return the rows' compiled log density if it has third derivatives, and otherwise None."""
        kernel = self.likelihood.row_kernel
        return kernel if kernel and kernel.has_higher_derivatives else None

    def first(self, eta: Array) -> tuple[Array, Array]:
        """Return the rows' weighted log densities, and their slopes."""
        rows, (values, slopes) = self.likelihood.rows, self.likelihood.at_predictors(eta)
        return rows.per_row(values * rows.weights / rows.sizes), slopes * rows.row_weights

    def _either_side(self, eta: Array, step: Array) -> tuple[Array, Array]:
        """Return the rows' first derivatives at `eta + step` and at `eta - step`, for central differences."""
        return self.first(eta + step)[1], self.first(eta - step)[1]

    def curvature_along(self, eta: Array, direction: Array) -> Array:
        """Return minus the derivative of the slopes along a direction (predictor, row)."""
        size = _SECOND_STEP / (np.abs(direction).max() or 1.0)
        return np.subtract(*self._either_side(eta, size * direction)) / (-2 * size)

    def twice_along(self, at: Expansion, direction: Array) -> Array:
        """Return minus the second derivative of the slopes, along a direction whose entries are about 1 at most."""
        ahead, behind = self._either_side(at.eta, _THIRD_STEP * direction)
        return (2 * at.slopes - ahead - behind) / _THIRD_STEP**2

    def expand(self, eta: Array) -> Expansion:
        """Return the rows' weighted log densities, with their slopes and curvatures."""
        rows = self.likelihood.rows
        if self._kernel:
            return _expand(self._kernel.address(derivatives=2), eta, rows.data, rows.weights, self.moved)
        curvatures = [self.curvature_along(eta, axis) for axis in np.eye(len(eta))[self.moved, :, None]]
        return Expansion(eta, *self.first(eta), np.array(curvatures))

    def curvature_slopes(self, at: Expansion, matrices: Array) -> Array:
        """Return the gradient (predictor, row) of the sum of curvatures times symmetric `matrices` (moved, moved, row)."""
        rows = self.likelihood.rows
        if self._kernel:
            address = self._kernel.address(derivatives=3)
            return _contract(address, at.eta, rows.data, rows.weights, self.moved, matrices)
        axes, total = np.eye(len(at.eta))[self.moved, :, None], np.zeros(at.eta.shape)
        for r, axis in enumerate(axes):
            total += (2 * matrices[r, r] - matrices[r].sum(axis=0)) * self.twice_along(at, axis)
            for s in range(r):
                total += matrices[r, s] * self.twice_along(at, axis + axes[s])
        return total
