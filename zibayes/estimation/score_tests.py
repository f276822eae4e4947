"""Whether a fit's residuals follow columns that are not in it.

A unit's residual for a linear predictor is the slope of its log-likelihood there. Summed against further
columns, those slopes give a score test, with no refit. Its variance is taken both from data simulated from the
fit and from the units themselves, and the larger counts: the first is too small if the data are overdispersed,
the second if a few rare units carry the test.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from zibayes.numerics.rows import Array, Rows
from zibayes.specification.problem import Problem

_SIMULATED_UNITS = 20_000
_LEAST_INFORMATION = 0.5  # with less, the data could not tell a change of 1 in a linear predictor


def _unit_size(columns: Array) -> Array:
    return columns / np.maximum(np.sqrt((columns**2).mean(axis=1, keepdims=True)), 1e-300)


class ScoreTests:
    """Tests at one estimate, on the data's scale. `responses` are the observed one, then simulated ones."""

    def __init__(self, problem: Problem, rows: Rows, point: Array, responses: Array) -> None:
        self._rows = rows
        used = responses[: 1 - (-_SIMULATED_UNITS // len(rows.weights))]
        slopes = [problem.family.likelihood(rows.with_response(one)).predictor_slopes(point) for one in used]
        self._slopes = np.stack(slopes, axis=1)  # (predictor, data set, row)
        scores = rows.per_unit(rows.columns[:, None] * self._slopes[rows.predictor])
        self._fitted = np.tensordot(
            problem.coordinates.data_from_internal[: len(scores), : len(scores)].T, scores, 1
        )
        if rows.smooths:  # whatever a smooth could follow is its own affair
            bases = [_unit_size(own.columns)[:, None] * self._slopes[own.predictor] for own in rows.smooths]
            self._fitted = np.concatenate([self._fitted, *map(rows.per_unit, bases)])
        information = self._expected(self._fitted, self._fitted)
        # The ridge leaves out directions in which the fit is on the boundary.
        self._covariance = np.linalg.inv(information + 1e-6 * np.eye(len(information)))
        squares = (rows.per_unit(self._slopes) ** 2).sum(axis=2)
        self._excess = squares[:, 0] / np.maximum(squares[:, 1:].mean(axis=1), 1e-300)

    @staticmethod
    def _expected(first: Array, second: Array) -> Array:
        """The covariance of two sets of total scores, from the simulated data sets."""
        products = first[:, 1:].reshape(len(first), -1) @ second[:, 1:].reshape(len(second), -1).T
        return products / (first.shape[1] - 1)

    def test(self, predictors: Sequence[int], columns: Array) -> tuple[float, int, float]:
        """The statistic, degrees of freedom and p-value for adding `columns` (column, row) to some predictors."""
        columns = _unit_size(columns)
        scores = np.concatenate([self._rows.per_unit(columns[:, None] * self._slopes[k]) for k in predictors])
        scores -= np.tensordot(self._expected(scores, self._fitted) @ self._covariance, self._fitted, 1)
        variances, axes = np.linalg.eigh(self._expected(scores, scores))
        kept = variances > _LEAST_INFORMATION
        if not kept.any():
            return 0.0, 0, 1.0
        observed = (axes[:, kept] / np.sqrt(variances[kept])).T @ scores[:, 0]
        total = observed.sum(axis=1)
        by_model = total @ total / max(self._excess[list(predictors)].mean(), 1.0)
        by_units = total @ np.linalg.pinv(observed @ observed.T, hermitian=True) @ total
        statistic = float(min(by_model, by_units))
        return statistic, len(total), float(special.chdtrc(len(total), statistic))
