"""Match the levels of new rows with the fitted ones, though they may arrive as another type."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from zibayes.exceptions import ZibayesError, first_few, plural
from zibayes.formulas.columns import label, refuse_rows, shortest
from zibayes.numerics.rows import Array

_WHOLE = re.compile(r"([+-]?\d{1,100})(\.0*)?")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
_DURATION = re.compile(r"-?[\d.]+ (day|hour|minute|second)s?( [+\d:.]+)?")


def _parsed(text: str) -> Hashable:
    """Return the number or date that a text spells, or else the text. True is 1, false 0, and durations are days."""
    if text.lower() in ("true", "false"):
        return int(text.lower() == "true")
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    if _NUMBER.fullmatch(text):
        return float(text)
    with suppress(ValueError):
        if _DATE.fullmatch(text):
            date = pd.Timestamp(text)
            return date.tz_convert(None) if date.tz else date
        if _DURATION.fullmatch(text):
            return pd.Timedelta(text) / pd.Timedelta(days=1)
    return text


def _value(level: Hashable) -> Hashable:
    """Return a level in a canonical form, so that 1, 1.0 and "1" compare equal."""
    value = _parsed(level) if isinstance(level, str) else level
    return float(f"{shortest(value):.15g}") if isinstance(value, float) and not value.is_integer() else value


def _are_other_codes(first: Hashable, second: Hashable) -> bool:
    """Return whether two texts of one number are still different ids, as '01' and '1' are, or '1.1' and '1.10'."""
    if not (isinstance(first, str) and isinstance(second, str)):
        return False
    digits = {whole[1] if (whole := _WHOLE.fullmatch(text)) else text for text in (first, second)}
    return len(digits) > 1 and all(map(_NUMBER.fullmatch, digits))


def match_levels(levels: Sequence[Hashable], fitted: Sequence[Hashable], column: Hashable) -> Array:
    """Return the place of each level among the distinct `fitted` ones, or -1. The same label always matches."""
    places = {label(level): k for k, level in enumerate(fitted)}
    found = np.array([places.get(label(level), -1) for level in levels], dtype=np.int64)
    if (found >= 0).all():
        return found
    by_value: dict[Hashable, list[int]] = {}
    for k, known in enumerate(fitted):
        by_value.setdefault(_value(known), []).append(k)
    for j in np.flatnonzero(found < 0).tolist():
        alike = [k for k in by_value.get(_value(levels[j]), []) if not _are_other_codes(levels[j], fitted[k])]
        if len(alike) > 1:
            raise ZibayesError(
                f"Column {column!r} holds {label(levels[j])}, which could be any of the fitted levels "
                f"{first_few(fitted[k] for k in alike)}. Give the column as it was in the fit."
            )
        found[j] = alike[0] if alike else -1
    return found


def check_levels(
    values: pd.Series, levels: list, index: pd.Index, name: str, unseen: Array | None = None
) -> None:
    """Refuse the rows that are `unseen`, which by default are those whose value is none of the fitted levels."""
    unseen = ~values.isin(levels).to_numpy() if unseen is None else unseen
    known = f"It was fitted with {plural(len(levels), 'level')}: {first_few(map(label, levels), 12)}."
    refuse_rows(unseen, index, values, f"Column {name!r} must hold levels that the model has seen", known)
