"""The smooths of all of a model's formulas, checked against the data, and their columns for any rows."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Self

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.design.columns import as_numbers, is_factor, refuse_rows
from zibayes.design.curves import Period, Scope, SmoothCurve, by_of, covariate_of, shared_rows
from zibayes.design.formula import Terms
from zibayes.design.matrix import Table, check_levels
from zibayes.design.sample import Block
from zibayes.design.smooth_terms import DEFAULT_K, LEAST_K, SmoothTerm
from zibayes.design.text_columns import check_numbers_as_text
from zibayes.exceptions import DataWarning, ZibayesError, plural, warn
from zibayes.numerics.rows import Array, Basis

_CALENDAR = (7, 12, 24, 52, 53, 60, 360, 365, 366)  # so many whole numbers are usually one cycle
_MOST_CODES = 10
_WIDE_GAP = 0.6  # of the range


def _check_finite(term: SmoothTerm, table: Table, index: pd.Index) -> None:
    """Refuse rows in which a smooth's covariate is not finite."""
    x, way_out = (
        covariate_of(term, table),
        "For the log of a dose that may be 0, write s(log1p(x)) or s(sqrt(x)).",
    )
    refuse_rows(~np.isfinite(x), index, x, f"The covariate of {term.text} must be finite", way_out)


def check_covariates(terms: Mapping[str, Terms], table: Table, index: pd.Index) -> None:
    """Check the smooths' covariates.

    This comes before the fixed terms are built, whose errors would not name the smooth.
    """
    for term in (term for formula in terms.values() for term in formula.smooths):
        if is_factor(column := term.covariate.evaluate(table)):
            check_numbers_as_text(column, index)
        if is_factor(column) or column.dtype.kind not in "biufM":
            raise ZibayesError(
                f"{term.text} needs numbers, and {term.covariate.text!r} is a factor. Write {term.covariate.source} "
                f"for a coefficient for each level, or (1 | {term.covariate.source}) for a random effect. "
                "If it holds dates, convert it with pd.to_datetime first."
            )
        _check_finite(term, table, index)


def _period(term: SmoothTerm, x: Array) -> Period:
    """Return the two ends of a cyclic smooth's cycle, or None if the smooth is not cyclic."""
    low, high = float(x.min()), float(x.max())
    if not term.cyclic or high == low:
        return None
    start, end = term.period or (low, high)
    steps, from_origin = np.diff(np.unique(x)), low in (0, 1)
    on_a_grid = len(steps) <= _CALENDAR[-1] and np.allclose(
        steps / steps.min(), (steps / steps.min()).round()
    )
    counted = from_origin and high - low + 1 in _CALENDAR and (x % 1 == 0).all()
    is_whole = from_origin and np.isclose(high - low, (1, 2 * np.pi, *_CALENDAR)).any()
    if (start, end) == (low, high) and (counted or (on_a_grid and not term.period and not is_whole)):
        advice = f"If {low:g} follows {high:g}, write cyclic=({low:g}, {high + 1:g})."
        warn(
            DataWarning(
                f"{term.text} takes the least and the greatest {term.covariate.text!r} as one and the same point of the cycle. "
                f"{advice if counted else 'If they are not, give the whole cycle, as in cyclic=(1, 13) for months.'}"
            )
        )
    return start, end


def _bases(term: SmoothTerm, terms: Terms) -> list[SmoothTerm]:
    """Return the smooths of the same covariate that have no `by`."""
    return [smooth for smooth in terms.smooths if smooth.covariate == term.covariate and not smooth.by]


def _scopes(formula: str, term: SmoothTerm, terms: Terms, table: Table, weights: Array) -> list[Scope]:
    """List a smooth's curves: one, or one for each level of a factor in `by`."""
    whole = Scope(formula, term, _period(term, covariate_of(term, table)))
    if term.by is None:
        return [whole]
    if is_factor(by := by_of(term, table)) or term.by.levels_of:
        levels = by.drop_duplicates().sort_values().to_list()
        as_a_number = term.by.levels_of in terms.main_effects or any(
            term.is_line(factors) and term.by.levels_of in factors for factors in terms.factors_of.values()
        )
        if not is_factor(by) and len(levels) > 2 and as_a_number:
            raise ZibayesError(
                f"{term.text} takes {by.name!r} as a factor, and the same formula has it as a number, so its levels "
                f"would lack heights or slopes of their own. Write {term.by.source} there too."
            )
        return [replace(whole, levels=levels, level=k) for k in range(len(levels))]
    z = as_numbers(by)
    is_a_gap = any(
        base.cyclic == term.cyclic for base in _bases(term, terms)
    )  # a season is no base for a trend
    if not is_a_gap and (z % 1 == 0).all() and len(np.unique(z)) <= _MOST_CODES:
        warn(
            DataWarning(
                f"In {term.text}, {term.by.text!r} is taken as a number that multiplies one curve, so where it is 0 or False there is "
                f"none. For a curve for each of its values, write by=C({term.by.source})."
            )
        )
    return (
        [replace(whole, unit=float(np.sqrt(weights @ z**2 / (weights @ (z != 0)))))] if z.any() else [whole]
    )


def _check_knots(scope: Scope, most: int) -> None:
    """Check that a curve's covariate has enough distinct values for its knots."""
    term = scope.term
    has = f"{term.covariate.text!r} has only {plural(most - bool(scope.period), 'distinct value')}"
    has += " there" * bool(term.by)
    if most < LEAST_K:
        way_out = "Merge or drop that level." if scope.levels else "Make it a plain term, or leave it out."
        raise ZibayesError(f"{scope.name} cannot bend: {has}. {way_out}")
    if term.k and most < term.k:
        warn(DataWarning(f"In {scope.name}, k is lowered from {term.k} to {most}, as {has}."))


def _warn_of_gaps(scopes: list[Scope], values: list[Array], table: Table) -> None:
    """Warn of a wide gap in a smooth's covariate, across which a spline can swing far from anything in the data."""
    seen = set()
    for scope, distinct in zip(scopes, values, strict=True):
        j, x = int(np.diff(distinct).argmax()), scope.term.covariate
        if (
            share := (distinct[j + 1] - distinct[j]) / np.ptp(distinct)
        ) > _WIDE_GAP and scope.term not in seen:
            seen.add(scope.term)
            is_number = not scope.period and x.evaluate(table).dtype.kind != "M"
            advice = "Check the ends in cyclic=." if scope.period else "Look for an outlier."
            if is_number and x.column and distinct[0] >= 0 and j == len(distinct) - 2:
                advice = f"Smooth on a more even scale, such as s(log1p({x.source})), or look for an outlier."
            where = f", between {distinct[j]:.10g} and {distinct[j + 1]:.10g}" * is_number
            warn(
                DataWarning(
                    f"{scope.name} has no data over {share:.0%} of its range{where}. The curve there is a guess, and "
                    f"may be absurd. {advice}"
                )
            )


def _shared_rows(scopes: list[Scope], terms: Terms, table: Table) -> Array:
    """Return the rows in the stretch that a smooth's curves share, and warn if there are none."""
    term = scopes[0].term
    if not (shared := shared_rows(scopes, bool(_bases(term, terms)), table)).any() and term.by:
        warn(
            DataWarning(
                f"The curves of {term.text} have no stretch of {term.covariate.text!r} in common. Each is right over "
                f"its own rows, but the coefficients or the SD of {term.by.text!r} compare straight lines far beyond "
                "their data: do not report those."
            )
        )
    return shared


def _check_size(columns: int, rows: int) -> None:
    """Refuse smooths with too many basis columns, or too many cells."""
    way_out = "Use a smaller k, or fewer levels in by=; for many groups, a random slope such as (1 + x | g)."
    limits.check_limit(columns, limits.SMOOTH_COLUMNS, "basis columns in the smooths", way_out)
    limits.check_limit(columns * rows, limits.SMOOTH_CELLS, "rows times basis columns", way_out)


class SmoothDesign:
    """The curves, formula by formula."""

    def __init__(self, terms: Mapping[str, Terms], table: Table, weights: Array) -> None:
        scopes = [
            scope
            for formula, parsed in terms.items()
            for term in parsed.smooths
            for scope in _scopes(formula, term, parsed, table, weights)
        ]
        _check_size(len(scopes), len(weights))
        values = [scope.possible_knots(table) for scope in scopes]
        most = list(map(len, values))
        knots = [min(scope.term.k or DEFAULT_K, count) for scope, count in zip(scopes, most, strict=True)]
        _check_size(sum(knots) - 2 * len(knots), len(weights))
        for scope, largest in zip(scopes, most, strict=True):
            _check_knots(scope, largest)
        _warn_of_gaps(scopes, values, table)
        self.curves: list[SmoothCurve] = []
        # For each formula and smooth with `by`: the covariate's values and weights where its levels are compared.
        self.stretches: dict[tuple[str, SmoothTerm], tuple[Array, Array]] = {}
        for key, each in groupby(
            zip(scopes, knots, strict=True), lambda pair: (pair[0].formula, pair[0].term)
        ):
            curves = [SmoothCurve.of(scope, k, table, weights) for scope, k in each]
            if key[1].by:
                shared = _shared_rows([curve.scope for curve in curves], terms[key[0]], table)
                curves = (
                    [curve.centred(table, weights * shared) for curve in curves] if shared.any() else curves
                )
                shared |= ~shared.any()
                self.stretches[key] = covariate_of(key[1], table)[shared], weights[shared]
            self.curves += curves

    def for_formulas(self, formulas: Collection[str | None]) -> Self:
        """Return a copy with the curves of only some formulas."""
        other = copy.copy(self)
        other.curves = [curve for curve in self.curves if curve.scope.formula in formulas]
        return other

    @property
    def factor_columns(self) -> set[str | None]:
        """The columns that `by` takes as factors."""
        terms = (curve.scope.term for curve in self.curves if curve.scope.levels)
        return {(term.by.levels_of or term.by).column for term in terms if term.by}

    def placed(self, blocks: Sequence[Block]) -> list[tuple[int, SmoothCurve]]:
        """Pair each linear predictor with each of its curves, in the order of the rows' bases."""
        return [
            (k, curve)
            for k, block in enumerate(blocks)
            for curve in self.curves
            if curve.scope.formula == block.formula
        ]

    def unchecked(self, blocks: Sequence[Block], table: Table) -> tuple[Basis, ...]:
        """Return the bases of a changed copy of some fitted rows, whether or not it is finite."""
        return tuple(Basis(curve.columns(table), k) for k, curve in self.placed(blocks))

    def fitted(self, blocks: Sequence[Block], table: Table, length: int) -> tuple[Basis, ...]:
        """Return the bases of the fitted rows. A formula that feeds several predictors counts for each."""
        _check_size(sum(len(curve) for _, curve in self.placed(blocks)), length)
        return self.unchecked(blocks, table)

    def encode(
        self, blocks: Sequence[Block], table: Table, index: pd.Index, formulas: Collection[str]
    ) -> tuple[Basis, ...]:
        """Return the bases of new rows, with zeros outside the `formulas`."""
        wanted = [curve for curve in self.curves if curve.scope.formula in formulas and len(index)]
        for scope in (curve.scope for curve in wanted if not curve.scope.level):
            _check_finite(scope.term, table, index)
            if scope.levels:
                by = by_of(scope.term, table)
                check_levels(~by.isin(scope.levels).to_numpy(), by, scope.levels, index, str(by.name))
        return tuple(
            Basis(curve.columns(table) if curve in wanted else np.zeros((len(curve), len(index))), k)
            for k, curve in self.placed(blocks)
        )
