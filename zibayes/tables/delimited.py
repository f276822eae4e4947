"""Parse CSV and its relatives with Arrow, into cells of text."""

import csv
import io
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from zibayes.exceptions import DataWarning, ZibayesError, warn
from zibayes.numerics.rows import Array
from zibayes.tables.cells import Cells, matches, may_hold, unquoted
from zibayes.tables.dialect import R_QUOTE, SAMPLE_BYTES, Dialect, find_dialect
from zibayes.tables.numbers import cast, readings
from zibayes.tables.options import Options
from zibayes.tables.sheet import Sheet
from zibayes.tables.source import BLOCK, Source, as_utf8

_PIECE = 2**20  # bytes for one thread
_MOST_RAGGED_ROWS = 1000  # by then the file is lost, and the first of them says why


def _bytes_in_lines(source: Source, count: int) -> int:
    """Return the length of the first `count` lines, whichever line ends they have."""
    with io.TextIOWrapper(source.open(), "latin-1", newline="") as lines:  # one character for each byte
        return sum(map(len, islice(lines, count)))


class _IrregularRows:
    """A handler for the rows that Arrow rejects: those of another width, or with spaces before their quotes."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect, self.ragged = dialect, 0
        self.places: list[int] = []
        self.rows: list[list[str]] = []

    def __call__(self, row: pyarrow.csv.InvalidRow) -> str:
        """Parse a rejected row with the csv module and keep it, and tell Arrow to skip it."""
        if self.ragged < _MOST_RAGGED_ROWS:
            lines = io.StringIO(row.text, newline=None)
            try:
                cells = next(csv.reader(lines, delimiter=self.dialect.separator, skipinitialspace=True), [])
            except csv.Error:  # a cell too long for it, which only an unclosed quote makes
                cells = [row.text]
            while len(cells) > self.dialect.width and not cells[-1].strip():
                cells.pop()
            self.ragged += len(cells) > self.dialect.width
            self.places.append(row.number - 1)
            self.rows.append(cells)
        return "skip"

    def merged(self, columns: list[Cells]) -> tuple[list[Cells], np.ndarray]:
        """Put the kept rows back among Arrow's, in the file's order. Return the columns and each row's width."""
        regular, count = len(columns[0]), len(self.rows)
        widths = np.full(regular + count, self.dialect.width, dtype=np.int32)
        if not count:
            return columns, widths
        widths[self.places] = list(map(len, self.rows))
        for k, column in enumerate(columns):
            added = pa.array([row[k] if k < len(row) else "" for row in self.rows], pa.string())
            columns[k] = pa.chunked_array([*column.chunks, added], pa.string())
        if self.places[0] < regular:
            order = np.insert(np.arange(regular), self.places - np.arange(count), regular + np.arange(count))
            for k, column in enumerate(columns):
                columns[k] = column.take(order)
        return columns, widths


def _read_columns(
    source: Source, start: int, dialect: Dialect, quotes: bool, irregular: _IrregularRows | None
) -> list[Cells]:
    """Parse the file from byte `start` on into columns of text.

    With a handler for `irregular` rows it runs on one thread, since only then does Arrow know their numbers.
    """
    names = list(map(str, range(dialect.width)))
    # Arrow closes it. After an error its threads may still be reading, and would take bytes from the next file
    # to get the same descriptor.
    file = source.open_in_arrow()
    file.seek(start)
    return pyarrow.csv.read_csv(
        file,
        pyarrow.csv.ReadOptions(
            column_names=names, use_threads=irregular is None, block_size=BLOCK if irregular else _PIECE
        ),
        pyarrow.csv.ParseOptions(
            delimiter=dialect.separator,
            quote_char=quotes and '"',
            newlines_in_values=quotes,
            ignore_empty_lines=False,
            invalid_row_handler=irregular,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    ).columns


def _parse(source: Source, dialect: Dialect, quotes: bool) -> Sheet:
    """Parse the rows below the header. If the fast parse meets an irregular row, parse again with a handler."""
    start = _bytes_in_lines(source, dialect.header_line)
    if not source.read(1, start):
        raise ZibayesError("It has a header but no rows of data.")
    irregular = _IrregularRows(dialect)
    try:
        columns = _read_columns(source, start, dialect, quotes, None)
    except pa.ArrowInvalid:
        try:
            columns = _read_columns(source, start, dialect, quotes, irregular)
        except pa.ArrowInvalid as error:
            raise ZibayesError(f"It cannot be cut into rows ({error}). Look for an unclosed quote.") from None
    columns, widths = irregular.merged(columns)
    header = [*dialect.header, *[""] * dialect.width][: dialect.width]
    return Sheet(
        header,
        columns,
        dialect.header_line + 1 + np.arange(len(widths), dtype=np.int32),
        widths,
        len(dialect.header),
        dialect.separator,
    )


def _count_line_breaks(sheet: Sheet) -> np.ndarray:
    """Count the line breaks inside the cells of each row."""
    breaks = np.zeros(len(sheet), dtype=np.int32)
    for column in sheet.columns:
        if may_hold(column, b"\r", b"\n"):
            breaks += np.asarray(pc.count_substring_regex(column, r"\r\n?|\n"))
    return breaks


def _first_run_on_row(sheet: Sheet, breaks: np.ndarray, separator: str) -> int | None:
    """Return the first row with a cell that runs over lines and holds enough separators for a whole row."""
    rows = np.flatnonzero(breaks)
    inside = sum(np.asarray(pc.count_substring(column.take(rows), separator)) for column in sheet.columns)
    width = len(sheet.header)
    suspects: Array = rows[inside >= width - 1] if width > 1 else rows[:0]
    return int(suspects[0]) if len(suspects) else None


def _count_numeric_columns(sheet: Sheet) -> int:
    """Count the columns that hold only numbers."""
    return sum(bool(readings(column)) for column in sheet.columns)


def _parse_with_quotes(source: Source, dialect: Dialect, count: int) -> Sheet:
    """Parse a file with `count` quote marks, some of which may mean inches or be typing errors."""
    sheet = _parse(source, dialect, quotes=True)
    if not (breaks := _count_line_breaks(sheet)).any():
        return sheet
    sheet = replace(sheet, lines=sheet.lines + np.cumsum(breaks) - breaks)
    if count % 2 and breaks[-1]:
        raise ZibayesError(f"A quote on line {sheet.lines[-1]} is never closed.")
    if (row := _first_run_on_row(sheet, breaks, dialect.separator)) is None:
        return sheet
    span = f"A quote on line {sheet.lines[row]} is closed only on line {sheet.lines[row] + breaks[row]}"
    plain = _parse(source, dialect, quotes=False)
    # With two columns, an address of two lines would pass for two rows.
    if (
        dialect.width > 2
        and (plain.widths == dialect.width).all()
        and _count_numeric_columns(plain) >= _count_numeric_columns(sheet)
    ):
        warn(
            DataWarning(
                f"{span}, and each of those lines is a whole row. They were read as rows, and lone quotes as text."
            )
        )
        columns = [
            pc.if_else(matches(cells, r'\s*".*"\s*'), unquoted(cells), cells) for cells in plain.columns
        ]
        return replace(plain, columns=columns)
    warn(DataWarning(f"{span}, so those lines were read as one row. If they are several, remove the quotes."))
    return sheet


def _are_row_numbers(names: Cells) -> bool:
    """Say whether some row names are just 1, 2, 3 and so on."""
    numbers = cast(names.filter(pc.not_equal(names, "")))
    return numbers is not None and np.array_equal(numbers, np.arange(1, len(numbers) + 1))


def read_delimited(source: Source, options: Options) -> Sheet:
    """Return the cells below the header of a text file."""
    source = as_utf8(source, options.encoding)
    sample = source.read(SAMPLE_BYTES, _bytes_in_lines(source, options.skip_rows or 0))
    dialect = find_dialect(sample.decode("utf-8-sig", errors="ignore"), options)
    if not dialect.separator.isascii():  # Arrow takes only one byte
        source = Source(source.read().replace(dialect.separator.encode(), b"\x1f"))
        dialect = replace(dialect, separator="\x1f")
    if dialect.has_row_names and b'\\"' in source.read(SAMPLE_BYTES):
        source = Source(R_QUOTE.sub('""', source.read().decode()).encode())
    quotes = sum(block.count(b'"') for block in source.blocks() if b'"' in block)
    sheet = _parse_with_quotes(source, dialect, quotes) if quotes else _parse(source, dialect, quotes=False)
    if dialect.has_row_names and _are_row_numbers(sheet.columns[0]):
        return replace(sheet, header=sheet.header[1:], columns=sheet.columns[1:], widths=sheet.widths - 1)
    return sheet
