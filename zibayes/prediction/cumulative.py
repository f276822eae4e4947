"""The distribution function and the quantiles of each row's predictive distribution, for any response."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import check_choice
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError
from zibayes.formulas.columns import Frame
from zibayes.numerics.rows import Array
from zibayes.numerics.special.quantiles import count_quantiles, real_quantiles
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.distribution import cdf, plug_in_count
from zibayes.prediction.groups import GROUPS, View
from zibayes.prediction.quantities import distinct_rows
from zibayes.prediction.table import response_table

Values = Hashable | Sequence[Hashable] | Array

_EVALUATIONS_A_ROW = 50  # about as many as a few quantiles take


def _listed(values: Values, name: str) -> pd.Index:
    """Return one value or several as the labels of a table's columns."""
    if np.ndim(values) > 1 or not np.size(values):  # type: ignore[arg-type]
        raise ZibayesError(f"{name} must be one value or a flat list of them; got {values!r}.")
    return pd.Index(values if np.ndim(values) else [values])  # type: ignore[arg-type]


def _numbers(labels: pd.Index, name: str) -> Array:
    """Return labels as floats, and refuse any that are not numbers."""
    if labels.dtype.kind not in "iufb" or labels.hasnans:
        raise ZibayesError(f"{name} must be numbers, with none missing; got {labels.to_list()[:5]}.")
    return labels.to_numpy(float)


class Cumulative:
    """The predictive distributions of some rows, averaged over any draws and new groups."""

    def __init__(self, result: Result, newdata: Frame | None, groups: str) -> None:
        check_choice("groups", groups, GROUPS)
        self.specification = result.specification
        self.sample = self.specification.rows_of(newdata, trials=True, levels=groups == "own")
        self.view = View(result, groups, [self.sample.rows]).expected
        self.rows, self.places = distinct_rows(self.view.rows[0])
        self.support, self.levels = (
            self.specification.family.support,
            self.specification.family.base.ordered_levels,
        )

    @cached_property
    def _points(self) -> Array:
        """The coefficients to average over: all the draws or, for many rows, evenly spaced ones."""
        points, cost = self.view.outcome_points, len(self.rows) * self.view.family.pmf_cost**0.5
        return points[:: max(len(points) // plug_in_count(_EVALUATIONS_A_ROW * cost), 1)]

    def _at(self, rows: Array, values: Array) -> Array:
        """Return P(Y <= value), (row, column), with a value for each of some distinct rows."""
        values = values[:, None].repeat(self.support.columns, axis=1)
        return cdf(self.view.family, self.rows.take(rows), self._points, values)

    def _check_size(self, labels: pd.Index) -> None:
        cells, way_out = len(self.places) * self.support.columns * len(labels), "Ask for fewer at a time."
        limits.check_limit(cells, limits.TABLE_CELLS, "rows times values in a table", way_out)

    def _table(self, values: Array, labels: pd.Index, name: str) -> pd.DataFrame:
        """Put values (label, distinct row, column) on the data's index."""
        values, categories = np.moveaxis(values, 0, -1)[self.places], self.specification.response_labels
        return response_table(self.sample, values, categories, labels, name)

    def _responses(self, labels: pd.Index) -> Array:
        """Return the values of the coded response: an ordinal level's position, and a count's whole part."""
        if not self.levels:
            numbers = _numbers(labels, "values")
            return np.floor(numbers) if self.support.is_integer else numbers
        if (levels := pd.Index(self.levels)).dtype.kind in "iuf" and levels.is_monotonic_increasing:
            return levels.searchsorted(_numbers(labels, "values"), "right") - 1.0
        if unknown := [label for label in labels if label not in self.levels]:
            raise ZibayesError(
                f"values must be among the response's levels, {list(self.levels)}; got {unknown[0]!r}."
            )
        return np.array([self.levels.index(label) for label in labels], dtype=float)

    @one_blas_thread()
    def cdf(self, values: Values) -> pd.DataFrame:
        """Return P(Y <= value) for each row and value."""
        self._check_size(labels := _listed(values, "values"))
        rows = np.arange(len(self.rows))
        found = [self._at(rows, np.full(len(rows), value)) for value in self._responses(labels)]
        return self._table(np.array(found), labels, "value")

    def _quantiles(self, share: float, column: int) -> Array:
        """Return each distinct row's quantile, for one column of the response."""

        def at(rows: Array, values: Array) -> Array:
            return self._at(rows, values)[:, column]

        family, shares = self.view.family, np.full(len(self.rows), share)
        if self.support.is_integer:
            return count_quantiles(at, shares, 0, family.base.largest(self.rows.trials))
        means = family.curve("mean", self.rows.predictors(self._points[:1]), self.rows.trials).natural()
        return real_quantiles(at, shares, means.ravel(), self.support.top)

    @one_blas_thread()
    def quantile(self, probabilities: Values) -> pd.DataFrame:
        """Return the least response at which each row's distribution function reaches each probability."""
        self._check_size(labels := _listed(probabilities, "probabilities"))
        if not (((shares := _numbers(labels, "probabilities")) > 0) & (shares < 1)).all():
            raise ZibayesError(
                f"probabilities must lie between 0 and 1, such as 0.95; got {labels.to_list()}."
            )
        found = np.array(
            [[self._quantiles(share, k) for k in range(self.support.columns)] for share in shares]
        )
        table = self._table(found.swapaxes(1, 2), labels, "probability")
        return table.map(lambda place: self.levels[int(place)], "ignore") if self.levels else table
