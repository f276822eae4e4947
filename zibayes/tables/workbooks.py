"""Read one sheet of an Excel workbook, into cells of text."""

from datetime import datetime, time
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa

from zibayes.arguments import check_choice
from zibayes.exceptions import ZibayesError, first_few
from zibayes.tables.cells import tidy
from zibayes.tables.engines import is_installed, require, whole
from zibayes.tables.options import Options
from zibayes.tables.sheet import SNIFFED_ROWS, Sheet, find_header
from zibayes.tables.source import Source


def _text(value: object) -> str:
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time() else value.isoformat()
    return "" if pd.isna(value) else str(value)


def _chosen(book: pd.ExcelFile, name: str | None) -> pd.DataFrame:
    def cells(sheet: str) -> pd.DataFrame:
        return pd.read_excel(book, sheet, header=None, dtype=object, keep_default_na=False)

    if name is not None:
        check_choice("sheet", name, book.sheet_names)
    filled = {own: found for own in ([name] if name else book.sheet_names) if not (found := cells(own)).empty}
    if len(filled) > 1:
        raise ZibayesError(f"It has several sheets: {first_few(filled, 12)}. Say which with sheet=.")
    return next(iter(filled.values()), pd.DataFrame())


def _xls_engine() -> str:
    """pandas is retiring xlrd, but many have it."""
    if not is_installed("python_calamine") and is_installed("xlrd"):
        return "xlrd"
    require("python_calamine", "an xls workbook")
    return "calamine"


def read_workbook(source: Source, options: Options, kind: str) -> Sheet:
    """The cells of an xlsx or xls file."""
    engine = "openpyxl" if kind == "xlsx" else _xls_engine()
    with whole(f"{kind} workbook"), source.open() as file, pd.ExcelFile(file, engine=engine) as book:
        cells = _chosen(book, options.sheet).iloc[options.skip_rows or 0 :]
    texts = cells.map(_text)
    rows = ((line + 1, list(map(tidy, row))) for line, *row in texts.itertuples() if "".join(row).strip())
    if not (first := list(islice(rows, SNIFFED_ROWS))):
        raise ZibayesError("It is empty.")
    line, header = first[0 if options.skip_rows is not None else find_header(first)]
    cells, texts = cells.loc[line:], texts.loc[line:]
    return Sheet(
        header,
        [pa.chunked_array([column.to_list()], pa.string()) for _, column in texts.items()],
        texts.index.to_numpy() + 1,
        np.full(len(texts), len(header)),
        len(header),
        true_floats=frozenset(
            k for k, column in cells.items() if any(isinstance(x, float) and x % 1 > 0 for x in column)
        ),
    )
