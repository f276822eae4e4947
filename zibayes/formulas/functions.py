"""The fixed list of functions that a formula may call."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts
from numpy.typing import ArrayLike

from zibayes.exceptions import first_few
from zibayes.formulas.columns import as_numbers
from zibayes.formulas.natural_spline import natural_spline

State = dict[str, Any]  # what one call of a function such as scale() or bs() learnt from the fitted rows

LOGARITHMS = ("log", "log2", "log10", "log1p")
ROUNDINGS = ("floor", "ceil")
_OF_ONE = (*LOGARITHMS, *ROUNDINGS, "exp", "expm1", "sqrt", "abs", "sin", "cos", "tanh")
ELEMENTWISE = dict.fromkeys(_OF_ONE, 1) | {"minimum": 2, "maximum": 2, "where": 3}  # how many arguments
RESCALINGS = ("scale", "center", "standardize")
BASES = ("poly", "bs", "ns", "cr", "cc")
_LEARNT = {name: natural_spline if name == "ns" else TRANSFORMS[name] for name in (*RESCALINGS, *BASES)}
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_REGISTERED_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")


def _in_days(level: object) -> object:
    """Convert a level that is written as a date to the days from 1970 that expressions see.

    Leave any other level as it is.
    """
    date = pd.to_datetime(level, format="ISO8601", errors="coerce") if isinstance(level, str) else pd.NaT
    return level if pd.isna(date) else as_numbers(pd.Series([date]))[0]


@dataclass(frozen=True, eq=False)
class Categorical:
    """The value of C(...)."""

    values: pd.Series
    contrasts: Contrasts | None = None
    levels: list[object] | None = None
    spans_intercept: bool = True


def _factor(
    values: ArrayLike,
    contrasts: Contrasts | None = None,
    *,
    levels: list[object] | None = None,
    spans_intercept: bool = True,
) -> Categorical:
    """Implement C(...), with whole numbers labelled 8 and not 8.0, and with dates allowed as levels."""
    column = pd.Series(values)
    if column.dtype == float:
        column = column.astype(np.int64) if (column % 1 == 0).all() else column
        levels = levels and list(map(_in_days, levels))
        if contrasts is not None and isinstance(getattr(contrasts, "base", None), str):
            contrasts = replace(contrasts, base=_in_days(contrasts.base))
    if levels is not None and len(strays := column[~column.isin(levels)].unique()):
        raise ValueError(f"The data have categories outside of the nominated levels: {first_few(strays)}")
    return Categorical(column, contrasts, levels, spans_intercept)


def _elementwise(name: str, *arguments: ArrayLike, out: object = None, **options: object) -> ArrayLike:
    """Call an elementwise function of NumPy with only the arguments that it reads.

    Saved fits of 0.1 may hold a further argument, into which NumPy would write its result.
    """
    return getattr(np, name)(*arguments[: ELEMENTWISE[name]], **options)


_NUMPY = {name: partial(_elementwise, name) for name in ELEMENTWISE}
FUNCTIONS: dict[str, object] = {
    **_NUMPY,
    **_LEARNT,
    **{name: TRANSFORMS[name] for name in ("I", *CONTRASTS)},
    "C": _factor,
    "np": SimpleNamespace(**_NUMPY),
    "contr": TRANSFORMS["contr"],
}
PLAIN_CALLS = {"I", *ELEMENTWISE, *(f"np.{name}" for name in ELEMENTWISE)}
CONTRAST_CALLS = {*CONTRASTS, *(f"contr.{name}" for name in _REGISTERED_CONTRASTS)}
ALL_CALLS = {"C", *_LEARNT, *PLAIN_CALLS, *CONTRAST_CALLS}


def functions_with(states: list[State]) -> dict[str, object]:
    """Return the functions for one evaluation of an expression. Its k-th call that learns has the k-th state."""
    calls = itertools.count()

    def call(function: Callable[..., object], *arguments: object, **keywords: object) -> object:
        if (k := next(calls)) == len(states):
            states.append({})
        return function(*arguments, **keywords, _state=states[k])

    return FUNCTIONS | {name: partial(call, function) for name, function in _LEARNT.items()}
