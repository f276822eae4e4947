"""Bring columns of any dtype to one of four plain kinds: float, boolean, date or category."""

import difflib
import sys
from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from zibayes.exceptions import ZibayesError, first_few, plural
from zibayes.numerics.rows import Array
from zibayes.tables.arrow import Convertible, shortest_decimals, to_frame

_NUMBER_KINDS = ("integer", "integer-na", "floating", "mixed-integer-float", "decimal", "empty")
_EPOCH = pd.Timestamp("1970-01-01")

# A pandas, polars or Arrow table, or a dict of columns.
Frame: TypeAlias = pd.DataFrame | Convertible | dict[str, ArrayLike]
Table: TypeAlias = Mapping[str, pd.Series]  # plain columns, by name


def _is_long(value: object) -> bool:
    """Return whether a value is a whole number that a float cannot hold."""
    if not isinstance(value, Integral | Decimal):
        return False
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise ZibayesError(
            "A column holds a number with over 308 digits. Correct it or, if it is an id, make it text."
        )
    return 2**53 <= abs(float(value)) < np.inf and int(value) == value


def _preserve_long_ids(values: ArrayLike) -> ArrayLike:
    """Return a list with long ids as an array of objects, so that a missing one does not turn them into floats."""
    has_long_ids = isinstance(values, list | tuple) and any(map(_is_long, values))
    return np.array(values, dtype=object) if has_long_ids else values


def as_frame(data: Frame, name: str = "data") -> pd.DataFrame:
    """Return a pandas frame with text column names, from a pandas, polars or Arrow table or a dict of columns."""
    if isinstance(data, dict):
        try:
            columns = {key: _preserve_long_ids(value) for key, value in data.items()}
            data = pd.DataFrame(columns if any(np.ndim(value) for value in data.values()) else [data])
        except ValueError as error:
            raise ZibayesError(f"The columns of {name} do not make a table: {error}") from None
    elif not isinstance(data, pd.DataFrame) and isinstance(data, Convertible):
        data = to_frame(data)
    if not isinstance(data, pd.DataFrame):
        way_out = (
            " Read a file with zb.read_table(path)." if name == "data" else " Pass other arguments by name."
        )
        hint = way_out if isinstance(data, str) else ""
        raise ZibayesError(f"{name} must be a data frame; got {type(data).__name__}.{hint}")
    if all(isinstance(column, str) for column in data.columns):
        return data
    return data.set_axis([str(column) for column in data.columns], axis=1)


def require_column(name: object, columns: Collection[str], role: str, source: str = "the data") -> None:
    """Refuse a name that is not a column, and suggest the nearest ones."""
    if not isinstance(name, str):
        raise ZibayesError(f"{role} must be the name of a column; got a {type(name).__name__}.")
    if name in columns:
        return
    by_lower_case = {column.lower().strip(): column for column in columns}
    nearest = [by_lower_case[match] for match in difflib.get_close_matches(name.lower(), by_lower_case)]
    hint = f"Did you mean {first_few(nearest)}?" if nearest else f"Its columns are {first_few(columns, 12)}."
    raise ZibayesError(f"{role} names {name!r}, which is not a column of {source}. {hint}")


def is_single_precision(column: pd.Series) -> bool:
    """Return whether a column's values, or its categories, are 32-bit floats."""
    dtype = column.cat.categories.dtype if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    return dtype.kind == "f" and dtype.itemsize == 4


def _has_long_integers(column: pd.Series) -> bool:
    """Return whether some values lie beyond 2**53. NumPy's reductions cost a tenth of pandas'."""
    values = (column if isinstance(column.dtype, np.dtype) else column.dropna()).to_numpy()
    return max(int(values.max(initial=0)), -int(values.min(initial=0))) > 2**53


def plain_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return one column in its plain kind, indexed by position."""
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ZibayesError(f"{column.shape[1]} columns are called {name!r}. Rename or drop all but one.")
    if column.dtype.kind in "iu" and _has_long_integers(column):
        column = column.astype("category")  # long ids, which floats would merge
    if column.dtype.kind == "f" and is_single_precision(column):
        return pd.Series(
            shortest_decimals(column.to_numpy(np.float32, na_value=np.nan)), name=name, copy=False
        )
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return pd.Series(column.to_numpy(float), name=name, copy=False)
    if isinstance(column.dtype, pd.StringDtype):
        return _text_as_factor(column, name)
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories
        levels = (
            shortest_decimals(categories.to_numpy(np.float32)) if is_single_precision(column) else categories
        )
        return _category(column.cat.codes.to_numpy(), levels.tolist(), name, bool(column.cat.ordered))
    if isinstance(column.dtype, pd.ArrowDtype):
        return plain_column(column.array.__arrow_array__().to_pandas().to_frame(name), name)
    kind = types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return column.astype("boolean")
    if kind in _NUMBER_KINDS and column.dtype.kind == "O" and any(map(_is_long, column)):
        codes, levels = pd.factorize(column.astype(object), sort=True)
        return _category(codes, [int(x) if x == int(x) else float(x) for x in levels], name, ordered=False)
    if kind in _NUMBER_KINDS:
        return pd.Series(column.astype(object).where(column.notna(), np.nan).to_numpy(float), name=name)
    if kind in ("datetime64", "datetime", "date"):
        return pd.to_datetime(column, utc=True).dt.tz_localize(None)
    if kind in ("timedelta64", "timedelta"):
        return pd.to_timedelta(column) / pd.Timedelta(days=1)
    if kind == "complex":
        raise ZibayesError(f"Column {name!r} holds complex numbers; only real ones can be modelled.")
    return _text_as_factor(column if kind == "string" else column.map(label, na_action="ignore"), name)


def _text_as_factor(column: pd.Series, name: str) -> pd.Series:
    """Convert text to a factor with its levels in alphabetical order. pandas' sorting would cost more than the rest."""
    codes, distinct = column.array.factorize()
    order = np.argsort(levels := np.asarray(distinct, dtype=object))
    return _category(np.append(np.argsort(order), -1)[codes], levels[order].tolist(), name, ordered=False)


def _category(codes: Array, levels: list, name: str, ordered: bool) -> pd.Series:
    """Build a factor from codes. Levels of mixed types become text."""
    simple = all(isinstance(level, str) for level in levels) or all(isinstance(x, Real) for x in levels)
    dtype = pd.CategoricalDtype(levels if simple else [label(level) for level in levels], ordered)
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype, validate=False), name=name)


def is_factor(column: pd.Series) -> bool:
    """Return whether a plain column holds categories."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def as_numbers(column: pd.Series) -> Array:
    """Return a plain column that is not a factor, as floats. Dates count days from 1970."""
    if types.is_datetime64_any_dtype(column.dtype):
        column = (column - _EPOCH) / pd.Timedelta(days=1)
    return column.to_numpy() if column.dtype == np.float64 else column.to_numpy(float, na_value=np.nan)


def numbers_from(column: pd.Series, index: pd.Index, role: str) -> Array:
    """Return a plain column as floats, parsing text that holds only numbers."""
    if not is_factor(column):
        return as_numbers(column)
    parsed = pd.to_numeric(pd.Series(column.cat.categories), errors="coerce").to_numpy(float, na_value=np.nan)
    values = np.append(parsed, np.nan)[column.cat.codes]
    stray = np.isnan(values) & column.notna().to_numpy()
    way_out = "Correct them, or mark them as missing."
    if column[stray].astype(str).str.contains(r"\d\s*\+|>=?\s*\d").any():
        way_out = 'Write "10+" as 10, since to leave such rows out would bias the fit. For a response, add censor_at=10.'
    refuse_rows(stray, index, column, f"{role} must hold numbers", way_out)
    return values


def label(value: object) -> str:
    """Return the text of a level, the same for 1, 1.0 and '1'."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, timedelta | np.timedelta64):
        duration = pd.Timedelta(value)
        for unit in ("day", "hour", "minute"):
            if not duration % pd.Timedelta(1, unit):
                return f"{(count := duration // pd.Timedelta(1, unit))} {unit}{'s' * (abs(count) != 1)}"
        return f"{label(seconds := duration.total_seconds())} second{'s' * (abs(seconds) != 1)}"
    return str(value)


def shortest(value: float) -> float:
    """Return 0.1 for 0.10000000149011612, which was widened from single precision; and other numbers as they are."""
    is_widened = abs(value) < 2**24 and len(repr(value)) > 13 and float(np.float32(value)) == value
    return float(str(np.float32(value))) if is_widened else value


def level_words(level: object) -> str:
    """Return a level as a reader would write it. Unlike `label`, this is no part of any coefficient's name."""
    if isinstance(level, float):
        return label(shortest(float(level)))
    return label(level).removesuffix(" 00:00:00") if isinstance(level, pd.Timestamp) else label(level)


def refuse_rows(bad: Array, index: pd.Index, values: Sequence | Array, rule: str, way_out: str) -> None:
    """Raise an error that gives the rule, how many rows break it, the first few of them and the way out."""
    if bad.any():
        where = np.flatnonzero(bad)
        shown = np.asarray(values, dtype=object)[where[:6]]
        raise ZibayesError(
            f"{rule}, but {plural(len(where), 'row')} of {len(bad):,} "
            f"{'does' if len(where) == 1 else 'do'} not: index {first_few(index[where[:6]].to_list())} "
            f"(value {first_few(shown)}). {way_out}"
        )


def counts_from(
    column: pd.Series, index: pd.Index, role: str, way_out: str = "Correct or drop those rows."
) -> Array:
    """Return a plain column as counts. Refuse values that are not whole and non-negative; forgive floating-point dust."""
    values = numbers_from(column, index, role)
    with np.errstate(invalid="ignore"):
        whole = np.rint(values)
        bad = ~(np.abs(values - whole) < 1e-8) | (whole < 0)
    refuse_rows(bad, index, values, f"{role} must hold counts (whole numbers from 0 up)", way_out)
    return whole + 0.0  # turns -0.0 into 0.0
