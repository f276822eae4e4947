"""Inverse-probability weighting of the complete rows (Diallo 2017, chapter 6)."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import expit

from zibayes.estimation.equations.few_clusters import (
    TOO_FEW_FOR_NORMAL,
    differenced,
    effective_clusters,
    few_warnings,
)
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.estimate import Estimate, estimate
from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.optimiser.refit import Refitter
from zibayes.estimation.result import Refit, Resampler
from zibayes.exceptions import ApproximationWarning
from zibayes.numerics.likelihood import RowLikelihood
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

_EXTREME_WEIGHT = 20.0


@dataclass(frozen=True, eq=False)
class Weighting:
    """A row-wise problem, and the logistic regression of being complete, whose 1s are that problem's rows."""

    problem: Problem
    selection: Problem

    @cached_property
    def _complete(self) -> Array:
        return self.selection.rows.response[0] > 0

    @cached_property
    def _columns(self) -> Array:
        return self.selection.likelihood.rows.columns[:, self.selection.distinct_of_unit]

    def _chances(self, frequencies: Array) -> Array:
        """Each row's fitted probability of being complete."""
        likelihood = self.selection.likelihood.reweighted(
            np.bincount(self.selection.distinct_of_unit, frequencies)
        )
        return expit(maximise(Objective(likelihood), self.selection.first_guess()).point @ self._columns)

    def _merged(self, weights: Array) -> Array:
        return np.bincount(self.problem.distinct_of_unit, weights)

    @cached_property
    def _fitted_chances(self) -> Array:
        return self._chances(self.selection.rows.weights)

    @property
    def row_weights(self) -> Array:
        """How many rows of the population each complete row stands for."""
        return self.problem.rows.weights / self._fitted_chances[self._complete]

    def _scores(self, point: Array) -> Array:
        """(complete row, coefficient), each over its chance."""
        assert isinstance(self.problem.likelihood, RowLikelihood)
        scores = self.problem.likelihood.scores(point)[:, self.problem.distinct_of_unit]
        return (scores / self._fitted_chances[self._complete]).T

    def _meat(self, point: Array) -> Array:
        """The variance of the weighted score, less what estimating the weights takes out of it."""
        frequency, chance, columns = self.selection.rows.weights, self._fitted_chances, self._columns
        weighted = np.zeros((len(point), len(chance)))
        weighted[:, self._complete] = self._scores(point).T
        cross = (weighted * frequency * (1 - chance)) @ columns.T
        regression = cross @ np.linalg.pinv(
            (columns * frequency * chance * (1 - chance)) @ columns.T, rcond=1e-9
        )
        meat = (weighted * frequency) @ weighted.T - regression @ cross.T
        if np.linalg.eigvalsh(meat)[0] > -1e-9:
            return meat
        # In a small sample that difference can fail to be a variance. This sum of squares has the same limit.
        residuals = weighted - regression @ (columns * (self._complete - chance))
        return (residuals * frequency) @ residuals.T

    def estimate(self) -> tuple[Estimate, list[str]]:
        """The weighted estimate with its covariance, and facts about it."""
        found = estimate(
            self.problem, Objective(self.problem.likelihood.reweighted(self._merged(self.row_weights)))
        )
        chance, warnings = self._fitted_chances, list(found.warnings)
        largest, hopeless = 1 / chance[self._complete].min(), int((chance < 1e-4).sum())
        if largest > _EXTREME_WEIGHT or hopeless:
            cause = (
                f"{hopeless} rows have no complete rows like them"
                if hopeless
                else f"one row stands for {largest:.0f}"
            )
            advice = "The estimate and its SEs are unstable; simplify the selection formula or restrict the population."
            warnings.append(
                ApproximationWarning(f"The inverse-probability weights are extreme: {cause}. {advice}")
            )
        elif found.converged:
            information = differenced(self._scores, found.gaussian.point)
            counts = effective_clusters(self.problem, found.gaussian, information, self.problem.rows.weights)
            advice = "Merge rare levels, or use a simpler model."
            warnings += few_warnings(self.problem, counts, TOO_FEW_FOR_NORMAL, "complete rows", advice)
        facts = [
            f"{self.selection.nobs:,} rows in the selection model; weights from {1 / chance[self._complete].max():.2f} to {largest:.2f}"
        ]
        gaussian = found.gaussian.with_sandwich(self._meat(found.gaussian.point))
        return replace(found, gaussian=gaussian, warnings=tuple(warnings)), facts

    def _refit(self, refitter: Refitter, frequencies: Array) -> Refit | None:
        weights = (frequencies / np.maximum(self._chances(frequencies), 1e-300))[self._complete]
        return refitter(self._merged(weights))

    def resampler(self, fitted: Gaussian) -> Resampler:
        """Resamples all rows, complete or not, and estimates the weights afresh."""
        refitter = Refitter(self.problem, Objective(self.problem.likelihood), fitted)
        return Resampler(self.selection.rows.weights, partial(self._refit, refitter))
