"""The arrays that a likelihood is evaluated on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

Array = np.ndarray


def runs(ends: Array, sizes: Array) -> Array:
    """Return the places in ranges of these sizes, which stop before these ends, one range after another."""
    return np.repeat(ends - np.cumsum(sizes), sizes) + np.arange(sizes.sum())


def draw_by_unit(draw: Callable[..., Array], shape: tuple[int, ...], starts: Array | None) -> Array:
    """Draw random numbers (..., row) that are equal within each cluster, if `starts` marks any."""
    if starts is None:
        return draw(shape)
    return np.repeat(draw((*shape[:-1], len(starts) - 1)), np.diff(starts), axis=-1)


@dataclass(frozen=True, eq=False)
class Grouping:
    """The random effects of one grouping factor: each row's level, and the columns that its effects multiply."""

    codes: Array  # (row,)
    columns: Array  # (effect, row)
    predictor: Array  # (effect,): the linear predictor that each feeds
    first: int | None = None  # where the effects stand among the coefficients, level by level; if they do
    places: Array | None = (
        None  # (1 + coordinate, row), if the levels are correlated: the series, and the time or site
    )

    def take(self, rows: Array) -> "Grouping":
        places = None if self.places is None else self.places.take(rows, axis=1)
        return replace(self, codes=self.codes[rows], columns=self.columns.take(rows, axis=1), places=places)

    def in_copies(self, copy: Array) -> "Grouping":
        """Return the grouping in which rows with different numbers of `copy` share no level and no series."""

        def apart(codes: Array) -> Array:
            return np.unique(copy * (codes.max() + 1) + codes, return_inverse=True)[1]

        places = None if self.places is None else np.vstack([apart(self.places[0]), self.places[1:]])
        return replace(self, codes=apart(self.codes), places=places)

    def add_to(self, eta: Array, coefficients: Array) -> None:
        """Add the effects among coefficients (..., coefficient) to linear predictors (predictor, ..., row)."""
        if self.first is not None:
            places = self.first + self.codes * len(self.columns)
            for j, (k, column) in enumerate(zip(self.predictor, self.columns, strict=True)):
                eta[k] += coefficients.take(places + j, axis=-1) * column


@dataclass(frozen=True, eq=False)
class Basis:
    """The penalised columns of one smooth. Their coefficients are random effects with one SD."""

    columns: Array  # (effect, row)
    predictor: int
    first: int | None = None  # where the effects stand among the coefficients, if they do

    def take(self, rows: Array) -> "Basis":
        return replace(self, columns=self.columns.take(rows, axis=1))

    def add_to(self, eta: Array, coefficients: Array) -> None:
        """Add the curve to linear predictors (predictor, ..., row), if its effects stand among the coefficients."""
        if self.first is not None:
            eta[self.predictor] += (
                coefficients[..., self.first : self.first + len(self.columns)] @ self.columns
            )


@dataclass(frozen=True, eq=False)
class Rows:
    """A design and its data, with rows along the last axis.

    A *unit* is what contributes one log-likelihood term: a row, or a run of rows (a cluster).
    """

    columns: Array  # (coefficient, row)
    predictor: Array  # (coefficient,), ascending: the linear predictor that each coefficient feeds
    offsets: Array  # (offset, row); there may be none
    offset_of: Array  # (predictor,): which of them it takes, or -1
    data: Array  # (response columns and then trials, row)
    weights: Array  # (unit,)
    starts: Array | None = None  # (unit + 1,): where each cluster begins; None if every row is a unit
    groupings: tuple[Grouping, ...] = ()
    smooths: tuple[Basis, ...] = ()

    def __len__(self) -> int:
        return self.columns.shape[1]

    @property
    def response(self) -> Array:
        return self.data[:-1]

    @property
    def trials(self) -> Array:
        return self.data[-1]

    def offset(self, predictor: int) -> Array:
        """Return what is added to a linear predictor in each row."""
        return np.zeros(len(self)) if (which := self.offset_of[predictor]) < 0 else self.offsets[which]

    def without_offsets(self) -> "Rows":
        return replace(self, offsets=0 * self.offsets)

    @property
    def random_terms(self) -> tuple[Grouping | Basis, ...]:
        """The groupings and the smooths, in the order of their effects."""
        return (*self.groupings, *self.smooths)

    @property
    def has_effects(self) -> bool:
        """Whether random effects stand among the coefficients that it takes."""
        return any(term.first is not None for term in self.random_terms)

    @cached_property
    def slices(self) -> list[slice]:
        """The coefficients of each linear predictor."""
        edges = np.searchsorted(self.predictor, np.arange(len(self.offset_of) + 1))
        return [slice(int(start), int(stop)) for start, stop in pairwise(edges)]

    @cached_property
    def bounds(self) -> Array:
        """Where each unit begins, and where the last one ends."""
        return np.arange(len(self) + 1) if self.starts is None else self.starts

    @cached_property
    def sizes(self) -> Array:
        """The number of rows in each unit."""
        return np.diff(self.bounds)

    @cached_property
    def unit_of_row(self) -> Array:
        """The number of each row's unit."""
        return self.per_row(np.arange(len(self.weights)))

    def units_by_level(self, factor: int) -> Array:
        """Return the order that sorts the units by their first row's level of a grouping factor."""
        return np.argsort(self.groupings[factor].codes[self.bounds[:-1]], kind="stable")

    def per_row(self, unit_values: Array) -> Array:
        """Repeat each unit's value (last axis) over its rows."""
        return unit_values if self.starts is None else np.repeat(unit_values, self.sizes, axis=-1)

    @property
    def row_weights(self) -> Array:
        """The weight of each row's unit."""
        return self.per_row(self.weights)

    @property
    def row_shares(self) -> Array:
        """Each row's share of those weights."""
        return self.row_weights / self.row_weights.sum()

    def per_unit(self, row_values: Array) -> Array:
        """Sum over the rows (last axis) of each unit."""
        return row_values if self.starts is None else np.add.reduceat(row_values, self.starts[:-1], axis=-1)

    def is_of_units(self, row_values: Array) -> bool:
        """Return whether values (last axis) are the same in all rows of each unit."""
        return self.starts is None or bool(
            (row_values == self.per_row(row_values[..., self.starts[:-1]])).all()
        )

    def padded(self) -> tuple[Array, Array]:
        """Return the row at each (unit, member), and whether the unit has such a member."""
        members = np.arange(self.sizes.max())
        present = members < self.sizes[:, None]
        return np.where(present, self.bounds[:-1, None] + members, 0), present

    def predictors(self, coefficients: Array) -> Array:
        """Return linear predictors (predictor, ..., row), from coefficients (..., coefficient)."""
        eta = np.empty((len(self.slices), *coefficients.shape[:-1], len(self)))
        for k, members in enumerate(self.slices):
            np.matmul(coefficients[..., members], self.columns[members], out=eta[k])
            if self.offset_of[k] >= 0:
                eta[k] += self.offset(k)
        for term in self.random_terms:
            term.add_to(eta, coefficients)
        return eta

    @property
    def stacked(self) -> Array:
        """All that covariates decide: the columns, those of the random effects, and the offsets."""
        return np.vstack([self.columns, *(term.columns for term in self.random_terms), self.offsets])

    def unstacked(self, stacked: Array) -> "Rows":
        """Return the same rows with other values of `stacked`."""
        widths = [len(self.columns), *(len(term.columns) for term in self.random_terms)]
        columns, *random, offsets = np.split(stacked, np.cumsum(widths))
        groupings = tuple(
            replace(grouping, columns=new) for grouping, new in zip(self.groupings, random, strict=False)
        )
        pairs = zip(self.smooths, random[len(groupings) :], strict=True)
        smooths = tuple(replace(smooth, columns=new) for smooth, new in pairs)
        return replace(self, columns=columns, offsets=offsets, groupings=groupings, smooths=smooths)

    def placed(self, firsts: Sequence[int]) -> "Rows":
        """Return the same rows, for coefficients among which each random term's effects begin at one of `firsts`."""
        places = iter(firsts)
        groupings = tuple(replace(grouping, first=next(places)) for grouping in self.groupings)
        return replace(
            self,
            groupings=groupings,
            smooths=tuple(replace(smooth, first=next(places)) for smooth in self.smooths),
        )

    def members(self, units: Array) -> Array:
        """Return the rows of the given units, one unit after another."""
        if self.starts is None:
            return units
        return runs(self.starts[units + 1], self.starts[units + 1] - self.starts[units])

    def take(self, units: Array) -> "Rows":
        """Return the given units, in the given order."""
        rows, starts = self.members(units), None
        if self.starts is not None:
            starts = np.concatenate([[0], np.cumsum(self.starts[units + 1] - self.starts[units])])
        return replace(
            self,
            columns=self.columns.take(rows, axis=1),
            offsets=self.offsets.take(rows, axis=1),
            data=self.data.take(rows, axis=1),
            weights=self.weights[units],
            starts=starts,
            groupings=tuple(grouping.take(rows) for grouping in self.groupings),
            smooths=tuple(smooth.take(rows) for smooth in self.smooths),
        )

    def of_predictors(self, kept: Array) -> "Rows":
        """Return the same rows with only the linear predictors in a mask. The others' random terms become invalid."""
        chosen, place = kept[self.predictor], np.cumsum(kept) - 1
        return replace(
            self,
            columns=self.columns[chosen],
            predictor=place[self.predictor[chosen]],
            offset_of=self.offset_of[kept],
            groupings=tuple(replace(term, predictor=place[term.predictor]) for term in self.groupings),
            smooths=tuple(replace(term, predictor=int(place[term.predictor])) for term in self.smooths),
        )

    def with_data(self, data: Array) -> "Rows":
        """Return the same design with another response or other trials."""
        return replace(self, data=data)

    def with_response(self, response: Array) -> "Rows":
        """Return the same design and trials with another response, (row, column)."""
        return self.with_data(np.vstack([response.T, self.trials]))

    def unweighted(self) -> "Rows":
        """Write each unit out as often as its weight says, so that each copy can be drawn afresh."""
        return self.take(np.arange(len(self.weights)).repeat(self.weights.astype(int))).with_unit_weights()

    def with_unit_weights(self) -> "Rows":
        return replace(self, weights=np.ones(len(self.weights)))

    def ungrouped(self) -> "Rows":
        """Return the same rows without their clusters, so that each row is a unit."""
        return replace(self, weights=self.row_weights, starts=None)

    def in_one_group(self) -> "Rows":
        """Return the same rows, all at the first level of each factor, so that their groups do not tell them apart."""
        return replace(
            self, groupings=tuple(replace(grouping, codes=0 * grouping.codes) for grouping in self.groupings)
        )

    def collapsed(self) -> tuple["Rows", Array]:
        """Merge identical units into weights. Also return, for each unit, the merged one that stands for it."""
        labels, representatives = self._label_rows()
        if self.starts is not None:
            seen: dict[bytes, int] = {}
            ordered = labels[np.lexsort((labels, self.unit_of_row))]  # within each cluster
            patterns = (ordered[start:stop].tobytes() for start, stop in pairwise(self.starts.tolist()))
            labels = np.array([seen.setdefault(pattern, len(seen)) for pattern in patterns])
            representatives = np.unique(labels, return_index=True)[1]
        return replace(self.take(representatives), weights=np.bincount(labels, self.weights)), labels

    def _label_rows(self) -> tuple[Array, Array]:
        """Return labels that identical rows share, and one row's index per label. Labels sort by the data, for SIMD."""
        # A projection brings equal rows together; the exact comparison below decides what is merged.
        projection = self.offsets.sum(axis=0)
        columns = [*self.columns, *(grouping.codes for grouping in self.groupings)]
        columns += [x for term in self.random_terms for x in term.columns]
        for k, column in enumerate(columns):
            projection += column * np.sqrt(k + 2.5)
        order = np.argsort(projection)
        for key in self.data:
            small = key.max(initial=0) < 2**16  # numpy sorts 16-bit keys in linear time
            order = order[np.argsort((key.astype(np.uint16) if small else key)[order], kind="stable")]
        repeats = np.flatnonzero(np.diff(projection[order]) == 0)
        for values in (*self.offsets, *self.data, *columns):
            repeats = repeats[values[order[repeats]] == values[order[repeats + 1]]]
        is_new = np.ones(len(self), dtype=bool)
        is_new[repeats + 1] = False
        labels = np.empty(len(self), dtype=np.int64)
        labels[order] = np.cumsum(is_new) - 1
        return labels, order[is_new]
