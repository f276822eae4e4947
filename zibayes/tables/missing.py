"""Recognise the ways of writing that a value is missing."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from zibayes.exceptions import first_few, warn_of_data
from zibayes.tables.cells import SAMPLE, Cells, may_hold
from zibayes.tables.options import Code

_ERRORS = ("#n/a", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?")
MISSING = ("", "na", "n/a", "n.a.", "nan", "null", "<na>", ".", "\\n", *_ERRORS)
# Among labels these may be real answers, so they count as missing only among numbers and dates.
MISSING_AMONG_NUMBERS = ("none", "nat", "missing", "unknown", "-", "--", "–", "—", "?")
COMMONEST = ("", "NA", "NaN", "nan", "N/A", "NULL", "null", ".")

_USUAL_CODE = re.compile(r"-?(9+[6-9]|8{2,}|7{2,}|9{2,}\.9+)|-[7-9]")
_FAR = 3  # times the range of a column's other values
_MOST_CODES, _FEWEST_OTHERS = 4, 5


def without(cells: Cells, spellings: Sequence[str], any_case: bool = True) -> Cells:
    """Make null the cells that have one of these spellings."""
    shortest = pc.min(pc.binary_length(cells)).as_py() or 0
    spellings = [text for text in spellings if len(text.encode()) >= shortest]
    if not spellings or not (any_case or "" in spellings or may_hold(cells, *map(str.encode, spellings))):
        return cells
    wanted = pa.array([text.lower() if any_case else text for text in spellings], pa.string())
    found = pc.is_in(pc.utf8_lower(cells) if any_case else cells, wanted)
    return pc.if_else(found, pa.scalar(None, cells.type), cells) if pc.any(found).as_py() else cells


def as_texts(codes: Sequence[Code]) -> list[str]:
    """Write the user's codes as they would stand in a text file."""
    return [code.strip() if isinstance(code, str) else f"{code:.15g}" for code in codes]


def without_codes(column: pd.Series, codes: Sequence[Code]) -> pd.Series:
    """Make the user's codes missing in a typed column. The code -999 covers -999.0 too."""
    if not codes or column.dtype.kind in "bMm":
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        return column.cat.remove_categories(levels[without_codes(pd.Series(levels), codes).isna()])
    numbers = []
    for code in codes:
        with contextlib.suppress(ValueError):
            numbers.append(float(code))
    found = column.isin(numbers if column.dtype.kind in "iuf" else as_texts(codes))
    if column.dtype.kind in "iu" and found.any() and column.abs().max() > 2**53:
        column = column.convert_dtypes()  # long ids, which floats would merge
    return column.mask(found)


def _stands_apart(code: float, others: np.ndarray) -> bool:
    """Say whether a value lies far outside the range of a column's other values."""
    low, high = np.nanmin(others), np.nanmax(others)
    margin = _FAR * max(high - low, 1)
    # A negative code stands out among amounts that are never negative, however widely they range.
    return bool(code < low - margin or code > high + margin or code <= -77 < 0 <= low)


def _suspected_codes(values: np.ndarray) -> list[float]:
    """Return a column's extreme values that look like codes for missing and stand apart from the rest."""
    codes: list[float] = []
    head = values[:SAMPLE]
    inner = np.unique(head[np.isfinite(head)])[_MOST_CODES:-_MOST_CODES]  # too far in to be codes
    if len(inner) and not any(_stands_apart(end.reduce(values), inner) for end in (np.fmin, np.fmax)):
        return codes
    for end in (np.fmin.reduce, np.fmax.reduce):
        for _ in range(_MOST_CODES):
            if not len(values) or not _USUAL_CODE.fullmatch(f"{(code := end(values)):.15g}"):
                break
            codes.append(code)
            values = values[values != code]
    if not codes or np.isfinite(values).sum() < _FEWEST_OTHERS:
        return []
    return [code for code in codes if _stands_apart(code, values)]


def warn_of_codes(table: pd.DataFrame) -> None:
    """Give one warning about all the columns that seem to hold a code such as -999."""
    numeric = (x for _, x in table.items() if isinstance(x.dtype, np.dtype) and x.dtype.kind in "if")
    found = {column.name: codes for column in numeric if (codes := _suspected_codes(column.to_numpy()))}
    if found:
        every = sorted({code for codes in found.values() for code in codes})
        listed = ", ".join(as_texts(every))
        # A 99 may be real in another column, but hardly a -999.
        by_column = ", ".join(f"{name!r}: [{', '.join(as_texts(codes))}]" for name, codes in found.items())
        keyword = f"[{listed}]" if every[-1] <= -77 else f"{{{by_column}}}"
        warn_of_data(
            f"In {first_few(found, 8)}, {listed} stands far from the other values, and may be a code for missing. "
            f"If it is, pass missing={keyword}."
        )
