"""Profile intervals for the coefficients, and the likelihood-ratio tests that go with them."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.result import Result
from zibayes.exceptions import ApproximationWarning, raise_warnings
from zibayes.inference.intervals import two_sided_p
from zibayes.inference.profile.ascent import Points
from zibayes.inference.profile.peaks import find_peaks
from zibayes.inference.profile.region import drop_at, maximum_behind, profile_warnings
from zibayes.inference.profile.search import find_extremes
from zibayes.inference.profile.surface import Surface
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.objective import Objective

_LOWEST_PEAK = 50.0  # a peak that falls by more could change only p-values under 1e-22


@dataclass(frozen=True, eq=False)
class _Restricted(Objective):
    """The log-likelihood on the span of some orthonormal columns."""

    basis: Array = field(kw_only=True)

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        value, gradient = super().value_and_gradient(self.basis @ point)
        return value, gradient @ self.basis

    def information(self, point: Array, round_corners: bool = False, rough: bool = False) -> Array:
        return self.basis.T @ super().information(self.basis @ point) @ self.basis


def _null_point(surface: Surface, j: int, known: Points, peaks: Points) -> tuple[Array, bool]:
    """The highest point with coefficient j at 0, and whether its search converged."""
    problem = surface.problem
    row = problem.coordinates.data_from_internal[j]
    if len(row) == 1:
        return np.zeros(1), True
    # Cutpoints move together, so that they stay in order.
    way = np.isin(np.arange(len(row)), problem.ordered) if j in problem.ordered else row

    def onto_null(points: Array) -> Array:
        return points - np.outer(points @ row, way) / (way @ row)

    projected = onto_null(known.at)
    nearest = np.argsort(np.abs(known.at @ row))[:2]
    highest = np.argsort(surface.falls_and_gradients(projected)[0])[:2]
    starts = [*onto_null(problem.first_guess()[None]), *projected[np.unique([0, *nearest, *highest])]]
    objective = _Restricted(problem.likelihood, basis=linalg.null_space(row[None]))
    optima = [maximise(objective, starts[0] @ objective.basis)]
    for start in starts[1:]:
        optima.append(maximise(objective, start @ objective.basis, known=optima))
    # A lower peak can pass higher over the null than the fit's own does.
    for start, fall in zip(onto_null(peaks.at[1:]), peaks.fall[1:], strict=True):
        if surface.loglik - fall > max(optimum.value for optimum in optima):
            optima.append(maximise(objective, start @ objective.basis, known=optima))
    best = max(optima, key=lambda optimum: optimum.value + 1e-4 * optimum.converged)
    return objective.basis @ best.point, best.converged


@one_blas_thread()
@np.errstate(all="ignore")
def profile_columns(result: Result, level: float) -> dict[str, Array]:
    """The limits, z and p-value of a summary. Raises the warnings about them."""
    maximum, drop = maximum_behind(result), drop_at(level, 1)
    problem, estimate = maximum.specification.problem, maximum.on_data_scale.point
    surface, rows = Surface(problem, maximum.loglik), problem.coordinates.data_from_internal
    every_peak = find_peaks(surface, maximum.internal.point, max(drop, _LOWEST_PEAK))
    peaks = every_peak.take(np.flatnonzero(every_peak.fall < drop))
    found = find_extremes(surface, peaks, rows, np.array([drop]))

    tested = np.flatnonzero(~maximum.specification.untested)
    falls, unsure = np.full(len(rows), np.nan), np.zeros(len(rows), dtype=bool)
    nulls = np.empty((len(tested), len(rows)))
    for k, j in enumerate(tested.tolist()):
        nulls[k], converged = _null_point(surface, j, found.points, every_peak)
        unsure[j] = not converged
    falls[tested] = surface.falls_and_gradients(nulls)[0]
    # A null that is in the region but outside the limits has found a lobe that the search missed.
    missed = ((falls < drop) & ((found.values[0, 0] > 0) | (found.values[0, 1] < 0)))[tested]
    if missed.any():
        found = find_extremes(surface, peaks.join(Points.on(surface, nulls[missed])), rows, np.array([drop]))

    doubtful = ~found.reliable.all(axis=(0, 1))
    warnings = [*profile_warnings(surface, peaks, f"[{problem.listed(doubtful)}]" if doubtful.any() else "")]
    if unsure.any():
        message = (
            f"The fit with [{problem.listed(unsure)}] at 0 did not converge, so the p-value may be too small."
        )
        warnings.append(ApproximationWarning(message))
    raise_warnings(warnings)
    z = np.sign(estimate) * np.sqrt(2 * np.maximum(falls, 0.0))
    return {
        "lower": found.values[0, 0],
        "upper": found.values[0, 1],
        "z": z,
        "p_value": two_sided_p(z, np.full(len(z), np.inf)),
    }
