"""All of a model's formulas and per-row inputs, read from one frame under one mask of missing values."""

import copy
import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.context import excused_reasons, quietly
from zibayes.design.caps import cut_off, read_caps
from zibayes.design.clusters import by_cluster
from zibayes.design.inputs import OFFSETS, Inputs
from zibayes.design.response import Reader
from zibayes.design.sample import Sample
from zibayes.exceptions import (
    ZibayesError,
    first_few,
    plural,
    refuse_unless_saved,
    warn_of_data,
)
from zibayes.formulas import columns as cols
from zibayes.formulas.columns import Frame, Table
from zibayes.formulas.expressions import Expression
from zibayes.formulas.formula import ResolvedFormula, Terms, parse_terms, split_formula
from zibayes.numerics.rows import Array, Basis, Grouping, Rows
from zibayes.terms.fixed.matrix import Matrix
from zibayes.terms.grouped.design import GroupedTerms
from zibayes.terms.kind import Block, PlacedTerm
from zibayes.terms.model_frame import ModelFrame
from zibayes.terms.smooth.design import SmoothTerms, check_covariates


def _distinct(*names: Iterable[str]) -> list[str]:
    """Join some lists of names, and keep the first of each name."""
    return list(dict.fromkeys(itertools.chain(*names)))


def subset(table: Table, keep: Array) -> dict[str, pd.Series]:
    """Return some rows of plain columns."""
    if keep.all():
        return dict(table)
    return {name: column[keep].reset_index(drop=True) for name, column in table.items()}


def _without_unused_levels(table: Table) -> dict[str, pd.Series]:
    """Drop from each factor the levels that no row has."""

    def trimmed(column: pd.Series) -> pd.Series:
        values = column.array
        all_used = np.bincount(values.codes, minlength=len(values.categories)).all()
        return column if all_used else column.cat.remove_unused_categories()

    return {name: trimmed(column) if cols.is_factor(column) else column for name, column in table.items()}


def complete_rows(table: Table, length: int) -> Array:
    """Return whether each row has no missing value."""
    return ~np.any([np.zeros(length, dtype=bool), *(pd.isna(c.array) for c in table.values())], axis=0)


def _with_stand_ins(column: pd.Series, clusters: pd.Series | None) -> pd.Series:
    """Fill a column's gaps with observed values. With clusters, each takes its own first, or else one for all its rows."""
    units = np.arange(len(column)) if clusters is None else pd.factorize(clusters)[0]
    seen = column.dropna().array
    others = seen.take(np.random.default_rng(0).integers(len(seen), size=len(column))[units])
    return column.fillna(column.groupby(units).transform("first")).fillna(pd.Series(others))


class Design:
    """The checked data of a model."""

    def __init__(
        self,
        inputs: Inputs,
        data: Frame,
        reader: Reader,
        several_responses: bool = False,
        sampled: Array | None = None,
    ) -> None:
        """Read and check the data. `sampled` says which of its rows have a sampling weight above 0."""
        self.inputs, self.reader, formulas = inputs, reader, inputs.one_sided
        self.source = cols.as_frame(data).copy()
        names = self.source.columns.to_list()
        self.responses, right = split_formula(inputs.formula, names, several_responses)
        roles = {"main": "The formula"} | {key: f"The {key} formula" for key in formulas}
        texts = {"main": right, **formulas}
        terms = {key: parse_terms(text, names, roles[key]) for key, text in texts.items()}
        if (zero := terms.get("zero")) and not (zero.fixed or zero.random or zero.smooths):
            raise ZibayesError(
                f"The zero formula, {inputs.zero!r}, has no terms. For a model with no part for zeros, as with "
                "glmmTMB's ziformula = ~0, pass zero=None."
            )
        self.offsets, self.trials = inputs.read_offsets(names), inputs.read_trials(names)
        self.weights, self.cluster = inputs.weights, inputs.read_cluster(names)
        if self.weights is not None:
            cols.require_column(self.weights, names, "weights")

        self.response_columns = [name for response in self.responses for name in response.columns]
        self.group_columns = _distinct(*(part.group_columns for part in terms.values()))
        self.coordinates = _distinct(*(part.coordinates for part in terms.values()))
        self._check_responses(terms.values())
        self.covariates = _distinct(
            *(part.columns for part in terms.values()),
            *(part.slope_columns for part in terms.values()),
            *(offset.columns for offset in self.offsets.values()),
        )
        per_row = [*self.trial_columns, *(name for name in (self.weights, self.cluster) if name is not None)]
        self.columns = _distinct(self.response_columns, self.covariates, per_row, self.group_columns)
        self.dropped: dict[str, int] = {}
        self.learnt_from, self._sampled = (
            self.source,
            sampled,
        )  # the data that gave the terms their knots and levels
        self._read_rows(reader, sampled)
        if inputs.censor_at is not None:
            self._censor()
        if self.dropped and sampled is None and not self.has_stand_ins:
            warn_of_data(f"{self.rows_report()}.{self._advice_on_dropping()}")
        fitted = self._fitted = ModelFrame("fitted", self.table, self.index, self.row_weights(), list(terms))
        for smooth in (smooth for part in terms.values() for smooth in part.smooths):
            check_covariates(smooth, fitted)  # before the fixed terms, whose errors would not name the smooth
        self.matrices = {key: Matrix(part, key, fitted, roles[key]) for key, part in terms.items()}
        for matrix in self.matrices.values():
            matrix.drop_empty_cells()
        self.random = GroupedTerms(self.matrices, fitted, inputs.zero_by, inputs.neighbours)
        self.smooths = SmoothTerms(self.matrices, fitted)
        self.excused = tuple(excused_reasons() or ())  # why it would be refused, were it not from a saved fit

    @property
    def imputable(self) -> list[str]:
        """The covariates that can be imputed. One that also says whose row it is, or counts trials, cannot."""
        fixed = {*self.response_columns, *self.group_columns, *self.trial_columns}
        fixed |= {str(self.weights), str(self.cluster), str(self.inputs.censor_at)}
        return [name for name in self.covariates if name not in fixed]

    def _advice_on_dropping(self) -> str:
        """Return a sentence that points to imputation, if rows were dropped for their covariates."""
        if self.complete.all() or not any(
            cols.plain_column(self.source, name).hasnans for name in self.imputable
        ):
            return ""
        return (
            " That biases the fit if being complete depends on the response; model.impute() keeps those rows."
        )

    def with_data(self, source: pd.DataFrame) -> Self:
        """Return the design of the same rows and groups with other imputed values. Knots, levels and centres stay."""
        other = copy.copy(self)
        other.source, other.dropped = source, {}
        with quietly():
            other._read_rows(self.reader, self._sampled)
            if self.inputs.censor_at is not None:
                other._censor()
        other._fitted = ModelFrame(
            "imputed", other.table, other.index, other.row_weights(), list(self.matrices)
        )
        return other

    def _check_responses(self, parts: Collection[Terms]) -> None:
        """Refuse a response that is also a predictor, a grouping column or `zero_by`.

        A fixed term may still be a function of it, as log(a + b) is in a ZIM.
        """
        smoothed = [it for part in parts for smooth in part.smooths for it in smooth.expressions]
        places = {
            "zero_by=": {self.inputs.zero_by or ""},
            "a random term": {name for part in parts for name in part.group_columns + part.slope_columns},
            "a smooth": {name for expression in smoothed for name in expression.columns},
        }
        for place, names in places.items():
            for name in names & set(self.response_columns):
                raise ZibayesError(
                    f"The response {name!r} stands in {place} too, where it would explain itself. Remove it."
                )
        fixed = {(factor.levels_of or factor).code for part in parts for factor in part.factors.values()}
        for response in (response for response in self.responses if fixed & set(response.as_factor)):
            refuse_unless_saved(
                f"The response {response.text!r} is among the terms too, where it would explain itself. Remove it."
            )

    @property
    def resolved(self) -> dict[str, ResolvedFormula]:
        """The formulas with what they were read as, by their keyword."""
        found, texts = {}, {"main": self.inputs.formula, **self.inputs.one_sided}
        for key, matrix in self.matrices.items():
            random = tuple((term.written, term.matrix.terms) for term in self.random.by_formula[key])
            terms = replace(matrix.terms, random=random)
            keyword, responses = ("formula", self.responses) if key == "main" else (key, [])
            found[keyword] = ResolvedFormula.of(str(texts[key]), terms, responses)
        return found

    def for_formulas(self, formulas: Collection[str | None]) -> Self:
        """Return the same rows, with the random terms and smooths of only some formulas."""
        other = copy.copy(self)
        other.random, other.smooths = self.random.for_formulas(formulas), self.smooths.for_formulas(formulas)
        return other

    def placed_terms(self, blocks: Sequence[Block]) -> list[PlacedTerm]:
        """Place the terms with random effects, of every kind, on the linear predictors."""
        return [*self.random.placed_terms(blocks), *self.smooths.placed_terms(blocks)]

    @property
    def index(self) -> pd.Index:
        """The labels of the rows used."""
        return self.source.index[self.positions]

    def _read_rows(self, reader: Reader, sampled: Array | None) -> None:
        """Settle which rows are used, before any transform sees them, and read their responses."""
        self.table = {name: cols.plain_column(self.source, name) for name in self.columns}
        self.positions = np.arange(len(self.source))
        self.complete = complete_rows(self.table, len(self.source))
        gaps = [name for name, column in self.table.items() if not self.complete.all() and column.hasnans]
        if len(self.source) and (empty := [name for name in gaps if self.table[name].isna().all()]):
            raise ZibayesError(
                f"There are no rows to fit: {first_few(empty)} has no value at all. Leave it out."
            )
        # Without a complete row the model can only be imputed, and stand-ins let its terms be read until then.
        self.has_stand_ins = not self.complete.any() and bool(set(gaps) & set(self.imputable))
        if self.has_stand_ins:
            clusters = None if self.cluster is None else self.table[self.cluster]
            self.table |= {
                name: _with_stand_ins(self.table[name], clusters) for name in gaps if name in self.imputable
            }
            gaps = [name for name in gaps if name not in self.imputable]
        self._keep(
            complete_rows(self.table, len(self.source)) if self.has_stand_ins else self.complete,
            f"missing values in {first_few(gaps, 10)}",
        )
        self._keep(self.row_weights() > 0, "weight 0")
        if sampled is not None:
            self._keep(sampled[self.positions], "sampling weight 0")
        values = [response.evaluate(self.table) for response in self.responses]
        response = reader(values, self.read_trials(self.table, self.index), self.index)
        limits.check_limit(response.trials.max(), limits.TRIALS, "trials in a row", "Use a model for counts.")
        if response.is_integer:
            limits.check_limit(
                response.counts.max(), limits.TRIALS, "events in a row", "Count in larger units."
            )
        tried = response.trials > 0
        self._keep(tried, "0 trials")
        self.response = replace(response, counts=response.counts[:, tried], trials=response.trials[tried])

    def _censor(self) -> None:
        """Cut each response off at its cap, which takes the place of its trials."""
        censor_at, response = self.inputs.censor_at, self.response
        caps = read_caps(censor_at, self.source.iloc[self.positions], response.is_integer)
        self.response = replace(response, counts=cut_off(response.counts, caps), trials=caps)
        self.columns = _distinct(self.columns, [censor_at] if isinstance(censor_at, str) else [])

    def _keep(self, keep: Array, reason: str) -> None:
        """Keep only some of the rows, and record the reason for dropping the others."""
        if not keep.all():
            self.dropped[reason] = int((~keep).sum())
        self.positions = self.positions[keep]
        if not len(self.positions):
            raise ZibayesError(f"There are no rows to fit. {self.rows_report()}.")
        self.table = _without_unused_levels(subset(self.table, keep))

    def rows_report(self) -> str:
        """Say how many rows are used, and why the others are not."""
        if self.has_stand_ins and len(self.positions):
            return f"none of {plural(len(self.source), 'row')} is complete; impute() takes {len(self.positions):,}"
        reasons = "; ".join(f"{plural(count, 'row')} with {reason}" for reason, count in self.dropped.items())
        used = f"{len(self.positions):,} of {plural(len(self.source), 'row')} used"
        return f"{used}; dropped {reasons}" if reasons else f"{used}, none dropped"

    def row_weights(self) -> Array:
        """Return the frequency weight of each row used."""
        if self.weights is None:
            return np.ones(len(self.positions))
        role = f"The weights column {self.weights!r}"
        way_out = (
            "Weights say how many times a row occurs; for a survey's, use model.robust(sampling_weights=...)."
        )
        return cols.counts_from(self.table[self.weights], self.index, role, way_out)

    def log_mean_response(self, of_nonzero: bool = False) -> float:
        """Return the log of the response's mean, over all rows or those above zero; or 0 if all are zero."""
        values, weights = self.response.counts[0], self.row_weights()
        total, count = values @ weights, weights @ (values > 0) if of_nonzero else weights.sum()
        return float(np.log(total / count)) if total else 0.0

    def read_trials(self, table: Table, index: pd.Index) -> Array | None:
        """Return each row's trials, if the model names any."""
        if not isinstance(self.trials, Expression):
            return None if self.trials is None else np.full(len(index), float(self.trials))
        role = f"The trials {'column ' * bool(self.trials.column)}{self.trials.text!r}"
        return cols.counts_from(self.trials.evaluate(table), index, role)

    def _read_offsets(self, frame: ModelFrame) -> Array:
        """Evaluate the offsets as (offset, row), with 0 for those of the formulas that are not asked for."""
        found = np.zeros((len(self.offsets), len(frame.index)))
        for values, (key, offset) in zip(found, self.offsets.items(), strict=True):
            if key in frame.formulas:
                role = f"The {OFFSETS[key]} {offset.text!r}"
                values[:] = cols.numbers_from(offset.evaluate(frame.table), frame.index, role)
                bad = ~np.isfinite(values) & (frame.origin != "changed")
                cols.refuse_rows(bad, frame.index, values, f"{role} must be finite", "Mend or drop them.")
        return found

    def columns_of(self, formula: str) -> list[str]:
        """Return the columns in a formula's fixed terms, its smooths and its offset."""
        offset = self.offsets[formula].columns if formula in self.offsets else ()
        return [*self.matrices[formula].terms.columns, *offset] if formula in self.matrices else []

    @property
    def maps(self) -> list[tuple[str, ...]]:
        """The pairs of columns over which a field or a surface lies."""
        fields = [factor.term.place for factor in self.random.correlated]
        surfaces = [curve.scope.term.columns for curve in self.smooths.curves if curve.scope.term.second]
        return [pair for pair in (*fields, *surfaces) if len(pair) == 2]

    @property
    def response_text(self) -> str:
        """The left-hand side of the formula."""
        return " + ".join(response.source for response in self.responses)

    @property
    def trial_columns(self) -> list[str]:
        """The columns that new data must have for its trials to be known."""
        if isinstance(self.trials, Expression):
            return list(self.trials.columns)
        return self.response_columns if len(self.responses) > 1 else []

    @property
    def all_matrices(self) -> list[Matrix]:
        """The matrices of the formulas' fixed terms, and then those of their grouped terms."""
        return [*self.matrices.values(), *self.random.matrices]

    @property
    def expressions(self) -> list[Expression]:
        """The factors of all formulas, and the offsets."""
        factors = [factor for matrix in self.all_matrices for factor in matrix.terms.expressions]
        return [*factors, *self.offsets.values()]

    def kept_columns(self, block: Block) -> slice:
        """Return which columns of its formula's matrix a block uses."""
        if block.without_intercept and self.matrices[str(block.formula)].names[0] != "Intercept":
            raise ZibayesError(
                "Leave '0 +' and '- 1' out of this formula: the cutpoints replace its intercept."
            )
        return slice(int(block.without_intercept), None)

    def sample(self, blocks: Sequence[Block]) -> Sample:
        """Return the rows that the model is fitted to."""
        rows = self.rows(self._fitted, blocks, np.vstack([self.response.counts, self.response.trials]))
        return self.grouped(Sample(rows, self.positions, self.source.index), self.table)

    def unchecked_rows(self, frame: pd.DataFrame, blocks: Sequence[Block]) -> Rows:
        """Return the design of a changed copy of `table`, whether or not it is finite."""
        changed = ModelFrame("changed", dict(frame.items()), frame.index, np.ones(len(frame)), self.matrices)
        return self.rows(changed, blocks, np.zeros((len(self.responses) + 1, len(frame))))

    def rows(self, frame: ModelFrame, blocks: Sequence[Block], data: Array) -> Rows:
        """Join the columns of all terms into one design, block by block. `data` has the response and the trials."""
        matrices = {key: matrix.columns(frame) for key, matrix in self.matrices.items()}
        offsets, ones = self._read_offsets(frame), np.ones((1, len(frame.index)))
        random = [term.columns(frame) for term in self.placed_terms(blocks)]
        groupings = tuple(columns for columns in random if isinstance(columns, Grouping))
        bases = tuple(columns for columns in random if isinstance(columns, Basis))
        pieces = [ones if b.formula is None else matrices[b.formula][self.kept_columns(b)] for b in blocks]
        widths = [len(piece) for piece in pieces]
        limits.check_limit(sum(widths), limits.COEFFICIENTS, "coefficients", "Use fewer terms or categories.")
        limits.check_limit(sum(widths) * ones.size, limits.DESIGN_CELLS, "design matrix cells", "Use fewer.")
        places: dict[str | None, int] = {key: k for k, key in enumerate(self.offsets)}
        offset_of = np.array([places.get(block.formula, -1) for block in blocks])
        predictor = np.repeat(np.arange(len(blocks)), widths)
        columns = np.vstack(pieces)
        return Rows(columns, predictor, offsets, offset_of, data, frame.weights, None, groupings, bases)

    def grouped(self, sample: Sample, table: Table) -> Sample:
        """Sort the rows by cluster, if there are clusters, and check what must be constant within them."""
        if self.cluster is None:
            return sample
        names = self.columns_of("zero")
        if zero := self.matrices.get("zero"):
            names += zero.terms.slope_columns + zero.terms.group_columns
        roles = {name: "The zero formula's column" for name in names if name in table}
        if self.weights is not None and self.weights in table:
            roles[self.weights] = "The weights column"
        return by_cluster(sample, table, self.cluster, roles)

    def levels(self, name: str) -> list | None:
        """Return the levels of a column that the model treats as discrete, else None."""
        column = self.table[name]
        if cols.is_factor(column):
            return column.cat.categories.to_list()
        as_factor = any(it.levels_of and it.levels_of.column == name for it in self.expressions)
        if (
            as_factor
            or column.dtype == "boolean"
            or name in set(self.group_columns) - {*self.covariates, *self.coordinates}
        ):
            return column.drop_duplicates().sort_values().to_list()
        return None
