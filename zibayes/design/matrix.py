"""One formula's design matrix, for the fitted rows and for new ones."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.design.coding import Coded, Term, coded, lost_in_r
from zibayes.design.columns import as_numbers, is_factor, label, refuse_rows
from zibayes.design.empty_cells import EmptyCells, find_empty_cells
from zibayes.design.expressions import Expression
from zibayes.design.formula import Terms
from zibayes.design.smooth_terms import SmoothTerm
from zibayes.design.text_columns import (
    check_labels,
    check_numbers_as_text,
    check_rounded_ids,
    check_spellings,
)
from zibayes.design.variables import Boolean, Table, learn
from zibayes.exceptions import DataWarning, ZibayesError, first_few, plural, refuse_unless_saved, warn
from zibayes.numerics.rows import Array

_ID_HINT = "An id, or numbers read as text, used as a factor is the usual cause."
_HINTS = (
    "Text made in a formula goes inside C(...), a date counts as days, and bs() needs extrapolation='extend' "
    "outside its range. If in doubt, compute the term as a column first."
)


def _with_date_labels(column: str, level: re.Pattern, texts: Mapping[float, str]) -> str:
    """Replace the day numbers that the pattern `level` finds in a column's name by their dates."""
    return level.sub(lambda match: f"{match[1]}{texts.get(float(match[2]), match[2])}]", column)


def _runs(terms: Sequence[Term]) -> list[tuple[Term, Coded]]:
    """List each run of columns of some coded terms, with its term."""
    return [(term, run) for term in terms for run in term.coding or ()]


def _rank(columns: Array) -> int:
    """Return the rank of an array (column, row), whatever the units of its columns."""
    sizes = np.linalg.norm(columns, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(columns / np.where(sizes > 0, sizes, 1.0)))


class Matrix:
    """The design matrix of a formula, with the levels, centres and knots that were learnt from the data.

    `values` is the array (column, row) of the fitted rows. `names` and `term_of` give each column's name and term.
    """

    def __init__(self, terms: Terms, table: Table, index: pd.Index, role: str) -> None:
        self.terms, self.role = terms, role
        self.levels: dict[Expression, list] = {}
        self._centres: dict[tuple[Term, Expression], float] = {}
        if not terms.fixed:
            raise ZibayesError(f"{role}, '~ {terms.text}', has no terms. Write '~ 1' for a constant.")
        factors = terms.factors.values()
        self._widths = {factor: self._learn_levels(factor, table, index) for factor in factors}
        self._check_size(
            sum(math.prod([self._widths[factor] for factor in term.variables]) for term in terms.fixed),
            len(index),
        )
        self._check_self_products(table)
        with self._explaining_failure():
            self.variables = {factor: learn(factor, table) for factor in factors}
        if any(term.coding is None for term in terms.fixed):
            self.terms = replace(terms, fixed=self._coded(len(index)))
        self.values = self._columns(self.terms.fixed, None, len(index))
        named = [(name, term.label) for term, run in _runs(self.terms.fixed) for name in self._names(run)]
        self.names, self.term_of = [name for name, _ in named], [term for _, term in named]
        self._check_intercept()
        self._name_dates(table)
        self._check_finite(self.values, index)
        self._check_smooths_have_constant(table)
        self.empty_cells: list[EmptyCells] = []
        self._kept: Array | slice = slice(None)

    def _check_size(self, width: int, length: int) -> None:
        """Refuse a matrix of this width and length if it is over the limits."""
        widest = max(self._widths, key=self._widths.__getitem__, default=None)
        hint = f"The widest term in it is {widest.text!r}. {_ID_HINT}" if widest else ""
        limits.check_limit(width, limits.COEFFICIENTS, f"columns in {self.role.lower()}", hint)
        limits.check_limit(width * length, limits.DESIGN_CELLS, "design matrix cells", hint)

    @contextlib.contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        """Turn an error in evaluating the formula into a `ZibayesError` with hints."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (ValueError, TypeError, KeyError) as error:
            raise ZibayesError(f"{self.role}, '~ {self.terms.text}', fails: {error} {_HINTS}") from None

    def _coded(self, length: int) -> tuple[Term, ...]:
        """Choose each term's coding, so that the columns span the same space as R's."""
        factors = {factor for factor, variable in self.variables.items() if variable.spans_constant}
        booleans = {factor for factor, variable in self.variables.items() if isinstance(variable, Boolean)}
        terms = self.terms.fixed
        for term in terms:  # the cells of a product of k factors need 2 ** k columns or more
            self._check_size(
                2 ** len((factors | booleans if term.follows_r else factors).intersection(term.variables)), 1
            )
        if lost := lost_in_r(terms, factors | booleans):
            raise ZibayesError(
                f"{self.role}, '~ {self.terms.text}', has an interaction without its lower-order term "
                f"{lost[0].label!r}. R would fit a model that depends on the reference level and on the order of the "
                f"terms. Add {lost[0].label!r} to the formula."
            )
        found = coded(terms, factors, booleans)
        if not booleans:
            return found
        return self._without_redundant_false_columns(found, coded(terms, factors, set()), length)

    def _without_redundant_false_columns(
        self, terms: tuple[Term, ...], plain: tuple[Term, ...], length: int
    ) -> tuple[Term, ...]:
        """Use the `plain` codings, in which True and False are 1 and 0, wherever that keeps the rank.

        The column for False adds nothing in treated + treated:dose, and R drops it too.
        """
        if terms == plain or self._rank_of(plain, length) == (rank := self._rank_of(terms, length)):
            return plain
        for k, term in enumerate(plain):
            simpler = (*terms[:k], term, *terms[k + 1 :])
            if self._width([term]) < self._width([terms[k]]) and self._rank_of(simpler, length) == rank:
                terms = simpler
        return terms

    def _rank_of(self, terms: Sequence[Term], length: int) -> int:
        """Return the rank of the columns that some terms give in the fitted rows."""
        columns = self._columns(terms, None, length)
        return _rank(np.where(np.isfinite(columns), columns, 0.0))  # such rows are refused later

    def _width(self, terms: Sequence[Term]) -> int:
        """Count the columns of some coded terms, without building them."""
        with self._explaining_failure():
            return sum(
                math.prod(
                    len(self.variables[factor].suffixes(factor in run.full)) for factor in run.variables
                )
                for _, run in _runs(terms)
            )

    def _names(self, run: Coded) -> list[str]:
        """Return the names of the columns in a run."""
        each = [
            [factor.text + suffix for suffix in self.variables[factor].suffixes(factor in run.full)]
            for factor in run.variables
        ]
        # The first variable's columns change fastest.
        return [":".join(reversed(names)) or "Intercept" for names in itertools.product(*reversed(each))]

    def _columns(
        self, terms: Sequence[Term], table: Table | None, length: int, centred: bool = False
    ) -> Array:
        """Build the array (column, row) of some terms for the rows of `table`, or for the fitted rows if it is None.

        With `centred`, the straight lines of smooths are centred as `centre_line` has set.
        """

        @cache
        def columns_of(expression: Expression, full: bool) -> Array:
            variable = self.variables[expression]
            with self._explaining_failure():
                return variable.columns(variable.fitted if table is None else variable.value(table), full)

        def product(run: Coded, number: float, left_out: Expression | None = None) -> Array:
            so_far = np.full((1, length), number)
            for columns in (
                columns_of(factor, factor in run.full) for factor in run.variables if factor != left_out
            ):
                so_far = (columns[:, None] * so_far).reshape(len(columns) * len(so_far), length)
            return so_far

        if table is None:
            self._check_size(self._width(terms), length)
        found = []
        with np.errstate(all="ignore"):
            for term, run in _runs(terms):
                scale = term.scale**2 ** len(run.full)  # for saved fits: formulaic applied it at each merger
                found.append(product(run, scale))
                for factor in (
                    factor for factor in run.variables if centred and (term, factor) in self._centres
                ):
                    found[-1] -= product(run, scale * self._centres[term, factor], factor)
        return np.concatenate(found)

    def _check_smooths_have_constant(self, table: Table) -> None:
        """Refuse a smooth whose fixed terms span no constant, since a smooth is centred and gives no level."""
        for smooth in () if self.terms.has_intercept else self.terms.smooths:
            if smooth.by is None or smooth.by.levels_of or is_factor(smooth.by.evaluate(table)):
                if _rank(np.vstack([self.values, np.ones(self.values.shape[1])])) > _rank(self.values):
                    refuse_unless_saved(
                        f"{self.role}, '~ {self.terms.text}', has no intercept, so nothing gives {smooth.text} its "
                        "height. Remove the 0 or the - 1, or add a factor."
                    )
                return

    def _check_intercept(self) -> None:
        """Refuse a column called Intercept unless it is one, as in brms's `0 + Intercept`."""
        named = [j for j, name in enumerate(self.names) if name == "Intercept"]
        if named not in ([], [0], [len(self.names) - 1]) or (self.values[named] != 1).any():
            refuse_unless_saved(
                f"{self.role} has a column called 'Intercept', which is the name of its constant. Rename the "
                "column or, if it only holds ones, leave it out."
            )

    def centre_line(self, smooth: SmoothTerm, centre: float, table: Table) -> None:
        """Centre the straight lines of a smooth with `by` at a value of its covariate.

        The coefficients of `by` then compare the curves at that value, and not at 0.
        """
        for term in (term for term in self.terms.fixed if smooth.is_line(term.variables)):
            x, variable = as_numbers(smooth.covariate.evaluate(table)), self.variables[smooth.line]
            ends = [x.argmin(), x.argmax()]  # the line may be in other units than the covariate
            line = variable.columns(variable.fitted, False)[0]
            self._centres[term, smooth.line] = float(np.interp(centre, x[ends], line[ends]))
            self.values = self._columns(self.terms.fixed, None, len(x), centred=True)[self._kept]

    def _discrete_values(self, factor: Expression, table: Table) -> pd.Series | None:
        """Return the values of a factor, or of a column or comparison that is 0 or 1; None for anything else."""
        if (source := factor.levels_of or factor) in self.levels:
            return source.evaluate(table)
        with contextlib.suppress(ZibayesError):  # it may hold a function that only a formula can evaluate
            if (source.column or source.steps) and (values := source.evaluate(table)).isin([0, 1]).all():
                return values
        return None

    def drop_empty_cells(self, table: Table) -> None:
        """Drop the columns that interactions have no rows for, with a warning."""
        crossed = {factor for term in self.terms.factors_of.values() if len(term) > 1 for factor in term}
        discrete = {
            factor.text: found
            for factor in crossed
            if (found := self._discrete_values(factor, table)) is not None
        }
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
        warn(DataWarning(message))
        self._kept = kept = np.delete(np.arange(len(self.names)), dropped)
        self.values = self.values[kept]
        self.names, self.term_of = ([labels[j] for j in kept] for labels in (self.names, self.term_of))

    @property
    def empty_cell_note(self) -> str:
        """The words that name the empty cells in a message."""
        return f"no rows for {'; '.join(dict.fromkeys(cells.words for cells in self.empty_cells))}"

    def _name_dates(self, table: Table) -> None:
        """Name the levels of C(date) by their dates. Expressions see dates only as numbers of days."""
        for factor in self.terms.factors.values():
            name = factor.levels_of and factor.levels_of.column
            if name and table[name].dtype.kind == "M":
                dates = table[name].drop_duplicates()
                texts = dict(zip(as_numbers(dates).tolist(), dates.astype(str), strict=True))
                level = re.compile(rf"({re.escape(factor.text)}\[(?:[A-Z]\.)?)(-?\d[\d.e-]*)\]")
                self.names = [_with_date_labels(column, level, texts) for column in self.names]

    @cached_property
    def term_columns(self) -> set[frozenset[str]]:
        """For each term that has a column in the matrix, the data's columns that it uses."""
        terms = (self.terms.factors_of[term] for term in set(self.term_of))
        return {frozenset(name for factor in factors for name in factor.columns) for factors in terms}

    def _learn_levels(self, factor: Expression, table: Table, index: pd.Index) -> int:
        """Record a factor's levels, and return how many columns it needs."""
        if factor.levels_of is not None:
            factor = factor.levels_of
            check_rounded_ids(factor.evaluate(table))
            levels = factor.evaluate(table).drop_duplicates().sort_values().to_list()
        elif factor.column is not None and is_factor(table[factor.column]):
            check_numbers_as_text(table[factor.column], index)
            check_spellings(table[factor.column])
            check_labels(table[factor.column])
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

    def _check_self_products(self, table: Table) -> None:
        """Warn of x * x, which in a formula is just x and is seldom what was meant."""
        for factor in self.terms.self_products:
            square = f"I({factor.source}**2)"
            discrete = factor.levels_of or (
                factor.column and (factor in self.levels or table[factor.column].nunique() < 3)
            )
            if not discrete and square not in self.terms.text.replace(" ", ""):
                warn(
                    DataWarning(
                        f"{self.role}, '~ {self.terms.text}', crosses {factor.text} with itself, which in a formula "
                        f"is just {factor.text}. For its square write {square}."
                    )
                )

    def _check_finite(self, values: Array, index: pd.Index) -> None:
        """Refuse rows in which a column of the matrix is infinite or NaN."""
        if np.isfinite(values).all():
            return
        way_out = "Look for log(0), division by zero or a constant inside scale(); mend or drop those rows."
        for name, column in zip(self.names, values, strict=True):
            refuse_rows(~np.isfinite(column), index, column, f"The term {name!r} must be finite", way_out)

    def evaluate(self, table: Table, index: pd.Index) -> Array:
        """Return the matrix (column, row) of other rows, without checking them."""
        return self._columns(self.terms.fixed, table, len(index), centred=True)[self._kept]

    def encode(self, table: Table, index: pd.Index) -> Array:
        """Return the matrix (column, row) of new rows without missing values. Refuse new levels and infinities."""
        if not len(index):
            return np.empty((len(self.names), 0))
        for factor, levels in self.levels.items():
            values = factor.evaluate(table)
            check_levels(~values.isin(levels).to_numpy(), values, levels, index, factor.text)
        values = self.evaluate(table, index)
        self._check_finite(values, index)
        return values

    def in_empty_cells(self, table: Table, index: pd.Index) -> Array:
        """Say which rows lie in a cell of an interaction that had no data. `encode` must accept the rows."""
        if not self.empty_cells or not len(index):
            return np.zeros(len(index), dtype=bool)
        whole = self._columns(self.terms.fixed, table, len(index))
        return np.any([cells.holds(whole) for cells in self.empty_cells], axis=0)


def check_levels(unseen: Array, values: pd.Series, levels: list, index: pd.Index, name: str) -> None:
    """Refuse levels that the fit never saw."""
    known = f"It was fitted with {plural(len(levels), 'level')}: {first_few(map(label, levels), 12)}."
    refuse_rows(unseen, index, values, f"Column {name!r} must hold levels that the model has seen", known)
