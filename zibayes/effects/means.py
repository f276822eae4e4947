"""Average predictions, such as adjusted or post-stratified means, and a user's contrasts between them."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from zibayes.design.newdata import warn_of_empty_cells
from zibayes.display.lines import category_keys, line_index
from zibayes.display.statistic import with_statistic
from zibayes.effects.derived import Derivation, UserFunction
from zibayes.effects.subgroups import Averaging
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError, first_few, raise_warnings
from zibayes.inference.default import uncertainty_of
from zibayes.inference.functions import COLUMNS, Function, linearise
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.averages import averages
from zibayes.prediction.extreme_groups import extreme_group_warnings
from zibayes.prediction.groups import View


@dataclass(frozen=True, eq=False)
class Means:
    """The average of a quantity in each subgroup at each setting, as a function of the view's coefficients."""

    view: View
    function: Function  # it gives the means that have an estimate
    index: pd.Index
    is_estimable: Array  # for each entry of the index

    @classmethod
    def of(cls, result: Result, averaging: Averaging, method: str | None = None) -> Self:
        """Encode the rows of each mean, and warn of those that cannot be trusted or estimated."""
        if method is not None:
            uncertainty_of(result, method)  # refuses a method that the result does not offer
        population, settings = averaging.population, averaging.settings
        members = list(averaging.subgroups.values())
        sets, is_lost = population.distinct(settings, [rows for rows in members if len(rows)])
        has_rows = np.repeat([len(rows) > 0 for rows in members], len(settings))
        keys = [(*key, *setting.values()) for key in averaging.subgroups for setting in settings]
        if is_lost.any():
            named = (key[0] if len(key) == 1 else key for key in itertools.compress(keys, has_rows))
            lost = first_few(itertools.compress(named, is_lost))
            warn_of_empty_cells(result.specification.design, f"of the means at {lost}, which are NaN")
        if not (sets := list(itertools.compress(sets, ~is_lost))):
            raise ZibayesError(
                "Every mean needs rows in an interaction's empty cell. Choose others with by= or at=."
            )
        quantity, groups = population.quantity, population.groups
        raise_warnings(extreme_group_warnings(result, quantity, groups, sets))
        view = View(
            result, groups, sets, quantity, method, is_stacked=population.data_sets is not None
        ).expected
        categories = category_keys(result.specification, quantity)
        lines = [(*key, *category) for key in keys for category in categories]
        names, last = [*averaging.by, *settings[0]], ["category"] * any(categories)
        index = line_index(lines, [], names, last) if any(lines) else pd.Index([quantity])
        is_estimable = has_rows.copy()
        is_estimable[has_rows] = ~is_lost
        return cls(view, averages(view, sets), index, np.repeat(is_estimable, len(categories)))

    def _spread(self, values: Array) -> Array:
        """Put the function's values (line, ...) in the order of the index, as (line, entry), with NaN for those lost."""
        found = np.full((len(values), len(self.index)), np.nan)
        found[:, self.is_estimable] = values.reshape(len(values), -1)
        return found

    def _contrast(self, contrast: Derivation) -> UserFunction:
        """Wrap the user's function of the means."""
        if not callable(contrast):
            raise ZibayesError(
                f"contrast takes a function of the means, such as lambda means: means['b'] - means['a']; got {contrast!r:.80}."
            )

        def of_values(values: Array) -> object:
            try:
                return contrast(pd.Series(self._spread(values[None])[0], self.index.copy(), name="estimate"))
            except KeyError as error:
                raise ZibayesError(
                    f"contrast looks for {error}, but the means are labelled {first_few(self.index)}. Their labels "
                    "have a value for each column of by=, and then of at=."
                ) from error

        return UserFunction(of_values, self.view.plug_ins.mean(axis=0), self.function)

    @one_blas_thread()
    def table(self, level: float, contrast: Derivation | None) -> pd.DataFrame:
        """Return the estimate, SE and limits of each mean, or of each value of the contrast."""
        if contrast is not None:
            return self._contrast(contrast).table(self.view.uncertainty, level, self.view.method == "wald")
        found = self.view.uncertainty.interval(self.function, level)
        if (estimate := self.view.uncertainty.on_boundary) is not None:
            found[1, estimate.runs_off(linearise(self.function, estimate)[1])] = np.nan
        return with_statistic(pd.DataFrame(self._spread(found).T, self.index, COLUMNS))

    @one_blas_thread()
    def draws(self, contrast: Derivation | None) -> pd.DataFrame:
        """Return the same rows as `table`, with a column for each draw of a posterior."""
        if contrast is None:
            return pd.DataFrame(self._spread(self.function(self.view.plug_ins).natural()).T, self.index)
        function = self._contrast(contrast)
        return pd.DataFrame(function(self.view.plug_ins).values.T, function.labels)
