"""Leave out the rows of a sheet that are not data: empty ones, repeated headers, units, notes and totals."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zibayes.exceptions import DataWarning, ZibayesError, first_few, warn
from zibayes.tables.cells import may_hold, places, tidied
from zibayes.tables.dates import is_date
from zibayes.tables.missing import MISSING, MISSING_AMONG_NUMBERS, as_texts
from zibayes.tables.numbers import is_number
from zibayes.tables.options import Options
from zibayes.tables.sheet import Sheet
from zibayes.tables.totals import is_statistic_label, is_total_label, without_subtotals

_NOTE = re.compile(r"(sources?|notes?)\s*:|```|\(\d+ rows?( affected)?\)$", re.IGNORECASE)
_NOT_DETECTED = ("nd", "n.d.", "bdl", "bql", "lod", "<lod", "loq", "<loq", "nr")
_ROWS_SAMPLED = 20  # rows that show whether a column holds numbers


def _rows_equal_to(sheet: Sheet, row: list[str]) -> np.ndarray:
    """Return the positions of the rows that hold exactly these cells."""
    if row[0] and not may_hold(sheet.columns[0], row[0].encode()):
        return np.empty(0, dtype=int)
    # Piece by piece, so that the column is never copied whole.
    same = [pc.equal(pc.utf8_trim_whitespace(piece), row[0]) for piece in sheet.columns[0].chunks]
    found = places(pa.chunked_array(same, pa.bool_()))
    for column, text in zip(sheet.columns[1:], row[1:], strict=True):
        if len(found):
            found = found[places(pc.equal(tidied(column.take(found)), text))]
    return found


def _is_note(sheet: Sheet, blank_lines: Collection[int]) -> bool:
    """Say whether the last row is a remark that stands apart from the table."""
    cells, line = [cell for cell in sheet.row(-1) if cell], sheet.lines[-1]
    if not cells or not (
        sheet.widths[-1] == 1 or any(above in blank_lines for above in range(line - 3, line))
    ):
        return False
    return bool(_NOTE.match(cells[0])) or (len(cells) == 1 and not is_number(cells[0]) and " " in cells[0])


def _summary_label(sheet: Sheet, k: int) -> str:
    """Return row k's first filled cell if it is a label such as Total or Mean that no other row has, or ""."""
    place, label = next(((j, cell) for j, cell in enumerate(sheet.row(k)) if cell), (0, ""))
    is_summary = is_total_label(label) or is_statistic_label(label)
    return label if is_summary and len(places(pc.equal(tidied(sheet.columns[place]), label))) == 1 else ""


def _count_summary_rows(sheet: Sheet) -> int:
    """Count the last rows that are labelled as summaries. A lone label must be Total or Mean to count."""
    count = 0
    while count < len(sheet) - 1 and _summary_label(sheet, -1 - count):
        count += 1
    labels = [_summary_label(sheet, -1 - k) for k in range(count)]
    if any(is_total_label(label) or label.lower().startswith("mean") for label in labels):
        return count
    if all(len(label) <= 2 for label in labels):  # SD, SE and N are too often the codes of places or answers
        return 0
    if count > 1:
        return count
    warn(
        DataWarning(
            f"Line {sheet.lines[-1]}, {labels[0]!r}, was kept as data. If it sums up the other rows, delete it "
            "from the file."
        )
    )
    return 0


def _warn_left_out(line: int, row: list[str], kind: str) -> None:
    """Warn that a line was left out because it looks like `kind`."""
    warn(DataWarning(f"Line {line}, {first_few(filter(None, row), 3)}, looks like {kind}, and was left out."))


def _without_notes_and_totals(sheet: Sheet, blank_lines: Collection[int]) -> Sheet:
    """Leave out notes and summaries at the end of a sheet, and a row of totals at its top."""

    def shortened() -> Sheet:
        _warn_left_out(sheet.lines[-1], sheet.row(-1), "a closing note or total")
        return sheet.part(slice(-1))

    if len(sheet.header) == 1:
        return sheet
    while len(sheet) > 1 and _is_note(sheet, blank_lines):
        sheet = shortened()
    for _ in range(_count_summary_rows(sheet)):
        sheet = shortened()
    if len(sheet) > 2 and is_total_label(_summary_label(sheet, 0)):
        _warn_left_out(sheet.lines[0], sheet.row(0), "a row of totals")
        return sheet.part(slice(1, None))
    return sheet


def _without_second_header(sheet: Sheet, options: Options) -> Sheet:
    """Leave out a rule, a row of units or a row of headings that adjoins the header.

    A first row with words over every column of numbers is either a row of units or the true header.
    """
    if len(sheet) > 1 and re.fullmatch(
        r"[-+|: ]*---[-+|: ]*", "".join(sheet.row(0))
    ):  # psql's or Markdown's rule
        return sheet.part(slice(1, None))
    if len(sheet) > 2 and sheet.row(1)[0].startswith('{"ImportId"'):
        warn(
            DataWarning(
                "The two rows of questions and ids that Qualtrics puts below the header were left out."
            )
        )
        return sheet.part(slice(2, None))
    if len(sheet) < 4:
        return sheet
    unknown = {*MISSING, *MISSING_AMONG_NUMBERS, *_NOT_DETECTED}
    first, words = sheet.row(0), []
    for name, cell, column in zip(sheet.header, first, sheet.columns, strict=True):
        blank = unknown | {text.lower() for text in as_texts(options.codes_for(name))}
        below = [text for text in tidied(column[1:_ROWS_SAMPLED]).to_pylist() if text.lower() not in blank]
        if len(below) > 2 and all(map(is_number, below)) and cell.lower() not in blank:
            words.append(cell)
    # One word may be a typing error, and "<0.1" is a measurement.
    if len(words) < 2 or any(is_number(cell.lstrip("<>≤≥~ ")) or is_date(cell) for cell in words):
        return sheet
    if (
        all(first)
        and len(set(first)) == len(first)
        and (not all(sheet.header[1:]) or len(set(sheet.header)) < len(first))
    ):
        _warn_left_out(sheet.lines[0] - 1, sheet.header, "headings for groups of columns")
        return replace(sheet.part(slice(1, None)), header=first)
    _warn_left_out(
        sheet.lines[0], first, f"a row of units (if it is the header, pass skip_rows={sheet.lines[0] - 1})"
    )
    return sheet.part(slice(1, None))


def _check_widths(sheet: Sheet) -> None:
    """Refuse the first row that has too few or too many cells for the header."""
    named = max(k for k, name in enumerate(sheet.header) if name) + 1
    ragged = (sheet.widths < named) | (sheet.widths > len(sheet.header))
    for column in sheet.columns[sheet.header_width :]:
        ragged[places(pc.not_equal(pc.utf8_trim_whitespace(column), ""))] = True
    if ragged.any():
        row = int(ragged.argmax())
        raise ZibayesError(
            f"Line {sheet.lines[row]} has {sheet.widths[row]} cells, but the header has {named}. Mend the line; a "
            "cell that holds the separator needs quotes."
        )


def data_rows(sheet: Sheet, options: Options) -> Sheet:
    """Keep only the rows that are data. Warn of each row left out, unless it is empty or repeats the header."""
    empty = _rows_equal_to(sheet, [""] * len(sheet.header))
    blank_lines = set(sheet.lines[empty[-_ROWS_SAMPLED:]].tolist())
    sheet = sheet.without(
        np.union1d(empty[sheet.widths[empty] <= len(sheet.header)], _rows_equal_to(sheet, sheet.header))
    )
    if not len(sheet):
        raise ZibayesError("It has a header but no rows of data.")
    sheet = _without_notes_and_totals(_without_second_header(sheet, options), blank_lines)
    _check_widths(sheet)
    return without_subtotals(sheet)
