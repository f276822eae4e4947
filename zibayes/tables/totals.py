"""Recognise a row that adds up the others, by its label or by its sums."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zibayes.tables.cells import SAMPLE, Cells, matches, may_hold, places, tidied
from zibayes.tables.missing import MISSING, without
from zibayes.tables.numbers import is_number, readings
from zibayes.tables.sheet import Sheet

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt)\s*:?", re.IGNORECASE)
_STATISTIC = re.compile(
    r"(mean|average|avg|median|sd|se|sem|std\.? ?dev\.?|variance|n|count|min(imum)?|max(imum)?)\s*:?",
    re.IGNORECASE,
)
_SOUNDS_TOTAL = re.compile(
    r"\b(sub)?tota|\b(sum|summe|suma|somme|gesamt\w*|all|overall)\b|合计|合計|итого|Σ", re.IGNORECASE
)
_SUBTOTAL = r".*\b(?:sub-?)?totals?\b.*"
_NEGATIVE = (b"-", b"(", "\u2212".encode(), "\uff0d".encode())
_END = 200  # cells at either end of a long column
_FEW_TERMS, _MANY_TERMS = 3, 10  # not zero, in a sum; by chance a count can equal the sum of a few others


def is_total_label(text: str) -> bool:
    """Whether a cell says that its row adds up the others."""
    return _TOTAL.fullmatch(text) is not None


def is_statistic_label(text: str) -> bool:
    """Whether a cell may say that its row holds means or the like. SD may be South Dakota, too."""
    return _STATISTIC.fullmatch(text) is not None


def is_mean(row: list[str], others: Sheet) -> bool:
    """Whether a row's numbers are the means of the other rows', as rounded."""
    numbers = {k: cell for k, cell in enumerate(row) if is_number(cell)}
    return bool(numbers) and all(
        any(
            abs(values[0] - np.nanmean(values[1:])) <= max(_last_digit(cell) / 2, 1e-9) + 1e-9
            for values in _with_column(cell, others.columns[k])
            if np.isfinite(values[1:]).any()
        )
        for k, cell in numbers.items()
    )


def _with_column(text: str, column: Cells) -> list[np.ndarray]:
    """A cell and then a column, as numbers under one decimal mark, for each that they could have."""
    return readings(pa.chunked_array([pa.array([text]), *column.chunks]))


def _last_digit(text: str) -> float:
    """The size of a number's last decimal place, by which a shown sum may have been rounded; 0 for a whole one."""
    decimals = re.search(r"[.,]([0-9]+)[^0-9]*$", text)
    return 10.0 ** -len(decimals[1]) if decimals else 0.0


def _terms_in_sum(text: str, column: Cells) -> int | None:
    """How many values add up to a cell: 0 if they do not, and None if that says nothing, as when it is their mean."""
    found = _with_column(text, column)
    for values in found:
        stated, terms = values[0], values[1:][np.isfinite(values[1:])]
        slack = _last_digit(text) / 2 + 1e-9 * np.abs(terms).sum()
        if abs(stated - terms.sum()) <= slack:
            return count if (count := int(np.count_nonzero(terms))) >= _FEW_TERMS else None
        if abs(stated - terms.mean()) <= slack if len(terms) else True:
            return None
    return 0 if found else None


def _is_too_small(text: str, column: Cells) -> bool:
    """Whether the two ends of a long column show that a number is not its sum."""
    ends = pa.chunked_array([*column[:_END].chunks, *column[-_END:].chunks])
    found = [(abs(values[0]), np.abs(values[1:])) for values in _with_column(text, ends)]
    return all(size <= np.nanmax(terms, initial=0) for size, terms in found) or (
        all(size <= np.nansum(terms) / 2 for size, terms in found) and not may_hold(column, *_NEGATIVE)
    )


def is_total(row: list[str], others: Sheet) -> bool:
    """Whether a row's numbers are the sums of the other rows', more surely than chance would make them."""
    numbers = {k: cell for k, cell in enumerate(row) if is_number(cell)}
    is_long = len(others) > SAMPLE
    ordinary = {k for k, cell in numbers.items() if is_long and _is_too_small(cell, others.columns[k])}
    if len(ordinary) == len(numbers):
        return False
    labels = [k for k in range(len(row)) if k not in numbers]
    sounds_total = any(
        _SOUNDS_TOTAL.search(row[k]) and not len(places(pc.equal(others.columns[k], row[k]))) for k in labels
    )
    terms = [0 if k in ordinary else _terms_in_sum(cell, others.columns[k]) for k, cell in numbers.items()]
    sums, misses = [count for count in terms if count], terms.count(0)
    if len(sums) > max(misses, not sounds_total):
        return True
    unlabelled = any(
        row[k].lower() in MISSING and not without(tidied(others.columns[k][:SAMPLE]), MISSING).null_count
        for k in labels
        if others.header[k]
    )
    return bool(sums) and ((unlabelled and misses <= 1) or (not misses and max(sums) >= _MANY_TERMS))


def _candidates(labels: Cells) -> Iterator[np.ndarray]:
    """Rows whose label says total; and rows with no label, as SQL's ROLLUP leaves them."""
    if may_hold(labels, b"otal", b"OTAL"):
        yield places(matches(labels, _SUBTOTAL))
    if labels[-1].as_py().lower() in MISSING:  # its last row is the grand total
        yield places(pc.is_null(without(labels, MISSING)))


def _add_up(sheet: Sheet, rows: np.ndarray) -> bool:
    """Whether in some column each of these rows is the sum of those since the last, or is the grand total."""
    for values in (own for column in sheet.columns for own in readings(column)):
        values = np.nan_to_num(values, posinf=0, neginf=0)
        stated = values[rows]
        sums = np.diff(np.cumsum(values)[rows], prepend=0) - stated
        if len(rows) > 1 and rows[-1] == rows[-2] + 1:
            sums[-1] = stated[:-1].sum()
        if stated.any() and np.allclose(sums, stated):
            return True
    return False


def subtotals(sheet: Sheet) -> np.ndarray:
    """The rows that add up a group of others."""
    for labels in sheet.columns[:3] if len(sheet.header) > 1 else []:
        for rows in filter(len, _candidates(labels)):
            named = labels[int(rows[0])].as_py().lower() not in MISSING
            # A gap in the labels is common, so it takes more than one sum to make it a subtotal.
            enough = rows[0] and np.diff(rows, prepend=-1).max() > 2 and (named or len(rows) > 1)
            if enough and _add_up(sheet.part(slice(rows[:3][-1] + 1)), rows[:3]) and _add_up(sheet, rows):
                return rows
    return np.empty(0, dtype=int)
