"""One formula's design matrix, for the fitted rows and for new ones."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.exceptions import ZibayesError, first_few, refuse_unless_saved, warn_of_data
from zibayes.formulas.coding import Coded, Term, coded, lost_in_r
from zibayes.formulas.columns import as_numbers, is_factor, refuse_rows
from zibayes.formulas.expressions import Expression
from zibayes.formulas.formula import Terms
from zibayes.formulas.smooth_terms import SmoothTerm
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.priors.balanced_scale import BalancedScale
from zibayes.terms.collinearity import rank
from zibayes.terms.fixed.components import components
from zibayes.terms.fixed.empty_cells import EmptyCells, find_empty_cells
from zibayes.terms.fixed.variables import Boolean, learn
from zibayes.terms.levels import check_levels
from zibayes.terms.model_frame import ModelFrame
from zibayes.terms.text_columns import check_factor, check_rounded_ids

_ID_HINT = "An id, or numbers read as text, used as a factor is the usual cause."
_HINTS = (
    "Text made in a formula goes inside C(...), a date counts as days, and bs() needs extrapolation='extend' "
    "outside its range. If in doubt, compute the term as a column first."
)


def _runs(terms: Sequence[Term]) -> list[tuple[Term, Coded]]:
    """List (term, block) for each block of design columns in the terms' codings."""
    return [(term, run) for term in terms for run in term.coding or ()]


class Matrix:
    """The design matrix of a formula, with the levels, centres and knots that were learnt from the data.

    `values` is the array (column, row) of the fitted rows. `names` and `term_of` give each column's name and term.
    """

    def __init__(self, terms: Terms, formula: str, fitted: ModelFrame, role: str) -> None:
        self.terms, self.formula, self._fitted, self.role = terms, formula, fitted, role
        self.levels: dict[Expression, list] = {}
        self.empty_cells: list[EmptyCells] = []
        self._kept: Array | slice = slice(None)
        self._centres: dict[tuple[Term, Expression], float] = {}
        self._scales: dict[bool, BalancedScale] = {}
        if not terms.fixed:
            raise ZibayesError(f"{role}, '~ {terms.text}', has no terms. Write '~ 1' for a constant.")
        self._widths = {factor: self._learn_levels(factor) for factor in terms.factors.values()}
        widths = (math.prod(self._widths[factor] for factor in term.variables) for term in terms.fixed)
        self._check_size(sum(widths))
        self._check_self_products()
        with self._explaining_failure():
            self.variables = {factor: learn(factor, fitted.table) for factor in terms.factors.values()}
        if any(term.coding is None for term in terms.fixed):
            self.terms = replace(terms, fixed=self._coded())
        self.values = self._columns(self.terms.fixed, fitted)
        named = [(name, term.label) for term, run in _runs(self.terms.fixed) for name in self._names(run)]
        self.names, self.term_of = [name for name, _ in named], [term for _, term in named]
        self._check_intercept()
        self._check_finite(self.values, fitted.index)

    def _check_size(self, width: int) -> None:
        """Refuse a design matrix of `width` columns if it exceeds the limit on coefficients or on cells."""
        widest = max(self._widths, key=self._widths.__getitem__, default=None)
        hint = f"The widest term in it is {widest.text!r}. {_ID_HINT}" if widest else ""
        limits.check_limit(width, limits.COEFFICIENTS, f"columns in {self.role.lower()}", hint)
        limits.check_limit(width * len(self._fitted.index), limits.DESIGN_CELLS, "design matrix cells", hint)

    @contextlib.contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        """Turn an error in evaluating the formula into a `ZibayesError` with hints."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (ValueError, TypeError, KeyError) as error:
            raise ZibayesError(f"{self.role}, '~ {self.terms.text}', fails: {error} {_HINTS}") from None

    def _coded(self) -> tuple[Term, ...]:
        """Return the fixed terms with contrasts or indicators chosen for each factor, to span R's column space."""
        factors = {factor for factor, variable in self.variables.items() if variable.spans_constant}
        booleans = {factor for factor, variable in self.variables.items() if isinstance(variable, Boolean)}
        terms = self.terms.fixed
        for term in terms:  # the cells of a product of k factors need 2 ** k columns or more
            categorical = factors | booleans if term.follows_r else factors
            self._check_size(2 ** len(categorical.intersection(term.variables)))
        if lost := lost_in_r(terms, factors | booleans):
            raise ZibayesError(
                f"{self.role}, '~ {self.terms.text}', has an interaction without its lower-order term "
                f"{lost[0].label!r}. R would fit a model that depends on the reference level and on the order of the "
                f"terms. Add {lost[0].label!r} to the formula."
            )
        found = coded(terms, factors, booleans)
        return self._without_false_columns(found, coded(terms, factors, set())) if booleans else found

    def _without_false_columns(self, terms: tuple[Term, ...], plain: tuple[Term, ...]) -> tuple[Term, ...]:
        """Use the `plain` codings, in which True and False are 1 and 0, wherever that keeps the rank.

        The column for False adds nothing in treated + treated:dose, and R drops it too.
        """
        if terms == plain or self._rank_of(plain) == (full_rank := self._rank_of(terms)):
            return plain
        for k, term in enumerate(plain):
            simpler = (*terms[:k], term, *terms[k + 1 :])
            if self._width([term]) < self._width([terms[k]]) and self._rank_of(simpler) == full_rank:
                terms = simpler
        return terms

    def _rank_of(self, terms: Sequence[Term]) -> int:
        """Return the rank of the columns that some terms give in the fitted rows."""
        columns = self._columns(terms, self._fitted)
        return rank(np.where(np.isfinite(columns), columns, 0.0))  # such rows are refused later

    def _suffixes(self, run: Coded) -> list[list[str]]:
        """Return, for each variable in a block of columns, the suffixes of its column names, such as "[T.b]"."""
        with self._explaining_failure():
            return [self.variables[factor].suffixes(factor in run.full) for factor in run.variables]

    def _width(self, terms: Sequence[Term]) -> int:
        """Count the columns of some coded terms, without building them."""
        return sum(math.prod(map(len, self._suffixes(run))) for _, run in _runs(terms))

    def _names(self, run: Coded) -> list[str]:
        """Return the names of a block of design columns. The first variable's columns change fastest."""
        pairs = zip(run.variables, self._suffixes(run), strict=True)
        each = [[factor.text + suffix for suffix in suffixes] for factor, suffixes in pairs]
        return [":".join(reversed(names)) or "Intercept" for names in itertools.product(*reversed(each))]

    @np.errstate(all="ignore")
    def _columns(self, terms: Sequence[Term], frame: ModelFrame, centred: bool = False) -> Array:
        """Build the design matrix (column, row) of some terms for the rows of `frame`.

        With `centred`, the straight lines of smooths are centred as `centre_line` has set.
        """
        length, is_fitted = len(frame.index), frame.origin == "fitted"

        @cache
        def columns_of(expression: Expression, full: bool) -> Array:
            variable = self.variables[expression]
            with self._explaining_failure():
                return variable.columns(variable.fitted if is_fitted else variable.value(frame.table), full)

        def product(run: Coded, number: float, left_out: Expression | None = None) -> Array:
            so_far = np.full((1, length), number)
            for factor in run.variables:
                if factor != left_out:
                    columns = columns_of(factor, factor in run.full)
                    so_far = (columns[:, None] * so_far).reshape(len(columns) * len(so_far), length)
            return so_far

        if is_fitted:
            self._check_size(self._width(terms))
        found = []
        for term, run in _runs(terms):
            scale = term.scale**2 ** len(run.full)  # for saved fits: formulaic applied it at each merger
            found.append(product(run, scale))
            for factor in run.variables:
                if centred and (term, factor) in self._centres:
                    found[-1] -= product(run, scale * self._centres[term, factor], factor)
        return np.concatenate(found)

    def _check_intercept(self) -> None:
        """Refuse a column called Intercept unless it is one, as in brms's `0 + Intercept`."""
        named = [j for j, name in enumerate(self.names) if name == "Intercept"]
        if named not in ([], [0], [len(self.names) - 1]) or (self.values[named] != 1).any():
            refuse_unless_saved(
                f"{self.role} has a column called 'Intercept', which is the name of its constant. Rename the "
                "column or, if it only holds ones, leave it out."
            )

    def centre_line(self, smooth: SmoothTerm, centre: float) -> None:
        """Centre the straight lines of a smooth with `by` at a value of its covariate.

        The coefficients of `by` then compare the curves at that value, and not at 0.
        """
        for term in (term for term in self.terms.fixed if smooth.is_line(term.variables)):
            x, variable = (
                as_numbers(smooth.covariate.evaluate(self._fitted.table)),
                self.variables[smooth.line],
            )
            ends = [x.argmin(), x.argmax()]  # the line may be in other units than the covariate
            line = variable.columns(variable.fitted, False)[0]
            self._centres[term, smooth.line] = float(np.interp(centre, x[ends], line[ends]))
            self.values = self._columns(self.terms.fixed, self._fitted, centred=True)[self._kept]

    def _discrete_values(self, factor: Expression) -> pd.Series | None:
        """Return the values of a factor, or of a column or comparison that is 0 or 1; None for anything else."""
        inner, table = factor.levels_of or factor, self._fitted.table
        if inner in self.levels:
            return inner.evaluate(table)
        with contextlib.suppress(ZibayesError):  # it may hold a function that only a formula can evaluate
            if (inner.column or inner.steps) and (values := inner.evaluate(table)).isin([0, 1]).all():
                return values
        return None

    def drop_empty_cells(self) -> None:
        """Drop the columns that interactions have no rows for, with a warning."""
        crossed = {factor for term in self.terms.factors_of.values() if len(term) > 1 for factor in term}
        discrete = {factor.text: self._discrete_values(factor) for factor in crossed}
        terms = [[factor.text for factor in self.terms.factors_of[term]] for term in self.term_of]
        self.empty_cells = list(find_empty_cells(self.values, terms, discrete))
        if not self.empty_cells:
            return
        dropped = np.concatenate([cells.dropped for cells in self.empty_cells])
        message = (
            f"{self.role} has an interaction with {self.empty_cell_note}. So it has too many columns, and "
            f"{first_few(self.names[j] for j in dropped)} {'is' if len(dropped) == 1 else 'are'} dropped. Predictions "
            "for an empty cell are NaN."
        )
        if self.values[dropped].any():
            message += (
                " The other coefficients of these factors no longer mean what their names say: use effects(by=...), or "
                "reference levels that have rows in every cell."
            )
        warn_of_data(message)
        self._kept = kept = np.delete(np.arange(len(self.names)), dropped)
        self.values = self.values[kept]
        self.names, self.term_of = ([labels[j] for j in kept] for labels in (self.names, self.term_of))

    @property
    def empty_cell_note(self) -> str:
        """The words that name the empty cells in a message."""
        return f"no rows for {'; '.join(dict.fromkeys(cells.words for cells in self.empty_cells))}"

    @cached_property
    def term_columns(self) -> set[frozenset[str]]:
        """For each term that has a column in the matrix, the data's columns that it uses."""
        terms = (self.terms.factors_of[term] for term in set(self.term_of))
        return {frozenset(name for factor in factors for name in factor.columns) for factors in terms}

    def _learn_levels(self, factor: Expression) -> int:
        """Record a variable's levels if it is a factor, refuse a single level, and return its number of columns."""
        table = self._fitted.table
        if factor.levels_of is not None:
            factor = factor.levels_of
            check_rounded_ids(factor.evaluate(table))
            levels = factor.evaluate(table).drop_duplicates().sort_values().to_list()
        elif factor.column is not None and is_factor(table[factor.column]):
            check_factor(table[factor.column], self._fitted.index)
            levels = table[factor.column].cat.categories.to_list()
        else:
            return factor.width
        if len(levels) < 2:
            raise ZibayesError(
                f"{factor.text!r} is constant: its only level in the rows used is {levels[0]!r}. "
                f"Remove it from {self.role.lower()}."
            )
        self.levels[factor] = levels
        return len(levels) - 1

    def _check_self_products(self) -> None:
        """Warn of x * x, which in a formula is just x and is seldom what was meant."""
        for factor in self.terms.self_products:
            square = f"I({factor.source}**2)"
            is_binary = factor.column and self._fitted.table[factor.column].nunique() < 3
            is_discrete = is_binary or (factor.levels_of or factor) in self.levels
            if not is_discrete and square not in self.terms.text.replace(" ", ""):
                fault = f"crosses {factor.text} with itself, which in a formula is just {factor.text}"
                warn_of_data(f"{self.role}, '~ {self.terms.text}', {fault}. For its square write {square}.")

    def _check_finite(self, values: Array, index: pd.Index) -> None:
        """Refuse rows in which a column of the matrix is infinite or NaN."""
        if np.isfinite(values).all():
            return
        way_out = "Look for log(0), division by zero or a constant inside scale(); mend or drop those rows."
        for name, column in zip(self.names, values, strict=True):
            refuse_rows(~np.isfinite(column), index, column, f"The term {name!r} must be finite", way_out)

    def columns(self, frame: ModelFrame) -> Array:
        """Return the matrix (column, row) of any rows."""
        if frame.origin == "fitted":
            return self.values
        if self.formula not in frame.formulas:
            return np.zeros((len(self.names), len(frame.index)))
        if frame.origin == "new":
            for factor, levels in self.levels.items():
                check_levels(factor.evaluate(frame.table), levels, frame.index, factor.text)
        values = self._columns(self.terms.fixed, frame, centred=True)[self._kept]
        if frame.origin == "new":
            self._check_finite(values, frame.index)
        return values

    def in_empty_cells(self, frame: ModelFrame) -> Array:
        """Say which rows lie in a cell of an interaction that had no data. `columns` must accept the rows."""
        if not self.empty_cells or self.formula not in frame.formulas:
            return np.zeros(len(frame.index), dtype=bool)
        whole = self._columns(self.terms.fixed, frame)
        return np.any([cells.holds(whole) for cells in self.empty_cells], axis=0)

    def balanced_scale(self, has_constant: bool) -> BalancedScale:
        """Express the coefficients in the components of a balanced design, on which the default priors are set."""
        if has_constant not in self._scales:
            share = self._fitted.weights / self._fitted.weights.sum()
            terms = {
                term: [self.variables[it] for it in self.terms.factors_of[term]] for term in self.term_of
            }
            with one_blas_thread():
                found = components(terms, share, has_constant or "Intercept" in self.names)
                self._scales[has_constant] = BalancedScale.of(self.values, share, *found, self.term_of)
        return self._scales[has_constant]
