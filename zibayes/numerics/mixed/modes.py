"""The conditional modes of the random effects: where the log-likelihood less u'u / 2 peaks.

A zero's log density need not be concave. Where the precision I + A'WA is not positive definite, Newton's method
steps by one that is; the precision at the mode is always the true one. Each independent set has its own step length.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from zibayes.numerics.kernel import add_gradient, compiled
from zibayes.numerics.mixed import cholesky
from zibayes.numerics.mixed.cholesky import Pattern
from zibayes.numerics.mixed.derivatives import Expansion, RowDerivatives
from zibayes.numerics.mixed.loadings import (
    Loadings,
    add_crossproduct,
    add_transposed,
    extrapolated_slopes,
    shifted,
)
from zibayes.numerics.mixed.structure import Structure
from zibayes.numerics.rows import Array

_MOST_STEPS, _MOST_CUTS = 100, 25
TOLERANCE = 1e-9  # on a step in u; the log determinant is out by as much
_STALLED = 1e-6  # rounding can keep steps above the tolerance
_TRUSTED = 1e-5  # a step so short needs no check, and its gain drowns in rounding
_LONGEST = 3.0


class Mode(NamedTuple):
    """The effects at their mode, and what holds there."""

    u: Array
    rows: Expansion
    heights: Array  # (set,): the log-likelihood less u'u / 2
    factor: Array  # of the precision
    loadings: Loadings
    found: bool  # if not, this is merely the best point reached, with a precision that is positive definite


class _Sets(NamedTuple):
    of_row: Array
    of_effect: Array
    size: int


class _Step(NamedTuple):
    """A step of Newton's method, and where it leads."""

    direction: Array
    sizes: Array  # (set,): its longest move
    lengths: Array  # (set,): how much of it is taken
    u: Array
    eta: Array


@compiled
def _heights(values: Array, u: Array, sets: _Sets) -> Array:
    """Return each independent set's log integrand: the sum of its rows' values, less u'u / 2."""
    out, total, current = np.zeros(sets.size), 0.0, sets.of_row[0]
    for i in range(len(values)):
        if sets.of_row[i] != current:
            out[current] += total
            total, current = 0.0, sets.of_row[i]
        total += values[i]
    out[current] += total
    for j in range(len(u)):
        out[sets.of_effect[j]] -= 0.5 * u[j] * u[j]
    return out


@compiled
def _eliminated(
    pattern: Pattern, loadings: Loadings, curvatures: Array, identity: Array
) -> tuple[Array, Array]:
    """Build the precision and factorise its sparse columns. Return it, and the columns that failed."""
    matrix = add_crossproduct(loadings, curvatures, identity.copy())
    return matrix, cholesky.eliminate(pattern, matrix)


@compiled
def _taken(
    loadings: Loadings, sets: _Sets, eta: Array, u: Array, direction: Array, sizes: Array, lengths: Array
) -> _Step:
    """Return the step that goes along `direction` from u, by each set's share in `lengths`."""
    reached = np.empty(len(u))
    for j in range(len(u)):
        reached[j] = u[j] + direction[j] * lengths[sets.of_effect[j]]
    return _Step(direction, sizes, lengths, reached, shifted(loadings, eta, reached))


@compiled
def _newton(
    pattern: Pattern, factor: Array, loadings: Loadings, sets: _Sets, eta: Array, slopes: Array, u: Array
) -> tuple[float, _Step]:
    """Return the longest move in Newton's step, and that step, cut short in the sets where it is too long."""
    direction, sizes = (
        cholesky.solve(pattern, factor, add_transposed(loadings, slopes, -u)),
        np.zeros(sets.size),
    )
    for j in range(len(u)):
        move = abs(direction[j]) if np.isfinite(direction[j]) else np.inf
        sizes[sets.of_effect[j]] = max(sizes[sets.of_effect[j]], move)
    return sizes.max(), _taken(
        loadings, sets, eta, u, direction, sizes, _LONGEST / np.maximum(sizes, _LONGEST)
    )


@compiled
def _shorten(values: Array, sets: _Sets, heights: Array, step: _Step) -> tuple[bool, Array]:
    """Cut the step in the sets where it led down. Return whether there were any, and the heights that it reached."""
    reached, fell = _heights(values, step.u, sets), False
    for s in range(sets.size):
        if (
            not reached[s] >= heights[s] - 1e-13 * abs(heights[s])
            and step.lengths[s] * step.sizes[s] > _TRUSTED
        ):
            step.lengths[s], fell = 0.3 * step.lengths[s], True
    return fell, reached


@compiled
def _pull(loadings: Loadings, moved: Array, rows: Expansion, eta: Array, size: int) -> Array:
    """Return A' times the slopes at `eta`, extrapolated linearly from `rows`."""
    slopes = extrapolated_slopes(rows.slopes, rows.curvatures, moved, rows.eta, eta)
    return add_transposed(loadings, slopes, np.zeros(size))


@compiled
def hessian_at_modes(
    pattern: Pattern, mode: Mode, curvatures: Array, columns: Array, predictor: Array
) -> Array:
    """Return the Hessian of the log integrand in some columns' coefficients, as the modes follow them.

    `curvatures` are in all predictors.
    """
    size, count = mode.rows.eta.shape
    out, change = np.zeros((len(columns), len(columns))), np.empty((size, count))
    for j in range(len(columns)):
        for k in range(size):
            line, curvature, column = change[k], curvatures[predictor[j], k], columns[j]
            for i in range(count):
                line[i] = -curvature[i] * column[i]
        follow = cholesky.solve(
            pattern, mode.factor, add_transposed(mode.loadings, change, np.zeros(len(mode.u)))
        )
        along = shifted(mode.loadings, np.zeros((size, count)), follow)
        for m in range(size):
            for k in range(size):
                line, curvature, column = change[k], curvatures[m, k], along[m]
                for i in range(count):
                    line[i] -= curvature[i] * column[i]
        add_gradient(columns, predictor, change, 0, columns.shape[1], out[j])
    return out


@dataclass(frozen=True, eq=False)
class ModeFinder:
    """For some rows and their groups."""

    derivatives: RowDerivatives
    structure: Structure
    tolerance: float = TOLERANCE

    slack: ClassVar[float] = 0.0  # how far a step may lead down and still be taken

    @cached_property
    def _sets(self) -> _Sets:
        """The independent set of each row and of each effect, for compiled code."""
        return _Sets(self.structure.set_of_row, self.structure.set_of_effect, self.structure.sets)

    def precision(self, loadings: Loadings, curvatures: Array) -> Array:
        """Return the precision of the effects, I + A'WA."""
        return add_crossproduct(loadings, curvatures, self.structure.identity.copy())

    def _factorised(self, loadings: Loadings, curvatures: Array) -> tuple[Array, Array]:
        """Return the precision's Cholesky factor, and the columns whose pivots were not positive."""
        pattern = self.structure.pattern
        factor, failed = _eliminated(pattern, loadings, curvatures, self.structure.identity)
        return factor, cholesky.finish(pattern, factor, failed)

    def factor(self, loadings: Loadings, curvatures: Array) -> tuple[Array, bool]:
        """Return the precision's Cholesky factor and True or, if it is not positive definite, a substitute's and False."""
        (factor, failed), structure, moved = (
            self._factorised(loadings, curvatures),
            self.structure,
            self.derivatives.moved,
        )
        if not len(failed):
            return factor, True
        rows = np.flatnonzero(np.isin(structure.set_of_row, structure.set_of_effect[failed]))
        curvatures = curvatures.copy()
        for r, k in enumerate(moved):  # a dominant diagonal
            others = np.abs(curvatures[r][np.delete(moved, r)][:, rows]).sum(axis=0)
            curvatures[r, k, rows] = np.maximum(curvatures[r, k, rows], others)
        return self._factorised(loadings, curvatures)[0], False

    def pull(self, rows: Expansion, eta: Array, loadings: Loadings) -> Array:
        """Return A' times the slopes at `eta`, from the quadratic approximation of the log densities at `rows`."""
        return _pull(loadings, self.derivatives.moved, rows, eta, self.structure.size)

    def extrapolate(self, near: Mode, eta: Array, loadings: Loadings) -> Array:
        """Predict the new mode from the quadratic approximation at a `near` one."""
        factor = self.factor(loadings, near.rows.curvatures)[0]
        return cholesky.solve(self.structure.pattern, factor, self.pull(near.rows, eta, loadings))

    def find(self, eta: Array, loadings: Loadings, u: Array, most_steps: int = _MOST_STEPS) -> Mode:
        """Search for the mode by Newton's method, from `u`. `eta` holds the linear predictors without the effects."""
        sets, rows = self._sets, self.derivatives.expand(shifted(loadings, eta, u))
        heights, last = _heights(rows.values, u, sets), math.inf
        for remaining in range(most_steps, -1, -1):
            factor, is_true = self.factor(loadings, rows.curvatures)
            size, step = _newton(self.structure.pattern, factor, loadings, sets, eta, rows.slopes, u)
            arrived = size < self.tolerance or last / 2 < size < _STALLED
            if arrived or not remaining or size == math.inf:
                break
            for cuts_left in range(_MOST_CUTS, -1, -1):
                rows = self.derivatives.expand(step.eta)
                fell, reached = _shorten(rows.values, sets, heights - self.slack, step)
                if not fell or not cuts_left:
                    break
                step = _taken(loadings, sets, eta, u, step.direction, step.sizes, step.lengths)
            u, heights, last = step.u, reached, size
        return Mode(u, rows, heights, factor, loadings, arrived and is_true)
