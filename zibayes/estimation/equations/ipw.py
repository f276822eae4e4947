"""Inverse-probability weighting of the complete rows (Diallo 2017, chapter 6)."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import expit

from zibayes.design.survey import Survey
from zibayes.estimation.equations.leverages import ClusterTerms
from zibayes.estimation.equations.weighted import WeightedLikelihood
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.estimate import Estimate, estimate
from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.optimiser.refit import Refitter
from zibayes.estimation.result import Refit, Resampler
from zibayes.exceptions import ApproximationWarning, ZibayesWarning
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

_EXTREME_WEIGHT = 20.0


@dataclass(frozen=True, eq=False)
class Weighting(WeightedLikelihood):
    """A problem of independent rows, and the logistic regression of being complete, whose 1s are those rows."""

    selection: Problem

    @cached_property
    def _complete(self) -> Array:
        """For each row of the selection model, whether it is complete."""
        return self.selection.rows.response[0] > 0

    @cached_property
    def _columns(self) -> Array:
        """The selection model's design, as (coefficient, row)."""
        return self.selection.likelihood.rows.columns[:, self.selection.distinct_of_unit]

    def _chances(self, frequencies: Array) -> Array:
        """Fit the selection model to rows with these frequencies, and return each row's chance of being complete."""
        weights = np.bincount(self.selection.distinct_of_unit, frequencies)
        objective = Objective(self.selection.likelihood.reweighted(weights))
        return expit(maximise(objective, self.selection.first_guess()).point @ self._columns)

    @cached_property
    def _fitted_chances(self) -> Array:
        """Each row's estimated chance of being complete."""
        return self._chances(self.selection.rows.weights)

    @cached_property  # type: ignore[misc]
    def survey(self) -> Survey:
        """The sampling design, in which each row is a cluster, and an incomplete one is empty. It takes a fit."""
        weights = 1 / self._fitted_chances[self._complete]
        return Survey.simple(self.selection.rows.weights, np.flatnonzero(self._complete), weights)

    def _projected(self, scores: Array) -> tuple[Array, Array]:
        """Regress the weighted scores on the selection model's scores. Return residuals and explained variance."""
        frequency, chance, columns = self.selection.rows.weights, self._fitted_chances, self._columns
        cross = (scores.T * frequency * (1 - chance)) @ columns.T
        information = (columns * frequency * chance * (1 - chance)) @ columns.T
        regression = cross @ np.linalg.pinv(information, rcond=1e-9)
        return scores - (regression @ (columns * (self._complete - chance))).T, regression @ cross.T

    def _meat(self, point: Array) -> Array:
        """Return the sandwich's meat: the weighted score's variance, less the part due to estimating the weights."""
        frequency, scores = self.selection.rows.weights, self._scores(point)
        residuals, explained = self._projected(scores)
        meat = (scores.T * frequency) @ scores - explained
        # In a small sample that difference can fail to be a variance. The residuals' squares have the same limit.
        return meat if np.linalg.eigvalsh(meat)[0] > -1e-9 else (residuals.T * frequency) @ residuals

    def cluster_terms(self, point: Array) -> ClusterTerms:
        """Return each row's score, less what estimating the weights takes out of it, and its observed information."""
        terms = super().cluster_terms(point)
        return replace(terms, scores=self._projected(terms.scores)[0])

    def estimate(self) -> tuple[Estimate, list[str]]:
        """Return the weighted maximum with the model's covariance, and facts about it."""
        found = estimate(self.weighted, self.objective)
        weights, hopeless = self.survey.sampling_weights, int((self._fitted_chances < 1e-4).sum())
        if weights.max() > _EXTREME_WEIGHT or hopeless:
            cause = f"one row stands for {weights.max():.0f}"
            cause = f"{hopeless} rows have no complete rows like them" if hopeless else cause
            advice = "The estimate and its SEs are unstable; simplify the selection formula or restrict the population."
            warning = ApproximationWarning(f"The inverse-probability weights are extreme: {cause}. {advice}")
            found = replace(found, warnings=(*found.warnings, warning))
        span = f"weights from {weights.min():.2f} to {weights.max():.2f}"
        return found, [f"{self.selection.nobs:,} rows in the selection model; {span}"]

    def with_sandwich(self, fitted: Gaussian) -> tuple[Gaussian, list[ZibayesWarning]]:
        """Replace the model's covariance by the plain sandwich, which raises no warnings."""
        return fitted.with_sandwich(self._meat(fitted.point) + self._model_variance(fitted.point)), []

    def _refit(self, refitter: Refitter, frequencies: Array) -> Refit | None:
        """Estimate the weights from a resample of all rows, and maximise again under them."""
        weights = (frequencies / np.maximum(self._chances(frequencies), 1e-300))[self._complete]
        return refitter(np.bincount(self.problem.distinct_of_unit, weights))

    def resampler(self, fitted: Gaussian) -> Resampler:
        """Return a resampler of all rows, complete or not."""
        return Resampler(self.selection.rows.weights, partial(self._refit, self._refitter(fitted)))
