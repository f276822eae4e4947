"""Read dates as people write them, and durations as pandas writes them."""

import calendar
import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from zibayes.exceptions import ZibayesError, warn_of_data
from zibayes.tables.cells import Cells, all_match, matches, places

_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d.*)?"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?P<month>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?[.]?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|[.])?"
_YEAR = r"(?P<year>(?:[12]\d)?\d\d)"
_WEEKDAY = "(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = r"(?:,?[T :](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.]\d+)?))? ?(?P<half>[ap]m)?)?"
_EITHER_ORDER = rf"(?P<day>\d\d?)[-/](?P<month>\d\d?)[-/]{_YEAR}{_TIME}"
_DOTTED = rf"(?P<day>\d\d?)[.] ?(?P<month>\d\d?)[.] ?{_YEAR}{_TIME}"  # no country puts the month first here
_FORMS = (
    rf"(?P<year>[12]\d{{3}})[-/.年](?P<month>\d\d?)[-/.月](?P<day>\d\d?)日?{_TIME}",
    _DOTTED,
    rf"{_WEEKDAY}{_DAY}[-/ ]?{_MONTH},?[-/ ]?{_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY},?[-/ ]{_YEAR}{_TIME}",
    _EITHER_ORDER,
)
_MAY_BE_A_CODE = r"\d[-.]\d\d?[-.]\d\d|\d\d[-.]\d[-.]\d\d"  # such as section 1.2.10
_ANY_FORM = "|".join(re.sub(r"\?P<\w+>", "?:", form) for form in _FORMS)
_ANY_DATE = re.compile(f"{_ISO}|{_ANY_FORM}", re.IGNORECASE)
_DURATION = r"-?\d{1,5} days \+?\d\d:\d\d:\d\d(?:[.]\d+)?"
_FIRST_YEAR = 1969  # of the century that two digits stand for, as in POSIX


def is_date(text: str) -> bool:
    """Say whether a cell looks like a date."""
    return _ANY_DATE.fullmatch(text) is not None and not re.fullmatch(_MAY_BE_A_CODE, text)


def _date_fields(cells: Cells, swappable: Collection[str]) -> pd.DataFrame:
    """Split each cell into year, month, day and time, taking the day first wherever either order is possible."""
    pieces, lower = [], pc.utf8_lower(cells)
    for form in _FORMS:
        if len(rows := places(matches(cells, form))):
            found = pa.Table.from_struct_array(pc.extract_regex(lower.take(rows), f"(?i)^(?:{form})$"))
            pieces.append(found.to_pandas().set_axis(rows).assign(swappable=form in swappable))
    fields = pd.concat(pieces).sort_index()
    fields["month"] = fields["month"].replace({name: str(k) for k, name in enumerate(_MONTHS, 1)})
    fields["short_year"] = fields["year"].str.len() == 2
    for name in ("year", "month", "day", "hour", "minute", "second"):
        fields[name] = pd.to_numeric(fields[name].replace("", "0"))
    return fields


def _day_is_first(name: str, cells: Cells, fields: pd.DataFrame, stated: bool | None) -> bool:
    """Say whether the day comes before the month, from the cells or else as `stated`. Refuse to guess."""
    day_first, month_first = (
        cells.take(fields.index[fields[field] > 12].to_numpy()) for field in ("day", "month")
    )
    if len(day_first) and len(month_first):
        raise ZibayesError(
            f"it has dates with the day first, {day_first[0].as_py()!r}, and with the month first, "
            f"{month_first[0].as_py()!r}. Write them all in one way, such as 2024-12-31"
        )
    for is_first, examples in ((True, day_first), (False, month_first)):
        if len(examples):
            if stated not in (None, is_first):
                warn_of_data(
                    f"Column {name!r} was not read with day_first={stated}, which {examples[0].as_py()!r} rules out."
                )
            return is_first
    if stated is None and len(open_cases := fields.index[fields["day"] != fields["month"]]):
        day, month = fields.loc[open_cases[0], ["day", "month"]]
        ways = [f"{int(d)} {calendar.month_name[int(m)]}" for d, m in ((day, month), (month, day))]
        raise ZibayesError(
            f"{cells[open_cases[0]].as_py()!r} may be {ways[0]} or {ways[1]}. Say which with day_first=True or day_first=False"
        )
    return bool(stated)


def _to_timestamps(fields: pd.DataFrame) -> pd.Series:
    """Combine the fields into timestamps, with NaT where the date or the time does not exist."""
    is_24_hour = fields["half"] == ""
    hour = fields["hour"].where(is_24_hour, fields["hour"] % 12 + 12 * (fields["half"] == "pm"))
    hours = np.where(is_24_hour, 24, 13)
    possible = (fields["hour"] < hours) & (fields["minute"] < 60) & (fields["second"] < 61)
    days = pd.to_datetime(fields[["year", "month", "day"]], errors="coerce").where(possible)
    seconds = 3600 * hour + 60 * fields["minute"] + fields["second"]
    return days + pd.to_timedelta((1e6 * seconds).round(), unit="us")


def _all_exist(cells: Cells, found: pd.Series) -> bool:
    """Say whether every cell is a real date. If some but at most half are not, raise an error that names the first."""
    impossible = found.index[found.isna()]
    if 0 < 2 * len(impossible) <= len(found):
        raise ZibayesError(f"{cells[impossible[0]].as_py()!r} is no date")
    return not len(impossible)


def iso_dates(texts: pd.Series) -> pd.Series:
    """Convert texts such as 2024-12-31T08:00+01:00 to times in UTC without a zone, and any other text to NaT."""
    return pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").dt.tz_localize(None)


def dates(name: str, cells: Cells, day_first: bool | None) -> pd.Series | None:
    """Convert the cells to dates or to durations, with NaT for null. Return None if they are neither.

    Dates that cannot all be converted raise a `ZibayesError` with the reason.
    """
    if all_match(cells, _DURATION):
        return pd.to_timedelta(cells.to_pandas())
    if all_match(cells, _ISO) and not pc.any(matches(cells, ".*[ap]m")).as_py():
        found = iso_dates(pc.replace_substring(cells, " UTC", "Z").to_pandas())
        return found if _all_exist(cells, found[cells.is_valid().to_pandas()]) else None
    if not all_match(cells, _ANY_FORM) or pc.any(matches(cells, _MAY_BE_A_CODE)).as_py():
        return None
    fields = _date_fields(cells, [_EITHER_ORDER, *[_DOTTED] * (day_first is False)])
    if (fields[["day", "month"]].min(axis=1) > 12).any() or not fields[["day", "month"]].all(axis=None):
        return None
    swappable = fields["swappable"]
    if swappable.any() and not _day_is_first(name, cells, fields[swappable], day_first):
        fields.loc[swappable, ["day", "month"]] = fields.loc[swappable, ["month", "day"]].to_numpy()
    short = fields["short_year"]
    fields["year"] = fields["year"].mask(short, _FIRST_YEAR + (fields["year"] - _FIRST_YEAR) % 100)
    found = _to_timestamps(fields)
    if not _all_exist(cells, found):
        return None
    if short.any():
        years = f"{_FIRST_YEAR} to {_FIRST_YEAR + 99}"
        warn_of_data(
            f"Column {name!r} has years of two digits, which were taken to stand last, and to lie from {years}."
        )
    return found.reindex(range(len(cells))).dt.as_unit(pd.to_datetime(["2000-01-01"]).unit)
