"""Recognise rows that total the others by their arithmetic.

A row is left out only if its label says so. The sums tell "North total" from "Total cholesterol", and give a
warning where a total has no label, which would otherwise be fitted as data.
"""

import numpy as np
import pandas as pd

from zibayes.exceptions import first_few, warn_of_data
from zibayes.tables.cells import matches, may_hold, places
from zibayes.tables.columns import scan
from zibayes.tables.missing import MISSING, without
from zibayes.tables.sheet import Sheet

_SUBTOTAL = r".*\b(?:sub-?)?totals?\b.*"
_ROUNDING = 0.005  # the share by which a total, as shown, may differ from the sum
_FEW_TERMS = 3  # by chance, a count often equals the sum of so few others


def warn_of_sums(table: pd.DataFrame, lines: np.ndarray) -> None:
    """Warn if the first or last row equals the sums of the others, in at least half of its numbers."""
    columns = [column.to_numpy() for _, column in table.items() if column.dtype.kind in "if"]
    for end, others in ((0, slice(1, None)), (-1, slice(-1))):
        stated = [values for values in columns if np.isfinite(values[end]) and values[end] != 0]
        with np.errstate(all="ignore"):
            sums = [v for v in stated if np.isclose(v[end], np.nansum(v[others]), rtol=_ROUNDING, atol=0)]
        terms = [np.count_nonzero(np.nan_to_num(values[others])) for values in sums]
        # A row of totals often has empty cells, so less evidence is needed for such a row.
        needed = _FEW_TERMS if table.iloc[end].isna().any() else 2 * _FEW_TERMS
        if 2 * len(sums) >= len(stated) and sum(count for count in terms if count > 1) >= needed:
            warn_of_data(
                f"Line {lines[end]} equals the sums of the other rows, but is not labelled as a total, so it "
                "was kept. If it is a total, delete it from the file, or write Total in its first cell."
            )


def _equal_sums_above(sheet: Sheet, rows: np.ndarray) -> bool:
    """Say whether, in some column, each of these rows is the sum of the rows since the previous one.

    The last may instead be the grand total.
    """
    for values in (reading for column in sheet.columns for reading in scan(column).readings()):
        values = np.nan_to_num(values, posinf=0, neginf=0)
        stated = values[rows]
        sums = np.diff(np.cumsum(values)[rows], prepend=0) - stated
        if len(rows) > 1 and rows[-1] == rows[-2] + 1:
            sums[-1] = stated[:-1].sum()
        if stated.any() and np.allclose(sums, stated):
            return True
    return False


def _are_subtotals(sheet: Sheet, rows: np.ndarray) -> bool:
    """Say whether these rows stand below groups of other rows, and equal the sums of those groups."""
    if not len(rows) or not rows[0] or np.diff(rows, prepend=-1).max() <= 2:
        return False
    # The first three are tried first, which spares most long files a pass over all their numbers.
    return _equal_sums_above(sheet[: rows[:3][-1] + 1], rows[:3]) and _equal_sums_above(sheet, rows)


def without_subtotals(sheet: Sheet) -> Sheet:
    """Leave out rows such as "North total". Their sums must agree too, since "Total cholesterol" is data."""
    for labels in sheet.columns[:3] if len(sheet.header) > 1 else []:
        if may_hold(labels, b"otal", b"OTAL"):
            rows = places(matches(labels, _SUBTOTAL))
            if _are_subtotals(sheet, rows):
                lines = f"line{'s' * (len(rows) > 1)} {first_few(sheet.lines[rows])}"
                warn_of_data(f"Totals or subtotals were left out, at {lines}.")
                return sheet.without(rows)
        # SQL's ROLLUP leaves its subtotals without a label, and ends with the grand total.
        if labels[-1].as_py().lower() in MISSING:
            rows = places(without(labels, MISSING).is_null())
            if len(rows) > 1 and _are_subtotals(sheet, rows):
                warn_of_data(
                    f"Lines {first_few(sheet.lines[rows])} equal the sums of the rows above them, but are "
                    "not labelled as totals, so they were kept. If they are subtotals, delete them from the file."
                )
                break
    return sheet
