"""Test whether the residuals of neighbouring times or sites are alike.

A row's residual is its mid-rank in its own fitted distribution, less a half. That has a mean of 0, and no outlier can
decide the test. The statistic is the sum of their products over pairs of neighbours, averaged over draws of any random
effects. Its variance is the sum of the squared products, so that it holds under overdispersion too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, spatial, special
from scipy.sparse import csgraph

from zibayes.checks.p_values import ALARM, Statistic
from zibayes.design.design import Design
from zibayes.exceptions import ZibayesError
from zibayes.formulas.aliases import quoted, split_outside_brackets
from zibayes.formulas.columns import as_numbers, numbers_from, plain_column, refuse_rows, require_column
from zibayes.inference.draws import evenly
from zibayes.numerics.rows import Array, Rows
from zibayes.prediction.distribution import cdf
from zibayes.specification.specification import Specification
from zibayes.terms.grouped.correlated import Times

SERIAL, SPATIAL = "serial correlation", "spatial correlation"
NOTES = {
    SERIAL: "that of the residuals at neighbouring values of {}; the test is one-sided",
    SPATIAL: "Moran's I of the residuals, between each site of {} and its 8 nearest; the test is one-sided",
}
_NEAREST = 8
_FEWEST_PAIRS, _FEWEST_TIMES = (
    10,
    4,
)  # to test; and in a group on average, for a covariate to be taken as the time
_MOST_POINTS, _MOST_CELLS = 500, 2_000_000  # draws of the effects; and those times the rows


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The places of the fitted rows, and which of them are next to each other."""

    name: str  # of the statistic
    columns: str  # in words
    term: str  # that would model such a correlation
    place_of_row: Array
    pairs: Array  # (2, pair)
    keys: Array  # pairs with different keys are independent


def _neighbourhood(
    name: str, columns: str, term: str, rows: Rows, places: Array, pairs: Array
) -> Neighbourhood | None:
    """Leave out the pairs that a cluster joins, since its zeros are alike already. Return None if too few remain."""
    links = sparse.coo_array((np.ones(len(rows)), (places, rows.unit_of_row)))
    ends = np.sort(csgraph.connected_components(links @ links.T)[1].astype(np.int64)[pairs], axis=0)
    apart = ends[0] != ends[1]
    distinct, keys = np.unique((ends[0] * len(rows) + ends[1])[apart], return_inverse=True)
    return (
        Neighbourhood(name, columns, term, places, pairs[:, apart], keys)
        if len(distinct) >= _FEWEST_PAIRS
        else None
    )


def _column(specification: Specification, name: str, argument: str) -> pd.Series:
    """Return a column of the data at the fitted rows, and refuse a missing value."""
    source, sample = specification.design.source, specification.sample
    kept = " that this fit holds (a saved fit keeps only the columns that it uses)"
    require_column(
        name,
        source.columns.to_list(),
        argument,
        "the data" + kept * (set(source) <= set(specification.design.columns)),
    )
    column = plain_column(source, name).iloc[sample.positions]
    rule = f"Column {name!r}, in {argument}=, must have a value in every fitted row"
    refuse_rows(
        column.isna().to_numpy(),
        sample.index[sample.positions],
        column,
        rule,
        "Fill them in, or fit without those rows.",
    )
    return column


def _numbers(specification: Specification, name: str, argument: str) -> Array:
    """Return such a column as finite numbers."""
    index, role = (
        specification.sample.index[specification.sample.positions],
        f"Column {name!r}, in {argument}=,",
    )
    values = numbers_from(_column(specification, name, argument), index, role)
    refuse_rows(~np.isfinite(values), index, values, f"{role} must be finite", "Mend them.")
    return values


def _codes(columns: Sequence[pd.Series], length: int) -> Array:
    """Number the combinations of some columns."""
    codes = [np.zeros(length, dtype=np.int64), *(pd.factorize(column)[0] for column in columns)]
    return np.unique(codes, axis=1, return_inverse=True)[1].ravel()


def _in_time(specification: Specification, time: str, series: Sequence[str]) -> Neighbourhood | None:
    """Pair each time of a series with the next."""
    times = _numbers(specification, time, "time")
    codes = _codes([_column(specification, name, "time") for name in series], len(times))
    (of_place, _), places = np.unique([codes, times], axis=1, return_inverse=True)
    earlier, groups = np.flatnonzero(np.diff(of_place) == 0), ":".join(map(quoted, series))
    words, term = (
        repr(time) + f" within {':'.join(series)!r}" * bool(series),
        f"ar1({quoted(time)}{' | ' * bool(series)}{groups})",
    )
    return _neighbourhood(
        SERIAL, words, term, specification.sample.rows, places.ravel(), np.array([earlier, earlier + 1])
    )


def _kinds_of_series(design: Design) -> list[tuple[str, ...]]:
    """List the columns of each grouping that could hold series, the finest first."""
    return [
        columns
        for factor in sorted(design.random.factors, key=len, reverse=True)
        if (columns := factor.independent_by)
    ]


def _evident_time(design: Design) -> tuple[str, tuple[str, ...]] | None:
    """Find an ar1's time, or a covariate that orders the rows of each group: they stand in its order, or the groups share its values."""
    for factor in (factor for factor in design.random.correlated if isinstance(factor, Times)):
        return factor.columns[-1], factor.independent_by
    for series in _kinds_of_series(design):
        codes = _codes([design.table[name] for name in series], len(design.positions))
        order = np.argsort(codes, kind="stable")
        for name in design.covariates if len(codes) >= _FEWEST_TIMES * (codes.max() + 1) else ():
            if design.levels(name) is None:
                times = as_numbers(design.table[name])
                is_in_order = (np.diff(times[order]) > 0)[np.diff(codes[order]) == 0].all()
                is_shared = (
                    2 * len(np.unique(times)) <= len(times) == np.unique([codes, times], axis=1).shape[1]
                )
                if is_in_order or is_shared:
                    return name, series
    return None


def _serial(specification: Specification, time: str | None) -> Neighbourhood | None:
    """Pair the times in the named series, or else in the finest groups that have several, or else in all rows."""
    design = specification.design
    if time is None:
        evident = _evident_time(design)
        return evident and _in_time(specification, *evident)
    if not isinstance(time, str):
        raise ZibayesError(
            f"time must be a column's name, or 'year | plot' for a series in each plot; got {time!r}."
        )
    name, *stated = (
        [time] if time in design.source else [it.strip("`") for it in split_outside_brackets(time, "|")]
    )
    choices = (
        [[it.strip() for it in "|".join(stated).split(":")]] if stated else [*_kinds_of_series(design), ()]
    )
    if found := next(filter(None, (_in_time(specification, name, series) for series in choices)), None):
        return found
    raise ZibayesError(
        f"time={time!r} gives under {_FEWEST_PAIRS} pairs of neighbouring times{_outside_clusters(design)}, too few to test. "
        f"If the rows form several series, name them, as in time='{name} | plot'."
    )


def _outside_clusters(design: Design) -> str:
    return " that lie in different clusters" * (design.cluster is not None)


def _in_space(specification: Specification, coordinates: Sequence[str]) -> Neighbourhood | None:
    """Pair each site with its nearest ones."""
    sites, places = np.unique(
        [_numbers(specification, name, "coordinates") for name in coordinates], axis=1, return_inverse=True
    )
    near = spatial.KDTree(sites.T).query(sites.T, np.arange(min(_NEAREST + 1, sites.shape[1])) + 1)[1]
    pairs = np.unique(
        np.sort([near[:, :1].repeat(near.shape[1], axis=1).ravel(), near.ravel()], axis=0), axis=1
    )
    names = ", ".join(map(quoted, coordinates))
    return _neighbourhood(
        SPATIAL, f"({names})", f"gp({names})", specification.sample.rows, places.ravel(), pairs
    )


def _spatial(specification: Specification, coordinates: Sequence[str] | None) -> Neighbourhood | None:
    """Pair the sites of the named columns, or else those of the model's own field or surface."""
    if coordinates is None:
        return next((_in_space(specification, pair) for pair in specification.design.maps), None)
    if not isinstance(coordinates, list | tuple) or len(coordinates) != 2 or coordinates[0] == coordinates[1]:
        raise ZibayesError(
            f"coordinates must name two columns, as in coordinates=('x', 'y'); got {coordinates!r}."
        )
    if found := _in_space(specification, coordinates):
        return found
    raise ZibayesError(
        f"coordinates={coordinates!r} give too few pairs of sites{_outside_clusters(specification.design)} to test."
    )


def neighbourhoods(
    specification: Specification, time: str | None, coordinates: Sequence[str] | None
) -> list[Neighbourhood]:
    """Read the arguments of `check()`, and return what can be tested."""
    found = [
        _serial(specification, time),
        _spatial(specification, coordinates),
    ]
    return [it for it in found if it]


def correlation_statistics(
    specification: Specification, tested: Sequence[Neighbourhood], points: Array
) -> dict[str, Statistic]:
    """Return the correlation of neighbours' residuals, given some coefficient vectors that end with any effects."""
    rows, family, found = specification.rows_with_effects.ungrouped(), specification.family, {}
    y, count = rows.response.T.astype(float), int(np.clip(_MOST_CELLS // len(rows), 10, _MOST_POINTS))
    below = y - 1 if family.support.is_integer else np.nextafter(y, -1)
    chosen = points[evenly(len(points), count)] if tested else []
    residuals = [
        (cdf(family, rows, point[None], below) + cdf(family, rows, point[None], y) - 1) / 2
        for point in chosen
    ]
    for each in tested:
        weights = rows.weights / np.sqrt(np.bincount(each.place_of_row, rows.weights))[each.place_of_row]
        by_place = sparse.csr_array((weights, (each.place_of_row, np.arange(len(rows)))))
        drawn, (first, second) = np.array([by_place @ values for values in residuals]), each.pairs
        mean, totals = (
            drawn.mean(axis=0),
            np.array([(values[first] * values[second]).sum() for values in drawn]),
        )
        variance = (
            np.bincount(each.keys, (mean[first] * mean[second]).sum(axis=1)) ** 2
        ).sum() + totals.var() / len(totals)
        scale, se = (
            (drawn**2).sum(axis=2).mean(axis=0)[each.pairs].sum() / 2 + 1e-300,
            np.sqrt(variance) + 1e-300,
        )
        p_value = float(special.ndtr(-totals.mean() / se))
        found[each.name] = Statistic(
            totals.mean() / scale, 0.0, -1.0, -special.ndtri(ALARM) * se / scale, p_value
        )
    return found


def correlation_findings(
    design: Design, tested: Sequence[Neighbourhood], statistics: dict[str, Statistic]
) -> list[str]:
    """Name the term to add, for each correlation that is more than chance."""
    found, present = [], {factor.name for factor in design.random.correlated}
    for each in tested:
        if (statistic := statistics[each.name]).p_value <= ALARM:
            what = "at neighbouring values of" if each.name == SERIAL else "at nearby sites of"
            advice = f"Add {each.term} to the formula, beside any random terms that it has."
            if each.term.replace("`", "") in present:
                advice = f"{each.term} misses some of it. Try it in the other parts too, or more covariates."
            found.append(
                f"The residuals {what} {each.columns} are alike, with a correlation of {statistic.observed:.2f}. The intervals "
                f"are then wrong, most often too narrow, and other checks may alarm too. {advice}"
            )
    return found
