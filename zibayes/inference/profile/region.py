"""The coefficients whose likelihood is near the maximum, and the limits and tests that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.exceptions import ApproximationWarning, MultipleOptimaWarning, ZibayesWarning
from zibayes.inference.profile.ascent import Points
from zibayes.inference.profile.peaks import find_peaks, is_ragged
from zibayes.inference.profile.search import Extremes, find_extremes
from zibayes.inference.profile.surface import LikelihoodSurface
from zibayes.inference.profile.targets import Targets
from zibayes.numerics.integration.marginal import LAPLACE
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Penalty
from zibayes.specification.problem import Problem

HIGHER = 1e-3  # the least gain in log-likelihood that counts as a higher maximum
_LOWEST_PEAK = 50.0  # a peak that falls by more could change only p-values under 1e-22
_ROUGH = 10.0  # times a search's tolerance: an error of quadrature that by default moves a limit by 0.01 SEs
_LARGEST_SD = 2.0  # on the internal scale, when a normal approximation is to say in which direction to look


def unconverged_search(which: str) -> ZibayesWarning:
    """Return the warning about some limits whose search stopped short."""
    return ApproximationWarning(
        f"The search for the profile limits of {which} did not converge. They are the widest that it "
        "reached, and may be too narrow. Compare with sample(), or try a simpler model."
    )


@dataclass(frozen=True, eq=False)
class Region:
    """A maximum's objective, with any adjustment, and the normal approximation at its peak, on the internal scale."""

    maximum: Maximum
    penalty: Penalty | None
    peak: Gaussian
    thorough: bool = False  # whether to look for other peaks, and for the ends of every axis
    tolerance: float = 2e-3  # in log-likelihood; a last Newton step then leaves an error of about 0.0001 SEs
    is_adjusted: bool = False  # if so, a higher point says nothing against the fit
    # The maxima, if they are known already, and how far the first of them is above the fit.
    known_peaks: Points | None = None
    above_fit: float = 0.0
    nodes: int | None = None  # of the quadrature, if more than the fit's

    @cached_property
    def _start(self) -> Array:
        """Return the maximum with any SD moved a little off 0, where its gradient vanishes and a search would stall."""
        point, reach = self.peak.point, np.linalg.norm(self.root, axis=1) / 2
        wanted = self.maximum.problem.off_the_boundary(point)
        return np.where(np.abs(point) < reach, point + np.clip(wanted - point, -reach, reach), point)

    def _problem(self) -> Problem:
        """Return a fresh copy of the maximum's problem, with this region's number of nodes."""
        problem = self.maximum.problem
        if self.nodes and isinstance(problem, MixedProblem):
            return problem.with_likelihood(problem.likelihood.with_nodes(self.nodes))
        return problem

    def finer_for(self, points: Points) -> "Region | None":
        """Return this region with enough nodes for the largest SDs among some points, or None if it has them."""
        problem = self._problem()
        if not isinstance(problem, MixedProblem) or problem.likelihood.nodes == LAPLACE or not len(points):
            return None
        likelihood, of_groups = problem.likelihood, points.at[:, problem.variance_parameters]
        farthest = points.take(
            (of_groups[:, : len(problem.random.of_groups)] ** 2).sum(axis=1).argmax(keepdims=True)
        )
        found, fall = None, farthest.fall[0]
        for nodes in (count for count in likelihood.node_counts if count > likelihood.nodes):
            finer, before = replace(self, nodes=nodes), fall
            fall = finer.surface().falls_and_gradients(farthest.at)[0][0]
            if not abs(fall - before) > max(_ROUGH * self.tolerance, 2 * likelihood.tolerance):
                break
            found = finer
        return found

    def surface(self) -> LikelihoodSurface:
        """Return a fresh objective for a search, so that no search depends on those before it."""
        problem, point = self._problem(), self.peak.point
        loose = self.peak.axes[:, (self.peak.sds > _LARGEST_SD) | self.thorough]
        middle = self._start + loose @ ((problem.first_guess() - point) @ loose)
        return LikelihoodSurface(problem, self.penalty, point, middle, self.tolerance)

    @property
    def root(self) -> Array:
        """A root of the covariance, with no SD larger than a search would try at first."""
        return self.peak.axes * np.minimum(self.peak.sds, _LARGEST_SD)

    @cached_property
    def _peaks(self) -> tuple[Points, float]:
        """Return the known local maxima, and the least drop from the fit's log-likelihood met in finding them."""
        if self.known_peaks is not None:
            return self.known_peaks, 0.0
        surface = self.surface()
        if not self.thorough:
            return Points.on(surface, self._start[None]), 0.0
        return find_peaks(surface, self.peak.point, _LOWEST_PEAK), surface.least_fall

    def from_highest_peak(self) -> "Region":
        """Return this region, measured from the highest of the maxima if the fit missed it."""
        peaks = self._peaks[0].take(np.argsort(self._peaks[0].fall))
        if (gain := -float(peaks.fall[0])) < HIGHER:
            return self
        peak = laplace(self.surface().objective, peaks.at[0], peaks.information[0])
        return replace(self, peak=peak, known_peaks=replace(peaks, fall=peaks.fall + gain), above_fit=gain)

    def peaks(self, drop: float = np.inf) -> Points:
        """Return the estimate, and the other maxima that are at most so far under it."""
        peaks = self._peaks[0]
        return peaks.take((peaks.fall < drop) | (np.arange(len(peaks)) == 0))

    def extremes(
        self, targets: Targets, drops: Array, known: Points | None = None, guides: Array | None = None
    ) -> Extremes:
        """Search for the limits of each target at each of its drops (drop, target), with help from `known` points."""
        surface, size = self.surface(), len(self.peak.point)
        guides = np.eye(size)[: size * self.thorough] if guides is None else guides
        found = find_extremes(surface, self.peaks(drops.max()), targets, drops, guides, known, self.thorough)
        finer = self.finer_for(found.best.take(np.isfinite(found.values).ravel()))
        return finer.extremes(targets, drops, known, guides) if finer else found

    def higher_maximum(self, least_fall: float = 0.0) -> list[ZibayesWarning]:
        """Return a warning if some point, whether a peak or one that fell by `least_fall`, is above the fit."""
        gain = self.above_fit - min(least_fall, self._peaks[1])
        limits = "span both"
        if self.above_fit:
            limits = "are measured from the higher one, and extended to the estimate if they leave it out"
        message = (
            f"Profiling found a log-likelihood higher than the fit's by {gain:.3g}, so the estimate is not the "
            f"highest maximum. The limits {limits}. Compare with sample(), or try a simpler model."
        )
        return [MultipleOptimaWarning(message)] if gain > HIGHER and not self.is_adjusted else []

    def warnings(self, found: Extremes, names: Sequence[str] | None = None) -> list[ZibayesWarning]:
        """Return the warnings about some limits. They give the targets' `names`, or else count them."""
        warnings = self.higher_maximum(found.least_fall)
        if self.thorough and is_ragged(self.maximum.specification.problem, self.peaks(found.drop)):
            message = (
                "The likelihood has several maxima nearly as high as the fit's, at which a predictor is a step. The "
                "search may have missed others, so the profile limits may be too narrow. Compare with sample(), or "
                "try a simpler model."
            )
            warnings.append(ApproximationWarning(message))
        if (doubtful := ~found.reliable.all(axis=(0, 1))).any():
            which = f"{doubtful.sum():,} of the {len(doubtful):,} values"
            which = f"[{', '.join(np.array(names)[doubtful])}]" if names else which
            warnings.append(unconverged_search(which))
        return warnings
