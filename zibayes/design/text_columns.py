"""Recognise a factor that is probably a mistake in the data."""

import math
import unicodedata

import numpy as np
import pandas as pd

from zibayes.design.columns import refuse_rows
from zibayes.exceptions import DataWarning, ZibayesError, first_few, warn

_FEW_LEVELS = 10


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def check_numbers_as_text(column: pd.Series, index: pd.Index) -> None:
    """A factor whose levels are mostly numbers is probably a numeric column with a stray entry."""
    levels = column.cat.categories
    if not isinstance(levels[0], str):
        return
    numeric = np.array([_is_number(level) for level in levels])
    if 2 * sum(_is_number(level.replace(",", ".").replace(" ", "")) for level in levels) < len(levels):
        return
    name = column.name
    way_out = f"Make it numeric, with missing values as NaN, or write C({name}) if it is a factor."
    if len(levels) > _FEW_LEVELS:
        rule = f"Column {name!r} was read as text. It looks numeric, so it should hold only numbers"
        refuse_rows(~numeric[column.cat.codes], index, column, rule, way_out)
        raise ZibayesError(f"Column {name!r} holds {len(levels)} different numbers as text. {way_out}")
    if not numeric.all():
        strays = first_few(levels[~numeric])
        warn(DataWarning(f"Column {name!r} holds numbers and also {strays}, so it is a factor. {way_out}"))


def check_spellings(column: pd.Series) -> None:
    """Levels that differ only in case, spacing or a full stop are probably one level, typed twice."""
    spellings: dict[str, list] = {}
    for level in column.cat.categories:
        plain = "".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).rstrip(".")
        spellings.setdefault(plain, []).append(level)
    for alike in [levels for levels in spellings.values() if len(levels) > 1][:1]:
        way_out = f"Spell them alike, or write C({column.name}) if they do differ."
        warn(
            DataWarning(
                f"Column {column.name!r} has the levels {first_few(alike)}, which are kept apart. {way_out}"
            )
        )
