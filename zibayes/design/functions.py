"""The fixed list of functions that a formula may call."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts
from numpy.typing import ArrayLike

from zibayes.design.columns import as_numbers
from zibayes.exceptions import first_few

_OF_ONE = (
    "log",
    "log2",
    "log10",
    "log1p",
    "exp",
    "expm1",
    "sqrt",
    "abs",
    "sin",
    "cos",
    "tanh",
    "floor",
    "ceil",
)
ELEMENTWISE = dict.fromkeys(_OF_ONE, 1) | {"minimum": 2, "maximum": 2, "where": 3}  # how many arguments
_LEARNT = ("scale", "center", "standardize", "poly", "bs", "cr", "cc")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_REGISTERED_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")


def _in_days(level: object) -> object:
    """A level written as a date, in the days from 1970 that expressions see; any other level as it is."""
    date = pd.to_datetime(level, format="ISO8601", errors="coerce") if isinstance(level, str) else pd.NaT
    return level if pd.isna(date) else as_numbers(pd.Series([date]))[0]


def _factor(
    values: ArrayLike,
    contrasts: Contrasts | None = None,
    *,
    levels: list[object] | None = None,
    **kwargs: object,
) -> FactorValues:
    """formulaic's C, with whole numbers labelled 8 and not 8.0, and with dates allowed as levels."""
    column = pd.Series(values)
    if column.dtype == float:
        column = column.astype(np.int64) if (column % 1 == 0).all() else column
        levels = levels and list(map(_in_days, levels))
        if contrasts is not None and isinstance(getattr(contrasts, "base", None), str):
            contrasts = replace(contrasts, base=_in_days(contrasts.base))
    if levels is not None and len(strays := column[~column.isin(levels)].unique()):
        # formulaic would only warn, and give those rows the baseline.
        raise ValueError(f"The data have categories outside of the nominated levels: {first_few(strays)}.")
    return TRANSFORMS["C"](column, contrasts, levels=levels, **kwargs)


def _of_two(
    function: np.ufunc, first: ArrayLike, second: ArrayLike, *out: ArrayLike, **options: object
) -> ArrayLike:
    """Saved fits of 0.1 may hold a third argument, which NumPy is ceasing to take by position."""
    return function(first, second, **(options | {"out": out} if out else options))


_NUMPY = {name: getattr(np, name) for name in ELEMENTWISE}
_NUMPY |= {name: partial(_of_two, _NUMPY[name]) for name in ("minimum", "maximum")}
FUNCTIONS: dict[str, object] = {
    **_NUMPY,
    **{name: TRANSFORMS[name] for name in ("I", *_LEARNT, *CONTRASTS)},
    "C": _factor,
    "np": SimpleNamespace(**_NUMPY),
    "contr": TRANSFORMS["contr"],
}
PLAIN_CALLS = {"I", *ELEMENTWISE, *(f"np.{name}" for name in ELEMENTWISE)}
CONTRAST_CALLS = {*CONTRASTS, *(f"contr.{name}" for name in _REGISTERED_CONTRASTS)}
ALL_CALLS = {"C", *_LEARNT, *PLAIN_CALLS, *CONTRAST_CALLS}
