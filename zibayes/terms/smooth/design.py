"""The smooths of all of a model's formulas, checked against the data, and their columns for any rows."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from zibayes import limits
from zibayes.exceptions import ZibayesError, plural, refuse_unless_saved, warn_of_data
from zibayes.formulas.columns import Table, as_numbers, is_factor, refuse_rows
from zibayes.formulas.expressions import Expression
from zibayes.formulas.formula import Terms
from zibayes.formulas.smooth_terms import DEFAULT_K, LEAST_K, LEAST_SURFACE_K, SURFACE_K, SmoothTerm
from zibayes.numerics.integration import covariances
from zibayes.numerics.rows import Array, Basis, Rows
from zibayes.terms.collinearity import rank
from zibayes.terms.fixed.matrix import Matrix
from zibayes.terms.grouped.correlated import warn_of_degrees
from zibayes.terms.kind import Block, Effect, Kind, PlacedTerm
from zibayes.terms.levels import check_levels
from zibayes.terms.model_frame import ModelFrame
from zibayes.terms.smooth.curves import Period, Scope, SmoothCurve, by_of, covariate_of, shared_rows
from zibayes.terms.text_columns import check_numbers_as_text

_CALENDAR = (7, 12, 24, 52, 53, 60, 360, 365, 366)  # so many whole numbers are usually one cycle
_MOST_CODES = 10
_UNEQUAL = 20.0  # the ratio of two covariates' SDs
_WIDE_GAP = 0.6  # of the range


def check_covariates(term: SmoothTerm, frame: ModelFrame) -> None:
    """Refuse a smooth with a covariate that is a factor, or is not finite."""
    for covariate in term.covariates:
        _check_covariate(term, covariate, frame)


def _check_covariate(term: SmoothTerm, covariate: Expression, frame: ModelFrame) -> None:
    if is_factor(column := covariate.evaluate(frame.table)):
        check_numbers_as_text(column, frame.index)
    if is_factor(column) or column.dtype.kind not in "biufM":
        raise ZibayesError(
            f"{term.text} needs numbers, and {covariate.text!r} is a factor. Write {covariate.source} "
            f"for a coefficient for each level, or (1 | {covariate.source}) for a random effect. "
            "If it holds dates, convert it with pd.to_datetime first."
        )
    x, way_out = as_numbers(column), "For the log of a dose that may be 0, write s(log1p(x)) or s(sqrt(x))."
    refuse_rows(~np.isfinite(x), frame.index, x, f"The covariate of {term.text} must be finite", way_out)


def _check_constant(matrix: Matrix, table: Table) -> None:
    """Refuse a centred smooth in a formula that has no intercept, and no other terms that add up to a constant."""
    for term in () if matrix.terms.has_intercept else matrix.terms.smooths:
        if term.by is None or term.by.levels_of or is_factor(by_of(term, table)):
            if rank(np.vstack([matrix.values, np.ones(matrix.values.shape[1])])) > rank(matrix.values):
                refuse_unless_saved(
                    f"{matrix.role}, '~ {matrix.terms.text}', has no intercept, so nothing gives {term.text} its "
                    "height. Remove the 0 or the - 1, or add a factor."
                )
            return


def _period(term: SmoothTerm, x: Array) -> Period:
    """Return the ends of a smooth's cycle, or None if it has none. Warn if they seem to merge two distinct values."""
    low, high = float(x.min()), float(x.max())
    if not term.cyclic or high == low:
        return None
    start, end = term.period or (low, high)
    steps, from_origin = np.diff(np.unique(x)), low in (0, 1)
    multiples = steps / steps.min()
    on_a_grid = len(steps) <= _CALENDAR[-1] and np.allclose(multiples, multiples.round())
    counted = from_origin and high - low + 1 in _CALENDAR and (x % 1 == 0).all()
    is_whole = from_origin and np.isclose(high - low, (1, 2 * np.pi, *_CALENDAR)).any()
    if (start, end) == (low, high) and (counted or (on_a_grid and not term.period and not is_whole)):
        fault = (
            f"takes the least and the greatest {term.covariate.text!r} as one and the same point of the cycle"
        )
        advice = "If they are not, give the whole cycle, as in cyclic=(1, 13) for months."
        if counted:
            advice = f"If {low:g} follows {high:g}, write cyclic=({low:g}, {high + 1:g})."
        warn_of_data(f"{term.text} {fault}. {advice}")
    return start, end


def _smooths_without_by(term: SmoothTerm, terms: Terms) -> list[SmoothTerm]:
    """Return the smooths of the same covariate that have no `by`."""
    return [smooth for smooth in terms.smooths if smooth.covariates == term.covariates and not smooth.by]


def _scopes(term: SmoothTerm, terms: Terms, table: Table, weights: Array) -> list[Scope]:
    """List a smooth's curves, each as the rows it applies to: one curve, or one for each level of a factor in `by`."""
    whole = Scope(term, _period(term, covariate_of(term, table)))
    if term.by is None:
        return [whole]
    if is_factor(by := by_of(term, table)) or term.by.levels_of:
        levels = by.drop_duplicates().sort_values().to_list()
        with_by = (factors for factors in terms.factors_of.values() if term.by.levels_of in factors)
        as_a_number = any(len(factors) == 1 or term.is_line(factors) for factors in with_by)
        if not is_factor(by) and len(levels) > 2 and as_a_number:
            raise ZibayesError(
                f"{term.text} takes {by.name!r} as a factor, and the same formula has it as a number, so its levels "
                f"would lack heights or slopes of their own. Write {term.by.source} there too."
            )
        return [replace(whole, levels=levels, level=k) for k in range(len(levels))]
    z = as_numbers(by)
    # A season is no base for a trend.
    is_a_gap = any(base.cyclic == term.cyclic for base in _smooths_without_by(term, terms))
    if not is_a_gap and (z % 1 == 0).all() and len(np.unique(z)) <= _MOST_CODES:
        fault = "is taken as a number that multiplies one curve, so where it is 0 or False there is none"
        way_out = f"For a curve for each of its values, write by=C({term.by.source})."
        warn_of_data(f"In {term.text}, {term.by.text!r} {fault}. {way_out}")
    unit = np.sqrt(weights @ z**2 / (weights @ (z != 0))) if z.any() else 1.0
    return [replace(whole, unit=float(unit))]


def _check_knots(scope: Scope, most: int) -> None:
    """Refuse a curve whose covariate allows too few knots (`most`), and warn if it allows fewer than the stated k."""
    term = scope.term
    has = f"{term.covariate.text!r} has only {plural(most - bool(scope.period), 'distinct value')}"
    has = (
        f"the data have only {plural(most, 'distinct site')}"
        if term.second
        else has + " there" * bool(term.by)
    )
    if most < (LEAST_SURFACE_K if term.second else LEAST_K):
        way_out = "Merge or drop that level." if scope.levels else "Make it a plain term, or leave it out."
        raise ZibayesError(f"{scope.name} cannot bend: {has}. {way_out}")
    if term.k and most < term.k:
        warn_of_data(f"In {scope.name}, k is lowered from {term.k} to {most}, as {has}.")


def _warn_of_gaps(values: Mapping[Scope, Array], table: Table) -> None:
    """Warn, once for each smooth, of a wide gap in its covariate's `values`, across which a spline can swing far."""
    seen = set()
    for scope, distinct in values.items():
        j, x = int(np.diff(distinct).argmax()), scope.term.covariate
        share = (distinct[j + 1] - distinct[j]) / np.ptp(distinct)
        if share > _WIDE_GAP and scope.term not in seen:
            seen.add(scope.term)
            is_number = not scope.period and x.evaluate(table).dtype.kind != "M"
            advice = "Check the ends in cyclic=." if scope.period else "Look for an outlier."
            if is_number and x.column and distinct[0] >= 0 and j == len(distinct) - 2:
                advice = f"Smooth on a more even scale, such as s(log1p({x.source})), or look for an outlier."
            where = f", between {distinct[j]:.10g} and {distinct[j + 1]:.10g}" * is_number
            fault = f"{scope.name} has no data over {share:.0%} of its range{where}."
            warn_of_data(f"{fault} The curve there is a guess, and may be absurd. {advice}")


def _warn_of_scales(term: SmoothTerm, table: Table) -> None:
    """Warn if the covariates of a surface, which bends alike in all directions, seem to have different units."""
    warn_of_degrees(term.text, table, term.columns)
    narrow, wide = np.sort(covariate_of(term, table).std(axis=1))
    if wide > _UNEQUAL * narrow:
        warn_of_data(
            f"{term.text} takes both covariates in one unit, but one spreads {wide / narrow:.2g} times as far as the other, "
            "so the surface can hardly bend along that. Unless they are distances, divide each by its SD first."
        )


def _check_size(columns: int, rows: int) -> None:
    """Refuse smooths with too many basis columns, or too many cells."""
    way_out = "Use a smaller k, or fewer levels in by=; for many groups, a random slope such as (1 + x | g)."
    limits.check_limit(columns, limits.SMOOTH_COLUMNS, "basis columns in the smooths", way_out)
    limits.check_limit(columns * rows, limits.SMOOTH_CELLS, "rows times basis columns", way_out)


class _CurveEffect(Effect):
    """The coefficient of a basis column. Its `group` is the curve, and its `term` the smooth, whatever its `by`."""

    @property
    def sd(self) -> str:
        return f"sd({self.group})"

    @property
    def all_sds(self) -> str:
        return f"sd({self.term})"


class PlacedCurve(PlacedTerm):
    """One curve in one linear predictor. Its levels are its basis columns, whose coefficients share one SD."""

    def __init__(self, curve: SmoothCurve, predictor: int, block: Block) -> None:
        self.curve, self.size, self._predictor, self._formula = curve, len(curve), predictor, block.formula
        self.effects = [_CurveEffect(predictor, block.part, curve.name, curve.scope.term.label)]

    def columns(self, frame: ModelFrame) -> Basis:
        scope = self.curve.scope
        if self._formula not in frame.formulas:
            return Basis(np.zeros((self.size, len(frame.index))), self._predictor)
        if frame.origin == "new" and scope.level == 0:  # the first curve of a smooth checks for all
            check_covariates(scope.term, frame)
            if scope.levels:
                by = by_of(scope.term, frame.table)
                check_levels(by, scope.levels, frame.index, str(by.name))
        return Basis(self.curve.columns(frame.table), self._predictor)

    def covariance(
        self, position: int, rows: Rows, in_data_units: Collection[Effect]
    ) -> Iterator[tuple[covariances.Block, Array]]:
        yield covariances.Block(position, slice(0, 1), np.array([self._predictor]), np.eye(1)), np.ones(1)


class SmoothTerms(Kind[SmoothCurve]):
    """The curves of the smooths. Their straight lines are among the `fixed` terms, and it centres those."""

    def __init__(self, fixed: Mapping[str, Matrix], fitted: ModelFrame) -> None:
        table, weights, self._rows = fitted.table, fitted.weights, len(fitted.index)
        smooths: dict[tuple[str, SmoothTerm], list[Scope]] = {}
        for key, matrix in fixed.items():
            _check_constant(matrix, table)
            smooths |= {
                (key, term): _scopes(term, matrix.terms, table, weights) for term in matrix.terms.smooths
            }
        _check_size(sum(map(len, smooths.values())), self._rows)
        values = {scope: scope.possible_knots(table) for scopes in smooths.values() for scope in scopes}
        knots = {
            scope: min(scope.term.k or (SURFACE_K if scope.term.second else DEFAULT_K), len(values[scope]))
            for scope in values
        }
        _check_size(sum(k - 2 for k in knots.values()), self._rows)
        for scope, distinct in values.items():
            _check_knots(scope, len(distinct))
            if scope.term.second:
                _warn_of_scales(scope.term, table)
        _warn_of_gaps({scope: distinct for scope, distinct in values.items() if not scope.term.second}, table)
        self.by_formula = {key: [] for key in fixed}
        # For each formula and smooth with `by`: the covariate's values and weights where its levels are compared.
        self.stretches: dict[tuple[str, SmoothTerm], tuple[Array, Array]] = {}
        for (key, term), scopes in smooths.items():
            curves = [SmoothCurve.of(scope, knots[scope], table, weights) for scope in scopes]
            if term.by:
                shared = shared_rows(scopes, bool(_smooths_without_by(term, fixed[key].terms)), table)
                if shared.any():
                    curves = [curve.centred(table, weights * shared) for curve in curves]
                else:
                    shared[:] = True
                    message = (
                        f"The curves of {term.text} have no stretch of {term.covariate.text!r} in common. Each is right over "
                        f"its own rows, but the coefficients or the SD of {term.by.text!r} compare straight lines far beyond "
                        "their data: do not report those."
                    )
                    warn_of_data(message)
                x = covariate_of(term, table)[shared]
                self.stretches[key, term] = x, weights[shared]
                fixed[key].centre_line(term, float(np.average(x, weights=weights[shared])))
            self.by_formula[key] += curves

    @property
    def curves(self) -> list[SmoothCurve]:
        return [curve for curves in self.by_formula.values() for curve in curves]

    def placed_terms(self, blocks: Sequence[Block]) -> list[PlacedCurve]:
        found = [PlacedCurve(curve, k, blocks[k]) for k, curve in self.placed(blocks)]
        _check_size(sum(term.size for term in found), self._rows)  # a formula may feed several predictors
        return found
