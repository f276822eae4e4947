"""A grouping factor whose levels are times, sites or areas, and so are correlated: ar1(), gp() and car()."""

import re
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.exceptions import ZibayesError, warn_of_data
from zibayes.formulas.columns import Table, as_numbers, is_factor, numbers_from, refuse_rows
from zibayes.formulas.random_terms import RandomTerm
from zibayes.numerics.integration.correlated.correlations import (
    Areal,
    Autoregressive,
    Correlation,
    Exponential,
)
from zibayes.numerics.rows import Array, Grouping
from zibayes.terms.grouped.groups import GroupingFactor, combinations
from zibayes.terms.grouped.neighbours import Map, Neighbours
from zibayes.terms.model_frame import ModelFrame
from zibayes.terms.text_columns import check_ids, check_numbers_as_text

_FEWEST_PLACES = 3
_ROUNDING = 1e-6  # of a step
# The range's prior has this scale, as a share of the sites' extent. It then puts 95% between 1/60 and 2.4 extents.
_RANGE_SCALE = 0.06
_LATITUDE, _LONGITUDE = (
    re.compile(r"(decimal)?_?lat(itude)?", re.I),
    re.compile(r"(decimal)?_?l(on|ng|ong|ongitude)", re.I),
)
_MOST_LATITUDE = 25.0  # a degree of longitude is there 0.9 of one of latitude


def warn_of_degrees(text: str, table: Table, names: tuple[str, ...]) -> None:
    """Warn if two coordinates seem to be longitude and latitude, far enough from the equator to distort distances."""
    latitudes = [as_numbers(table[name]) for name in names if _LATITUDE.fullmatch(name)]
    if (
        latitudes
        and any(map(_LONGITUDE.fullmatch, names))
        and _MOST_LATITUDE < abs(mean := latitudes[0].mean()) <= 90
    ):
        warn_of_data(
            f"{text} takes both coordinates in one unit, but at latitude {mean:.0f} a degree of longitude is only "
            f"{np.cos(np.radians(mean)):.2f} of one of latitude. Project them first, as to UTM."
        )


@dataclass(frozen=True, eq=False)
class CorrelatedFactor(GroupingFactor):
    """Its `columns` are those of any series, and then those of the place within a series."""

    term: RandomTerm
    table: Table  # the fitted rows
    neighbours: Neighbours | None

    @classmethod
    def of_term(
        cls, term: RandomTerm, frame: ModelFrame, neighbours: Neighbours | None
    ) -> "CorrelatedFactor":
        """Build the factor of a term, and refuse data that could not show its correlation."""
        kinds: dict[str | None, type[CorrelatedFactor]] = {"ar1": Times, "gp": Sites, "car": Areas}
        factor = kinds[term.correlation](
            term.group, *combinations(frame.table, term.group), term, frame.table, neighbours
        )
        factor._check(frame.index)
        if len(factor) < _FEWEST_PLACES:
            raise ZibayesError(
                f"{factor.name} has only {len(factor)} distinct {factor.noun}. Remove the term."
            )
        return factor

    @property
    def name(self) -> str:
        return self.term.name

    @property
    def independent_by(self) -> tuple[str, ...]:
        return self.term.series

    @property
    @abstractmethod
    def noun(self) -> str:
        """What its levels are called."""

    @property
    @abstractmethod
    def correlation(self) -> Correlation:
        """The correlation between its levels."""

    @abstractmethod
    def _check(self, index: pd.Index) -> None:
        """Refuse fitted rows, which have this index, that do not suit the term."""

    @abstractmethod
    def _coordinates(self, table: Table, index: pd.Index) -> Array:
        """Return the coordinates (axis, row) of complete rows, in the units that the correlation takes."""

    def _numbers(self, table: Table, index: pd.Index) -> Array:
        """Read the columns of the place as finite numbers (column, row)."""
        found = []
        for name in self.term.place:
            role = f"Column {name!r}, in {self.name},"
            found.append(values := numbers_from(table[name], index, role))
            refuse_rows(~np.isfinite(values), index, values, f"{role} must be finite", "Mend or drop them.")
        return np.array(found)

    def _check_numbers(self, index: pd.Index, way_out: str) -> None:
        """Refuse a fitted column of the place that does not hold finite numbers or dates."""
        for name in self.term.place:
            if is_factor(column := self.table[name]):
                check_numbers_as_text(column, index)
                raise ZibayesError(f"{self.name} needs numbers, and {name!r} is a factor. {way_out}")
        self._numbers(self.table, index)

    @cached_property
    def series(self) -> GroupingFactor | None:
        """The factor whose levels are independent of each other, if there is one."""
        names = self.term.series
        return GroupingFactor(names, *combinations(self.table, names)) if names else None

    @property
    def series_count(self) -> int:
        return len(self.series) if self.series else 1

    @cached_property
    def _fitted(self) -> Array:
        """The place of each fitted row."""
        series = self.series.codes if self.series else np.zeros(len(self.codes))
        return np.vstack([series, self._coordinates(self.table, pd.RangeIndex(len(self.codes)))])

    @cached_property
    def places(self) -> Array:
        """The place (1 + coordinate, level) of each level."""
        return self._fitted[:, np.unique(self.codes, return_index=True)[1]]

    def codes_at(self, places: Array) -> Array:
        """Number some places. Those that were not fitted get numbers after the fitted ones, in sorted order."""
        distinct, seen = np.unique(np.hstack([self.places, places]), axis=1, return_inverse=True)
        codes, seen = np.full(distinct.shape[1], -1), seen.ravel()
        codes[seen[: len(self)]] = np.arange(len(self))
        codes[codes < 0] = len(self) + np.arange((codes < 0).sum())
        return codes[seen[len(self) :]]

    def _new_places(self, table: Table, index: pd.Index, are_one: bool) -> Array:
        """Return the places of new rows. Those without one are new series of their own or, if they `are_one`, of one."""
        found = np.full((len(self.places), len(index)), -1.0)
        if self.series and (are_one or set(self.term.series) <= set(table)):
            found[0] = self.series.encode_given(table, len(index))
        else:
            found[0] = self.series_count + np.arange(len(index)) if self.series else 0
        known = np.zeros(len(index), dtype=bool)
        if set(self.term.place) <= set(table):
            known = ~np.any([table[name].isna() for name in self.term.place], axis=0)
            found[1:, known] = self._coordinates(
                {name: table[name][known] for name in self.term.place}, index[known]
            )
        others = found[0] if are_one else np.arange(len(index))
        found[0] = np.where(known, found[0], 1 + found[0].max(initial=self.series_count) + others)
        return found

    def grouping(self, frame: ModelFrame, columns: Array, predictor: Array) -> Grouping:
        if frame.origin == "new":
            places = self._new_places(frame.table, frame.index, are_one=False)
            return Grouping(self.codes_at(places), columns, predictor, places=places)
        codes = self.codes_in(frame)
        return Grouping(codes, columns, predictor, places=self.places[:, codes])

    def levels_given(self, table: Table, length: int) -> Grouping:
        places = self._new_places(table, pd.RangeIndex(length), are_one=True)
        return Grouping(self.codes_at(places), np.empty((0, length)), np.empty(0), places=places)

    def as_new(self, grouping: Grouping) -> Grouping:
        assert grouping.places is not None
        places = np.vstack([grouping.places[0] + self.series_count, grouping.places[1:]])
        return Grouping(self.codes_at(places), grouping.columns, grouping.predictor, places=places)


class Times(CorrelatedFactor):
    """The times of each series. The step is the median gap between neighbouring times."""

    noun = "times"

    @cached_property
    def _gaps(self) -> Array:
        """The gaps between neighbouring times of one series, in order of size."""
        times = as_numbers(self.table[self.term.place[0]])
        series, times = np.unique([self.series.codes if self.series else 0 * times, times], axis=1)
        gaps = np.diff(times)[np.diff(series) == 0]
        return np.sort(gaps[gaps > 1e-12 * np.abs(times).max()])

    def _check(self, index: pd.Index) -> None:
        self._check_numbers(index, "Give each time as a number, or as a date from pd.to_datetime.")
        for name in self.term.series:
            check_ids(self.table[name])
        if not len(self._gaps):
            each = f"each level of {self.series.name!r} has" if self.series else "the data have"
            way_out = f"Use (1 | {self.series.name})." if self.series else "Remove the term."
            raise ZibayesError(f"{self.name} has no correlation to estimate: {each} only one time. {way_out}")

    @cached_property
    def correlation(self) -> Autoregressive:
        step = float(self._gaps[(len(self._gaps) - 1) // 2])
        steps = self._gaps / step
        return Autoregressive(step, bool(np.abs(steps - np.maximum(steps.round(), 1)).max() < _ROUNDING))

    def _coordinates(self, table: Table, index: pd.Index) -> Array:
        return (
            self._numbers(table, index) - as_numbers(self.table[self.term.place[0]]).min()
        ) / self.correlation.step


class Sites(CorrelatedFactor):
    """The sites of a field."""

    noun = "sites"

    def _check(self, index: pd.Index) -> None:
        self._check_numbers(index, "For areas that have neighbours, use car().")
        way_out = "Round the coordinates, so that nearby rows share a site; or use a surface, s(x, y)."
        limits.check_limit(len(self), limits.SITES, f"distinct sites in {self.name}", way_out)
        warn_of_degrees(self.name, self.table, self.term.place)

    @cached_property
    def _sites(self) -> Array:
        """The coordinates (axis, site) in the data's units."""
        return np.unique([as_numbers(self.table[name]) for name in self.term.place], axis=1)

    @cached_property
    def correlation(self) -> Exponential:
        extent = 2 * np.linalg.norm(self._sites - self._sites.mean(axis=1, keepdims=True), axis=0).max()
        return Exponential(_RANGE_SCALE * float(extent))

    def _coordinates(self, table: Table, index: pd.Index) -> Array:
        return (self._numbers(table, index) - self._sites.mean(axis=1, keepdims=True)) / self.correlation.unit


class Areas(CorrelatedFactor):
    """The areas of a map that have data. The others shape the correlation too, and can be predicted."""

    noun = "areas"

    def _check(self, index: pd.Index) -> None:
        if self.neighbours is None:
            raise ZibayesError(
                f"{self.name} needs to know which areas touch. Give the model neighbours=, as in "
                "neighbours={'a': ['b'], 'b': ['a', 'c'], 'c': ['b']}."
            )
        way_out = "Use gp() on the areas' centres."
        limits.check_limit(len(self), Areal.most_exact, f"areas with data in {self.name}", way_out)
        self._coordinates(self.table, index)

    @cached_property
    def _map(self) -> Map:
        return Map.of(self.neighbours or {})

    @cached_property
    def correlation(self) -> Areal:
        return Areal(self._map.covariance())

    def _coordinates(self, table: Table, index: pd.Index) -> Array:
        return self._map.numbers(table[self.term.place[0]], index)[None].astype(float)
