"""Choose the subgroups that means and effects are averaged over, and the values at which covariates are set."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import Between, check_pairs, column_names
from zibayes.design.design import Design
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError, first_few, plural, warn_of_data
from zibayes.formulas.columns import Frame, plain_column, require_column
from zibayes.numerics.rows import Array
from zibayes.prediction.population import Population, Setting, Weights

Settings = Mapping[str, object | Sequence[object]]
_MOST = 200  # subgroups, or settings


def subgroups(
    source: pd.DataFrame, positions: Array, by: str | Sequence[str] | None, weightless: Array | None = None
) -> tuple[list[str], dict[tuple[Hashable, ...], Array]]:
    """Return the columns of `by`, and which of the rows at some positions have each combination of their values.

    A combination that only the rows at the `weightless` positions have is listed too, with no rows.
    """
    names = list(dict.fromkeys(column_names(by, "by")))
    if not names:
        return [], {(): np.arange(len(positions))}
    frame, count = pd.DataFrame(), len(positions)
    positions = positions if weightless is None else np.append(positions, weightless)
    for name in names:
        require_column(name, source.columns.to_list(), "by")
        plain, given = plain_column(source, name), source[name]
        frame[name] = (given if given.dtype.kind in "ium" else plain).array[positions]
    if lost := int(frame.iloc[:count].isna().any(axis=1).sum()):
        warn_of_data(f"by= leaves out {plural(lost, 'row')} with a missing value.")
    if lost == count:
        raise ZibayesError("by= leaves no rows, since each has a missing value in one of its columns.")
    grouped = frame.groupby(names, observed=True)
    limits.check_limit(
        grouped.ngroups, _MOST, "subgroups in by=", "For a continuous covariate, give values in at=."
    )
    members = {key: rows.index[rows.index < count].to_numpy() for key, rows in grouped}
    if empty := [key[0] if len(key) == 1 else key for key, rows in members.items() if not len(rows)]:
        warn_of_data(f"by= gives NaN for {first_few(empty)}, where every row has a weight of 0 or no trials.")
    return names, members


def _settings(design: Design, at: Settings | None, groups: str) -> tuple[list[str], list[Setting]]:
    """Return the columns of `at` that were given a list of values, and every combination of all the values."""
    if at is None:
        return [], [{}]
    if not isinstance(at, Mapping):
        raise ZibayesError(
            f"at must be a dict from column to values, such as {{'age': [65, 80]}}; got {at!r}."
        )
    values = {}
    for name, given in at.items():
        require_column(name, [*design.covariates, *design.group_columns], "at", source="the model's formulas")
        if name not in design.covariates and groups != "own":
            raise ZibayesError(
                f'{name!r} is a grouping factor. To put every row in one of its levels, add groups="own".'
            )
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


@dataclass(frozen=True, eq=False)
class Averaging:
    """What `by`, `at`, `newdata` and `weights` ask for: an average within each subgroup, at each setting."""

    population: Population
    by: list[str]
    subgroups: dict[tuple[Hashable, ...], Array]  # the rows of the population in each; there may be none
    varied: list[str]  # the columns of `at` that were given a list
    settings: list[Setting]

    @classmethod
    def of(
        cls,
        result: Result,
        quantity: str,
        groups: str,
        by: str | Sequence[str] | None,
        at: Settings | None,
        newdata: Frame | None,
        weights: Weights | None,
        between: Between | None = None,
    ) -> Self:
        """Check the arguments. New rows may lack the columns of `at`, and that of `between` if it has only one."""
        design = result.specification.design
        varied, settings = _settings(design, at, groups)
        if between is not None:
            check_pairs(between)
        compared = [name for name in between or () if name in design.covariates and len(between or ()) == 1]
        population = Population.of(result, quantity, groups, newdata, weights, [*settings[0], *compared])
        names, members = subgroups(population.source, population.positions, by, population.weightless)
        if set(names) & set(settings[0]):
            raise ZibayesError("A column may stand in by= or in at=, not in both.")
        return cls(population, names, members, varied, settings)
