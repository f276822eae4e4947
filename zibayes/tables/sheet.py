"""A grid of text cells under a header, and how that header is found."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from zibayes.exceptions import ZibayesError, first_few
from zibayes.tables.cells import tidy
from zibayes.tables.numbers import is_number
from zibayes.tables.options import Options

SNIFFED_ROWS = 200  # that are looked at to find the table

Line = tuple[int, list[str]]  # a row of tidy cells, after the number of the line that it ends on

_MOST_TITLE_LINES = 50


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows below a header. The arrays have an entry for each row."""

    header: list[str]
    columns: list[pa.ChunkedArray]
    lines: np.ndarray  # where each row begins in the file
    widths: np.ndarray  # how many cells it had, but for empty ones past the header's
    header_width: int  # how many cells the header had; any column past them must be empty
    separator: str = ""  # of a text file
    true_floats: frozenset[int] = frozenset()  # the columns of a workbook whose decimal mark is thus a point

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, k: int) -> list[str]:
        """Return the tidied cells of row k."""
        return [tidy(column[k].as_py()) for column in self.columns]

    def __getitem__(self, rows: slice | np.ndarray) -> "Sheet":
        """Return a run of rows without copying them, or the rows where a mask is true."""
        columns = [cells[rows] if isinstance(rows, slice) else cells.filter(rows) for cells in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows], widths=self.widths[rows])

    def without(self, rows: np.ndarray) -> "Sheet":
        """Return the sheet without some rows, whose positions are given in ascending order."""
        if not len(rows) or rows[0] == len(self) - len(rows):
            return self[: len(self) - len(rows)]
        return self[np.isin(np.arange(len(self)), rows, invert=True)]


def named_width(header: list[str]) -> int:
    """Count a header's cells, up to the last one that has a name."""
    return max(k for k, name in enumerate(header) if name) + 1


def usual_width(rows: Sequence[Line]) -> int:
    """Return the commonest number of cells in a row."""
    return Counter(len(row) for _, row in rows).most_common(1)[0][0]


def find_header(rows: Sequence[Line], options: Options) -> int:
    """Return the position of the first row that spans the table and names most of its columns.

    The first column may be a nameless index.
    """
    if options.skip_rows is not None:  # the rows above the header are gone
        return 0
    width = usual_width(rows)
    filled = {k for _, row in rows[len(rows) // 2 :] for k, cell in enumerate(row[:width]) if cell} or {0}
    needed = filled - {min(filled)} or filled
    for position, (line, row) in enumerate(rows[:_MOST_TITLE_LINES]):
        named = sum(k < len(row) and bool(row[k]) for k in filled)
        is_wide = all(k < len(row) and row[k] for k in needed) or (
            len(row) >= width and 2 * named > len(filled) > 2
        )
        if is_wide and (len(filled) == 1 or not row[0].startswith("# ")):
            numbers = [cell for cell in row if is_number(cell)]
            if numbers and position and len(above := rows[position - 1][1]) == len(row) - 1 > 1:
                raise ZibayesError(
                    f"Line {line} has {len(row)} cells, but the header has {len(above)}. Name every column."
                )
            if len(numbers) == sum(map(bool, row)) or (numbers and position):
                raise ZibayesError(
                    f"Line {line} should be the header, but it holds numbers: {first_few(numbers)}. The table needs a "
                    f"header row that names every column. If that line is one, pass skip_rows={line - 1}."
                )
            return position
    raise ZibayesError(
        f"No header row that names every column was found in its first {_MOST_TITLE_LINES} lines. Say how many "
        "lines stand above it with skip_rows=."
    )
