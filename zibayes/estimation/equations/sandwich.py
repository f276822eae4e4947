"""The maximum of a weighted likelihood, with a covariance from how the clusters' scores vary (Binder 1983)."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from zibayes import limits
from zibayes.design.survey import Survey
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.estimate import Estimate, estimate
from zibayes.estimation.optimiser.refit import refit_weighted, warm_start
from zibayes.estimation.result import Resampler
from zibayes.exceptions import ApproximationWarning, ZibayesWarning, plural
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

_STEP = 1e-5
_FEW, _VERY_FEW, _TOO_FEW = 20.0, 5.0, 2.0  # clusters that a coefficient rests on, in effect
_MANY = 500  # clusters
_LEAST_LEFT = 0.02  # of the information along any axis, when a cluster is left out


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A problem, and how its units were sampled."""

    problem: Problem
    survey: Survey
    jackknife: bool

    @property
    def row_weights(self) -> Array:
        """How many rows of the population each row stands for, up to a factor."""
        return self.problem.rows.per_row(self.problem.rows.weights * self.survey.sampling_weights)

    @cached_property
    def _members(self) -> sparse.csr_array:
        """(cluster, distinct unit): how much each counts in one copy of each."""
        survey, shape = self.survey, (len(self.survey.copies), len(self.problem.distinct.weights))
        places = survey.cluster_of_unit, self.problem.distinct_of_unit
        return sparse.csr_array((survey.unit_weights, places), shape)

    @cached_property
    def _objective(self) -> Objective:
        return Objective(self.problem.likelihood.reweighted(self.survey.copies @ self._members))

    @property
    def _jackknife_cells(self) -> int:
        return len(self.survey.copies) * len(self.problem.names) ** 2

    def _scores(self, point: Array) -> Array:
        """(cluster, coefficient)."""
        likelihood = self.problem.likelihood
        rows = likelihood.rows
        each = rows.per_unit(rows.columns * likelihood.predictor_slopes(point)[rows.predictor])
        return self._members @ each.T

    def _changes(self, point: Array, move: Array) -> Array:
        """(cluster, coefficient): each one's information times a move."""
        step = _STEP / max(np.abs(move).max(), 1e-100)
        return (self._scores(point - step * move) - self._scores(point + step * move)) / (2 * step)

    def _about_strata(self, values: Array) -> Array:
        """Values (cluster, ...) less their stratum's mean."""
        stratum, shares = self.survey.stratum_of_cluster, self.survey.copies
        mean = sparse.csr_array((shares / self.survey.sizes[stratum], (stratum, np.arange(len(stratum)))))
        return values - (mean @ values.reshape(len(values), -1))[stratum].reshape(values.shape)

    def _covariance(self, point: Array, root: Array) -> Array:
        """`root` is that of the inverse information, so along its axes the information is the identity."""
        sizes = self.survey.sizes[self.survey.stratum_of_cluster]
        scores, gain = self._about_strata(self._scores(point) @ root), sizes / (sizes - 1)
        if (
            self.jackknife
        ):  # one Newton step, without each cluster and with the rest of its stratum weighted up
            own = np.stack([self._changes(point, axis) @ root for axis in root.T], axis=1)
            left, axes = np.linalg.eigh(np.eye(root.shape[1]) - gain[:, None, None] * self._about_strata(own))
            scores = np.einsum(
                "gab,gb->ga", axes, np.einsum("gab,ga->gb", axes, scores) / np.maximum(left, _LEAST_LEFT)
            )
        return root @ (scores.T * (self.survey.copies * gain)) @ scores @ root.T

    def _effective_clusters(self, point: Array, root: Array) -> Array:
        """For each coefficient, 1 over the share of its variance that the fit hides from the clusters' scores.

        A cluster's score is taken at an estimate which that cluster has drawn towards itself. With G equal
        clusters the share is 1 / G; where one cluster decides a coefficient, it is 1.
        """
        found = []
        for axis in self.problem.coordinates.data_from_internal @ root:
            hidden = self.survey.copies @ ((self._changes(point, root @ axis) @ root) ** 2).sum(axis=1)
            found.append(axis @ axis / hidden if hidden > 0 else np.inf)
        return np.array(found)

    def _few_clusters(self, counts: Array) -> list[ZibayesWarning]:
        if not (few := counts < (_TOO_FEW if self.jackknife else _VERY_FEW)).any():
            return []
        advice = (
            "Merge rare levels, leave out a factor that names the clusters, or model those by a random term."
        )
        message = (
            f"[{self.problem.listed(few)}] rest on very few of the clusters: as few as {counts.min():.1f}, in effect. "
            f"Their SEs are too small, perhaps by far. {advice if counts.min() < _TOO_FEW else 'Use jackknife=True.'}"
        )
        return [ApproximationWarning(message)]

    def _facts(self, fewest: float) -> list[str]:
        sizes = self.survey.sizes
        strata = f" in {len(sizes):,} strata" * (len(sizes) > 1)
        if (used := self.survey.sizes_with_rows.sum()) < sizes.sum():
            strata += f", {used:,.0f} of them with rows that are used"
        facts = [
            f"{'jackknife' if self.jackknife else 'sandwich'} SEs from {plural(sizes.sum(), 'independent cluster')}{strata}"
        ]
        if fewest < _FEW and not self.jackknife:
            facts.append(
                f"a coefficient rests on {fewest:.1f} of them in effect, so intervals may be too narrow; those of jackknife=True are wider"
            )
        return facts

    @one_blas_thread()
    def estimate(self) -> tuple[Estimate, list[str]]:
        """The estimate with its covariance, and facts about it."""
        if self.jackknife:
            way_out = "So many clusters need no jackknife."
            limits.check_limit(
                self._jackknife_cells, limits.JACKKNIFE_CELLS, "clusters × coefficients²", way_out
            )
        problem = self.problem
        found = estimate(problem, self._objective)
        fitted = found.gaussian
        point, root = fitted.point, (fitted.axes * fitted.sds)[:, ~fitted.flat]
        if fitted.flat.all():
            return found, self._facts(np.inf)
        unbounded = fitted.mapped(problem.coordinates.data_from_internal).unbounded
        counts = np.where(unbounded, np.inf, self._effective_clusters(point, root))
        gaussian, warnings = fitted.with_covariance(self._covariance(point, root)), self._few_clusters(counts)
        return replace(found, gaussian=gaussian, warnings=(*found.warnings, *warnings)), self._facts(
            counts.min()
        )

    @one_blas_thread()
    def for_joint_tests(self, fitted: Gaussian) -> Gaussian:
        """The plain sandwich's shortfall adds up over several coefficients, so among few clusters they get the jackknife."""
        is_few = (
            self.survey.sizes_with_rows.sum() <= _MANY and self._jackknife_cells <= limits.JACKKNIFE_CELLS
        )
        if self.jackknife or not is_few or fitted.flat.all():
            return fitted
        regular = fitted.axes[:, ~fitted.flat]
        curvatures, axes = np.linalg.eigh(regular.T @ self._objective.information(fitted.point) @ regular)
        root = regular @ axes / np.sqrt(np.maximum(curvatures, 1e-12))
        return fitted.with_covariance(replace(self, jackknife=True)._covariance(fitted.point, root))

    def _refit(self, start: Array, fitted: Gaussian, frequencies: Array) -> Array | None:
        return refit_weighted(Objective(self.problem.likelihood), start, fitted, frequencies @ self._members)

    def resampler(self, fitted: Gaussian) -> Resampler:
        """Resamples whole clusters, within their strata."""
        refit = partial(self._refit, warm_start(self.problem, fitted), fitted)
        return Resampler(self.survey.copies, refit, self.survey.stratum_of_cluster)
