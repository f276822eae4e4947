"""The conditional modes of the random effects: where the log-likelihood less u'u / 2 peaks.

A zero's log density need not be concave. Where the precision I + A'WA is not positive definite, Newton's method
steps by one that is; the precision at the mode is always the true one. Each independent set has its own step length.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from zibayes.numerics.kernel import compiled
from zibayes.numerics.mixed import cholesky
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
_TOLERANCE = 1e-9  # on a step in u; the log determinant is out by as much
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


@compiled
def _heights(values: Array, u: Array, set_of_row: Array, set_of_effect: Array, sets: int) -> Array:
    out, total, current = np.zeros(sets), 0.0, set_of_row[0]
    for i in range(len(values)):
        if set_of_row[i] != current:
            out[current] += total
            total, current = 0.0, set_of_row[i]
        total += values[i]
    out[current] += total
    for j in range(len(u)):
        out[set_of_effect[j]] -= 0.5 * u[j] * u[j]
    return out


@compiled
def _longest(step: Array, set_of_effect: Array, sets: int) -> Array:
    out = np.zeros(sets)
    for j in range(len(step)):
        out[set_of_effect[j]] = max(out[set_of_effect[j]], abs(step[j]) if np.isfinite(step[j]) else np.inf)
    return out


@dataclass(frozen=True, eq=False)
class ModeFinder:
    """For some rows and their groups."""

    derivatives: RowDerivatives
    structure: Structure

    def heights(self, values: Array, u: Array) -> Array:
        """Each set's log-likelihood less u'u / 2."""
        structure = self.structure
        return _heights(values, u, structure.set_of_row, structure.set_of_effect, structure.sets)

    def precision(self, loadings: Loadings, curvatures: Array) -> Array:
        """I + A'WA."""
        return add_crossproduct(loadings, curvatures, self.structure.identity.copy())

    def factor(self, loadings: Loadings, curvatures: Array) -> tuple[Array, bool]:
        """A factor of the precision, and whether it is the true one."""
        structure, moved = self.structure, self.derivatives.moved
        factor = self.precision(loadings, curvatures)
        if not (failed := cholesky.factorise(structure.pattern, factor)).any():
            return factor, True
        rows = np.flatnonzero(np.isin(structure.set_of_row, structure.set_of_effect[failed]))
        curvatures = curvatures.copy()
        for r, k in enumerate(moved):  # a dominant diagonal
            others = np.abs(curvatures[r][np.delete(moved, r)][:, rows]).sum(axis=0)
            curvatures[r, k, rows] = np.maximum(curvatures[r, k, rows], others)
        factor = self.precision(loadings, curvatures)
        cholesky.factorise(structure.pattern, factor)
        return factor, False

    def extrapolate(self, near: Mode, eta: Array, loadings: Loadings) -> Array:
        """The mode if the rows' log densities were the parabolas that they are at another."""
        rows = near.rows
        slopes = extrapolated_slopes(rows.slopes, rows.curvatures, self.derivatives.moved, rows.eta, eta)
        pull = add_transposed(loadings, slopes, np.zeros(len(near.u)))
        return cholesky.solve(self.structure.pattern, self.factor(loadings, rows.curvatures)[0], pull)

    def find(self, eta: Array, loadings: Loadings, u: Array, most_steps: int = _MOST_STEPS) -> Mode:
        """Climb from `u`. `eta` holds the linear predictors without the effects."""
        structure = self.structure
        rows = self.derivatives.expand(shifted(loadings, eta, u))
        heights, last = self.heights(rows.values, u), np.inf
        for remaining in range(most_steps, -1, -1):
            factor, is_true = self.factor(loadings, rows.curvatures)
            step = cholesky.solve(structure.pattern, factor, add_transposed(loadings, rows.slopes, -u))
            sizes = _longest(step, structure.set_of_effect, structure.sets)
            size = sizes.max()
            arrived = size < _TOLERANCE or last / 2 < size < _STALLED
            if arrived or not remaining or not np.isfinite(size):
                break
            lengths, last = _LONGEST / np.maximum(sizes, _LONGEST), size
            for _ in range(_MOST_CUTS):
                trial = u + step * lengths[structure.set_of_effect]
                rows = self.derivatives.expand(shifted(loadings, eta, trial))
                reached = self.heights(rows.values, trial)
                fell = ~(reached >= heights - 1e-13 * np.abs(heights)) & (lengths * sizes > _TRUSTED)
                if not fell.any():
                    break
                lengths[fell] *= 0.3
            u, heights = trial, reached
        return Mode(u, rows, heights, factor, loadings, bool(arrived and is_true))
