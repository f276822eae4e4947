"""Grids of covariate values, with all other inputs held at typical values."""

import math
import statistics
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import Between, column_names
from zibayes.design.design import Design
from zibayes.display.overview import short_text
from zibayes.exceptions import ZibayesError
from zibayes.formulas import columns as cols
from zibayes.formulas.columns import Frame
from zibayes.inference.draws import evenly
from zibayes.terms.grouped.correlated import CorrelatedFactor, Times
from zibayes.terms.smooth.curves import covariate_of

_POINTS_PER_AXIS = {1: 100, 2: 25}
_POINTS_OF_A_MAP, _MOST_TIMES = 40, 500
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


def one_or_tied(levels: Sequence[Hashable]) -> object:
    """Return the value that holds a column at one level, or at the average of several."""
    return levels[0] if len(levels) == 1 else Tied(levels)


@dataclass(frozen=True)
class Grid:
    """Points at which a curve is computed."""

    points: pd.DataFrame  # the columns that vary
    over: tuple[str, ...]
    by: tuple[str, ...]
    held: dict[str, object]

    @property
    def tied(self) -> dict[str, Tied]:
        """The held columns that are averaged over several levels."""
        return {name: value for name, value in self.held.items() if isinstance(value, Tied)}

    @property
    def frame(self) -> pd.DataFrame:
        """The points with the held columns; those that are tied stand at their first level."""
        held = self.held | {name: value[0] for name, value in self.tied.items()}
        return pd.DataFrame(
            dict(self.points.items()) | held, self.points.index
        )  # at once: there may be hundreds

    def holding(self, values: Held) -> "Grid":
        """Return the same points, with further columns held, or with some at other values."""
        return replace(self, held={**self.held, **values})


def is_continuous(column: pd.Series) -> bool:
    """Say whether a column holds numbers or dates."""
    return column.dtype.kind in "iufM"


def fixed_along(x: str, table: pd.DataFrame, over: Sequence[str], by: Sequence[str]) -> list[str]:
    """Return the covariates that a line along `x` holds fixed; none if the points are a path and not a grid."""
    others = [name for name in over if name != x]
    return others if others and table.duplicated([*others, *by]).any() else []


def discrete_columns(design: Design, grid: Grid) -> list[str]:
    """Return the columns of `over` that are factors, or that have two values and only tell two curves apart."""
    return [
        name
        for name in grid.over
        if design.levels(name) is not None
        or (len(grid.over) > 1 and design.table[name].nunique() == 2 == grid.points[name].nunique())
    ]


def typical_value(design: Design, name: str) -> object:
    """Return the commonest level of a discrete or two-valued column, and the mean of any other.

    Levels that are equally common are all returned, as choosing one would depend on their order or their names.
    Trials must be one whole number, so their mean is rounded, and of equally common ones the middle one is taken.
    """
    column, weights = design.table[name], design.row_weights()
    if design.levels(name) is not None or column.nunique() == 2:
        totals = pd.Series(weights).groupby(column, observed=True).sum()
        commonest = totals.index[totals == totals.max()].to_list()
        if name in design.trial_columns:
            return statistics.median_low(commonest)
        return one_or_tied(commonest)
    mean = float(np.average(cols.as_numbers(column), weights=weights))
    if column.dtype.kind == "M":
        return pd.Timestamp(round(mean * 86_400), unit="s")
    return round(mean) if name in design.trial_columns else mean


def is_logged(design: Design, name: str) -> bool:
    """Say whether a formula takes the log of a column."""
    return any(it.takes_log_of(name) for matrix in design.all_matrices for it in matrix.terms.expressions)


def _is_on_log_scale(design: Design, name: str) -> bool:
    """Say whether to space a column's grid logarithmically: a formula takes its log, and its range is wide."""
    column = design.table[name]
    return is_logged(design, name) and 0 < _WIDE * column.min() < column.max()


def _points_per_axis(design: Design, over: Sequence[str], widths: Sequence[int]) -> int:
    """Choose the number of points on each axis. A cyclic smooth with many cycles needs more, to show its peaks.

    A map with several effects at each point has fewer, since a band holds only so many effects.
    """
    if set(over) in map(set, design.maps):
        pairs = zip(design.random.factors, widths, strict=False)
        effects = sum(width for factor, width in pairs if set(factor.columns) == set(over))
        return int(_POINTS_OF_A_MAP / math.sqrt(max(effects, 1)))
    scopes = (
        curve.scope for curve in design.smooths.curves if curve.scope.term.covariate.columns == tuple(over)
    )
    cycles = [
        np.ptp(covariate_of(scope.term, design.table)) / np.ptp(scope.period)
        for scope in scopes
        if scope.period
    ]
    needed = math.ceil(_POINTS_PER_CYCLE * max(cycles)) if cycles and len(over) == 1 else 0
    return max(_POINTS_PER_AXIS.get(len(over), 10), min(needed, _MOST_FOR_CYCLES))


def _axis(design: Design, name: str, points: int) -> Collection[Hashable]:
    """Return a column's grid values: its levels, or `points` values spaced evenly (or log-evenly) over its range."""
    column = design.table[name]
    if (levels := design.levels(name)) is not None:
        return levels
    if column.dtype.kind == "M":
        return pd.date_range(column.min(), column.max(), periods=points)
    space = np.geomspace if _is_on_log_scale(design, name) else np.linspace
    values = space(column.min(), column.max(), points)
    return np.unique(values.round()) if name in design.trial_columns else values


def _curve_levels(design: Design, name: str) -> list[Hashable]:
    """Return the values of a column in `by`, each of which gets a curve. Refuse too many."""
    levels = design.levels(name) or design.table[name].drop_duplicates().sort_values().to_list()
    way_out = "Put a continuous covariate in over=, or pass a data frame of points."
    limits.check_limit(
        len(levels),
        _MOST_LEVELS if name in design.group_columns else _MOST_GROUPS,
        f"levels in by={name!r}",
        way_out,
    )
    return levels


def mapped_factors(design: Design, named: Collection[str], over: Collection[str]) -> list[CorrelatedFactor]:
    """Return the correlated factors whose columns are all `named`, and are not all there for the fixed terms.

    A band `over` all coordinates of a field is a map, so it shows that field beside any plane or surface.
    """
    return [
        it
        for it in design.random.correlated
        if (set(it.columns) <= set(named) and set(it.columns) - set(design.covariates))
        or (len(it.term.place) > 1 and set(it.columns) <= set(over))
    ]


def _check_columns(
    design: Design, inputs: Sequence[str], named: Mapping[str, Collection[str]], with_groups: bool
) -> None:
    """Refuse an unknown or repeated column in `named` (columns by argument), or a grouping one unless `with_groups`."""
    known = [*inputs, *design.trial_columns]
    chosen = [name for names in named.values() for name in names]
    for argument, names in named.items():
        for name in names:
            cols.require_column(
                name, [*known, *design.group_columns], argument, source="the model's formulas"
            )
            if name not in known and not with_groups:
                raise ZibayesError(
                    f'{name!r} belongs to a term with correlated effects. To see those, name all its columns, or add groups="own".'
                    if name in design.coordinates
                    else f'{name!r} is a grouping factor. For the curves of its levels, add groups="own".'
                )
            if chosen.count(name) > 1:
                arguments = "over=, by=, at= and between=" if named["between"] else "over=, by= and at="
                raise ZibayesError(f"Column {name!r} may stand only once in {arguments}.")


def _points(
    design: Design,
    over: Sequence[str],
    by: Sequence[str],
    given: pd.DataFrame | None,
    followed: Sequence[CorrelatedFactor],
    widths: Sequence[int],
) -> pd.DataFrame:
    """Cross the levels of `by` with the `given` points, or else with an axis for each column of `over`."""
    axes: dict[str, Collection[Hashable]] = {
        name: _curve_levels(design, name) for name in by if given is None or name not in given
    }
    if given is None:
        axes |= {name: _axis(design, name, _points_per_axis(design, over, widths)) for name in over}
        # A series is drawn at its own times, since the data say less between them.
        for factor in followed:
            if isinstance(factor, Times) and (name := factor.columns[-1]) in over:
                times = design.table[name].drop_duplicates().sort_values()
                axes[name] = times.iloc[evenly(len(times), _MOST_TIMES)].to_list()
    pieces = [pd.DataFrame({name: values}) for name, values in axes.items()]
    pieces += [] if given is None else [given]
    size = math.prod(map(len, pieces))
    limits.check_limit(size, limits.GRID_POINTS, "grid points", "Pass a data frame with fewer points.")
    points = pieces[0].reset_index(drop=True)
    for piece in pieces[1:]:
        points = points.merge(piece, how="cross")
    dates = {name: cols.plain_column(points, name) for name in points if points[name].dtype.kind == "M"}
    points = points.assign(**dates)
    if points.empty or points.isna().any(axis=None):
        raise ZibayesError("The points of a band must be at least one row, with no missing values.")
    return points[[*over, *by]]


def make_grid(
    design: Design,
    over: ColumnNames | Frame,
    by: ColumnNames | None,
    at: Held | None,
    between: Between,
    trials: bool,
    with_groups: bool,
    holds_others: bool = True,
    maps: bool = False,
    widths: Sequence[int] = (),
) -> Grid:
    """Build the grid of `over` crossed with `by`. With `trials`, the trials are an input like any covariate.

    The columns of grouping factors may be named only `with_groups`, and are held only if they are named. Where it `maps`, all those of a correlated term may be named too.
    Those in `between` are left for the caller to set, and so are all other inputs unless it `holds_others`.
    The `widths` are the numbers of effects at a level of each grouping factor.
    """
    inputs = list(dict.fromkeys([*design.covariates, *(design.trial_columns if trials else [])]))
    if not isinstance(at, Mapping | None):
        raise ZibayesError(f"at must be a dict from column to value, such as {{'age': 7}}; got {at!r}.")
    at, by = dict(at or {}), column_names(by, "by")
    given = None if over is None or isinstance(over, str | list | tuple) else cols.as_frame(over, "over")
    over = column_names(over, "over") if given is None else tuple(name for name in given if name not in by)
    if not over:
        raise ZibayesError("over must name at least one column of the model.")
    mapped = mapped_factors(design, [*over, *by, *at, *between, *inputs], over) if maps else []
    _check_columns(
        design,
        [*inputs, *(name for factor in mapped for name in factor.columns)],
        {"over": over, "by": by, "at": at, "between": between},
        with_groups,
    )
    for name, value in at.items():
        if not (holds_others and isinstance(value, Tied)) and (
            pd.api.types.is_list_like(value) or pd.isna(value)
        ):
            raise ZibayesError(f"at takes one value for {name!r}; got {value!r}. Use by= for several.")
    others = [name for name in inputs if holds_others and name not in (*over, *by, *at, *between)]
    held = {name: typical_value(design, name) for name in others} | at
    followed = design.random.correlated if with_groups else mapped
    grid = Grid(_points(design, over, by, given, followed, widths), over, by, held)
    for factor in design.random.factors if with_groups else ():
        tied = [name for name in factor.columns if name in grid.tied]
        if tied and set(factor.columns) <= {*over, *by, *held, *between}:
            raise ZibayesError(
                f"{tied[0]!r} has no one commonest level, and it decides which group of {factor.name} the curve is for. "
                "Name it in at= or by=."
            )
    return grid
