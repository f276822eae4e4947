"""Grids of covariate values, with all other inputs held at typical values."""

import math
import statistics
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import column_names
from zibayes.design import columns as cols
from zibayes.design.columns import Frame
from zibayes.design.curves import covariate_of
from zibayes.design.design import Design
from zibayes.display.overview import short_text
from zibayes.exceptions import ZibayesError
from zibayes.specification.specification import Specification

_POINTS_PER_AXIS = {1: 100, 2: 25}
_POINTS_PER_CYCLE, _MOST_FOR_CYCLES = 20, 1000
_MOST_GROUPS, _MOST_LEVELS = 20, 100  # curves: for a covariate, and for a grouping factor
_MOST_NAMED = 3
_WIDE = 100  # the ratio of a range's ends

ColumnNames = str | Sequence[str]
Held = Mapping[str, object]


class Tied(tuple[Hashable, ...]):
    """The equally common levels of a column. A band averages its linear predictors over them."""

    def __str__(self) -> str:
        if len(self) > _MOST_NAMED:
            return f"average of {len(self):,} levels"
        *others, last = map(short_text, self)
        return f"average of {', '.join(others)} and {last}"


@dataclass(frozen=True)
class Grid:
    """Points at which a curve is computed."""

    points: pd.DataFrame  # the columns that vary
    over: tuple[str, ...]
    by: tuple[str, ...]
    held: dict[str, object]

    @property
    def tied(self) -> dict[str, Tied]:
        return {name: own for name, own in self.held.items() if isinstance(own, Tied)}

    @property
    def frame(self) -> pd.DataFrame:
        """The points with the held columns; those that are tied stand at their first level."""
        return self.points.assign(**self.held | {name: own[0] for name, own in self.tied.items()})


def check_held(at: Held | None) -> dict[str, object]:
    """The values to hold columns at."""
    if at is not None and not isinstance(at, Mapping):
        raise ZibayesError(f"at must be a dict from column to value, such as {{'age': 7}}; got {at!r}.")
    return dict(at or {})


def discrete_columns(design: Design, grid: Grid) -> list[str]:
    """Those of `over` that are factors, or that have two values in the data and only tell two curves apart."""
    return [
        name
        for name in grid.over
        if design.levels(name) is not None
        or (len(grid.over) > 1 and design.table[name].nunique() == 2 == grid.points[name].nunique())
    ]


def _levels_between_extremes(specification: Specification, column: pd.Series) -> set[Hashable]:
    """Return the levels whose responses are neither all zero nor all the largest possible."""
    response = specification.design.response
    is_below = response.counts < specification.family.base.largest(response.trials)
    return set(column[response.counts.any(axis=0)].unique()) & set(column[is_below.any(axis=0)].unique())


def typical_value(specification: Specification, name: str) -> object:
    """Return the commonest level of a discrete or two-valued column, and the mean of any other.

    Levels that are equally common are all returned, as choosing one would depend on their order or their names.
    Trials must be one whole number, so their mean is rounded, and of equally common ones the middle one is taken.
    """
    design = specification.design
    column, weights = design.table[name], design.row_weights()
    if design.levels(name) is not None or column.nunique() == 2:
        totals = pd.Series(weights).groupby(column, observed=True).sum()
        commonest = totals.index[totals == totals.max()].to_list()
        if name in design.trial_columns:
            return statistics.median_low(commonest)
        # The predictor of a level at an extreme has no finite estimate, and would decide the average.
        between = _levels_between_extremes(specification, column)
        commonest = [own for own in commonest if own in between] or commonest
        return commonest[0] if len(commonest) == 1 else Tied(commonest)
    mean = float(np.average(cols.as_numbers(column), weights=weights))
    if column.dtype.kind == "M":
        return pd.Timestamp(round(mean * 86_400), unit="s")
    return round(mean) if name in design.trial_columns else mean


def _is_on_log_scale(design: Design, name: str) -> bool:
    """Whether a formula takes its log, and it spans so much that one even step would jump over much of the curve."""
    column, factors = design.table[name], (own for it in design.all_matrices for own in it.terms.expressions)
    is_logged = any(own.takes_log_of(name) for own in factors)
    return is_logged and 0 < _WIDE * column.min() < column.max()


def _points_per_axis(design: Design, over: Sequence[str]) -> int:
    """A curve that repeats many times over the data needs more points, or its peaks would be missed."""
    scopes = (own.scope for own in design.smooths.curves if own.scope.term.covariate.columns == tuple(over))
    cycles = [
        np.ptp(covariate_of(own.term, design.table)) / np.ptp(own.period) for own in scopes if own.period
    ]
    needed = math.ceil(_POINTS_PER_CYCLE * max(cycles)) if cycles and len(over) == 1 else 0
    return max(_POINTS_PER_AXIS.get(len(over), 10), min(needed, _MOST_FOR_CYCLES))


def _axis(design: Design, name: str, points: int) -> Collection[Hashable]:
    column = design.table[name]
    if (levels := design.levels(name)) is not None:
        return levels
    if column.dtype.kind == "M":
        return pd.date_range(column.min(), column.max(), periods=points)
    space = np.geomspace if _is_on_log_scale(design, name) else np.linspace
    values = space(column.min(), column.max(), points)
    return np.unique(values.round()) if name in design.trial_columns else values


def _groups(design: Design, name: str) -> list[Hashable]:
    levels = design.levels(name) or design.table[name].drop_duplicates().sort_values().to_list()
    way_out = "Put a continuous covariate in over=, or pass a data frame of points."
    limits.check_limit(
        len(levels),
        _MOST_LEVELS if name in design.group_columns else _MOST_GROUPS,
        f"levels in by={name!r}",
        way_out,
    )
    return levels


def make_grid(
    specification: Specification,
    over: ColumnNames | Frame,
    by: ColumnNames | None,
    at: Held | None,
    trials: bool,
    with_groups: bool = False,
) -> Grid:
    """The product of `over` and `by`. With `trials`, the trials are an input like any covariate.

    The columns of grouping factors may be named only `with_groups`, and are never held unless they are.
    """
    design = specification.design
    inputs = list(dict.fromkeys([*design.covariates, *(design.trial_columns if trials else [])]))
    at, by = check_held(at), column_names(by, "by")
    given = None if over is None or isinstance(over, str | list | tuple) else cols.as_frame(over, "over")
    over = (
        column_names(over, "over")
        if given is None
        else tuple(name for name in given.columns if name not in by)
    )
    if not over:
        raise ZibayesError("over must name at least one column of the model.")
    for argument, names in {"over": over, "by": by, "at": at}.items():
        for name in names:
            known = [*inputs, *design.trial_columns]
            cols.require_column(
                name, [*known, *design.group_columns], argument, source="the model's formulas"
            )
            if name not in known and not with_groups:
                raise ZibayesError(
                    f'{name!r} is a grouping factor. For the curves of its levels, add groups="own".'
                )
    chosen = [*over, *by, *at]
    for name in chosen:
        if chosen.count(name) > 1:
            raise ZibayesError(f"Column {name!r} may stand only once in over=, by= and at=.")
        if (
            name in at
            and not isinstance(at[name], Tied)
            and (pd.api.types.is_list_like(at[name]) or pd.isna(at[name]))
        ):
            raise ZibayesError(f"at takes one value for {name!r}; got {at[name]!r}. Use by= for several.")

    axes: dict[str, Collection[Hashable]] = {
        name: _groups(design, name) for name in by if given is None or name not in given
    }
    if given is None:
        axes |= {name: _axis(design, name, _points_per_axis(design, over)) for name in over}
    size = math.prod(map(len, axes.values())) * (1 if given is None else len(given))
    limits.check_limit(size, limits.GRID_POINTS, "grid points", "Pass a data frame with fewer points.")
    pieces = [pd.DataFrame({name: values}) for name, values in axes.items()] + (
        [] if given is None else [given]
    )
    points = pieces[0].reset_index(drop=True)
    for piece in pieces[1:]:
        points = points.merge(piece, how="cross")
    points = points.assign(
        **{name: cols.plain_column(points, name) for name in points if points[name].dtype.kind == "M"}
    )
    if points.empty or points.isna().any(axis=None):
        raise ZibayesError("The points of a band must be at least one row, with no missing values.")
    held = {name: typical_value(specification, name) for name in inputs if name not in chosen} | at
    grid = Grid(points[[*over, *by]], over, by, held)
    for factor in design.random.factors if with_groups else ():
        if set(factor.columns) <= {*chosen, *held} and (
            tied := [own for own in factor.columns if own in grid.tied]
        ):
            raise ZibayesError(
                f"{tied[0]!r} has no one commonest level, and it decides which group of {factor.name} the curve is for. "
                "Name it in at= or by=."
            )
    return grid
