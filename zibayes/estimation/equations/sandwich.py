"""The maximum of a weighted likelihood, with a covariance from how the clusters' scores vary (Binder 1983)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from zibayes import limits
from zibayes.design.survey import Survey
from zibayes.estimation.equations.weighted import WeightedLikelihood
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.estimate import Estimate, estimate
from zibayes.estimation.optimiser.refit import Refitter
from zibayes.estimation.result import Refit, Resampler
from zibayes.exceptions import ApproximationWarning, ZibayesWarning, plural, raise_warnings
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread

_MANY = 100  # clusters
_KINDS = {None: "bias-reduced (CR2) sandwich", False: "plain sandwich", True: "jackknife"}


def _failure_warnings(failed: int, understated: str) -> list[ZibayesWarning]:
    """Return a warning if some of the jackknife's refits failed."""
    message = (
        f"In {plural(failed, 'refit')} of the jackknife, each without one cluster, some coefficient has no finite "
        f"estimate. So it understates {understated}. Merge rare levels, or use a simpler model."
    )
    return [ApproximationWarning(message)] if failed else []


@dataclass(frozen=True, eq=False)
class Sandwich(WeightedLikelihood):
    """A problem, and how its rows were sampled."""

    survey: Survey
    jackknife: bool | None  # None asks for the bias-reduced sandwich, which the leverages give

    @property
    def kind(self) -> str:
        """The name of the covariance."""
        return _KINDS[self.jackknife]

    def _linear_steps(self, fitted: Gaussian) -> Array:
        """Return how the estimate moves without each cluster, to first order, as (cluster, coefficient).

        The rest of that cluster's stratum is weighted up to replace it.
        """
        peers, root = self.survey.peers[:, None], fitted.root
        deviations = self.survey.deviations(self._scores(fitted.point))
        return -deviations @ root @ root.T * np.sqrt(peers / (peers - 1))

    def _refitted_steps(self, fitted: Gaussian) -> tuple[Array, int]:
        """Return how the estimate moves when refitted without each cluster, and how many refits failed.

        A failed refit keeps its first-order approximation.
        """
        survey, steps, failed = self.survey, self._linear_steps(fitted), 0
        refit_to = self.resampler(fitted).refit
        for g, stratum in enumerate(survey.stratum_of_cluster):
            frequencies, size = survey.copies - (np.arange(len(steps)) == g), survey.peers[g]
            frequencies[survey.stratum_of_cluster == stratum] *= size / (size - 1)
            if (refit := refit_to(frequencies)) is None or refit.lacks_level:
                failed += 1
            else:
                steps[g] = refit.point - fitted.point
        return steps, failed

    def _from_steps(self, fitted: Gaussian, steps: Array) -> Gaussian:
        """Return the estimate with a covariance from its leave-one-cluster-out changes, `steps`.

        First-order steps give the sandwich covariance, and refitted ones the jackknife's.
        """
        bread, weights = fitted.root @ fitted.root.T, self.survey.copies * (1 - 1 / self.survey.peers)
        by_model = bread @ self._model_variance(fitted.point) @ bread
        return fitted.with_covariance((steps.T * weights) @ steps + by_model)

    def _facts(self) -> list[str]:
        """Describe the clusters and strata, for the printed fit."""
        sizes = self.survey.sizes
        strata = f" in {len(sizes):,} strata" * (len(sizes) > 1)
        if (used := self.survey.sizes_with_rows.sum()) < sizes.sum():
            strata += f", {used:,.0f} of them with rows that are used"
        facts = [f"{self.kind} SEs from {plural(sizes.sum(), 'independent cluster')}{strata}"]
        if lonely := self.survey.is_lonely.sum():
            facts.append(f"{plural(lonely, 'cluster')} alone in a stratum, measured against the overall mean")
        return facts

    def estimate(self) -> tuple[Estimate, list[str]]:
        """Return the weighted maximum with the model's covariance, and facts about it."""
        if self.jackknife:
            count, way_out = len(self.survey.copies), "So many need no jackknife."
            limits.check_limit(count, limits.JACKKNIFE_CLUSTERS, "clusters to leave out", way_out)
        return estimate(self.weighted, self.objective), self._facts()

    def with_sandwich(self, fitted: Gaussian) -> tuple[Gaussian, list[ZibayesWarning]]:
        """Replace the model's covariance by the plain sandwich or the jackknife, and return any warnings about that."""
        if fitted.flat.all():
            return fitted, []
        steps, failed = self._refitted_steps(fitted) if self.jackknife else (self._linear_steps(fitted), 0)
        return self._from_steps(fitted, steps), _failure_warnings(failed, "the SEs")

    @one_blas_thread()
    def for_joint_tests(self, robust: Gaussian) -> Gaussian:
        """Replace a plain sandwich of few clusters by the jackknife, since its shortfall adds up in a joint test."""
        survey = self.survey
        is_few = survey.sizes_with_rows.sum() <= _MANY and len(survey.copies) <= limits.JACKKNIFE_CLUSTERS
        if self.jackknife is not False or not is_few or robust.flat.all():
            return robust
        by_model = np.linalg.pinv(self.objective.information(robust.point), hermitian=True)
        fitted = robust.with_covariance(by_model)
        steps, failed = self._refitted_steps(fitted)
        raise_warnings(_failure_warnings(failed, "the p-values of joint tests"))
        return self._from_steps(fitted, steps)

    def _refit(self, refitter: Refitter, frequencies: Array) -> Refit | None:
        """Maximise again, with each cluster taken as often as `frequencies` says."""
        return refitter(frequencies @ self._members)

    def resampler(self, fitted: Gaussian) -> Resampler:
        """Return a resampler of whole clusters within their strata."""
        refit = partial(self._refit, self._refitter(fitted))
        return Resampler(self.survey.copies, refit, self.survey.stratum_of_cluster)
