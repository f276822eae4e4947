"""Leave out the rows of a sheet that are not data: empty ones, repeated headers, units, notes and totals."""

import re
from collections.abc import Collection
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zibayes.exceptions import ZibayesError, first_few, warn_of_data
from zibayes.tables.cells import may_hold, places, tidied
from zibayes.tables.dates import is_date
from zibayes.tables.missing import MISSING, MISSING_AMONG_NUMBERS, as_texts
from zibayes.tables.numbers import is_number
from zibayes.tables.options import Options
from zibayes.tables.sheet import Sheet, named_width
from zibayes.tables.totals import without_subtotals

_NOTE = re.compile(r"(sources?|notes?)\s*:|```|\(\d+ rows?( affected)?\)$", re.IGNORECASE)
_TOTAL = re.compile(
    r"((grand |overall )?totals?|totale|totaal|totalt|sum|summe|(ins)?gesamt|итого|всего|合计|合計|Σ)"
    r"\s*(\(n ?= ?\d+\))?\s*:?",
    re.IGNORECASE,
)
_STATISTIC = re.compile(
    r"(mean|average|avg|median|sd|se|sem|std\.? ?dev\.?|variance|n|count|min(imum)?|max(imum)?)\s*:?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[(\[].*([^\W\d]|[%°]).*[)\]]")
_RULE = re.compile(r"[-+|: ]*---[-+|: ]*")  # as psql and Markdown draw below the header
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
    stands_apart = sheet.widths[-1] == 1 or any(above in blank_lines for above in range(line - 3, line))
    if not cells or not stands_apart:
        return False
    return bool(_NOTE.match(cells[0])) or (len(cells) == 1 and not is_number(cells[0]) and " " in cells[0])


def _summary_label(sheet: Sheet, k: int) -> str:
    """Return row k's first filled cell if it is a label such as Total or Mean that no other row has, or ""."""
    place, label = next(((j, cell) for j, cell in enumerate(sheet.row(k)) if cell), (0, ""))
    is_summary = _TOTAL.fullmatch(label) or _STATISTIC.fullmatch(label)
    return label if is_summary and len(places(pc.equal(tidied(sheet.columns[place]), label))) == 1 else ""


def _count_summary_rows(sheet: Sheet) -> int:
    """Count the last rows labelled as summaries. Keep a lone label other than Total or Mean, and maybe warn."""
    labels = list(takewhile(bool, (_summary_label(sheet, -k) for k in range(1, len(sheet)))))
    if any(_TOTAL.fullmatch(label) or label.lower().startswith("mean") for label in labels):
        return len(labels)
    if all(len(label) <= 2 for label in labels):  # SD, SE and N are too often the codes of places or answers
        return 0
    if len(labels) > 1:
        return len(labels)
    warn_of_data(
        f"Line {sheet.lines[-1]}, {labels[0]!r}, was kept as data. If it sums up the other rows, delete it "
        "from the file."
    )
    return 0


def _warn_left_out(line: int, row: list[str], kind: str) -> None:
    """Warn that a line was left out because it looks like `kind`."""
    warn_of_data(f"Line {line}, {first_few(filter(None, row), 3)}, looks like {kind}, and was left out.")


def _without_row(sheet: Sheet, end: int, kind: str) -> Sheet:
    """Leave out the first row (0) or the last (-1), and warn that it looks like `kind`."""
    _warn_left_out(sheet.lines[end], sheet.row(end), kind)
    return sheet[:-1] if end else sheet[1:]


def _without_notes_and_totals(sheet: Sheet, blank_lines: Collection[int]) -> Sheet:
    """Leave out notes and summaries at the end of a sheet, and a row of totals at its top."""
    if len(sheet.header) == 1:
        return sheet
    while len(sheet) > 1 and _is_note(sheet, blank_lines):
        sheet = _without_row(sheet, -1, "a closing note or total")
    for _ in range(_count_summary_rows(sheet)):
        sheet = _without_row(sheet, -1, "a closing note or total")
    if len(sheet) > 2 and _TOTAL.fullmatch(_summary_label(sheet, 0)):
        return _without_row(sheet, 0, "a row of totals")
    return sheet


def _begins_with_words(sheet: Sheet, options: Options) -> bool:
    """Say whether the first row looks like units or headings: it has words, and no numbers, above numeric columns."""
    unknown = {*MISSING, *MISSING_AMONG_NUMBERS, *_NOT_DETECTED}
    first, words = sheet.row(0), []
    for name, cell, column in zip(sheet.header, first, sheet.columns, strict=True):
        blank = unknown | {text.lower() for text in as_texts(options.codes_for(name))}
        below = [text for text in tidied(column[1:_ROWS_SAMPLED]).to_pylist() if text.lower() not in blank]
        if cell.lower() not in blank and len(below) > 2 and all(map(is_number, below)):
            words.append(cell)
    # One word may be a typing error or a measurement such as "TNTC", unless it stands alone in brackets, as in "(kg)".
    is_enough = len(words) > 1 or (len(words) == 1 and _UNIT.fullmatch("".join(first).strip("-")) is not None)
    return is_enough and not any(is_number(cell.lstrip("<>≤≥~ ")) or is_date(cell) for cell in words)


def _without_second_header(sheet: Sheet, options: Options) -> Sheet:
    """Leave out a row of dashes, units or extra headings next to the header, or Qualtrics's two extra rows.

    A first row with words over the columns of numbers is either a row of units or the true header.
    """
    first, above = sheet.row(0), sheet.lines[0] - 1
    if len(sheet) > 1 and _RULE.fullmatch("".join(first)):
        return sheet[1:]
    if len(sheet) > 2 and sheet.row(1)[0].startswith('{"ImportId"'):
        warn_of_data("The two rows of questions and ids that Qualtrics puts below the header were left out.")
        return sheet[2:]
    if not _begins_with_words(sheet, options):
        return sheet
    header_has_groups = not all(sheet.header[1:]) or len(set(sheet.header)) < len(first)
    if header_has_groups and all(first) and len(set(first)) == len(first):
        _warn_left_out(above, sheet.header, "headings for groups of columns")
        return replace(sheet[1:], header=first)
    return _without_row(sheet, 0, f"a row of units (if it is the header, pass skip_rows={above})")


def _check_widths(sheet: Sheet) -> None:
    """Refuse the first row that has too few or too many cells for the header."""
    named = named_width(sheet.header)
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
    empty = empty[sheet.widths[empty] <= len(sheet.header)]  # a wider row has cells that the columns lack
    sheet = sheet.without(np.union1d(empty, _rows_equal_to(sheet, sheet.header)))
    if not len(sheet):
        raise ZibayesError("It has a header but no rows of data.")
    sheet = _without_notes_and_totals(_without_second_header(sheet, options), blank_lines)
    _check_widths(sheet)
    return without_subtotals(sheet)
