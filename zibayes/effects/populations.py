"""Choose the rows that an effect is averaged over, and the values at which covariates are held."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import column_names
from zibayes.design.design import Design
from zibayes.exceptions import ZibayesError, plural, warn_of_data
from zibayes.formulas.columns import plain_column, require_column
from zibayes.numerics.rows import Array

Settings = Mapping[str, object | Sequence[object]]
_MOST = 200  # subgroups, or settings


def subgroups(
    design: Design, by: str | Sequence[str] | None
) -> tuple[list[str], dict[tuple[Hashable, ...], Array]]:
    """Return the columns of `by`, and the rows of `design.table` in each combination of their values."""
    names = list(dict.fromkeys(column_names(by, "by")))
    if not names:
        return [], {(): np.arange(len(design.positions))}
    frame = pd.DataFrame()
    for name in names:
        require_column(name, design.source.columns.to_list(), "by")
        plain, given = plain_column(design.source, name), design.source[name]
        frame[name] = (given if given.dtype.kind in "ium" else plain).array[design.positions]
    if lost := int(frame.isna().any(axis=1).sum()):
        warn_of_data(f"by= leaves out {plural(lost, 'row')} with a missing value.")
    grouped = frame.groupby(names, observed=True)
    limits.check_limit(
        grouped.ngroups, _MOST, "subgroups in by=", "For a continuous covariate, give values in at=."
    )
    return names, {key: rows.index.to_numpy() for key, rows in grouped}


def settings(design: Design, at: Settings | None) -> tuple[list[str], list[dict[str, object]]]:
    """Return the columns of `at` that were given a list of values, and every combination of all the values."""
    if at is None:
        return [], [{}]
    if not isinstance(at, Mapping):
        raise ZibayesError(
            f"at must be a dict from column to values, such as {{'age': [65, 80]}}; got {at!r}."
        )
    values = {}
    for name, given in at.items():
        require_column(name, design.covariates, "at", source="the model's formulas")
        values[name] = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if not values[name] or not all(
            pd.api.types.is_scalar(value) and pd.notna(value) for value in values[name]
        ):
            raise ZibayesError(f"at needs a value for {name!r}, or a list of them; got {given!r}.")
    limits.check_limit(
        math.prod(map(len, values.values())), _MOST, "settings in at=", "For a curve, use band()."
    )
    varied = [name for name, given in at.items() if pd.api.types.is_list_like(given)]
    each = itertools.product(*map(dict.fromkeys, values.values()))
    return varied, [dict(zip(values, setting, strict=True)) for setting in each]
