"""The maximum of a weighted likelihood, with a covariance from how the clusters' scores vary (Binder 1983)."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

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
_FEWEST_CLUSTERS = 5.0  # that a coefficient rests on, in effect


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A problem, and how its units were sampled."""

    problem: Problem
    survey: Survey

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

    def _scores(self, point: Array) -> Array:
        """(cluster, coefficient)."""
        likelihood = self.problem.likelihood
        rows = likelihood.rows
        each = rows.per_unit(rows.columns * likelihood.predictor_slopes(point)[rows.predictor])
        return self._members @ each.T

    def _meat(self, point: Array) -> Array:
        survey, scores, sizes = self.survey, self._scores(point), self.survey.sizes
        stratum, copies = survey.stratum_of_cluster, survey.copies
        means = np.array([np.bincount(stratum, copies * own) / sizes for own in scores.T]).T
        scores -= means[stratum]
        return (scores.T * (copies * (sizes / (sizes - 1))[stratum])) @ scores

    def effective_clusters(self, fitted: Gaussian) -> Array:
        """For each coefficient, 1 over the share of its variance that the fit hides from the clusters' scores.

        A cluster's score is taken at an estimate which that cluster has drawn towards itself. With G equal
        clusters the share is 1 / G; where one cluster decides a coefficient, it is 1.
        """
        root = (fitted.axes * fitted.sds)[:, ~fitted.flat]
        found = []
        for axis in self.problem.coordinates.data_from_internal @ root:
            move = root @ axis
            step = _STEP / max(np.abs(move).max(), 1e-100)
            change = self._scores(fitted.point + step * move) - self._scores(fitted.point - step * move)
            hidden = self.survey.copies @ ((change @ root / (2 * step)) ** 2).sum(axis=1)
            found.append(axis @ axis / hidden if hidden > 0 else np.inf)
        return np.array(found)

    def _few_clusters(self, fitted: Gaussian) -> list[ZibayesWarning]:
        counts = self.effective_clusters(fitted)
        few = (counts < _FEWEST_CLUSTERS) & ~fitted.mapped(
            self.problem.coordinates.data_from_internal
        ).unbounded
        if not few.any():
            return []
        message = (
            f"[{self.problem.listed(few)}] rest on very few of the clusters: as few as {counts[few].min():.1f}, in effect. "
            "Their sandwich SEs are too small, perhaps by far. Merge rare levels, leave out a factor that names the "
            "clusters, or model those by a random term with sample()."
        )
        return [ApproximationWarning(message)]

    @one_blas_thread()
    def estimate(self) -> tuple[Estimate, list[str]]:
        """The estimate with its covariance, and facts about it."""
        survey, problem = self.survey, self.problem
        found = estimate(problem, Objective(problem.likelihood.reweighted(survey.copies @ self._members)))
        strata = f" in {len(survey.sizes):,} strata" * (len(survey.sizes) > 1)
        facts = [f"SEs from {plural(survey.sizes.sum(), 'independent cluster')}{strata}"]
        warnings = (*found.warnings, *self._few_clusters(found.gaussian))
        gaussian = found.gaussian.with_sandwich(self._meat(found.gaussian.point))
        return replace(found, gaussian=gaussian, warnings=warnings), facts

    def _refit(self, start: Array, fitted: Gaussian, frequencies: Array) -> Array | None:
        return refit_weighted(Objective(self.problem.likelihood), start, fitted, frequencies @ self._members)

    def resampler(self, fitted: Gaussian) -> Resampler:
        """Resamples whole clusters, within their strata."""
        refit = partial(self._refit, warm_start(self.problem, fitted), fitted)
        return Resampler(self.survey.copies, refit, self.survey.stratum_of_cluster)
