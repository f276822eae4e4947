"""Leave out the rows of a sheet that are not data: empty ones, repeated headers, units, notes and totals."""

import re
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from zibayes.exceptions import DataWarning, ZibayesError, first_few, warn
from zibayes.tables.cells import places, tidied
from zibayes.tables.dates import is_date
from zibayes.tables.missing import MISSING, MISSING_AMONG_NUMBERS, as_texts
from zibayes.tables.numbers import is_number
from zibayes.tables.options import Options
from zibayes.tables.sheet import Sheet
from zibayes.tables.totals import is_summary_label, is_total, subtotals

_NOTE = re.compile(r"(sources?|notes?)\s*:|```|\(\d+ rows?( affected)?\)$", re.IGNORECASE)
_LOOKED_AT = 20  # rows that show whether a column holds numbers


def _rows_like(sheet: Sheet, row: list[str]) -> np.ndarray:
    """The rows that have just these cells. The first column leaves few to ask the others about."""
    found = None
    for column, text in zip(sheet.columns, row, strict=True):
        cells = pc.utf8_trim_whitespace(column) if found is None else tidied(column.take(found))
        same = places(pc.equal(cells, text))
        if not len(found := same if found is None else found[same]):
            break
    assert found is not None
    return found


def _closing_label(sheet: Sheet) -> str | None:
    """The first cell of the last row, if that row is a note or a summary of the others."""
    row = sheet.row(-1)
    cells = [cell for cell in row if cell]
    set_apart = sheet.widths[-1] == 1 or (np.diff(sheet.lines[-3:]) > 1).any()
    if set_apart and (
        _NOTE.match(cells[0]) or (len(cells) == 1 and not is_number(cells[0]) and " " in cells[0])
    ):
        return cells[0]
    if is_summary_label(cells[0]) and not len(
        places(pc.equal(tidied(sheet.columns[row.index(cells[0])][:-1]), cells[0]))
    ):
        return cells[0]
    return None


def _warn_left_out(line: int, row: list[str], kind: str) -> None:
    warn(DataWarning(f"Line {line}, {first_few(filter(None, row), 3)}, looks like {kind}, and was left out."))


def _without_ends(sheet: Sheet) -> Sheet:
    """Without notes and totals at the end, or totals at the top."""
    while len(sheet) > 1 and len(sheet.header) > 1 and any(sheet.row(-1)) and _closing_label(sheet):
        _warn_left_out(sheet.lines[-1], sheet.row(-1), "a closing note or total")
        sheet = sheet.part(slice(-1))
    for end, rest in ((-1, slice(-1)), (0, slice(1, None))):
        if len(sheet) > 2 and is_total(sheet.row(end), sheet.part(rest)):
            _warn_left_out(sheet.lines[end], sheet.row(end), "a row of totals")
            return sheet.part(rest)
    return sheet


def _without_second_header(sheet: Sheet, options: Options) -> Sheet:
    """A first row with words over every column of numbers is a row of units, or the true header."""
    if len(sheet) < 4:
        return sheet
    unknown = {*MISSING, *MISSING_AMONG_NUMBERS}
    first, words = sheet.row(0), []
    for name, cell, column in zip(sheet.header, first, sheet.columns, strict=True):
        blank = unknown | {text.lower() for text in as_texts(options.codes_for(name))}
        below = [text for text in tidied(column[1:_LOOKED_AT]).to_pylist() if text.lower() not in blank]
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
    """The rows that are data. Any but empty ones and repeated headers are left out with a warning."""
    empty = _rows_like(sheet, [""] * len(sheet.header))
    sheet = sheet.without(
        np.union1d(empty[sheet.widths[empty] <= len(sheet.header)], _rows_like(sheet, sheet.header))
    )
    if not len(sheet):
        raise ZibayesError("It has a header but no rows of data.")
    sheet = _without_second_header(_without_ends(sheet), options)
    _check_widths(sheet)
    if len(rows := subtotals(sheet)):
        warn(DataWarning(f"Lines {first_few(sheet.lines[rows])} hold subtotals, and were left out."))
    return sheet.without(rows)
