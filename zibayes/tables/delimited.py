"""Parse CSV and its relatives with Arrow, into cells of text."""

import csv
import io
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from zibayes.exceptions import ZibayesError, warn_of_data
from zibayes.tables.cells import Cells, may_hold, unquoted
from zibayes.tables.columns import scan
from zibayes.tables.dialect import R_QUOTE, SAMPLE_BYTES, Dialect, find_dialect
from zibayes.tables.numbers import cast
from zibayes.tables.options import Options
from zibayes.tables.sheet import Sheet
from zibayes.tables.source import as_utf8

_MOST_OVERLONG_ROWS = 1000  # by then the file will be refused, and the first of them says why


def _bytes_in_lines(content: bytes, count: int) -> int:
    """Return the number of bytes in the first `count` lines, whichever line ends they have."""
    lines = io.TextIOWrapper(io.BytesIO(content), "latin-1", newline="")  # one character for each byte
    return sum(map(len, islice(lines, count)))


def _split_row(text: str, dialect: Dialect) -> list[str]:
    """Split a row that Arrow rejected, since it has another width or has spaces before its quotes."""
    lines = io.StringIO(text, newline=None)
    try:
        cells = next(csv.reader(lines, delimiter=dialect.separator, skipinitialspace=True), [])
    except csv.Error:  # a cell too long for it, which only an unclosed quote makes
        return [text]
    while len(cells) > dialect.width and not cells[-1].strip():
        cells.pop()
    return cells


def _read_columns(
    body: pa.Buffer, dialect: Dialect, quotes: bool
) -> tuple[list[Cells], dict[int, list[str]]]:
    """Parse the regular rows into columns of text. Return the others apart, by their position."""
    names, irregular = list(map(str, range(dialect.width))), {}
    overlong = 0

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        nonlocal overlong
        if overlong < _MOST_OVERLONG_ROWS:
            irregular[row.number - 1] = cells = _split_row(row.text, dialect)
            overlong += len(cells) > dialect.width
        return "skip"

    parsing = pyarrow.csv.ParseOptions(delimiter=dialect.separator, ignore_empty_lines=False)
    parsing.quote_char, parsing.newlines_in_values = quotes and '"', quotes
    as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False)
    try:
        table = pyarrow.csv.read_csv(body, pyarrow.csv.ReadOptions(column_names=names), parsing, as_text)
    except pa.ArrowInvalid:
        # Arrow knows the numbers of irregular rows only on one thread.
        reading = pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**22)
        parsing.invalid_row_handler = set_aside
        table = pyarrow.csv.read_csv(body, reading, parsing, as_text)
    return table.columns, irregular


def _parse(content: bytes, dialect: Dialect, quotes: bool) -> Sheet:
    """Parse the rows below the header."""
    if not (body := pa.py_buffer(content)[_bytes_in_lines(content, dialect.header_line) :]):
        raise ZibayesError("It has a header but no rows of data.")
    try:
        columns, irregular = _read_columns(body, dialect, quotes)
    except pa.ArrowInvalid as error:
        raise ZibayesError(f"It cannot be cut into rows ({error}). Look for an unclosed quote.") from None
    regular, positions = len(columns[0]), np.array(list(irregular), dtype=int)
    widths = np.full(regular + len(irregular), dialect.width, dtype=np.int32)
    widths[positions] = list(map(len, irregular.values()))
    for k, column in enumerate(columns):
        added = pa.array([row[k] if k < len(row) else "" for row in irregular.values()], pa.string())
        columns[k] = pa.chunked_array([*column.chunks, added], pa.string())
    if (positions < regular).any():  # put them back in the file's order
        added = np.arange(len(irregular))
        order = np.insert(np.arange(regular), positions - added, regular + added)
        for k, column in enumerate(columns):
            columns[k] = column.take(order)
    header = [*dialect.header, *[""] * dialect.width][: dialect.width]
    lines = dialect.header_line + 1 + np.arange(len(widths), dtype=np.int32)
    return Sheet(header, columns, lines, widths, len(dialect.header), dialect.separator)


def _count_line_breaks(sheet: Sheet) -> np.ndarray:
    """Count the line breaks inside the cells of each row."""
    breaks = np.zeros(len(sheet), dtype=np.int32)
    for column in sheet.columns:
        if may_hold(column, b"\r", b"\n"):
            breaks += np.asarray(pc.count_substring_regex(column, r"\r\n?|\n"))
    return breaks


def _run_on_rows(sheet: Sheet, breaks: np.ndarray) -> np.ndarray:
    """Return the rows with a cell that runs over lines and holds enough separators for a whole row."""
    rows = np.flatnonzero(breaks)
    inside = sum(
        np.asarray(pc.count_substring(column.take(rows), sheet.separator)) for column in sheet.columns
    )
    return rows[inside >= len(sheet.header) - 1] if len(sheet.header) > 1 else rows[:0]


def _count_numeric_columns(sheet: Sheet) -> int:
    """Count the columns that hold only numbers."""
    return sum(scan(column).numerals is not None for column in sheet.columns)


def _parse_whole_rows(content: bytes, dialect: Dialect) -> Sheet:
    """Parse a file. If a stray quote, such as an inch mark, joins several rows, warn, and split them if it is safe."""
    if b'"' not in content:
        return _parse(content, dialect, quotes=False)
    sheet = _parse(content, dialect, quotes=True)
    if not (breaks := _count_line_breaks(sheet)).any():
        return sheet
    sheet = replace(sheet, lines=sheet.lines + np.cumsum(breaks) - breaks)
    if breaks[-1] and content.count(b'"') % 2:
        raise ZibayesError(f"A quote on line {sheet.lines[-1]} is never closed.")
    if not len(rows := _run_on_rows(sheet, breaks)):
        return sheet
    span = f"A quote on line {sheet.lines[rows[0]]} is closed only on line {(sheet.lines + breaks)[rows[0]]}"
    plain = _parse(content, dialect, quotes=False)
    # With two columns, an address of two lines would pass for two rows.
    are_whole = dialect.width > 2 and (plain.widths == dialect.width).all()
    if are_whole and _count_numeric_columns(plain) >= _count_numeric_columns(sheet):
        warn_of_data(
            f"{span}, and each of those lines is a whole row. They were read as rows, and lone quotes as text."
        )
        return replace(plain, columns=[unquoted(cells, r'\s*".*"\s*') for cells in plain.columns])
    warn_of_data(f"{span}, so those lines were read as one row. If they are several, remove the quotes.")
    return sheet


def _are_row_numbers(names: Cells) -> bool:
    """Say whether some row names are just 1, 2, 3 and so on."""
    numbers = cast(names.filter(pc.not_equal(names, "")))
    return numbers is not None and np.array_equal(numbers, np.arange(1, len(numbers) + 1))


def read_delimited(content: bytes, options: Options) -> Sheet:
    """Return the cells below the header of a text file."""
    content = as_utf8(content, options.encoding)
    start = _bytes_in_lines(content, options.skip_rows or 0)
    sample = content[start : start + SAMPLE_BYTES].decode("utf-8-sig", errors="ignore")
    dialect = find_dialect(sample, options)
    if not dialect.separator.isascii():  # Arrow takes only one byte
        content = content.replace(dialect.separator.encode(), b"\x1f")
        dialect = replace(dialect, separator="\x1f")
    if dialect.has_row_names and '\\"' in sample:
        content = R_QUOTE.sub('""', content.decode()).encode()
    sheet = _parse_whole_rows(content, dialect)
    if dialect.has_row_names and _are_row_numbers(sheet.columns[0]):
        return replace(sheet, header=sheet.header[1:], columns=sheet.columns[1:], widths=sheet.widths - 1)
    return sheet
