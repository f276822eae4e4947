"""Learn a formula's variable from the fitted rows, and give its columns for any rows."""

from functools import cached_property

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import encode_contrasts
from formulaic.utils.cast import as_columns

from zibayes.formulas.columns import Table, as_numbers, is_factor
from zibayes.formulas.expressions import Expression
from zibayes.formulas.functions import Categorical, State
from zibayes.numerics.rows import Array


class Variable:
    """A number, or the several columns of a polynomial or a spline.

    A variable that `spans_constant` has a *full* coding, and a reduced one that leaves the constant to other terms.
    """

    def __init__(self, expression: Expression, states: list[State], fitted: object) -> None:
        self.expression, self.states, self.fitted = expression, states, fitted

    @property
    def spans_constant(self) -> bool:
        """Whether the columns of the full coding add up to a constant."""
        metadata = getattr(self.fitted, "__formulaic_metadata__", None)
        return bool(metadata and metadata.spans_intercept)  # as with bs(x, include_intercept=True)

    def value(self, table: Table) -> object:
        """Compute the variable for other rows, in the form that `columns` takes."""
        return self.expression.compute(table, self.states)

    def _by_suffix(self, value: object, full: bool) -> dict[str, Array]:
        """Split a value into its columns, each under the suffix of its name."""
        if isinstance(value, pd.Series):
            return {"": as_numbers(value)}
        if not isinstance(found := as_columns(value), dict):
            return {"": np.asarray(found)}
        return {f"[{key}]": column for key, column in list(found.items())[self.spans_constant and not full :]}

    @cached_property
    def _fitted_columns(self) -> dict[bool, dict[str, Array]]:
        """The fitted rows' columns in the reduced and the full coding, by the value of `full`."""
        return {full: self._by_suffix(self.fitted, full) for full in (False, True)}

    def suffixes(self, full: bool) -> list[str]:
        """Return what follows the variable's text in the name of each column."""
        return list(self._fitted_columns[full])

    def columns(self, value: object, full: bool) -> Array:
        """Return the array (column, row)."""
        return np.array(list(self._by_suffix(value, full).values()), dtype=float)


class Boolean(Variable):
    """A True/False variable. New rows may hold a share between 0 and 1."""

    def _by_suffix(self, value: object, full: bool) -> dict[str, Array]:
        """Return the indicator of True, and in the full coding that of False too."""
        share = super()._by_suffix(value, full)[""].astype(float)
        return {"[False]": 1 - share, "[True]": share} if full else {"": share}


class Factor(Variable):
    """A column of categories, or C(...)."""

    fitted: Categorical

    def __init__(self, expression: Expression, states: list[State], fitted: object, table: Table) -> None:
        super().__init__(expression, states, _as_categorical(fitted))
        # Expressions see dates only as numbers of days, but the levels of C(date) are named by their dates.
        self._dates: dict[object, str] = {}
        if (name := expression.levels_of and expression.levels_of.column) and table[name].dtype.kind == "M":
            dates = table[name].drop_duplicates()
            self._dates = dict(zip(as_numbers(dates).tolist(), dates.astype(str), strict=True))

    @property
    def spans_constant(self) -> bool:
        return self.fitted.spans_intercept

    @cached_property
    def _levels(self) -> pd.Index:
        """Return the levels that C(...) states, or else those of the fitted rows."""
        stated = self.fitted.levels
        return _as_codes(self.fitted).categories if stated is None else pd.Index(stated)

    @cached_property
    def _codings(self) -> dict[bool, tuple[list[str], Array]]:
        """Map `full` to the column suffixes and contrast matrix of the full-rank or the reduced-rank coding."""
        return {full: self._coding(full) for full in (False, True)}

    def _coding(self, full: bool) -> tuple[list[str], Array]:
        """Return the suffixes of the columns' names, and the contrast matrix (column, level)."""
        levels, first = self._levels.to_list(), int(self.spans_constant and not full)
        if self.fitted.contrasts is None:  # formulaic would take longer over this than a small fit does
            form, labels = "[T.{field}]" if first else "[{field}]", levels[first:]
            matrix = np.eye(len(levels))[first:]
        else:
            found = encode_contrasts(
                pd.Series(levels),
                self.fitted.contrasts,
                levels=levels,
                reduced_rank=bool(first),
                output="numpy",
            )
            form, labels = found.__formulaic_metadata__.format, found.__formulaic_metadata__.column_names
            matrix = np.array(found, dtype=float).T
        return [form.format(name="", field=self._dates.get(label, label)) for label in labels], matrix

    def value(self, table: Table) -> Categorical:
        return _as_categorical(super().value(table))

    def suffixes(self, full: bool) -> list[str]:
        return self._codings[full][0]

    def columns(self, value: object, full: bool) -> Array:
        assert isinstance(value, Categorical)
        values = _as_codes(value)
        codes = self._levels.get_indexer(values.categories)[values.codes]
        columns = self._codings[full][1].take(codes, axis=1)
        columns[:, codes < 0] = np.nan
        return columns


def _as_codes(value: Categorical) -> pd.Categorical:
    """Return a factor's values as a pandas Categorical."""
    return value.values.array if is_factor(value.values) else pd.Categorical(value.values)


def _as_categorical(value: object) -> Categorical:
    """Wrap a plain column of categories as if it stood in C(...)."""
    return value if isinstance(value, Categorical) else Categorical(value)


def learn(expression: Expression, table: Table) -> Variable:
    """Compute a variable for the fitted rows, and keep its levels, centre or knots."""
    states: list[State] = []
    value = expression.compute(table, states)
    if isinstance(value, Categorical) or (isinstance(value, pd.Series) and is_factor(value)):
        return Factor(expression, states, value, table)
    return (Boolean if expression.is_logical(table) else Variable)(expression, states, value)
