"""Give each column of a sheet its type: numbers, true and false, dates, or else text."""

from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from zibayes.exceptions import ZibayesError, first_few, warn_of_data
from zibayes.tables.arrow import exact_series
from zibayes.tables.cells import SAMPLE, Cells, all_match, first_match, matches, tidied
from zibayes.tables.dates import dates
from zibayes.tables.missing import COMMONEST, MISSING, MISSING_AMONG_NUMBERS, as_texts, without, without_codes
from zibayes.tables.numbers import Numerals, numerals, plain_numerals
from zibayes.tables.options import Options
from zibayes.tables.sheet import Sheet

_MOSTLY_DISTINCT = 0.98
_SECTION = "[1-9][0-9]*[.][1-9][0-9]?"


@dataclass(frozen=True, eq=False)
class Column:
    """A column of text. If its cells repeat enough, only the distinct ones are held and converted."""

    cells: Cells  # null where missing
    codes: Cells | None  # each row's place among them
    numerals: Numerals | None
    may_be_codes: bool = True  # plain integers are not, unless some are padded with zeros

    def per_row(self, values: Cells) -> Cells:
        """Expand one value for each of `cells` to one for each row."""
        return values if self.codes is None else values.take(self.codes)

    def readings(self) -> list[np.ndarray]:
        """Return the rows as floats, once for each decimal mark that they could have. Text has no readings."""
        if (found := self.numerals) is None:
            return []
        return [np.asarray(self.per_row(found.values(mark)), dtype=float) for mark in found.marks]


def _has_padding(texts: Cells) -> bool:
    """Say whether any cell starts with 0 and has more characters, as 007, 0x1F and 0.5 do."""
    from_zero = texts.filter(pc.starts_with(texts, "0"))
    return (pc.max(pc.binary_length(from_zero)).as_py() or 0) > 1


def scan(cells: Cells, stated: Sequence[str] = ()) -> Column:
    """Make null the cells that are missing, usually or as the user `stated`, and see if the rest are numbers."""
    codes = None
    if found := plain_numerals(cells, [*COMMONEST, *stated]):
        return Column(found.texts, None, found, not found.are_integers or _has_padding(found.texts))
    if len(pc.unique(cells[:SAMPLE])) < _MOSTLY_DISTINCT * min(len(cells), SAMPLE):
        encoded = cells.dictionary_encode().combine_chunks()
        cells, codes = encoded.dictionary, encoded.indices
    cells = without(without(tidied(cells), stated, any_case=False), MISSING)
    strict = without(cells, MISSING_AMONG_NUMBERS)
    only_words = strict.null_count == len(strict) > cells.null_count
    return Column(cells, codes, None if only_words else numerals(strict))


def _scan_all(cells: dict[str, Cells], options: Options) -> dict[str, Column]:
    """Find each column's missing cells and numbers with `scan`, in threads, since Arrow releases Python's lock."""
    stated = [as_texts(options.codes_for(name)) for name in cells]
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        try:
            columns = pool.map(scan, cells.values(), stated)
        except RuntimeError:  # a pool takes no work once the main thread has ended
            columns = map(scan, cells.values(), stated)
        return dict(zip(cells, columns, strict=True))


def _evident_mark(columns: Iterable[Column], has_floats: bool) -> str | None:
    """Return the decimal mark that all unambiguous columns share, or None. A workbook's floats count as a point."""
    allowed = {column.numerals.marks for column in columns if column.numerals}
    shown = allowed - {".,"} | ({"."} if has_floats else set())
    return shown.pop() if len(shown) == 1 else None


def _decimal_mark(name: str, found: Numerals, stated: str | None, evident: str | None, separator: str) -> str:
    """Choose a column's decimal mark, or refuse to guess.

    The column's cells decide if they can, then the mark that the user `stated`, then the one that is `evident` from
    the other columns or from the separator.
    """
    if len(found.marks) == 1:
        return found.marks
    if stated or (example := found.unsettled) is None:
        return stated or "."
    # Among commas as separators, a column such as "1,2" may be lists, and says nothing of the points in another.
    if separator != ";" and "," not in example:
        if evident == "." or (evident is None and not found.points_may_group(separator == ",")):
            return "."
    elif evident:
        return evident
    raise ZibayesError(
        f"In column {name!r}, {example!r} may have a decimal mark or a thousands separator. Say which "
        "with decimal='.' or decimal=','."
    )


def _colliding_cells(texts: Cells, values: Cells) -> list[str]:
    """Return two different cells that have the same numeric value, or an empty list if there are none."""
    pairs = (
        pd.DataFrame({"text": texts.to_pandas(), "value": exact_series(values)}).dropna().drop_duplicates()
    )
    clashes = pairs[pairs.duplicated("value", keep=False)].sort_values("value", kind="stable")
    return clashes["text"].head(2).to_list()


def _are_codes(name: str, texts: Cells, values: Cells, decimal: str | None) -> bool:
    """Say whether a column must stay text, as with 01 beside 001, 1.1 beside 1.10, or very long ids."""
    if pa.types.is_integer(values.type):
        if not _has_padding(texts):
            return False
        digits = matches(texts, "[0-9]+")
        pair = _colliding_cells(texts.filter(digits), values.filter(digits))
        return bool(pair or first_match(texts, "0x.*"))
    if all_match(texts, "[0-9]+"):
        return texts.null_count < len(texts)
    if not all_match(texts[:SAMPLE], _SECTION) or not pc.any(pc.ends_with(texts, "0")).as_py():
        return False
    if not all_match(texts, _SECTION) or not (pair := _colliding_cells(texts, values)):
        return False
    if decimal is None:
        advice = "so it was kept as text, like the sections of a book. If they are numbers, pass decimal='.'"
    else:
        advice = "which were read as one number, since decimal= was given"
    warn_of_data(f"Column {name!r} has both {pair[0]} and {pair[1]}, {advice}.")
    return decimal is None


def _writable_series(values: Cells) -> pd.Series:
    """Convert a column to a Series with NaN for missing text, and copy it if it may share Arrow's read-only memory."""
    series = exact_series(values)
    if series.dtype == object:
        return series.where(series.notna(), np.nan)
    # A column in one piece may be left in Arrow's memory, which is read-only.
    is_shared = isinstance(series.dtype, np.dtype) and pa.chunked_array(values).num_chunks == 1
    return series.copy() if is_shared else series


def _non_numeric_values(name: str, cells: Cells, day_first: bool | None) -> Cells:
    """Convert cells that are not numbers to booleans, dates or durations, or else leave them as text."""
    if all_match(cells, "true|false"):
        return pc.equal(pc.utf8_lower(cells), "true")
    strict = without(cells, MISSING_AMONG_NUMBERS)
    try:
        found = dates(name, strict, day_first) if strict.null_count < len(strict) else None
    except ZibayesError as reason:  # the model may not need the column
        warn_of_data(f"Column {name!r} was kept as text, because {reason}.")
        return cells
    return cells if found is None else pa.array(found)


def _column_positions(sheet: Sheet) -> dict[str, int]:
    """Map each column's name to its position. A nameless column gets a name, unless it is empty."""
    if repeated := [name for name, count in Counter(sheet.header).items() if name and count > 1]:
        raise ZibayesError(f"Several columns are called {first_few(repeated)}. Give them different names.")
    positions = {}
    for k, name in enumerate(sheet.header):
        if not name and first_match(sheet.columns[k], r"(?s).*\S.*") is not None:
            name = f"column {k + 1}"
            while name in sheet.header:
                name += "_"
        if name:
            positions[name] = k
    return positions


def typed_table(sheet: Sheet, options: Options) -> pd.DataFrame:
    """Convert a sheet to a frame. The sheet's columns are freed one by one, to save memory."""
    places = _column_positions(sheet)
    columns = _scan_all({name: sheet.columns[k] for name, k in places.items()}, options)
    sheet.columns.clear()
    evident, typed = _evident_mark(columns.values(), bool(sheet.true_floats)), {}
    for name, k in places.items():
        column = columns.pop(name)
        if (found := column.numerals) is None:
            values = _non_numeric_values(name, column.cells, options.day_first)
            typed[name] = _writable_series(column.per_row(values))
            continue
        stated = "." if k in sheet.true_floats else options.decimal
        values = found.values(_decimal_mark(name, found, stated, evident, sheet.separator))
        if column.may_be_codes and _are_codes(name, found.texts, values, options.decimal):
            values = found.texts
        elif values.null_count == len(values):
            values = values.cast(pa.float64())
        typed[name] = without_codes(_writable_series(column.per_row(values)), options.codes_for(name))
    return pd.DataFrame(typed, copy=False)
