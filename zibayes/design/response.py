"""Check a response and turn it into counts, amounts or proportions."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.exceptions import ZibayesError, first_few, warn_of_data
from zibayes.formulas.columns import as_numbers, counts_from, is_factor, label, numbers_from, refuse_rows
from zibayes.numerics.rows import Array

_EVENT_WORDS = ({"yes": 1, "no": 0}, {"true": 1, "false": 0})
_FOR_AMOUNTS = 'zb.Tweedie, or zb.Hurdle with family="gamma" or "lognormal".'
_LARGEST_AMOUNT = 1e100  # so that variances stay within the range of floats


@dataclass(frozen=True)
class Response:
    """Counts or real values (column, row) with their trials, and the words for them."""

    counts: Array
    trials: Array
    event: str = ""
    labels: tuple = ()  # of the response columns, or of the ordered levels
    is_integer: bool = True


# From the response columns, the trials if any were named, and the rows' index.
Reader = Callable[[Sequence[pd.Series], Array | None, pd.Index], Response]


def _counts(column: pd.Series, index: pd.Index, way_out: str) -> Array:
    """Read a response column as whole numbers from 0 up."""
    return counts_from(column, index, f"The response {column.name!r}", way_out)


def _other_models(column: pd.Series) -> str:
    """Name the models that suit a response which may hold amounts or proportions."""
    if is_factor(column) or (values := as_numbers(column)).min() < 0:
        return ""
    if values.max() <= 1:
        return 'For proportions that are not counted, such as cover, use zb.OrderedBeta, or zb.Hurdle with family="beta".'
    return f"For amounts, such as costs or biomass, use {_FOR_AMOUNTS}"


def _has_only_words(column: pd.Series) -> bool:
    """Return whether a column is a factor of which no level is a number."""
    return is_factor(column) and pd.to_numeric(pd.Series(column.cat.categories), errors="coerce").isna().all()


def _match_event(column: pd.Series, event: Hashable) -> tuple[Array, str]:
    """Code a response with two values as 1 where it is the `event`. Also return that event in words."""
    values = column.drop_duplicates().to_list()
    if len(values) > 2:
        raise ZibayesError(
            f"event= needs a response with two values, but {column.name!r} has {len(values)}: "
            f"{first_few(values)}. Recode it first."
        )
    matches = [value for value in values if label(value) == label(event) or value == event]
    matches = matches or [
        value for value in values if isinstance(value, bool) and label(event).lower() == str(value).lower()
    ]
    if not matches:
        raise ZibayesError(f"event must be a value of {column.name!r}, {first_few(values)}; got {event!r}.")
    return (column == matches[0]).to_numpy(float), f"{column.name} = {label(matches[0])}"


def _read_labels(column: pd.Series) -> tuple[Array, str] | None:
    """Code a text response as 0 and 1, with its event in words. Return None if it is no known pair of labels."""
    levels = column.cat.categories.to_list()
    words = [str(level).strip().lower() for level in levels]
    for meaning in _EVENT_WORDS:
        if set(words) <= set(meaning):
            return np.array([float(meaning[word]) for word in words])[column.cat.codes], next(iter(meaning))
        if set(words) > set(meaning):
            strays = first_few(column.cat.categories[~np.isin(words, list(meaning))])
            raise ZibayesError(
                f"The response {column.name!r} holds {' and '.join(meaning)}, but also {strays}. Correct those, or mark them as missing."
            )
    if len(levels) <= 2 and _has_only_words(column):
        raise ZibayesError(
            f"The response {column.name!r} holds the labels {first_few(levels)}. Say which one counts as 1, "
            f"such as event={levels[-1]!r}."
        )
    return None


def _read_successes(
    event: Hashable, columns: Sequence[pd.Series], trials: Array | None, index: pd.Index
) -> Response:
    """Read one column as successes in `trials`, or as binary without them. `event` is the value that counts as 1."""
    (column,) = columns
    if event is not None:
        counts, words = _match_event(column, event)
    elif column.dtype in ("boolean", bool):
        counts, words = as_numbers(column), f"{column.name} = True"
    elif is_factor(column) and (coded := _read_labels(column)):
        counts, words = coded[0], f"{column.name} = {coded[1]}"
    else:
        counts = _counts(
            column,
            index,
            f"Give the number of successes, not a proportion, with trials=. {_other_models(column)}".strip(),
        )
        words = f"{column.name} = 1" if trials is None else str(column.name)
    if trials is None:
        rule = f"Without trials=, the response {column.name!r} must be 0 or 1"
        way_out = "Trials are never guessed: pass trials= as a column name or an integer. For two codes such as 1 and 2, pass event=."
        refuse_rows(counts > 1, index, counts, rule, way_out)
        return Response(counts[None], np.ones(len(counts)), words)
    rule = f"The response {column.name!r} must stay within its trials"
    refuse_rows(counts > trials, index, counts, rule, "Trials count successes and failures together.")
    return Response(counts[None], trials, words)


def successes(event: Hashable) -> Reader:
    """Return a reader of successes in trials, or of a binary outcome."""
    return partial(_read_successes, event)


def unbounded_counts(columns: Sequence[pd.Series], trials: Array | None, index: pd.Index) -> Response:
    """Read counts that have no upper limit."""
    way_out = f"Give counts, not rates; exposure goes in offset='log(exposure)'. {_other_models(columns[0])}"
    counts = _counts(columns[0], index, way_out.strip())
    return Response(counts[None], np.ones(len(counts)), str(columns[0].name))


def _real_values(column: pd.Series, index: pd.Index) -> Response:
    """Read a response of finite real numbers from 0 up."""
    role = f"The response {column.name!r}"
    values = numbers_from(column, index, role)
    way_out = (
        "Set any code for missing to NaN. These models are for amounts and proportions, so they do not suit changes, "
        "net amounts or logs: give the response on its own scale."
    )
    # This comes first, so that the log of a zero is not met by the advice to drop its row.
    refuse_rows(values < 0, index, values, f"{role} must be 0 or more", way_out)
    refuse_rows(~np.isfinite(values), index, values, f"{role} must be finite", "Correct or drop those rows.")
    return Response(values[None] + 0.0, np.ones(len(values)), str(column.name), is_integer=False)


def amounts(columns: Sequence[pd.Series], trials: Array | None, index: pd.Index) -> Response:
    """Read amounts from 0 up, such as costs."""
    response = _real_values(columns[0], index)
    (values,), rule = response.counts, f"The response {response.event!r} must be at most {_LARGEST_AMOUNT:g}"
    refuse_rows(values > _LARGEST_AMOUNT, index, values, rule, "Correct those rows, or use other units.")
    return response


def proportions(columns: Sequence[pd.Series], trials: Array | None, index: pd.Index) -> Response:
    """Read proportions from 0 to 1. Forgive floating-point dust above 1."""
    response = _real_values(columns[0], index)
    (values,), name = response.counts, response.event
    is_above = values > 1 + 1e-9
    way_out = "Correct those rows. For amounts without an upper limit, use " + _FOR_AMOUNTS
    if 2 < values.max() <= 100 and is_above.sum() > 0.1 * (values > 0).sum():
        way_out = "They look like percentages: divide them by 100."
    refuse_rows(is_above, index, values, f"The response {name!r} must hold proportions, from 0 to 1", way_out)
    return replace(response, counts=np.minimum(response.counts, 1.0))


def composition(columns: Sequence[pd.Series], trials: Array | None, index: pd.Index) -> Response:
    """Read several counts, whose total is the trials."""
    names = tuple(str(column.name) for column in columns)
    limits.check_limit(len(names), limits.CATEGORIES, "categories", "Merge the rare ones.")
    if len(set(names)) < len(names):
        raise ZibayesError(f"Each count may stand only once in the response; got {' + '.join(names)}.")
    counts = np.stack([_counts(column, index, "Give counts, not shares.") for column in columns])
    return Response(counts, counts.sum(axis=0), labels=names)


def _check_negative_codes(levels: Array, role: str) -> None:
    """Warn that negative levels may be codes for missing, unless the scale is symmetric about 0 or mostly negative."""
    downward = -levels[0] >= levels[-1] and (levels[-1] <= 0 or (np.diff(levels) == 1).all())
    if levels[0] < 0 and not downward and not np.array_equal(levels, -levels[::-1]):
        way_out = (
            "Set any code for missing to NaN; if they are levels, say so with an ordered pd.Categorical."
        )
        warn_of_data(f"{role} has {first_few(levels[levels < 0].astype(int))} as its lowest. {way_out}")


def ordered_levels(columns: Sequence[pd.Series], trials: Array | None, index: pd.Index) -> Response:
    """Read an ordinal response as the positions of its levels."""
    (column,) = columns
    if is_factor(column) and column.cat.ordered:
        positions, levels = column.cat.codes.to_numpy(), column.cat.categories.to_list()
    elif _has_only_words(column):
        raise ZibayesError(
            f"The order of the levels of {column.name!r} ({first_few(column.cat.categories)}) is not "
            "known. Give whole numbers, or pd.Categorical(values, categories=[...], ordered=True)."
        )
    else:
        role = f"The response {column.name!r}"
        numbers = numbers_from(column, index, role)
        with np.errstate(invalid="ignore"):
            broken = ~(np.abs(numbers - np.rint(numbers)) < 1e-8)
        refuse_rows(broken, index, numbers, f"{role} must hold whole numbers", "Number the levels.")
        values, positions = np.unique(np.rint(numbers), return_inverse=True)
        _check_negative_codes(values, role)
        levels = [int(value) for value in values]
    limits.check_limit(len(levels), limits.CATEGORIES, "levels", "Merge levels, or use a model for counts.")
    if len(levels) < 2:
        raise ZibayesError(
            f"The response {column.name!r} needs two or more levels; it has only {levels[0]!r}."
        )
    return Response(positions[None].astype(float), np.ones(len(index)), str(column.name), tuple(levels))
