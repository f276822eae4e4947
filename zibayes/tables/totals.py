"""Recognise a row that adds up the others, by its label or by its sums."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zibayes.tables.cells import SAMPLE, Cells, matches, places, tidied
from zibayes.tables.numbers import is_number, readings
from zibayes.tables.sheet import Sheet

_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|median|sd|std\.? ?dev\.?)\s*:?", re.IGNORECASE
)
_SOUNDS_TOTAL = re.compile(
    r"\b(sub)?tota|\b(sum|summe|suma|somme|gesamt\w*|all|overall)\b|合计|合計|итого|Σ", re.IGNORECASE
)
_SUBTOTAL = r".*\b(?:sub-?)?totals?\b.*"
_FEW_TERMS, _MANY_TERMS = 3, 10  # not zero, in a sum; by chance a count can equal the sum of a few others


def is_summary_label(text: str) -> bool:
    """Whether a cell says that its row sums up the others."""
    return _SUMMARY.fullmatch(text) is not None


def _last_digit(text: str) -> float:
    """The size of a number's last decimal place, by which a shown sum may have been rounded; 0 for a whole one."""
    decimals = re.search(r"[.,]([0-9]+)[^0-9]*$", text)
    return 10.0 ** -len(decimals[1]) if decimals else 0.0


def _terms_in_sum(text: str, column: Cells) -> int | None:
    """How many values add up to a cell: 0 if they do not, and None if that says nothing, as when it is their mean."""
    found = readings(pa.chunked_array([pa.array([text]), *pa.chunked_array(column).chunks]))
    for values in found:
        stated, terms = values[0], values[1:][np.isfinite(values[1:])]
        slack = _last_digit(text) / 2 + 1e-9 * np.abs(terms).sum()
        if abs(stated - terms.sum()) <= slack:
            return count if (count := int(np.count_nonzero(terms))) >= _FEW_TERMS else None
        if abs(stated - terms.mean()) <= slack if len(terms) else True:
            return None
    return 0 if found else None


def _is_within_range(text: str, column: Cells) -> bool:
    """Whether a number is no larger than the first of its column, and so is not the sum of a long one."""
    found = readings(pa.chunked_array([pa.array([text]), *pa.chunked_array(column[:SAMPLE]).chunks]))
    return all(abs(values[0]) <= np.nanmax(np.abs(values[1:]), initial=0) for values in found)


def is_total(row: list[str], others: Sheet) -> bool:
    """Whether a row's numbers are the sums of the other rows', more surely than chance would make them."""
    numbers = {k: cell for k, cell in enumerate(row) if is_number(cell)}
    if len(others) > SAMPLE and all(_is_within_range(cell, others.columns[k]) for k, cell in numbers.items()):
        return False
    labels = [k for k in range(len(row)) if k not in numbers]
    sounds_total = any(
        _SOUNDS_TOTAL.search(row[k]) and not len(places(pc.equal(others.columns[k], row[k]))) for k in labels
    )
    terms = []
    for k, cell in numbers.items():
        ordinary = len(others) > SAMPLE and _is_within_range(cell, others.columns[k])
        terms.append(0 if ordinary else _terms_in_sum(cell, others.columns[k]))
    sums, misses = [count for count in terms if count], terms.count(0)
    if sounds_total or len(sums) > max(misses, 1):
        return bool(sums)
    unlabelled = any(
        not row[k] and all(tidied(others.columns[k][:SAMPLE]).to_pylist()) for k in labels if others.header[k]
    )
    return bool(sums) and ((unlabelled and misses <= 1) or (not misses and max(sums) >= _MANY_TERMS))


def subtotals(sheet: Sheet) -> np.ndarray:
    """The rows labelled as totals, if in some column each is the sum of the rows since the last."""
    for labels in sheet.columns[:3]:
        if (
            len(sheet.header) < 2
            or not len(rows := places(matches(labels[:SAMPLE], _SUBTOTAL)))
            or not rows[0]
        ):
            continue
        rows = places(matches(labels, _SUBTOTAL))
        for values in (own for column in sheet.columns for own in readings(column)):
            values = np.nan_to_num(values, posinf=0, neginf=0)
            stated, running = values[rows], np.cumsum(values)[rows]
            if (
                stated.any()
                and np.diff(rows, prepend=-1).max() > 2
                and np.allclose(np.diff(running, prepend=0), 2 * stated)
            ):
                return rows
    return np.empty(0, dtype=int)
