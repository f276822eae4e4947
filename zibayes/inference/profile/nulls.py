"""The highest point of a likelihood at which some coefficients are 0."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from zibayes.estimation.optimiser.newton import Optimum, maximise
from zibayes.inference.profile.ascent import Points
from zibayes.inference.profile.surface import LikelihoodSurface
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective


@dataclass(frozen=True, eq=False)
class _Restricted(Objective):
    """The objective on the span of some orthonormal columns, moved to pass through `origin`."""

    basis: Array = field(kw_only=True)
    origin: Array | float = field(default=0.0, kw_only=True)

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        value, gradient = super().value_and_gradient(self.origin + self.basis @ point)
        return value, gradient @ self.basis

    def information(self, point: Array, round_corners: bool = False, rough: bool = False) -> Array:
        return (
            self.basis.T
            @ super().information(self.origin + self.basis @ point, round_corners, rough)
            @ self.basis
        )


def constrained_fall(surface: LikelihoodSurface, peak: Array, contrasts: Array, values: Array) -> float:
    """Return the least fall from a regular `peak` at which some contrasts (contrast, coefficient) have these values."""
    problem = surface.problem
    rows = contrasts @ problem.coordinates.data_from_internal
    basis, origin = linalg.null_space(rows), np.linalg.pinv(rows) @ values
    objective = _Restricted(problem.likelihood, surface.objective.prior, basis=basis, origin=origin)
    return surface.height - max(
        maximise(objective, start @ basis).value for start in (peak, problem.first_guess())
    )


def null_point(
    surface: LikelihoodSurface, chosen: Array, covariance: Array, known: Points, peaks: Points, thorough: bool
) -> tuple[Array, bool]:
    """Return that point for the `chosen` coefficients, and whether its search converged.

    It starts from the `known` points, of which the estimate is the first. A `thorough` search takes several.
    """
    problem = surface.problem
    rows = problem.coordinates.data_from_internal[chosen]
    if len(rows) == rows.shape[1]:
        return np.zeros(len(rows)), True
    # Cutpoints move together, so that they stay in order.
    is_cutpoint = np.isin(np.arange(len(chosen)), problem.ordered)
    ways = is_cutpoint[None] if (chosen & is_cutpoint).any() else rows

    def onto_null(points: Array, ways: Array) -> Array:
        return points - points @ rows.T @ np.linalg.solve(ways @ rows.T, ways)

    nearest = np.argsort(np.linalg.norm(known.at @ rows.T, axis=1))[:2]
    straight = onto_null(known.at if thorough else known.at[[0, *nearest]], ways)
    candidates = np.vstack([straight, onto_null(known.at[[0, nearest[0]]], rows @ covariance)])
    highest = np.argsort(surface.falls_and_gradients(candidates)[0])
    middle = onto_null(surface.middle[None], ways)[0]
    objective = _Restricted(problem.likelihood, surface.objective.prior, basis=linalg.null_space(rows))
    optima: list[Optimum] = []

    def climb(start: Array) -> None:
        optima.append(
            maximise(objective, start @ objective.basis, optima, rough=problem.likelihood.has_costly_hessian)
        )

    for start in candidates[np.unique([0, *nearest, *highest[:2]]) if thorough else highest[:1]]:
        climb(start)
    # From a plateau, where the estimate of another coefficient runs off, no search finds its way back.
    if thorough or not optima[0].converged or np.linalg.eigvalsh(known.information[0])[0] < 0.01:
        climb(middle)
    # A lower peak can pass higher over the null than the fit's own does.
    for start, fall in zip(onto_null(peaks.at[1:], ways), peaks.fall[1:], strict=True):
        if surface.height - fall > max(optimum.value for optimum in optima):
            climb(start)
    best = max(optima, key=lambda optimum: optimum.value + 1e-4 * optimum.converged)
    return objective.basis @ best.point, best.converged
