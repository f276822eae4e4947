"""Dates and durations in Stata, SPSS and SAS, which store a number and mark it by its display format.

pyreadstat's conversion wraps durations at 24 hours, and knows only some of the formats of dates.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from zibayes.exceptions import warn_of_data


class TimeFormat(NamedTuple):
    """A group of display formats whose numbers mean the same."""

    pattern: str
    seconds: float  # in one unit of the stored number
    epoch: str | None  # None for a duration


_DAY = 86_400
_WIDTH = r"\d*\.?\d*"

# Stata's weeks, months, quarters, half-years and years are left as the counts that it models them by.
STATA = (TimeFormat(r"%-?t?d.*", _DAY, "1960-01-01"), TimeFormat(r"%-?tc.*", 0.001, "1960-01-01"))
SPSS = (
    TimeFormat(rf"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR){_WIDTH}", 1, "1582-10-14"),
    TimeFormat(rf"[DM]?TIME{_WIDTH}", 1, None),
)
SAS = (
    TimeFormat(
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|JULIAN|JULDAY"
        r"|DAY|DOWNAME|WEEKDAY|WEEK[UVW]|MONTH|MONNAME|QTRR?|YEAR|NENGO|MINGUO|(B|E|IS)8601DA"
        rf"|NLDATE(MN|W|WN|YM|YQ|YR|YW|MD|[LMS])?|EURDF(DD|DE|MY|WDX|WKX)){_WIDTH}",
        _DAY,
        "1960-01-01",
    ),
    TimeFormat(
        r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)"
        rf"|NLDATM(AP|DT|[LMSW])?|EURDFDT){_WIDTH}",
        1,
        "1960-01-01",
    ),
    TimeFormat(rf"(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)){_WIDTH}", 1, None),
)

_MOST_SECONDS = 10_000 * 366 * _DAY


def as_times(column: pd.Series, display: str | None, formats: tuple[TimeFormat, ...]) -> np.ndarray | None:
    """Return a numeric column as dates or durations, or None if its display format is of neither."""
    found = next((each for each in formats if re.fullmatch(each.pattern, display or "", re.IGNORECASE)), None)
    if found is None:
        return None
    seconds = column.to_numpy(float) * found.seconds
    if (np.abs(seconds) > _MOST_SECONDS).any():
        warn_of_data(
            f"Column {column.name!r} was kept as numbers, because its values are too large for its "
            f"format, {display}."
        )
        return None
    # Whole seconds are converted apart, since a float cannot hold the microseconds of four centuries.
    fractions, whole = np.modf(seconds)
    elapsed = whole.astype("timedelta64[s]") + np.round(1e6 * fractions).astype("timedelta64[us]")
    return elapsed if found.epoch is None else np.datetime64(found.epoch) + elapsed
