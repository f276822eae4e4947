"""The maximum of a weighted likelihood, with a covariance from how the clusters' scores vary (Binder 1983)."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from zibayes import limits
from zibayes.design.survey import Survey
from zibayes.estimation.equations.leverages import ClusterTerms, differenced
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.estimate import Estimate, estimate
from zibayes.estimation.optimiser.refit import Refitter
from zibayes.estimation.result import Refit, Resampler
from zibayes.exceptions import ApproximationWarning, ZibayesWarning, plural, raise_warnings
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

_MANY = 100  # clusters
_KINDS = {None: "bias-reduced (CR2) sandwich", False: "plain sandwich", True: "jackknife"}


def _failure_warnings(failed: int, understated: str) -> list[ZibayesWarning]:
    message = (
        f"In {plural(failed, 'refit')} of the jackknife, each without one cluster, some coefficient has no finite "
        f"estimate. So it understates {understated}. Merge rare levels, or use a simpler model."
    )
    return [ApproximationWarning(message)] if failed else []


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A problem, and how its units were sampled."""

    problem: Problem
    survey: Survey
    jackknife: (
        bool | None
    )  # None is for the bias-reduced sandwich, which `solve` puts in place of the plain one

    @property
    def kind(self) -> str:
        """The name of the covariance."""
        return _KINDS[self.jackknife]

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
    def objective(self) -> Objective:
        return Objective(self.problem.likelihood.reweighted(self.survey.copies @ self._members))

    def _scores(self, point: Array) -> Array:
        """(cluster, coefficient)."""
        likelihood = self.problem.likelihood
        rows = likelihood.rows
        each = rows.per_unit(rows.columns * likelihood.predictor_slopes(point)[rows.predictor])
        return self._members @ each.T

    def cluster_terms(self, point: Array) -> ClusterTerms:
        """Return each cluster's score and observed information."""
        information = differenced(self._scores, point)
        return ClusterTerms(self.survey, self._scores(point), information, self.objective.information(point))

    def _steps(self, fitted: Gaussian) -> Array:
        """(cluster, coefficient): to first order, how the estimate moves without each, if its stratum is weighted up."""
        peers, root = self.survey.peers[:, None], fitted.root
        return (
            -self.survey.deviations(self._scores(fitted.point)) @ root @ root.T * np.sqrt(peers / (peers - 1))
        )

    def _refitted_steps(self, fitted: Gaussian) -> tuple[Array, int]:
        """The same by refits; and how many of those ran off or lost a level, and so stay at first order."""
        survey, steps, failed = self.survey, self._steps(fitted), 0
        refit_to = self.resampler(fitted).refit
        for g, stratum in enumerate(survey.stratum_of_cluster):
            frequencies, size = survey.copies - (np.arange(len(steps)) == g), survey.peers[g]
            frequencies[survey.stratum_of_cluster == stratum] *= size / (size - 1)
            if (refit := refit_to(frequencies)) is None or refit.lacks_level:
                failed += 1
            else:
                steps[g] = refit.point - fitted.point
        return steps, failed

    def _spread(self, steps: Array) -> Array:
        """Of first-order steps this is the sandwich, and of refitted ones the jackknife."""
        return (steps.T * (self.survey.copies * (1 - 1 / self.survey.peers))) @ steps

    def _facts(self) -> list[str]:
        sizes = self.survey.sizes
        strata = f" in {len(sizes):,} strata" * (len(sizes) > 1)
        if (used := self.survey.sizes_with_rows.sum()) < sizes.sum():
            strata += f", {used:,.0f} of them with rows that are used"
        facts = [f"{self.kind} SEs from {plural(sizes.sum(), 'independent cluster')}{strata}"]
        if lonely := self.survey.is_lonely.sum():
            facts.append(f"{plural(lonely, 'cluster')} alone in a stratum, measured against the overall mean")
        return facts

    @one_blas_thread()
    def estimate(self) -> tuple[Estimate, list[str]]:
        """The estimate with its covariance, and facts about it."""
        if self.jackknife:
            way_out = "So many need no jackknife."
            limits.check_limit(
                len(self.survey.copies), limits.JACKKNIFE_CLUSTERS, "clusters to leave out", way_out
            )
        found = estimate(self.problem, self.objective)
        if (fitted := found.gaussian).flat.all():
            return found, self._facts()
        steps, failed = self._refitted_steps(fitted) if self.jackknife else (self._steps(fitted), 0)
        gaussian, warnings = fitted.with_covariance(self._spread(steps)), _failure_warnings(failed, "the SEs")
        return replace(found, gaussian=gaussian, warnings=(*found.warnings, *warnings)), self._facts()

    @one_blas_thread()
    def for_joint_tests(self, robust: Gaussian) -> Gaussian:
        """The plain sandwich's shortfall adds up over several coefficients, so among few clusters they get the jackknife."""
        survey = self.survey
        is_few = survey.sizes_with_rows.sum() <= _MANY and len(survey.copies) <= limits.JACKKNIFE_CLUSTERS
        if self.jackknife is not False or not is_few or robust.flat.all():
            return robust
        fitted = robust.with_covariance(
            np.linalg.pinv(self.objective.information(robust.point), hermitian=True)
        )
        steps, failed = self._refitted_steps(fitted)
        raise_warnings(_failure_warnings(failed, "the p-values of joint tests"))
        return fitted.with_covariance(self._spread(steps))

    def _refit(self, refitter: Refitter, frequencies: Array) -> Refit | None:
        return refitter(frequencies @ self._members)

    def resampler(self, fitted: Gaussian) -> Resampler:
        """Resamples whole clusters, within their strata."""
        refit = partial(self._refit, Refitter(self.problem, Objective(self.problem.likelihood), fitted))
        return Resampler(self.survey.copies, refit, self.survey.stratum_of_cluster)
