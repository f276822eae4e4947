"""The conditional modes of the random effects: where the log-likelihood less u'Qu / 2 peaks.

A zero's log density need not be concave. Where the precision Q + A'WA is not positive definite, Newton's method
steps by one that is; the precision at the mode is always the true one. Each independent set has its own step length.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from zibayes.numerics.integration import cholesky
from zibayes.numerics.integration.cholesky import Pattern
from zibayes.numerics.integration.derivatives import Expansion, RowDerivatives
from zibayes.numerics.integration.loadings import (
    Loadings,
    add_crossproduct,
    add_transposed,
    crossproduct_slopes,
    shifted,
)
from zibayes.numerics.integration.prior_precision import PriorPrecision
from zibayes.numerics.integration.structure import Structure
from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array

_MOST_STEPS, _MOST_TRIALS = 100, 26  # of Newton's method, and of the length of one step
TOLERANCE = 1e-9  # on a step in u; the log determinant is out by as much
_STALLED = 1e-6  # rounding can keep steps above the tolerance
_TRUSTED = 1e-5  # a step so short needs no check, and its gain drowns in rounding
_LONGEST, _CONTRACTION = 3.0, 0.25
_LEAST_PRECISION = 0.25  # with other levels' data; it falls under 1 only where a zero's log density is convex


class Mode(NamedTuple):
    """The effects at their mode, and what holds there."""

    u: Array
    rows: Expansion
    heights: Array  # (set,): the log-likelihood less u'Qu / 2, plus half of log det Q
    factor: Array  # of the precision
    loadings: Loadings
    found: bool  # if not, this is merely the best point reached, with a precision that is positive definite


@compiled
def _log_integrands(values: Array, u: Array, set_of_row: Array, set_of_effect: Array, sets: int) -> Array:
    """Return the log integrand of each independent set of rows: the sum of their log densities, less u'u / 2."""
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
def _less_curvature(slopes: Array, curvatures: Array, moved: Array, move: Array) -> Array:
    """Update the rows' derivatives in place, to first order, for a `move` of the predictors, and return them."""
    for r, k in np.ndindex(curvatures.shape[:2]):
        line, curvature, along = slopes[k], curvatures[r, k], move[moved[r]]
        for i in range(len(line)):
            line[i] -= curvature[i] * along[i]
    return slopes


@compiled
def _predicted_gradient(loadings: Loadings, moved: Array, rows: Expansion, eta: Array, size: int) -> Array:
    """Return the log-likelihood's gradient in the random effects at `eta`, extrapolated linearly from `rows`."""
    slopes = rows.slopes.copy()
    for r, k in np.ndindex(rows.curvatures.shape[:2]):
        line, curvature, here, there = slopes[moved[r]], rows.curvatures[r, k], rows.eta[k], eta[k]
        for i in range(len(line)):
            line[i] -= curvature[i] * (there[i] - here[i])
    return add_transposed(loadings, slopes, np.zeros(size))


@compiled
def _newton_step(
    pattern: Pattern, factor: Array, loadings: Loadings, slopes: Array, pull: Array, sets: Array
) -> tuple[float, Array]:
    """Return the largest entry of Newton's step at u, where `pull` is Qu, and the step capped at `_LONGEST` in each independent set."""
    step, sizes = (
        cholesky.solve(pattern, factor, add_transposed(loadings, slopes, -pull)),
        np.zeros(len(pull)),
    )
    for j in range(len(pull)):
        sizes[sets[j]] = max(sizes[sets[j]], abs(step[j]) if np.isfinite(step[j]) else np.inf)
    for j in range(len(pull)):
        step[j] *= _LONGEST / max(sizes[sets[j]], _LONGEST)
    return sizes.max(), step


@compiled
def _shorten(step: Array, sets: Array, before: Array, after: Array, slack: float) -> bool:
    """Shorten a step in the sets whose log integrand it lowered from `before` to `after`. Say if there were any."""
    has_fallen = np.zeros(len(before), dtype=np.bool_)
    for j, s in enumerate(sets):
        has_risen = after[s] >= before[s] - 1e-13 * abs(before[s]) - slack
        has_fallen[s] |= abs(step[j]) > _TRUSTED and not has_risen
    for j, s in enumerate(sets):
        step[j] *= 0.3 if has_fallen[s] else 1.0
    return bool(has_fallen.any())


@dataclass(frozen=True, eq=False)
class ModeFinder:
    """Finds the modes for some rows and their groups, and does the algebra of the rows' curvatures W."""

    derivatives: RowDerivatives
    structure: Structure
    tolerance: float = TOLERANCE
    _last_prior: dict[bytes, PriorPrecision] = field(default_factory=dict)

    slack: ClassVar[float] = 0.0  # how far a step may lead down and still be taken

    def prior(self, loadings: Loadings) -> PriorPrecision:
        """Return Q at the loadings' shapes."""
        if (found := self._last_prior.get(key := loadings.shapes.tobytes())) is None:
            self._last_prior.clear()
            found = self._last_prior[key] = PriorPrecision(self.structure, loadings.shapes)
        return found

    def precision(self, loadings: Loadings, curvatures: Array) -> Array:
        """Return the precision of the effects, Q + A'WA."""
        return add_crossproduct(loadings, curvatures, self.prior(loadings).matrix.copy())

    def precision_slopes(self, mode: Mode, matrix: Array) -> tuple[Array, Array]:
        """Return the gradient of the trace of the precision times a symmetric matrix, in the predictors and loadings."""
        in_curvatures, in_loadings = crossproduct_slopes(mode.loadings, mode.rows.curvatures, matrix)
        return self.derivatives.curvature_slopes(mode.rows, in_curvatures), in_loadings

    def less_curvature(self, slopes: Array, curvatures: Array, move: Array) -> Array:
        """Return the slopes less W times a move (predictor, row) that the effects can make. It may overwrite them."""
        return _less_curvature(slopes, curvatures, self.derivatives.moved, move)

    def pull(self, rows: Expansion, eta: Array, loadings: Loadings) -> Array:
        """Return A' times the slopes at `eta`, from the quadratic approximation of the log densities at `rows`."""
        return _predicted_gradient(loadings, self.derivatives.moved, rows, eta, self.structure.size)

    def _semidefinite(self, curvatures: Array, is_chosen: Array) -> Array:
        """Return the curvatures, made positive semidefinite in the chosen rows by raising the diagonal to dominate."""
        curvatures, moved, rows = curvatures.copy(), self.derivatives.moved, np.flatnonzero(is_chosen)
        for r, k in enumerate(moved):
            others = np.abs(curvatures[r][np.delete(moved, r)][:, rows]).sum(axis=0)
            curvatures[r, k, rows] = np.maximum(curvatures[r, k, rows], others)
        return curvatures

    def factor(self, loadings: Loadings, curvatures: Array) -> tuple[Array, bool]:
        """Return the precision's Cholesky factor and True or, if it is not positive definite, a substitute's and False."""
        structure, matrix = self.structure, self.precision(loadings, curvatures)
        if len(failed := cholesky.factorise(structure.pattern, matrix)):
            in_failed_set = np.isin(structure.set_of_row, structure.set_of_effect[failed])
            matrix = self.precision(loadings, self._semidefinite(curvatures, in_failed_set))
            cholesky.factorise(structure.pattern, matrix)
        return matrix, not len(failed)

    def without_own_data(self, mode: Mode) -> tuple[Array, Array]:
        """Return each effect's mean and SD under the normal approximation at a mode, less what its own rows say."""
        structure, prior = self.structure, self.prior(mode.loadings)
        own = (self.precision(mode.loadings, mode.rows.curvatures) - prior.matrix)[structure.diagonal]
        given_all = cholesky.selected_inverse(structure.pattern, mode.factor)[structure.diagonal]
        variances = 1 / np.maximum(1 / given_all - own, _LEAST_PRECISION)
        return mode.u - variances * prior.pull(prior.whitened(mode.u)), np.sqrt(variances)

    def extrapolate(self, near: Mode, eta: Array, loadings: Loadings) -> Array:
        """Predict the new mode from the quadratic approximation at a `near` one."""
        factor = self.factor(loadings, near.rows.curvatures)[0]
        return cholesky.solve(self.structure.pattern, factor, self.pull(near.rows, eta, loadings))

    def find(
        self,
        eta: Array,
        loadings: Loadings,
        u: Array,
        most_steps: int = _MOST_STEPS,
        earlier: Array | None = None,
    ) -> Mode:
        """Search for the mode by Newton's method, from `u`. `eta` holds the linear predictors without the effects.

        Where a factor is costly, an `earlier` one serves for as long as the steps shrink quickly.
        """
        structure, sets, prior = self.structure, self.structure.set_of_effect, self.prior(loadings)

        def at(u: Array) -> tuple[Array, Expansion, Array, Array]:
            rows, noise = self.derivatives.expand(shifted(loadings, eta, u)), prior.whitened(u)
            return (
                u,
                rows,
                _log_integrands(rows.values, noise, structure.set_of_row, sets, structure.sets),
                noise,
            )

        def step_by(factor: Array) -> tuple[float, Array]:
            return _newton_step(structure.pattern, factor, loadings, rows.slopes, prior.pull(noise), sets)

        (u, rows, heights, noise), last = at(u), math.inf
        for remaining in range(most_steps, -1, -1):
            size, step = step_by(earlier) if earlier is not None and remaining else (0.0, u)
            if not self.tolerance / 4 < size < _CONTRACTION * last:
                factor, is_true = self.factor(loadings, rows.curvatures)
                size, step = step_by(factor)
                arrived = size < self.tolerance or last / 2 < size < _STALLED
                if arrived or not remaining or size == math.inf:
                    break
                earlier = factor if structure.has_costly_factor else None
            for _ in range(_MOST_TRIALS):
                reached = at(u + step)
                if not _shorten(step, sets, heights, reached[2], self.slack):
                    break
            (u, rows, heights, noise), last = reached, size
        return Mode(u, rows, heights + prior.log_roots, factor, loadings, arrived and is_true)
