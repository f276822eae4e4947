"""One curve of a smooth: the rows that it applies to, its knots and its columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from zibayes.formulas.columns import Table, as_numbers, label
from zibayes.formulas.smooth_terms import SmoothTerm
from zibayes.numerics.rows import Array
from zibayes.numerics.special.splines import Spline
from zibayes.numerics.special.thin_plate import PLANE, ThinPlate

_SAME = 1e-9  # of the range: values so close differ only by rounding
_LEAST_GAP = 0.1  # of a cycle; a curve bridges a shorter one

Period = tuple[float, float] | None


def covariate_of(term: SmoothTerm, table: Table) -> Array:
    """Evaluate a smooth's covariate as floats; those of a surface are (2, row)."""
    x, *others = (as_numbers(covariate.evaluate(table)) for covariate in term.covariates)
    return np.array([x, *others]) if others else x


def by_of(term: SmoothTerm, table: Table) -> pd.Series:
    """Evaluate a smooth's `by`, without any C(...) around it."""
    assert term.by is not None
    return (term.by.levels_of or term.by).evaluate(table)


@dataclass(frozen=True, eq=False)
class Scope:
    """The rows that one curve applies to: all of them or, with a factor in `by`, those of one level."""

    term: SmoothTerm
    period: Period
    levels: list | None = None  # of a factor in `by`
    level: int = 0
    unit: float = 1.0  # of a number in `by`

    @property
    def name(self) -> str:
        by = f":{self.term.by.text}" if self.term.by else ""
        return self.term.label + by + (f"[{label(self.levels[self.level])}]" if self.levels else "")

    def multiplier(self, table: Table) -> Array:
        """Return what multiplies the curve in each row: 1, a numeric `by`, or the indicator of its level."""
        if self.term.by is None:
            return np.ones(len(table[self.term.covariate.columns[0]]))
        by = by_of(self.term, table)
        return (by == self.levels[self.level]).to_numpy(float) if self.levels else as_numbers(by) / self.unit

    def possible_knots(self, table: Table) -> Array:
        """Return the covariate's distinct values. A cycle ends with its first one again, a period on.

        Those of a surface are its distinct sites, (site, 2).
        """
        if self.term.second:
            return np.unique(covariate_of(self.term, table).T, axis=0)
        x = covariate_of(self.term, table)[self.multiplier(table) != 0]
        if self.period is None or not len(x):
            return _distinct(x)
        length = self.period[1] - self.period[0]
        start = self.period[0] - _SAME * length
        x = start + (x - start) % length
        return _distinct(np.append(x, x.min() + length))


def _in_range(x: Array, values: Array, period: Period) -> Array:
    """Mark the x that lie in the range of `values`. On a cycle, that is all but their widest gap, if wide."""
    if period is None:
        return (values.min() <= x) & (x <= values.max())
    length = period[1] - period[0]
    places = np.unique((values - period[0]) % length)
    gaps = np.diff(places, append=places[0] + length)
    if gaps.max() < _LEAST_GAP * length:
        return np.ones(len(x), dtype=bool)
    beyond = (x - period[0] - places[gaps.argmax()]) % length
    return (beyond <= _SAME * length) | (beyond >= gaps.max() - _SAME * length)


def shared_rows(scopes: Sequence[Scope], has_base: bool, table: Table) -> Array:
    """Return which rows lie in the stretch that all curves of one smooth have data for; there may be none.

    If it `has_base`, another smooth of the same covariate, a 0/1 column in `by` has the gap between two such curves.
    """
    x, sides = covariate_of(scopes[0].term, table), [scope.multiplier(table) for scope in scopes]
    if has_base and len(sides) == 1 and len(np.unique(sides[0])) == 2 and not sides[0].all():
        sides.append(sides[0] == 0)
    return np.all([_in_range(x, x[multiplier != 0], scopes[0].period) for multiplier in sides], axis=0)


def _distinct(x: Array) -> Array:
    """Return the sorted values of x, with those that differ only by rounding merged."""
    values = np.unique(x)
    return values[np.append(True, np.diff(values) > _SAME * np.ptp(values))] if len(values) else values


@dataclass(frozen=True, eq=False)
class SmoothCurve:
    """A spline over the rows of one scope. Its length is its number of penalised columns."""

    scope: Scope
    spline: Spline | ThinPlate

    @classmethod
    def of(cls, scope: Scope, k: int, table: Table, weights: Array) -> Self:
        """Build a curve with up to k knots at quantiles of the distinct values, as mgcv places them."""
        values, weights = scope.possible_knots(table), weights * scope.multiplier(table) ** 2
        if scope.term.second:
            return cls(scope, ThinPlate.over(values, k, covariate_of(scope.term, table), weights))
        knots, used = np.quantile(values, np.linspace(0, 1, min(k, len(values)))), weights > 0
        x = covariate_of(scope.term, table)
        return cls(scope, Spline.over(knots, scope.term.cyclic, x[used], weights[used]))

    def centred(self, table: Table, weights: Array) -> Self:
        """Return the curve shifted to a weighted mean of 0 over these rows.

        Centring each level's curve on that level's rows would make the levels differ by the chance of where those
        lie.
        """
        assert isinstance(self.spline, Spline)
        return replace(self, spline=self.spline.centred(covariate_of(self.scope.term, table), weights))

    def __len__(self) -> int:
        return len(self.spline)

    @property
    def name(self) -> str:
        return self.scope.name

    @property
    def k(self) -> int:
        return len(self.spline.knots) if isinstance(self.spline, Spline) else len(self.spline) + PLANE

    @property
    def lines(self) -> int:
        """How many of its straight lines are fixed terms."""
        return 0 if self.spline.cyclic else len(self.scope.term.covariates)

    def columns(self, table: Table) -> Array:
        """Evaluate the basis as (column, row), without checking that it is finite."""
        with np.errstate(all="ignore"):
            return self.spline(covariate_of(self.scope.term, table)) * self.scope.multiplier(table)
