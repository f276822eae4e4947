"""Read a table from a file as people really save it."""

import os
import re

import pandas as pd

from zibayes.arguments import checks_keywords
from zibayes.exceptions import ZibayesError
from zibayes.files import FileName, read_bytes
from zibayes.tables.body import data_rows
from zibayes.tables.columns import typed_table
from zibayes.tables.delimited import read_delimited
from zibayes.tables.missing import warn_of_codes
from zibayes.tables.options import Missing, Options
from zibayes.tables.source import unpacked
from zibayes.tables.totals import warn_of_sums
from zibayes.tables.typed_files import PROGRAMS, read_parquet, read_statistical
from zibayes.tables.workbooks import read_workbook

_BEGINNINGS = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "parquet": rb"PAR1[\x00-\x08\x15]",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "spss": rb"\$FL[23]@",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}


def _format_of(content: bytes) -> str:
    """Tell a file's format from its first bytes."""
    if re.match(rb"RD[XA][23]\n|X\n\x00\x00\x00", content):
        raise ZibayesError(
            "It is R's own format. In R, save the table with write.csv() or haven::write_dta()."
        )
    return next((name for name, pattern in _BEGINNINGS.items() if re.match(pattern, content)), "text")


@checks_keywords
def read_table(
    path: FileName,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: Missing | None = None,
    skip_rows: int | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS or SAS file, which may be compressed.

    The format, separator, decimal mark and header row are found from the content. Titles, empty rows and
    rows labelled as totals are left out. Dates, percentages and money become dates and numbers, value labels
    become factors, and the usual spellings of missing become NaN. Where the file can be read in two ways, an
    error names the keyword that settles it.

    Parameters
    ----------
    path : str or path
    sheet : str, optional
        Needed for a workbook with several sheets.
    encoding : str, optional
        Needed for text that is not Unicode, such as ``"cp1252"``. A byte-order mark overrules it.
    separator : str, optional
        The character between cells.
    decimal : {".", ","}, optional
        The decimal mark, for columns that could have either.
    missing : list or dict, optional
        Further codes for missing, such as ``[-999, "refused"]``; or such a list for each of some columns.
    skip_rows : int, optional
        The number of lines above the header.
    day_first : bool, optional
        Whether 03/04/2024 is 3 April, for columns that could be either.

    Returns
    -------
    pandas.DataFrame

    Warns
    -----
    DataWarning
        For each guess that could be wrong, and for a number such as -999 that may be a code for missing.
    """
    options = Options(sheet, encoding, separator, decimal, missing, skip_rows, day_first)
    content = read_bytes(path)
    try:
        content = unpacked(content)
        kind = _format_of(content)
        if kind == "parquet":
            table = read_parquet(content, options)
        elif kind in PROGRAMS:
            table = read_statistical(content, options, kind)
        else:
            rows = (read_delimited if kind == "text" else read_workbook)(content, options)
            del content  # which frees about as much memory as the table is to take
            rows = data_rows(rows, options)
            table = typed_table(rows, options)
            warn_of_sums(table, rows.lines)
        options.check_columns(table.columns.to_list())
    except ZibayesError as error:
        raise ZibayesError(f"Cannot read {os.fspath(path)}. {error}") from None
    warn_of_codes(table)
    return table
