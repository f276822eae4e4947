"""The highest point of a likelihood at which some coefficients are 0."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from zibayes.estimation.optimiser.newton import Optimum, maximise
from zibayes.inference.profile.ascent import Points
from zibayes.inference.profile.region import Region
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
        information = super().information(self.origin + self.basis @ point, round_corners, rough)
        return self.basis.T @ information @ self.basis


def constrained_fall(surface: LikelihoodSurface, peak: Array, contrasts: Array, values: Array) -> float:
    """Return the least fall from a regular `peak` at which some contrasts (contrast, coefficient) have these values."""
    problem = surface.problem
    rows = contrasts @ problem.coordinates.data_from_internal
    basis, origin = linalg.null_space(rows), np.linalg.pinv(rows) @ values
    objective = _Restricted(problem.likelihood, surface.objective.prior, basis=basis, origin=origin)
    heights = [maximise(objective, start @ basis).value for start in (peak, problem.first_guess())]
    return surface.height - max(heights)


def null_point(region: Region, chosen: Array, known: Points | None) -> tuple[Points, bool]:
    """Maximise with the `chosen` coefficients at 0. Return the point, and whether its search converged.

    The starts are projections of the `known` points, of which the estimate is the first, or else of the peaks.
    """
    surface, peaks, thorough = region.surface(), region.peaks(), region.thorough
    problem, known = surface.problem, known or peaks
    rows = problem.coordinates.data_from_internal[chosen]
    if len(rows) == rows.shape[1]:
        return Points.on(surface, np.zeros((1, len(rows)))), True
    # Cutpoints move together, so that they stay in order.
    is_cutpoint = np.isin(np.arange(len(chosen)), problem.ordered)
    ways = is_cutpoint[None] if (chosen & is_cutpoint).any() else rows

    def onto_null(points: Array, ways: Array) -> Array:
        return points - points @ rows.T @ np.linalg.solve(ways @ rows.T, ways)

    nearest = np.argsort(np.linalg.norm(known.at @ rows.T, axis=1))[:2]
    straight = onto_null(known.at if thorough else known.at[[0, *nearest]], ways)
    by_regression = onto_null(known.at[[0, nearest[0]]], rows @ (region.root @ region.root.T))
    candidates = np.vstack([straight, by_regression])
    highest = np.argsort(surface.falls_and_gradients(candidates)[0])
    objective = _Restricted(problem.likelihood, surface.objective.prior, basis=linalg.null_space(rows))
    optima, rough = list[Optimum](), surface.is_costly

    def climb(start: Array) -> None:
        optima.append(maximise(objective, start @ objective.basis, optima, rough=rough))

    for start in candidates[np.unique([0, *nearest, *highest[:2]]) if thorough else highest[:1]]:
        climb(start)
    # From a plateau, where the estimate of another coefficient runs off, no search finds its way back.
    if thorough or not optima[0].converged or np.linalg.eigvalsh(known.information[0])[0] < 0.01:
        climb(onto_null(surface.middle[None], ways)[0])
    # A lower peak can pass higher over the null than the highest one does.
    for start, fall in zip(onto_null(peaks.at[1:], ways), peaks.fall[1:], strict=True):
        if surface.height - fall > max(optimum.value for optimum in optima):
            climb(start)
    best = max(optima, key=lambda optimum: optimum.value + 1e-4 * optimum.converged)
    finer = region.finer_for(found := Points.on(surface, (objective.basis @ best.point)[None]))
    return null_point(finer, chosen, known) if finer else (found, best.converged)
