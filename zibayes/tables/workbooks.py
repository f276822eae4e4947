"""Read one sheet of an Excel workbook into cells of text.

openpyxl reads xlsx, and calamine reads xls. calamine could read both, but cannot see formulas, so it would take one
that was never calculated for a 0 or a missing value.
"""

import io
from collections.abc import Callable, Iterable
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from zibayes.arguments import check_choice
from zibayes.exceptions import ZibayesError, first_few, warn_of_data
from zibayes.files import refusing_damaged
from zibayes.tables.cells import tidy
from zibayes.tables.options import Options
from zibayes.tables.sheet import SNIFFED_ROWS, Sheet, find_header

Rows = list[list[Any]]

_DAY_ZERO = datetime(1899, 12, 31)


def _choose_sheet(hidden: dict[str, bool], rows_of: Callable[[str], Iterable], wanted: str | None) -> str:
    """Return the name of the sheet that is wanted, or else of the only one that holds anything.

    `hidden` says of each sheet whether it is "very hidden". Add-ins keep their settings in such sheets, and
    Excel does not list them.
    """
    if wanted is not None:
        check_choice("sheet", wanted, list(hidden))
    names = [wanted] if wanted else [name for name in hidden if not hidden[name]]
    filled = [name for name in names if any(cell not in (None, "") for row in rows_of(name) for cell in row)]
    if len(filled) > 1:
        raise ZibayesError(f"It has several sheets: {first_few(filled, 12)}. Say which with sheet=.")
    if not filled:
        raise ZibayesError("It is empty.")
    return filled[0]


def _xls_rows(content: bytes, wanted: str | None) -> Rows:
    """Return the cell values of the chosen sheet of an xls workbook."""
    try:
        import python_calamine as calamine
    except ImportError:
        raise ZibayesError(
            "It is an xls workbook, which needs another package. Run: pip install python-calamine"
        ) from None
    book = calamine.load_workbook(io.BytesIO(content))

    def rows_of(name: str) -> Rows:
        return book.get_sheet_by_name(name, load_merged_cells=False).to_python(skip_empty_area=False)

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
    hidden = {sheet.name: sheet.visible == calamine.SheetVisibleEnum.VeryHidden for sheet in sheets}
    return rows_of(_choose_sheet(hidden, rows_of, wanted))


def _warn_of_uncalculated(formulas: list[Any]) -> None:
    """Warn if some of these cells have no stored result.

    A program that cannot calculate stores nothing, or 0 for every formula. Excel marks empty text as "str".
    """
    stored = "no result, or only 0,"
    if any(cell.value not in (None, 0) or cell.data_type == "b" for cell in formulas):
        stored, formulas = (
            "no result",
            [cell for cell in formulas if cell.value is None and cell.data_type != "str"],
        )
    if addresses := [cell.coordinate for cell in formulas]:
        warn_of_data(
            f"The workbook stores {stored} for the formulas in {first_few(addresses)}, and they were read "
            "as stored. To have them calculated, open it in a spreadsheet program and save it again."
        )


def _xlsx_rows(content: bytes, wanted: str | None) -> Rows:
    """Return the cell values of the chosen sheet of an xlsx workbook, with formulas as their stored results."""
    from openpyxl import load_workbook  # slow to import

    def worksheets(results: bool) -> dict[str, Any]:
        book = load_workbook(io.BytesIO(content), read_only=True, keep_links=False, data_only=results)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        return {sheet.title: sheet for sheet in book.worksheets}

    def values(rows: Iterable) -> Iterable[list[Any]]:
        return ([None if cell.data_type == "e" else cell.value for cell in row] for row in rows)

    sheets = worksheets(results=False)
    hidden = {name: sheet.sheet_state == "veryHidden" for name, sheet in sheets.items()}
    name = _choose_sheet(hidden, lambda name: values(sheets[name].rows), wanted)
    rows = list(sheets[name].rows)
    formulas = [(i, j) for i, row in enumerate(rows) for j, cell in enumerate(row) if cell.data_type == "f"]
    if formulas:  # openpyxl gives either formulas or their results, so these take a second pass
        rows = list(worksheets(results=True)[name].rows)
        _warn_of_uncalculated([rows[i][j] for i, j in formulas])
    return list(values(rows))


def _grid(rows: Rows) -> pd.DataFrame:
    """Return the cells up to the last row and column with a value. Formatting alone can add a million more."""
    ends = [max((j + 1 for j, cell in enumerate(row) if cell is not None), default=0) for row in rows]
    height, width = np.flatnonzero(ends).max(initial=-1) + 1, max(ends)
    return pd.DataFrame([row[:width] + [None] * (width - len(row)) for row in rows[:height]], dtype=object)


def _cell_text(value: object) -> str:
    """Write a cell's value as it would stand in a CSV file."""
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time() else value.isoformat()
    if isinstance(value, timedelta):
        return str(pd.Timedelta(value))
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if pd.isna(value) else str(value)


def _as_duration(value: object) -> timedelta | None:
    """Return a cell as a duration, or None if it is not one.

    Excel stores a duration as days. Under a format such as h:mm it arrives as a time, or as a date in 1900.
    """
    if isinstance(value, time):
        return datetime.combine(_DAY_ZERO, value) - _DAY_ZERO
    if isinstance(value, date) and value.year == 1900:
        leap_day = timedelta(days=value.month > 2)  # Excel counts a 29 February in 1900
        return pd.Timestamp(value) - _DAY_ZERO + leap_day
    return value if isinstance(value, timedelta) else None


def _column_texts(values: list[Any], texts: list[str]) -> pa.ChunkedArray:
    """Return a column's text, with every duration written in one way if it has any."""
    if any(isinstance(value, time | timedelta) for value in values):
        durations = map(_as_duration, values)
        texts = [
            text if span is None else _cell_text(span) for text, span in zip(texts, durations, strict=True)
        ]
    return pa.chunked_array([texts], pa.string())


def read_workbook(content: bytes, options: Options) -> Sheet:
    """Return the cells below the header of an xlsx or xls file."""
    kind, read = ("xlsx", _xlsx_rows) if content.startswith(b"PK") else ("xls", _xls_rows)
    with refusing_damaged(f"{kind} workbook"):
        cells = _grid(read(content, options.sheet)).iloc[options.skip_rows or 0 :]
    texts = cells.map(_cell_text)
    rows = ((line + 1, list(map(tidy, row))) for line, *row in texts.itertuples() if "".join(row).strip())
    if not (first := list(islice(rows, SNIFFED_ROWS))):
        raise ZibayesError("It is empty.")
    line, header = first[find_header(first, options)]
    cells, texts = cells.loc[line:], texts.loc[line:]
    columns = [_column_texts(cells[k].to_list(), texts[k].to_list()) for k in texts]
    floats = frozenset(k for k in cells if any(isinstance(x, float) and x % 1 > 0 for x in cells[k]))
    lines, widths = texts.index.to_numpy() + 1, np.full(len(texts), len(header))
    return Sheet(header, columns, lines, widths, len(header), true_floats=floats)
