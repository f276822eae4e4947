"""Recognise a factor that is probably a mistake in the data."""

import itertools
import math
import unicodedata

import numpy as np
import pandas as pd

from zibayes.exceptions import ZibayesError, first_few, plural, warn_of_data
from zibayes.formulas.aliases import quoted
from zibayes.formulas.columns import is_factor, refuse_rows
from zibayes.tables.dates import is_date
from zibayes.tables.numbers import is_number

_FEW_LEVELS = 10
_LOOKED_AT = 200  # levels
_MOST_LEVELS_A_ROW = 0.75


def _is_number(text: str) -> bool:
    """Return whether a text is a finite number."""
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def check_numbers_as_text(column: pd.Series, index: pd.Index) -> None:
    """Refuse or warn of a factor whose levels are mostly numbers, which is probably a numeric column with a stray entry."""
    levels = column.cat.categories
    if not isinstance(levels[0], str):
        return
    numeric = np.array([_is_number(level) for level in levels])
    if 2 * sum(_is_number(level.replace(",", ".").replace(" ", "")) for level in levels) < len(levels):
        return
    name = column.name
    way_out = f"Make it numeric, with missing values as NaN, or write C({quoted(name)}) if it is a factor."
    if len(levels) > _FEW_LEVELS:
        rule = f"Column {name!r} was read as text. It looks numeric, so it should hold only numbers"
        refuse_rows(~numeric[column.cat.codes], index, column, rule, way_out)
        raise ZibayesError(f"Column {name!r} holds {len(levels)} different numbers as text. {way_out}")
    if not numeric.all():
        strays = first_few(levels[~numeric])
        warn_of_data(f"Column {name!r} holds numbers and also {strays}, so it is a factor. {way_out}")


def plain_spelling(level: str) -> str:
    """Return a level without its case, its spaces or a full stop."""
    return "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")


def _check_spellings(column: pd.Series, way_out: str) -> None:
    """Warn of levels that differ only in case, spacing or a full stop, which are probably one level typed twice."""
    spellings: dict[str, list] = {}
    for level in column.cat.categories:
        spellings.setdefault(plain_spelling(str(level)), []).append(level)
    if alike := next((levels for levels in spellings.values() if len(levels) > 1), None):
        fault = f"Column {column.name!r} has the levels {first_few(alike)}, which are kept apart."
        warn_of_data(f"{fault} {way_out}")


def _check_labels(column: pd.Series) -> None:
    """Warn of text that is really dates, amounts or ids, which would get a coefficient for each value."""
    levels, name = column.cat.categories, column.name
    texts = [level.strip() for level in itertools.islice(levels, _LOOKED_AT) if isinstance(level, str)]
    if not texts or 2 * sum(map(_is_number, texts)) >= len(texts):
        return  # plain numbers have their own check
    kinds = {
        "dates": (is_date, "pd.to_datetime or zb.read_table"),
        "amounts": (is_number, "zb.read_table"),
    }
    factor = f"Column {name!r} is text, so it is a factor with {len(levels):,} levels"
    for kind, (looks_so, converter) in kinds.items():
        if 4 * sum(map(looks_so, texts)) >= 3 * len(texts):
            way_out = f"Convert it, as {converter} does, or write C({quoted(name)}) if it is a factor."
            warn_of_data(f"{factor}, but they look like {kind}: {first_few(texts, 3)}. {way_out}")
            return
    if len(levels) >= max(_FEW_LEVELS, _MOST_LEVELS_A_ROW * len(column)):
        way_out = f"If it is an id or free text, take it out of the formula; if it is meant, write C({quoted(name)})."
        warn_of_data(f"{factor} in {plural(len(column), 'row')}, nearly one for each. {way_out}")


def check_factor(column: pd.Series, index: pd.Index) -> None:
    """Check a column that a formula takes as a factor without being told to by C(...)."""
    check_numbers_as_text(column, index)
    _check_spellings(column, f"Spell them alike, or write C({quoted(column.name)}) if they do differ.")
    _check_labels(column)


def check_ids(column: pd.Series) -> None:
    """Check the ids of groups, clusters or strata for those that were merged by rounding, or split by their spelling."""
    check_rounded_ids(column)
    if is_factor(column):
        _check_spellings(column, "If they are one group, spell them alike.")


def check_rounded_ids(column: pd.Series) -> None:
    """Warn of ids that are floats beyond 2**53, which have already lost their last digits."""
    if column.dtype == float and len(column) and 2**53 <= column.abs().max() < np.inf:
        fault = "holds ids as floats of over 15 digits, so different ids may have been rounded to one"
        warn_of_data(f"Column {column.name!r} {fault}. Read them as text, or with zb.read_table.")
