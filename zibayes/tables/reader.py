"""Read a table from a file as people really save it."""

import codecs
import csv
import io
import os
import zipfile
from collections import Counter
from datetime import datetime, time
from itertools import islice

import pandas as pd

from zibayes.arguments import check_choice
from zibayes.exceptions import DataWarning, ZibayesError, first_few, warn
from zibayes.files import read_bytes
from zibayes.tables.cells import Cells, table_from_cells

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;|, "  # the earlier wins a tie: a comma may be a decimal mark, and a space part of a label
_SNIFFED_ROWS = 200


def _decode(content: bytes, encoding: str | None) -> str:
    head = content[:2000]
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ZibayesError(
            f"encoding must be a name such as 'utf-8' or 'cp1252'; got {encoding!r}."
        ) from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ZibayesError(
                f"It is not valid {encoding} text: {error.reason} at byte {error.start}."
            ) from None
        text = content.decode("latin-1" if set(content) & {0x81, 0x8D, 0x8F, 0x90, 0x9D} else "cp1252")
        if "\0" not in text:
            example = text[max(error.start - 8, 0) : error.start + 8]
            warn(
                DataWarning(
                    f"The file is not UTF-8, so it was read as Western European text. If {example!r} looks wrong, give its encoding."
                )
            )
    if "\0" in text.rstrip("\0"):
        raise ZibayesError("It is not a table that zibayes can read. Save it as CSV, TSV, xlsx or Parquet.")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _split(text: str, separator: str, most: int | None = None) -> Cells:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in islice(reader, most)]
    except csv.Error as error:
        raise ZibayesError(
            f"Line {reader.line_num} cannot be read ({error}). Look for an unclosed quote."
        ) from None


def _sniff(text: str) -> str:
    """The separator that cuts the most lines into the same number of cells.

    csv.Sniffer is not used, because a title or decimal commas mislead it.
    """

    def regular_lines(separator: str) -> float:
        widths = [
            len(row) for _, row in _split(text[:100_000], separator, _SNIFFED_ROWS) if "".join(row).strip()
        ]
        width, count = Counter(widths).most_common(1)[0]
        return (
            0
            if width == 1
            else count
            if separator != " "
            else 0.5 * (count + text.startswith('"') >= len(widths))
        )

    best = max(_SEPARATORS, key=regular_lines)
    return best if regular_lines(best) else ","


def _read_text(
    content: bytes, encoding: str | None, separator: str | None, decimal: str | None
) -> pd.DataFrame:
    text = _decode(content, encoding)
    if not text.strip(' \t\r\n,;|"'):
        raise ZibayesError("It is empty.")
    if text.lower().startswith("sep=") and text[5:6] in ("\r", "\n"):  # Excel's own hint
        separator, text = separator or text[4], text[5:]
    separator = separator or _sniff(text)
    cells = _split(text, separator)
    if text.count('"') % 2 and any("\n" in cell for _, row in cells[-1:] for cell in row):
        raise ZibayesError(f"A quote after line {cells[-2][0] if len(cells) > 1 else 0} is never closed.")
    return table_from_cells(cells, decimal, point_is_usual=separator != ";")


def _cell_text(value: object) -> str:
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time() else value.isoformat()
    # The exponent marks a true number, whose point can never be taken for a thousands separator.
    return "" if pd.isna(value) else f"{value:.17e}" if isinstance(value, float) else str(value)


def _read_workbook(content: bytes, sheet: str | None, decimal: str | None) -> pd.DataFrame:
    try:
        options = {"header": None, "dtype": object, "keep_default_na": False, "engine": "openpyxl"}
        sheets = pd.read_excel(io.BytesIO(content), sheet_name=None, **options)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError):
        raise ZibayesError(
            "It is a zip file, but not a whole xlsx workbook. Save it as xlsx or CSV."
        ) from None
    filled = {name: cells for name, cells in sheets.items() if not cells.empty}
    if not filled:
        raise ZibayesError("It is empty.")
    if sheet is None and len(filled) > 1:
        raise ZibayesError(
            f"It has several sheets: {first_few(filled, 12)}. Say which with sheet= (or --sheet)."
        )
    sheet = next(iter(filled)) if sheet is None else sheet
    check_choice("sheet", sheet, filled)
    rows = filled[sheet].itertuples(index=False)
    return table_from_cells(
        [(k, [_cell_text(x) for x in row]) for k, row in enumerate(rows, 1)], decimal, True
    )


def _read_parquet(content: bytes) -> pd.DataFrame:
    try:
        table = pd.read_parquet(io.BytesIO(content))
    except (ValueError, OSError) as error:
        raise ZibayesError(f"It is not a whole Parquet file: {error}") from None
    return table.rename(columns=lambda name: str(name).strip())


def read_table(
    path: str | os.PathLike,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file.

    The format, encoding, separator, decimal mark and header row are found from the content. Titles and
    empty rows are skipped, spaces are trimmed, and the usual spellings of missing become NaN. Where the
    file can be read in two ways, an error names the option that settles it.

    Parameters
    ----------
    path : str or path
    sheet : str, optional
        Needed for a workbook with several sheets.
    encoding : str, optional
        Such as ``"cp1250"``.
    separator : str, optional
        The character between cells.
    decimal : {".", ","}, optional

    Returns
    -------
    pandas.DataFrame
    """
    check_choice("decimal", decimal, (None, ".", ","))
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise ZibayesError(f"separator must be one character; got {separator!r}.")
    content = read_bytes(path)
    try:
        if content.startswith(b"PAR1") and (b"\0" in content or content.endswith(b"PAR1")):
            return _read_parquet(content)
        if content.startswith(b"PK\x03\x04"):
            return _read_workbook(content, sheet, decimal)
        return _read_text(content, encoding, separator, decimal)
    except ZibayesError as error:
        raise ZibayesError(f"Cannot read {os.fspath(path)}. {error}") from None
