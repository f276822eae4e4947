"""All of a model's formulas and per-row inputs, read from one frame under one mask of missing values."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.context import excused_reasons
from zibayes.design import columns as cols
from zibayes.design.clusters import by_cluster
from zibayes.design.columns import Frame
from zibayes.design.expressions import Expression
from zibayes.design.formula import ResolvedFormula, Terms, parse_terms, split_formula
from zibayes.design.inputs import OFFSETS, Inputs
from zibayes.design.matrix import Matrix, Table
from zibayes.design.random_design import RandomDesign
from zibayes.design.response import Reader
from zibayes.design.sample import Block, Sample
from zibayes.design.smooth_design import SmoothDesign, check_covariates
from zibayes.exceptions import DataWarning, ZibayesError, first_few, plural, refuse_unless_saved, warn
from zibayes.numerics.rows import Array, Basis, Grouping, Rows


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
        terms = {
            key: parse_terms(text, names, roles[key]) for key, text in {"main": right, **formulas}.items()
        }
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
        random = [pair for part in terms.values() for pair in part.random]
        covariates = [
            name for part in (*terms.values(), *(effects for _, effects in random)) for name in part.columns
        ]
        self.group_columns = list(dict.fromkeys(name for term, _ in random for name in term.group))
        self._check_responses(terms)
        covariates += [name for offset in self.offsets.values() for name in offset.columns]
        self.covariates = list(dict.fromkeys(covariates))
        per_row = [*self.trial_columns, *(name for name in (self.weights, self.cluster) if name is not None)]
        self.columns = list(
            dict.fromkeys([*self.response_columns, *self.covariates, *per_row, *self.group_columns])
        )
        self.dropped: dict[str, int] = {}
        self._read_rows(reader, sampled)
        if self.dropped and sampled is None:
            warn(DataWarning(f"{self.rows_report()}."))
        index = self.source.index[self.positions]
        check_covariates(terms, self.table, index)
        self.matrices = {key: Matrix(part, self.table, index, roles[key]) for key, part in terms.items()}
        for matrix in self.matrices.values():
            matrix.drop_empty_cells(self.table)
        self.random = RandomDesign(terms, self.table, index, roles, inputs.zero_by)
        self.smooths = SmoothDesign(terms, self.table, self.row_weights())
        for (key, smooth), (x, weights) in self.smooths.stretches.items():
            self.matrices[key].centre_line(smooth, float(np.average(x, weights=weights)), self.table)
        self.excused = tuple(excused_reasons() or ())  # why it would be refused, were it not from a saved fit

    def _check_responses(self, terms: Mapping[str, Terms]) -> None:
        """Refuse a response that would explain itself.

        A fixed term may still be a function of it, as log(a + b) is in a ZIM.
        """
        slopes = (name for part in terms.values() for _, effects in part.random for name in effects.columns)
        smoothed = (
            expression
            for part in terms.values()
            for smooth in part.smooths
            for expression in smooth.expressions
        )
        places = {
            "zero_by=": {self.inputs.zero_by or ""},
            "a random term": {*self.group_columns, *slopes},
            "a smooth": {name for expression in smoothed for name in expression.columns},
        }
        for place, names in places.items():
            for name in names & set(self.response_columns):
                raise ZibayesError(
                    f"The response {name!r} stands in {place} too, where it would explain itself. Remove it."
                )
        fixed = {
            (factor.levels_of or factor).code for part in terms.values() for factor in part.factors.values()
        }
        for response in (response for response in self.responses if fixed & set(response.as_factor)):
            refuse_unless_saved(
                f"The response {response.text!r} is among the terms too, where it would explain itself. Remove it."
            )

    @property
    def resolved(self) -> dict[str, ResolvedFormula]:
        """The formulas with what they were read as, by their keyword."""
        effects, found = iter(self.random.matrices), {}
        for key, matrix in self.matrices.items():
            terms = replace(
                matrix.terms, random=tuple((term, next(effects).terms) for term, _ in matrix.terms.random)
            )
            keyword, responses = ("formula", self.responses) if key == "main" else (key, [])
            found[keyword] = ResolvedFormula.of(str(self.inputs.arguments[keyword]), terms, responses)
        return found

    def for_formulas(self, formulas: Collection[str | None]) -> Self:
        """Return the same rows, with the random terms and smooths of only some formulas."""
        other = copy.copy(self)
        other.random, other.smooths = self.random.for_formulas(formulas), self.smooths.for_formulas(formulas)
        return other

    def _read_rows(self, reader: Reader, sampled: Array | None) -> None:
        """Settle which rows are used, before any transform sees them, and read their responses."""
        self.table = {name: cols.plain_column(self.source, name) for name in self.columns}
        self.positions = np.arange(len(self.source))
        self.complete = complete_rows(self.table, len(self.source))
        gaps = [name for name, column in self.table.items() if not self.complete.all() and column.hasnans]
        self._keep(self.complete, f"missing values in {first_few(gaps, 10)}")
        self._keep(self.row_weights() > 0, "weight 0")
        if sampled is not None:
            self._keep(sampled[self.positions], "sampling weight 0")
        index = self.source.index[self.positions]
        values = [response.evaluate(self.table) for response in self.responses]
        response = reader(values, self.read_trials(self.table, index), index)
        limits.check_limit(response.trials.max(), limits.TRIALS, "trials in a row", "Use a model for counts.")
        limits.check_limit(response.counts.max(), limits.TRIALS, "events in a row", "Count in larger units.")
        tried = response.trials > 0
        self._keep(tried, "0 trials")
        self.response = replace(response, counts=response.counts[:, tried], trials=response.trials[tried])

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
        reasons = "; ".join(f"{plural(count, 'row')} with {reason}" for reason, count in self.dropped.items())
        used = f"{len(self.positions):,} of {plural(len(self.source), 'row')} used"
        return f"{used}; dropped {reasons}" if reasons else f"{used}, none dropped"

    def row_weights(self) -> Array:
        """Return the frequency weight of each row used."""
        if self.weights is None:
            return np.ones(len(self.positions))
        index, role = self.source.index[self.positions], f"The weights column {self.weights!r}"
        way_out = (
            "Weights say how many times a row occurs; for a survey's, use model.robust(sampling_weights=...)."
        )
        return cols.check_counts(
            cols.numbers_from(self.table[self.weights], index, role), index, role, way_out
        )

    def read_trials(self, table: Table, index: pd.Index) -> Array | None:
        """Return each row's trials, if the model names any."""
        if not isinstance(self.trials, Expression):
            return None if self.trials is None else np.full(len(index), float(self.trials))
        role = f"The trials {'column ' * bool(self.trials.column)}{self.trials.text!r}"
        values = cols.numbers_from(self.trials.evaluate(table), index, role)
        return cols.check_counts(values, index, role, "Correct or drop those rows.")

    def read_offsets(
        self, table: Table, index: pd.Index, formulas: Collection[str] | None = None, checked: bool = True
    ) -> Array:
        """Evaluate the offsets as (offset, row), with 0 for those that belong to none of the `formulas`."""
        found = np.zeros((len(self.offsets), len(index)))
        for values, (key, offset) in zip(found, self.offsets.items(), strict=True):
            if formulas is None or key in formulas:
                role = f"The {OFFSETS[key]} {offset.text!r}"
                values[:] = cols.numbers_from(offset.evaluate(table), index, role)
                rule = f"{role} must be finite"
                cols.refuse_rows(~np.isfinite(values) & checked, index, values, rule, "Mend or drop them.")
        return found

    def columns_of(self, formula: str) -> list[str]:
        """Return the columns in a formula's fixed terms, its smooths and its offset."""
        offset = self.offsets[formula].columns if formula in self.offsets else ()
        return [*self.matrices[formula].terms.columns, *offset] if formula in self.matrices else []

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
        """Those of the formulas' fixed terms, and then those of their random ones."""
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
        index = self.source.index[self.positions]
        matrices = {key: matrix.values for key, matrix in self.matrices.items()}
        data = np.vstack([self.response.counts, self.response.trials])
        offsets, groupings = self.read_offsets(self.table, index), self.random.fitted(blocks)
        smooths = self.smooths.fitted(blocks, self.table, len(index))
        rows = self.stack(blocks, matrices, offsets, data, self.row_weights(), groupings, smooths)
        return self.grouped(Sample(rows, self.positions, self.source.index), self.table)

    def unchecked_rows(self, frame: pd.DataFrame, blocks: Sequence[Block]) -> Rows:
        """Return the design of a changed copy of `table`, whether or not it is finite."""
        table, ones = dict(frame.items()), np.ones(len(frame))
        matrices = {key: matrix.evaluate(table, frame.index) for key, matrix in self.matrices.items()}
        offsets = self.read_offsets(table, frame.index, checked=False)
        data = np.zeros((len(self.responses) + 1, len(frame)))
        groupings = self.random.unchecked(blocks, table, frame.index)
        return self.stack(
            blocks, matrices, offsets, data, ones, groupings, self.smooths.unchecked(blocks, table)
        )

    def stack(
        self,
        blocks: Sequence[Block],
        matrices: Mapping[str, Array],
        offsets: Array,
        data: Array,
        weights: Array,
        groupings: tuple[Grouping, ...],
        smooths: tuple[Basis, ...],
    ) -> Rows:
        """Join the formulas' matrices into one design, block by block."""
        ones = np.ones((1, len(weights)))
        pieces = [ones if b.formula is None else matrices[b.formula][self.kept_columns(b)] for b in blocks]
        widths = [len(piece) for piece in pieces]
        limits.check_limit(sum(widths), limits.COEFFICIENTS, "coefficients", "Use fewer terms or categories.")
        limits.check_limit(
            sum(widths) * len(weights), limits.DESIGN_CELLS, "design matrix cells", "Use fewer."
        )
        places: dict[str | None, int] = {key: k for k, key in enumerate(self.offsets)}
        offset_of = np.array([places.get(block.formula, -1) for block in blocks])
        predictor = np.repeat(np.arange(len(blocks)), widths)
        return Rows(np.vstack(pieces), predictor, offsets, offset_of, data, weights, None, groupings, smooths)

    def grouped(self, sample: Sample, table: Table) -> Sample:
        """Sort the rows by cluster, if there are clusters, and check what must be constant within them."""
        if self.cluster is None:
            return sample
        roles = dict.fromkeys(self.columns_of("zero"), "The zero formula's column")
        of_zero = [*self.random.slope_columns(["zero"]), *self.random.group_columns(["zero"])]
        roles |= {name: "The zero formula's column" for name in of_zero if name in table}
        if self.weights is not None and self.weights in table:
            roles[self.weights] = "The weights column"
        return by_cluster(sample, table, self.cluster, roles)

    def levels(self, name: str) -> list | None:
        """Return the levels of a column that the model treats as discrete, else None."""
        column = self.table[name]
        if cols.is_factor(column):
            return column.cat.categories.to_list()
        as_factor = any(factor.column == name for m in self.all_matrices for factor in m.levels)
        as_factor |= name in self.smooths.factor_columns
        if as_factor or column.dtype == "boolean" or name in set(self.group_columns) - set(self.covariates):
            return column.drop_duplicates().sort_values().to_list()
        return None
