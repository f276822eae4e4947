"""Read one sheet of an Excel workbook into cells of text.

openpyxl reads xlsx, and calamine reads xls. calamine could read both, but cannot see formulas, so it would take one
that was never calculated for a 0 or a missing value.
"""

from collections.abc import Callable, Iterable
from contextlib import closing
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from zibayes.arguments import check_choice
from zibayes.exceptions import DataWarning, ZibayesError, first_few, warn
from zibayes.tables.cells import tidy
from zibayes.tables.damage import refusing_damaged
from zibayes.tables.options import Options
from zibayes.tables.sheet import SNIFFED_ROWS, Sheet, find_header
from zibayes.tables.source import Source

Rows = list[list[Any]]

_DAY_ZERO = datetime(1899, 12, 31)


def _choose_sheet(
    hidden: dict[str, bool], rows_of: Callable[[str], Rows], wanted: str | None
) -> tuple[str, Rows]:
    """Return the name and rows of the sheet that is wanted, or else of the only one that holds anything.

    `hidden` says of each sheet whether it is "very hidden". Add-ins keep their settings in such sheets, and
    Excel does not list them.
    """
    if wanted is not None:
        check_choice("sheet", wanted, list(hidden))
    names = [wanted] if wanted else [name for name in hidden if not hidden[name]]
    sheets = {name: rows_of(name) for name in names}
    filled = [name for name in names if any(cell not in (None, "") for row in sheets[name] for cell in row)]
    if len(filled) > 1:
        raise ZibayesError(f"It has several sheets: {first_few(filled, 12)}. Say which with sheet=.")
    if not filled:
        raise ZibayesError("It is empty.")
    return filled[0], sheets[filled[0]]


def _xls_rows(file: IO[bytes], wanted: str | None) -> Rows:
    """Return the cell values of the chosen sheet of an xls workbook."""
    try:
        import python_calamine as calamine
    except ImportError:
        raise ZibayesError(
            "It is an xls workbook, which needs another package. Run: pip install python-calamine"
        ) from None
    with pd.ExcelFile(file, engine="calamine") as book:

        def rows_of(name: str) -> Rows:
            cells = pd.read_excel(book, name, header=None, dtype=object, keep_default_na=False)
            return cells.to_numpy().tolist()

        hidden = {
            sheet.name: sheet.visible == calamine.SheetVisibleEnum.VeryHidden
            for sheet in book.book.sheets_metadata
            if sheet.name in book.sheet_names
        }
        return _choose_sheet(hidden, rows_of, wanted)[1]


def _warn_of_uncalculated(results: dict[str, Any]) -> None:
    """Warn of formulas without a stored result, given the cell of each by its address.

    A program that cannot calculate stores nothing, or 0 for every formula. Excel marks empty text as "str".
    """
    if all(cell.value in (None, 0) and cell.data_type != "b" for cell in results.values()):
        addresses, stored = list(results), "no result, or only 0,"
    else:
        addresses = [at for at, cell in results.items() if cell.value is None and cell.data_type != "str"]
        stored = "no result"
    if addresses:
        warn(
            DataWarning(
                f"The workbook stores {stored} for the formulas in {first_few(addresses)}, and they were read "
                "as stored. To have them calculated, open it in a spreadsheet program and save it again."
            )
        )


def _xlsx_rows(file: IO[bytes], wanted: str | None) -> Rows:
    """Return the cell values of the chosen sheet of an xlsx workbook, with formulas as their stored results."""
    from openpyxl import load_workbook  # slow to import

    formulas: dict[str, dict[str, tuple[int, int]]] = {}

    def cells(sheet: Any) -> Iterable[tuple[Any, ...]]:
        sheet.reset_dimensions()  # some programs state them wrongly
        return sheet.rows

    def rows_of(name: str) -> Rows:
        rows, formulas[name] = [], {}
        for i, row in enumerate(cells(book[name])):
            rows.append([None if cell.data_type == "e" else cell.value for cell in row])
            formulas[name] |= {cell.coordinate: (i, j) for j, cell in enumerate(row) if cell.data_type == "f"}
        return rows

    with closing(load_workbook(file, read_only=True, keep_links=False)) as book:
        hidden = {sheet.title: sheet.sheet_state == "veryHidden" for sheet in book.worksheets}
        name, rows = _choose_sheet(hidden, rows_of, wanted)
    if formulas[name]:  # openpyxl gives either formulas or their results, so these take a second pass
        with closing(load_workbook(file, read_only=True, keep_links=False, data_only=True)) as book:
            stored = list(cells(book[name]))
        for i, j in formulas[name].values():
            rows[i][j] = None if stored[i][j].data_type == "e" else stored[i][j].value
        _warn_of_uncalculated({address: stored[i][j] for address, (i, j) in formulas[name].items()})
    return rows


def _grid(rows: Rows) -> pd.DataFrame:
    """Return the cells up to the last row and column with a value. Formatting alone can add a million more."""
    ends = [max((j + 1 for j, cell in enumerate(row) if cell is not None), default=0) for row in rows]
    height, width = np.flatnonzero(ends)[-1] + 1, max(ends)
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


def read_workbook(source: Source, options: Options, kind: str) -> Sheet:
    """Return the cells below the header of an xlsx or xls file."""
    with refusing_damaged(f"{kind} workbook"), source.open() as file:
        values = (_xlsx_rows if kind == "xlsx" else _xls_rows)(file, options.sheet)
    cells = _grid(values).iloc[options.skip_rows or 0 :]
    texts = cells.map(_cell_text)
    rows = ((line + 1, list(map(tidy, row))) for line, *row in texts.itertuples() if "".join(row).strip())
    if not (first := list(islice(rows, SNIFFED_ROWS))):
        raise ZibayesError("It is empty.")
    line, header = first[0 if options.skip_rows is not None else find_header(first)]
    cells, texts = cells.loc[line:], texts.loc[line:]
    return Sheet(
        header,
        [_column_texts(cells[k].to_list(), texts[k].to_list()) for k in texts],
        texts.index.to_numpy() + 1,
        np.full(len(texts), len(header)),
        len(header),
        true_floats=frozenset(
            k for k, column in cells.items() if any(isinstance(x, float) and x % 1 > 0 for x in column)
        ),
    )
