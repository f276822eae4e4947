"""From rows of text cells to a typed table: find the header, then each column's kind."""

import re
import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from zibayes.exceptions import DataWarning, ZibayesError, first_few, warn

Cells = list[tuple[int, list[str]]]  # each row, after its line number

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "<na>",
    "#n/a",
    "#null!",
    "#div/0!",
    "#value!",
    ".",
    "\\n",
}
# Among labels these may be real answers, so they count as missing only among numbers.
_MISSING_AMONG_NUMBERS = {"none", "missing", "unknown", "-", "--", "–", "—", "?"}
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt)\b:?", re.IGNORECASE)
_NOTE = re.compile(r"(sources?|notes?)\s*:", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_SPACES = "'\u2019 \u00a0\u202f\u2009"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping}{_SPACES}]\d{{3}})+)"
    return re.compile(
        rf"[-+\u2212]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?|inf(inity)?)",
        re.IGNORECASE | re.ASCII,
    )


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def _is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBERS.values())


def _header_position(rows: Cells, width: int) -> int:
    """The first row that spans the table and names most of its columns; the first may be a nameless index."""
    filled = {k for _, row in rows[len(rows) // 2 :][:200] for k, cell in enumerate(row[:width]) if cell}
    needed = filled - {min(filled)} or filled
    for position, (line, row) in enumerate(rows[:50]):
        named = sum(k < len(row) and bool(row[k]) for k in filled)
        is_wide = all(k < len(row) and row[k] for k in needed) or (
            len(row) >= width and 2 * named > len(filled) > 2
        )
        if is_wide and (len(filled) == 1 or not row[0].startswith("# ")):
            numbers = [cell for cell in row if _is_number(cell)]
            if len(numbers) == sum(map(bool, row)) or (numbers and position):
                raise ZibayesError(
                    f"Line {line} should be the header, but it holds numbers: {first_few(numbers)}. The table "
                    "needs a header row that names every column."
                )
            return position
    raise ZibayesError("No header row that names every column was found in its first 50 lines.")


def _body(rows: Cells, header: list[str], blank_lines: set[int]) -> list[list[str]]:
    """The data rows, without repeated headers, closing notes or a total."""
    rows = [(line, row) for line, row in rows if row != header]
    while len(rows) > 1 and len(header) > 1:
        line, row = rows[-1]
        cells = [cell for cell in row if cell]
        set_apart = len(row) == 1 or any(k in blank_lines for k in range(line - 3, line))
        is_note = len(cells) == 1 and set_apart and not _is_number(cells[0]) and " " in cells[0]
        is_note = is_note or bool(set_apart and _NOTE.match(cells[0]))
        is_total = _TOTAL.fullmatch(cells[0]) and not any(cells[0] in other for _, other in rows[:-1])
        if not is_note and not is_total:
            break
        warn(DataWarning(f"Line {line}, {cells[0]!r}, looks like a closing note or total, and was left out."))
        rows.pop()
    named = max(k for k, name in enumerate(header) if name) + 1
    for line, row in rows:
        if len(row) < named or any(row[len(header) :]):
            raise ZibayesError(
                f"Line {line} has {len(row)} cells, but the header has {named}. Mend the line; a cell that "
                "holds the separator needs quotes."
            )
    return [row[:named] for _, row in rows]


def _decimal_marks(values: list[str]) -> set[str]:
    """The decimal marks under which every value is a number."""
    return {mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, values))}


def _parse_numbers(values: list[str], decimal: str) -> np.ndarray:
    changes = str.maketrans(
        {"\u2212": "-", decimal: "."} | dict.fromkeys(_SPACES + ".,".replace(decimal, ""))
    )
    plain = [value.translate(changes) for value in values]
    try:
        return np.array(plain, dtype=np.int64)
    except (ValueError, OverflowError):
        return np.array(plain, dtype=float)


def _are_codes(values: list[str], parsed: np.ndarray, with_gaps: bool) -> bool:
    """Whether distinct digit strings, such as 01 and 001 or very long ids, would merge as numbers."""
    digits = [k for k, value in enumerate(values) if value.isdecimal()]
    numbers = parsed[digits].astype(float) if with_gaps else parsed[digits]
    return len(np.unique(numbers)) < len(digits)


def _typed(name: str, cells: pd.Series, marks: set[str], decimal: str | None) -> pd.Series:
    """A column whose missing cells are NaN. `marks` are the decimal marks that it could have."""
    codes, distinct = pd.factorize(cells)
    values = list(distinct)
    if marks:
        doubtful = next((value for value in values if "." in value or "," in value), None)
        if len(marks) > 1 and doubtful and decimal is None:
            raise ZibayesError(
                f"In column {name!r}, {doubtful!r} may have a decimal mark or a thousands separator. Say "
                "which with decimal='.' or decimal=',' (or --decimal)."
            )
        parsed = _parse_numbers(values, next(iter(marks)) if len(marks) == 1 else decimal or ".")
        if _are_codes(values, parsed, with_gaps=bool((codes < 0).any())):
            return cells
    elif all(value.lower() in ("true", "false") for value in values):
        parsed = np.array([value.lower() == "true" for value in values])
    elif all(map(_ISO_DATE.fullmatch, values)):
        dates = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce").dt.tz_localize(None)
        return dates if dates.count() == cells.count() else cells
    else:
        return cells
    return pd.Series(pd.api.extensions.take(parsed, codes, allow_fill=True))


def table_from_cells(cells: Cells, decimal: str | None, point_is_usual: bool) -> pd.DataFrame:
    """The table. If `point_is_usual`, 1.234 has a decimal point unless other cells show a decimal comma."""
    trimmed = [(line, [unicodedata.normalize("NFC", cell.strip()) for cell in row]) for line, row in cells]
    rows = [(line, row) for line, row in trimmed if any(row)]
    if not rows:
        raise ZibayesError("It is empty.")
    position = _header_position(rows, Counter(len(row) for _, row in rows).most_common(1)[0][0])
    header = rows[position][1]
    body = _body(rows[position + 1 :], header, {line for line, row in trimmed if not any(row)})
    if not body:
        raise ZibayesError("It has a header but no rows of data.")
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise ZibayesError(f"Several columns are called {first_few(repeated)}. Give each a name of its own.")

    columns, marks = {}, {}
    for k, (name, texts) in enumerate(zip(header, zip(*body, strict=True), strict=False)):
        if not name and not any(texts):
            continue
        name, present = (
            name or f"column {k + 1}",
            [text for text in set(texts) if text.lower() not in _MISSING],
        )
        strict = [text for text in present if text.lower() not in _MISSING_AMONG_NUMBERS]
        marks[name] = _decimal_marks(strict) if strict or not present else set()
        column = pd.Series(texts)
        columns[name] = column.where(column.isin(strict if marks[name] else present))
    shown = {mark for own in marks.values() if len(own) == 1 for mark in own}
    evident = shown.pop() if len(shown) == 1 else None

    def decimal_of(column: pd.Series) -> str | None:
        if decimal or not point_is_usual or any("," in text for text in column.dropna().unique()):
            return decimal or evident
        return None if evident == "," else "."

    return pd.DataFrame(
        {name: _typed(name, column, marks[name], decimal_of(column)) for name, column in columns.items()}
    )
