"""Score tests of whether a fit's residuals follow columns that are not in the model.

A unit's residual for a linear predictor is the slope of its log-likelihood there. Summed against further
columns, those slopes give a score test, with no refit. Its variance is taken both from data simulated from the
fit and from the units themselves, and the larger counts: the first is too small if the data are overdispersed,
the second if a few rare units carry the test. The second also grows with the fault itself, which costs power. An
ordinal response cannot be overdispersed, so there the first serves alone, wherever enough units share in the test.
"""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from scipy import special

from zibayes.design.caps import are_known_only_if_reached, likely_caps
from zibayes.numerics.rows import Array, Rows
from zibayes.specification.problem import Problem

_SIMULATED_UNITS, _UNITS_FOR_A_POINT = 20_000, 200
_MOST_KURTOSIS = 0.2  # the excess of a total score, at which its tails are still near the normal's
_HUGE_SLOPE = 1e30
_LEAST_INFORMATION = 0.5  # with less, the data could not tell a change of 1 in a linear predictor


def _unit_size(columns: Array) -> Array:
    """Scale each column to a mean square of 1."""
    return columns / np.maximum(np.sqrt((columns**2).mean(axis=1, keepdims=True)), 1e-300)


class ScoreTests:
    """Tests at one estimate, on the data's scale. `responses` are the observed one, then simulated ones.

    Several `points`, such as draws of the random effects, are taken in turn by the simulated responses, and the
    observed slopes are averaged over them. `weights` are (response, unit) frequencies, by default all 1.
    """

    def __init__(
        self, problem: Problem, rows: Rows, points: Array, responses: Array, weights: Array | None = None
    ) -> None:
        if problem.family.is_capped and are_known_only_if_reached(
            rows.trials, rows.response[0], rows.row_weights
        ):
            # Data that are censored too seldom would overstate the information, and so hide a fault.
            caps = likely_caps(rows.trials, rows.response[0], np.random.default_rng(0))
            rows, responses = (
                rows.with_data(np.vstack([rows.response, caps])),
                np.minimum(responses, caps[:, None]),
            )
        self.rows = rows
        self.points = points = np.atleast_2d(points)
        self._is_ordinal = len(problem.ordered) > 0 and problem.family.support.is_integer
        units = max(_SIMULATED_UNITS, _UNITS_FOR_A_POINT * len(points))
        used = responses[: 1 - (-units // len(rows.weights))]
        self._weights = np.ones((len(used), len(rows.weights))) if weights is None else weights[: len(used)]
        observed, *simulated = (problem.family.likelihood(rows.with_response(one)) for one in used)
        slopes = [sum(map(observed.predictor_slopes, points)) / len(points)]
        slopes += [likelihood.predictor_slopes(point) for likelihood, point in zip(simulated, cycle(points))]
        # A very poor fit, such as one with an absurd offset, has slopes whose squares would overflow.
        slopes = [np.nan_to_num(each).clip(-_HUGE_SLOPE, _HUGE_SLOPE) for each in slopes]
        # (predictor, data set, row), times the roots of the weights, so that sums of squares and products are weighted.
        self._slopes = np.stack(slopes, axis=1) * rows.per_row(np.sqrt(self._weights))
        scores = rows.per_unit(rows.columns[:, None] * self._slopes[rows.predictor])
        self._fitted = np.tensordot(
            problem.coordinates.data_from_internal[: len(scores), : len(scores)].T, scores, 1
        )
        if (shrunk := problem.without_effects.shrunk).any():
            # A slope that a horseshoe holds within an SE of 0 takes up little, and all of them would leave nothing to test.
            slopes_per_sd = (
                problem.coordinates.internal_from_data[: len(shrunk), : len(shrunk)]
                @ points.mean(axis=0)[: len(shrunk)]
            )
            information = (self._fitted[:, 1:] ** 2).sum(axis=2).mean(axis=1)
            self._fitted = self._fitted[~shrunk | (slopes_per_sd**2 * information > 1)]
        if rows.smooths:  # a pattern that a smooth could fit is no evidence against the model
            bases = [
                _unit_size(basis.columns)[:, None] * self._slopes[basis.predictor] for basis in rows.smooths
            ]
            self._fitted = np.concatenate([self._fitted, *map(rows.per_unit, bases)])
        variances, axes = np.linalg.eigh(self._expected(self._fitted, self._fitted))
        # The ridge leaves out directions in which the fit is on the boundary, or that rounding has lost.
        self._covariance = axes / (np.abs(variances) + 1e-6 + 1e-15 * variances.max()) @ axes.T
        if not problem.family.support.is_integer:
            # A density's slope has no bound, so under a large fault a few rows would carry the test and hide it.
            self._slopes = self._slopes.clip(
                *(end(self._slopes[:, 1:2], 2, keepdims=True) for end in (np.min, np.max))
            )
        squares = (rows.per_unit(self._slopes) ** 2).sum(axis=2)
        self._excess = squares[:, 0] / np.maximum(squares[:, 1:].mean(axis=1), 1e-300)

    @staticmethod
    def _expected(first: Array, second: Array) -> Array:
        """Return the covariance of two sets of total scores, from the simulated data sets."""
        size = first[0, 1:].size
        products = first[:, 1:].reshape(len(first), size) @ second[:, 1:].reshape(len(second), size).T
        return products / (first.shape[1] - 1)

    def test(self, predictors: Sequence[int], columns: Array) -> tuple[float, int, float]:
        """Return the statistic, degrees of freedom and p-value for adding `columns` (column, row) to some predictors."""
        return self._chi_square(self._scores(self._slopes[list(predictors)], columns), predictors)

    def deviate(self, predictor: int, column: Array) -> float:
        """Return the z of the test of one column, with the sign that its coefficient would have; or NaN if there is none."""
        scores = self._scores(self._slopes[[predictor]], column[None])
        statistic, df, _ = self._chi_square(scores, [predictor])
        return float(np.copysign(statistic**0.5, scores[0, 0] @ np.sqrt(self._weights[0]))) if df else np.nan

    def test_differences(
        self, predictors: Sequence[int], contrasts: Array, columns: Array
    ) -> tuple[float, int, float]:
        """Test whether `columns` act unequally on some predictors, along `contrasts` (contrast, predictor).

        An equal effect on all of them is allowed for, whether or not the model has it.
        """
        slopes = self._slopes[list(predictors)]
        scores = self._scores(np.tensordot(contrasts, slopes, 1), columns)
        common = self._standardised(self._scores(slopes.sum(axis=0, keepdims=True), columns))
        return self._chi_square(scores - np.tensordot(self._expected(scores, common), common, 1), predictors)

    def _scores(self, slopes: Array, columns: Array) -> Array:
        """Return the units' scores for added `columns`, less their regression on the fitted scores."""
        columns = _unit_size(columns)
        scores = np.concatenate([self.rows.per_unit(columns[:, None] * each) for each in slopes])
        return scores - np.tensordot(self._expected(scores, self._fitted) @ self._covariance, self._fitted, 1)

    def _standardised(self, scores: Array, sets: slice = slice(None)) -> Array:
        """Return the whitened scores of the data `sets` chosen, without directions that hold too little information."""
        variances, axes = np.linalg.eigh(self._expected(scores, scores))
        kept = variances > _LEAST_INFORMATION
        return np.tensordot((axes[:, kept] / np.sqrt(variances[kept])).T, scores[:, sets], 1)

    def _is_normal(self, scores: Array) -> bool:
        """Return whether enough units contribute to the total scores to make them nearly normal, by kurtosis."""
        fourths = self._standardised(scores, slice(1, None)) ** 4 / np.maximum(self._weights[1:], 1)
        return bool(fourths.sum(axis=2).mean(axis=1).max() <= _MOST_KURTOSIS)

    def _chi_square(self, scores: Array, predictors: Sequence[int]) -> tuple[float, int, float]:
        """Return the score statistic, df and p-value, under the larger of the model-based and empirical variances.

        An ordinal response whose total scores are nearly normal always takes the model-based one.
        """
        observed = self._standardised(scores, slice(1))[:, 0]
        if not len(observed):
            return 0.0, 0, 1.0
        total = observed @ np.sqrt(self._weights[0])
        by_model = total @ total / max(self._excess[list(predictors)].mean(), 1.0)
        by_units = total @ np.linalg.pinv(observed @ observed.T, hermitian=True) @ total
        statistic = float(
            by_model if self._is_ordinal and self._is_normal(scores) else min(by_model, by_units)
        )
        return statistic, len(total), float(special.chdtrc(len(total), statistic))
