"""One formula's design matrix, for the fitted rows and for new ones."""

import contextlib
import itertools
import math
import re
from collections.abc import Mapping
from functools import cached_property, reduce

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import FormulaicError

from zibayes import limits
from zibayes.design.aliases import aliased, unalias
from zibayes.design.centred_lines import CentredLine
from zibayes.design.columns import as_numbers, is_factor, label, refuse_rows
from zibayes.design.empty_cells import EmptyCells, find_empty_cells
from zibayes.design.expressions import Expression
from zibayes.design.formula import Terms
from zibayes.design.functions import FUNCTIONS
from zibayes.design.smooth_terms import SmoothTerm
from zibayes.design.text_columns import (
    check_labels,
    check_numbers_as_text,
    check_rounded_ids,
    check_spellings,
)
from zibayes.exceptions import DataWarning, ZibayesError, first_few, plural, refuse_unless_saved, warn
from zibayes.numerics.rows import Array

Table = Mapping[str, pd.Series]

_ID_HINT = "An id, or numbers read as text, used as a factor is the usual cause."
_HINTS = (
    "Text made in a formula goes inside C(...), a date counts as days, and bs() needs extrapolation='extend' "
    "outside its range. If in doubt, compute the term as a column first."
)


def _relabelled(column: str, level: re.Pattern, texts: Mapping[float, str]) -> str:
    return level.sub(lambda match: f"{match[1]}{texts.get(float(match[2]), match[2])}]", column)


def _power(factor: Expression, column: str, columns: list[str]) -> int:
    """Which power a column holds of a poly() factor; 1 for any other factor."""
    match = factor.code.startswith("poly(") and re.search(rf"{re.escape(factor.text)}\[(\d+)\]", column)
    if not match:
        return 1
    # formulaic numbers raw powers from 0, and orthogonal ones from 1.
    return int(match[1]) + any(f"{factor.text}[0]" in name for name in columns)


def _coded(column: pd.Series) -> list[tuple[Array, str]]:
    """A column's numbers, or the indicators of all its levels but the first; with their names."""
    if not is_factor(column):
        return [(as_numbers(column), str(column.name))]
    factor = column.array
    return [(factor.codes == k, f"{column.name}[T.{own}]") for k, own in enumerate(factor.categories) if k]


class Matrix:
    """The columns of a formula, and what they learnt from the data: levels, centres and knots."""

    def __init__(self, terms: Terms, table: Table, index: pd.Index, role: str) -> None:
        self.terms, self.role = terms, role
        self.levels: dict[Expression, list] = {}
        widths = {code: self._learn_factor(factor, table, index) for code, factor in terms.factors.items()}
        width = sum(
            math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in terms.formula
        )
        widest = (
            f"The widest term in it is {unalias(max(widths, key=widths.__getitem__))!r}. " if widths else ""
        )
        limits.check_limit(width, limits.COEFFICIENTS, f"columns in {role.lower()}", widest + _ID_HINT)
        limits.check_limit(width * len(index), limits.DESIGN_CELLS, "design matrix cells", widest + _ID_HINT)
        if width == 0:
            raise ZibayesError(f"{role}, '~ {terms.text}', has no terms. Write '~ 1' for a constant.")
        self.spec: ModelSpec | None = None
        self._check_self_products(table)
        if self._is_plain():
            self.values, self.names, self.term_of = self._plain(table, len(index))
        else:
            spec = ModelSpec(formula=terms.formula, output="numpy", na_action="ignore")
            self.values, self.spec = self._materialise(spec, table, index)
            self.names = [unalias(name) for name in self.spec.column_names]
            self.term_of = [unalias(str(part.term)) for part in self.spec.structure for _ in part.columns]
        self._check_intercept()
        self.aliases = self.names  # priors and saved fits may also name a date by its days from 1970
        self._name_dates(table)
        self._check_finite(self.values, index)
        self.empty_cells: list[EmptyCells] = []
        self._kept: Array | slice = slice(None)
        self._lines: list[CentredLine] = []

    def _check_intercept(self) -> None:
        """An intercept is known by its name, so a column of that name must be one, as in brms's `0 + Intercept`."""
        named = [j for j, name in enumerate(self.names) if name == "Intercept"]
        if named not in ([], [0], [len(self.names) - 1]) or (self.values[named] != 1).any():
            refuse_unless_saved(
                f"{self.role} has a column called 'Intercept', which is the name of its own constant. Rename the "
                "column or, if it only holds ones, leave it out."
            )

    def centre_line(self, smooth: SmoothTerm, centre: float, table: Table) -> None:
        """Turn the straight lines of a smooth with `by` about a value of its covariate."""
        for term, factors in self.terms.factors_of.items():
            if smooth.is_line(factors) and len(own := np.flatnonzero(np.array(self.term_of) == term)):
                by = next(it.levels_of or it for it in factors if it.code not in smooth.covariate.as_factor)
                x = as_numbers(smooth.covariate.evaluate(table))
                self._lines.append(
                    CentredLine.of(self.values, own, x, centre, by, self.levels.get(by), table)
                )
                self._lines[-1].apply(self.values, table)

    def _if_discrete(self, factor: Expression, table: Table) -> pd.Series | None:
        """The values of a factor, or of a column or a comparison that is 0 or 1."""
        if (own := factor.levels_of or factor) in self.levels:
            return own.evaluate(table)
        with contextlib.suppress(ZibayesError):  # it may hold a function that only a formula can evaluate
            if (own.column or own.steps) and (values := own.evaluate(table)).isin([0, 1]).all():
                return values
        return None

    def drop_empty_cells(self, table: Table) -> None:
        """Drop the columns that interactions have no rows for, with a warning."""
        crossed = {own for term in self.terms.factors_of.values() if len(term) > 1 for own in term}
        discrete = {
            own.text: found for own in crossed if (found := self._if_discrete(own, table)) is not None
        }
        terms = [[own.text for own in self.terms.factors_of[term]] for term in self.term_of]
        self.empty_cells = list(find_empty_cells(self.values, terms, discrete))
        if not self.empty_cells:
            return
        dropped = np.concatenate([own.dropped for own in self.empty_cells])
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
        self.names, self.aliases, self.term_of = (
            [own[j] for j in kept] for own in (self.names, self.aliases, self.term_of)
        )

    @property
    def empty_cell_note(self) -> str:
        return f"no rows for {'; '.join(dict.fromkeys(own.words for own in self.empty_cells))}"

    def _name_dates(self, table: Table) -> None:
        """Name the levels of C(date) by their dates; formulaic has seen only numbers."""
        for factor in self.terms.factors.values():
            name = factor.levels_of and factor.levels_of.column
            if name and table[name].dtype.kind == "M":
                dates = table[name].drop_duplicates()
                texts = dict(zip(as_numbers(dates).tolist(), dates.astype(str), strict=True))
                level = re.compile(rf"({re.escape(factor.text)}\[(?:[A-Z]\.)?)(-?\d[\d.e-]*)\]")
                self.names = [_relabelled(column, level, texts) for column in self.names]

    @cached_property
    def orders(self) -> list[tuple[frozenset[str], float]]:
        """For each column, the variables in it and its degree as a polynomial."""
        return [
            (
                frozenset(name for factor in self.terms.factors_of[term] for name in factor.columns),
                sum(
                    factor.degree * _power(factor, column, self.names)
                    for factor in self.terms.factors_of[term]
                ),
            )
            for column, term in zip(self.names, self.term_of, strict=True)
        ]

    def _learn_factor(self, factor: Expression, table: Table, index: pd.Index) -> int:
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
        """In a formula x * x is just x, which is seldom what was meant."""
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

    def _is_plain(self) -> bool:
        """Whether the formula is an intercept, bare columns, and products that have all their lower terms."""
        first, *others = self.terms.formula
        bare = {code for code, factor in self.terms.factors.items() if factor.column is not None}
        terms = {frozenset(factor.expr for factor in term.factors) for term in others}
        return str(first) == "1" and all(
            term <= bare and all(term - {code} in terms for code in term if len(term) > 1) for term in terms
        )

    def _plain(self, table: Table, length: int) -> tuple[Array, list[str], list[str]]:
        """What formulaic makes of a plain formula, which would take it longer than the whole fit."""
        coded = {code: _coded(table[str(own.column)]) for code, own in self.terms.factors.items()}
        found: list[tuple[Array, str, str]] = [(np.ones(length), "Intercept", "1")]
        for term in list(self.terms.formula)[1:]:
            text = unalias(str(term))
            # The first factor's levels change fastest.
            for chosen in itertools.product(*(coded[factor.expr] for factor in reversed(term.factors))):
                columns, names = zip(*reversed(chosen), strict=True)
                found.append((reduce(np.multiply, columns), ":".join(names), text))
        columns, names, terms = zip(*found, strict=True)
        return np.array(columns, dtype=float), list(names), list(terms)

    def _materialise(self, spec: ModelSpec, table: Table, index: pd.Index) -> tuple[Array, ModelSpec]:
        frame = pd.DataFrame(aliased(table, self.terms.columns), index=pd.RangeIndex(len(index)), copy=False)
        try:
            with np.errstate(all="ignore"):
                matrix = spec.get_model_matrix(frame, context=FUNCTIONS)
            return np.require(np.asarray(matrix, dtype=float).T, requirements=["C", "W"]), matrix.model_spec
        except (FormulaicError, ValueError, TypeError, KeyError) as error:
            raise ZibayesError(
                f"{self.role}, '~ {self.terms.text}', fails: {unalias(str(error))} {_HINTS}"
            ) from None

    def _check_finite(self, values: Array, index: pd.Index) -> None:
        if np.isfinite(values).all():
            return
        way_out = "Look for log(0), division by zero or a constant inside scale(); mend or drop those rows."
        for name, column in zip(self.names, values, strict=True):
            refuse_rows(~np.isfinite(column), index, column, f"The term {name!r} must be finite", way_out)

    def _whole(self, table: Table, index: pd.Index) -> Array:
        return (
            self._plain(table, len(index))[0]
            if self.spec is None
            else self._materialise(self.spec, table, index)[0]
        )

    def evaluate(self, table: Table, index: pd.Index) -> Array:
        """The matrix (column, row) of other rows, unchecked."""
        values = self._whole(table, index)[self._kept]
        for line in self._lines:
            line.apply(values, table)
        return values

    def encode(self, table: Table, index: pd.Index) -> Array:
        """The matrix (column, row) of new rows, which have no missing values."""
        if not len(index):
            return np.empty((len(self.names), 0))
        for factor, levels in self.levels.items():
            values = factor.evaluate(table)
            check_levels(~values.isin(levels).to_numpy(), values, levels, index, factor.text)
        values = self.evaluate(table, index)
        self._check_finite(values, index)
        return values

    def in_empty_cells(self, table: Table, index: pd.Index) -> Array:
        """Which of some rows that `encode` accepts lie where nothing was estimated."""
        if not self.empty_cells or not len(index):
            return np.zeros(len(index), dtype=bool)
        whole = self._whole(table, index)
        return np.any([own.holds(whole) for own in self.empty_cells], axis=0)


def check_levels(unseen: Array, values: pd.Series, levels: list, index: pd.Index, name: str) -> None:
    """Refuse levels that the fit never saw."""
    known = f"It was fitted with {plural(len(levels), 'level')}: {first_few(map(label, levels), 12)}."
    refuse_rows(unseen, index, values, f"Column {name!r} must hold levels that the model has seen", known)
