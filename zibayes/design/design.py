"""All of a model's formulas and per-row inputs, read from one frame under one mask of missing values."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import check_count
from zibayes.design import columns as cols
from zibayes.design.expressions import Expression, parse_expression
from zibayes.design.formula import parse_terms, split_formula
from zibayes.design.matrix import Matrix, Table, check_levels
from zibayes.design.response import Reader
from zibayes.exceptions import DataWarning, ZibayesError, first_few, plural, warn
from zibayes.numerics.rows import Array, Rows


@dataclass(frozen=True)
class Block:
    """Where one linear predictor gets its columns."""

    formula: str | None  # None for a constant
    without_intercept: bool = False


@dataclass(frozen=True)
class Sample:
    """Rows ready for a likelihood, and where each came from."""

    rows: Rows
    positions: Array  # in the frame that they were read from
    index: pd.Index  # of that whole frame

    def spread(self, values: Array) -> Array:
        """Values (row, ...) in the frame's order, with NaN for the rows that were left out."""
        complete = len(self.positions) == len(self.index)
        shape = (len(self.index), *values.shape[1:])
        out = np.empty(shape, values.dtype) if complete else np.full(shape, np.nan)
        out[self.positions] = values
        return out


def _subset(table: Table, keep: Array) -> dict[str, pd.Series]:
    if keep.all():
        return dict(table)
    return {name: column[keep].reset_index(drop=True) for name, column in table.items()}


def _without_unused_levels(table: Table) -> dict[str, pd.Series]:
    def trimmed(column: pd.Series) -> pd.Series:
        values = column.array
        all_used = np.bincount(values.codes, minlength=len(values.categories)).all()
        return column if all_used else column.cat.remove_unused_categories()

    return {name: trimmed(column) if cols.is_factor(column) else column for name, column in table.items()}


def _complete(table: Table, length: int) -> Array:
    return ~np.any([np.zeros(length, dtype=bool), *(pd.isna(c.array) for c in table.values())], axis=0)


class Design:
    """The checked data of a model. `formulas` holds the one-sided ones, by their keyword."""

    def __init__(
        self,
        formula: Any,
        data: Any,
        reader: Reader,
        formulas: Mapping[str, Any],
        *,
        trials: Any = None,
        offset: Any = None,
        weights: Any = None,
        cluster: Any = None,
        several_responses: bool = False,
    ) -> None:
        self.source = cols.as_frame(data).copy()
        names = self.source.columns.to_list()
        self.responses, right = split_formula(formula, names, several_responses)
        roles = {"main": "The formula"} | {key: f"The {key} formula" for key in formulas}
        terms = {
            key: parse_terms(text, names, roles[key]) for key, text in {"main": right, **formulas}.items()
        }
        self.offset = None if offset is None else parse_expression(offset, names, "offset")
        self.trials, self.weights, self.cluster = trials, weights, cluster
        if isinstance(trials, Integral | float):
            self.trials = int(trials) if isinstance(trials, float) and trials.is_integer() else trials
            check_count("trials", self.trials)
        for role, name in {"weights": weights, "cluster": cluster, "trials": self.trials}.items():
            if name is not None and not (role == "trials" and isinstance(name, Integral)):
                cols.require_column(name, names, role)

        self.response_columns = [name for response in self.responses for name in response.columns]
        covariates = [name for part in terms.values() for name in part.columns]
        self.covariates = list(dict.fromkeys([*covariates, *(self.offset.columns if self.offset else ())]))
        inputs = [name for name in (trials, weights, cluster) if isinstance(name, str)]
        self.columns = list(dict.fromkeys([*self.response_columns, *self.covariates, *inputs]))
        self.dropped: dict[str, int] = {}
        self._read_rows(reader)
        index = self.source.index[self.positions]
        self.matrices = {key: Matrix(part, self.table, index, roles[key]) for key, part in terms.items()}

    def _read_rows(self, reader: Reader) -> None:
        """Settle which rows are used, before any transform sees them, and read their responses."""
        self.table = {name: cols.plain_column(self.source, name) for name in self.columns}
        self.positions = np.arange(len(self.source))
        self.complete = _complete(self.table, len(self.source))
        gaps = [name for name, column in self.table.items() if not self.complete.all() and column.hasnans]
        self._keep(self.complete, f"missing values in {first_few(gaps, 10)}")
        self._keep(self.row_weights() > 0, "weight 0")
        index = self.source.index[self.positions]
        values = [response.evaluate(self.table) for response in self.responses]
        response = reader(values, self._trials(self.table, index), index)
        limits.check_limit(response.trials.max(), limits.TRIALS, "trials in a row", "Use a model for counts.")
        limits.check_limit(response.counts.max(), limits.TRIALS, "events in a row", "Count in larger units.")
        tried = response.trials > 0
        self._keep(tried, "0 trials")
        self.response = replace(response, counts=response.counts[:, tried], trials=response.trials[tried])
        if self.dropped:
            warn(DataWarning(f"{self.rows_report()}."))

    def _keep(self, keep: Array, reason: str) -> None:
        if not keep.all():
            self.dropped[reason] = int((~keep).sum())
        self.positions = self.positions[keep]
        if not len(self.positions):
            raise ZibayesError(f"There are no rows to fit. {self.rows_report()}.")
        self.table = _without_unused_levels(_subset(self.table, keep))

    def rows_report(self) -> str:
        """How many rows are used, and why the others are not."""
        reasons = "; ".join(f"{plural(count, 'row')} with {reason}" for reason, count in self.dropped.items())
        used = f"{len(self.positions):,} of {plural(len(self.source), 'row')} used"
        return f"{used}; dropped {reasons}" if reasons else f"{used}, none dropped"

    def row_weights(self) -> Array:
        """The frequency weight of each row used."""
        if self.weights is None:
            return np.ones(len(self.positions))
        index, role = self.source.index[self.positions], f"The weights column {self.weights!r}"
        way_out = "Weights say how many times a row occurs; survey and precision weights are not supported."
        return cols.check_counts(
            cols.numbers_from(self.table[self.weights], index, role), index, role, way_out
        )

    def _trials(self, table: Table, index: pd.Index) -> Array | None:
        if not isinstance(self.trials, str):
            return None if self.trials is None else np.full(len(index), float(self.trials))
        role = f"The trials column {self.trials!r}"
        values = cols.numbers_from(table[self.trials], index, role)
        return cols.check_counts(values, index, role, "Correct or drop those rows.")

    def _offset(self, table: Table, index: pd.Index) -> Array:
        if self.offset is None:
            return np.zeros(len(index))
        role = f"The offset {self.offset.text!r}"
        values = np.array(cols.numbers_from(self.offset.evaluate(table), index, role))
        cols.refuse_rows(~np.isfinite(values), index, values, f"{role} must be finite", "Mend or drop them.")
        return values

    @property
    def response_text(self) -> str:
        """The left-hand side of the formula."""
        return " + ".join(response.source for response in self.responses)

    @property
    def trial_columns(self) -> list[str]:
        """The columns that new data must have for its trials to be known."""
        if isinstance(self.trials, str):
            return [self.trials]
        return self.response_columns if len(self.responses) > 1 else []

    @property
    def expressions(self) -> list[Expression]:
        """The factors of all formulas, and the offset."""
        factors = [factor for matrix in self.matrices.values() for factor in matrix.terms.factors.values()]
        return [*factors, *([self.offset] if self.offset else [])]

    def kept_columns(self, block: Block) -> slice:
        """Which columns of its formula's matrix a block uses."""
        if block.without_intercept and self.matrices[str(block.formula)].names[0] != "Intercept":
            raise ZibayesError(
                "Leave '0 +' and '- 1' out of this formula: the cutpoints replace its intercept."
            )
        return slice(int(block.without_intercept), None)

    def sample(self, blocks: Sequence[Block]) -> Sample:
        """The rows that the model is fitted to."""
        index = self.source.index[self.positions]
        matrices = {key: matrix.values for key, matrix in self.matrices.items()}
        data = np.vstack([self.response.counts, self.response.trials])
        rows = self._stack(blocks, matrices, self._offset(self.table, index), data, self.row_weights())
        sample = Sample(rows, self.positions, self.source.index)
        return sample if self.cluster is None else self._grouped(sample, self.table)

    def encode(
        self,
        newdata: Any,
        blocks: Sequence[Block],
        formulas: Collection[str],
        trials: bool,
        clusters: bool = False,
    ) -> Sample:
        """New rows, with no response, and with zeros for the columns of all but the given `formulas`.

        Their trials are read only if `trials`, their clusters if `clusters`.
        """
        frame = cols.as_frame(newdata, "newdata")
        grouping = [self.cluster] if clusters and self.cluster is not None else []
        used = {name for key in formulas for name in self.matrices[key].terms.columns}
        used |= set(self.offset.columns if self.offset and "main" in formulas else ())
        covariates = [name for name in self.covariates if name in used]
        needed = list(dict.fromkeys([*covariates, *(self.trial_columns if trials else []), *grouping]))
        for name in needed:
            cols.require_column(name, frame.columns.to_list(), "The model", source="newdata")
        table = {name: cols.plain_column(frame, name) for name in needed}
        complete = _complete(table, len(frame))
        table, index = _subset(table, complete), frame.index[complete]
        table |= {name: self._conform(table[name], index) for name in covariates}
        data = np.zeros((len(self.responses) + 1, len(index)))
        data[-1] = self._new_trials(table, index) if trials else 1.0
        matrices = {
            key: matrix.encode(table, index) if key in formulas else np.zeros((len(matrix.names), len(index)))
            for key, matrix in self.matrices.items()
        }
        offset = self._offset(table, index) if "main" in formulas else np.zeros(len(index))
        rows = self._stack(blocks, matrices, offset, data, np.ones(len(index)))
        sample = Sample(rows, np.flatnonzero(complete), frame.index)
        return self._grouped(sample, table) if grouping and len(index) else sample

    def unchecked_rows(self, frame: pd.DataFrame, blocks: Sequence[Block]) -> Rows:
        """The design of a changed copy of `table`, whether or not it is finite."""
        table, ones = dict(frame.items()), np.ones(len(frame))
        matrices = {key: matrix.evaluate(table, frame.index) for key, matrix in self.matrices.items()}
        offset = (
            0 * ones
            if self.offset is None
            else cols.numbers_from(self.offset.evaluate(table), frame.index, "The offset")
        )
        return self._stack(blocks, matrices, offset, np.zeros((len(self.responses) + 1, len(frame))), ones)

    def _new_trials(self, table: Table, index: pd.Index) -> Array:
        if len(self.responses) == 1:
            trials = self._trials(table, index)
            return np.ones(len(index)) if trials is None else trials
        role, way_out = "Each response column, whose total is the trials,", "Correct or drop those rows."
        counts = [cols.numbers_from(response.evaluate(table), index, role) for response in self.responses]
        return np.sum([cols.check_counts(values, index, role, way_out) for values in counts], axis=0)

    def _conform(self, column: pd.Series, index: pd.Index) -> pd.Series:
        """A new column in the kind of the fitted one; levels are matched by their labels."""
        fitted = self.table[column.name]
        if cols.is_factor(fitted):
            levels = fitted.cat.categories.to_list()
            known = {cols.label(level): code for code, level in enumerate(levels)}
            seen, distinct = pd.factorize(column)
            codes = np.array([known.get(cols.label(value), -1) for value in distinct], dtype=int)[seen]
            check_levels(codes < 0, column, levels, index, column.name)
            return pd.Series(pd.Categorical.from_codes(codes, dtype=fitted.dtype), name=column.name)
        if column.dtype.kind == "M":
            if fitted.dtype.kind != "M":
                raise ZibayesError(f"Column {column.name!r} holds dates, but it held numbers in the fit.")
            return column
        if fitted.dtype.kind == "M":
            dates = pd.to_datetime(column.astype(str), format="ISO8601", errors="coerce")
            rule = f"Column {column.name!r} must hold dates, as it did in the fit"
            cols.refuse_rows(dates.isna().to_numpy(), index, column, rule, "Write them as 2024-12-31.")
            return dates
        values = cols.numbers_from(column, index, f"Column {column.name!r}")
        if fitted.dtype == "boolean":  # a share of 0.3 is a fair question; 7 is a mistake
            rule = f"Column {column.name!r} was True or False in the fit, so it must lie from 0 to 1"
            cols.refuse_rows((values < 0) | (values > 1), index, values, rule, "Recode it.")
        return pd.Series(values, name=column.name)

    def _stack(
        self,
        blocks: Sequence[Block],
        matrices: Mapping[str, Array],
        offset: Array,
        data: Array,
        weights: Array,
    ) -> Rows:
        ones = np.ones((1, len(offset)))
        pieces = [ones if b.formula is None else matrices[b.formula][self.kept_columns(b)] for b in blocks]
        widths = [len(piece) for piece in pieces]
        limits.check_limit(sum(widths), limits.COEFFICIENTS, "coefficients", "Use fewer terms or categories.")
        limits.check_limit(
            sum(widths) * len(offset), limits.DESIGN_CELLS, "design matrix cells", "Use fewer."
        )
        takes_offset = np.array([float(block.formula == "main") for block in blocks])
        predictor = np.repeat(np.arange(len(blocks)), widths)
        return Rows(np.vstack(pieces), predictor, offset, takes_offset, data, weights)

    def _grouped(self, sample: Sample, table: Table) -> Sample:
        """The same rows, cluster by cluster."""
        codes, names = pd.factorize(table[self.cluster], sort=True)
        order = np.argsort(codes, kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(codes))])
        inflation = self.matrices["zero"].terms.columns if "zero" in self.matrices else []
        for name in [*inflation, *([self.weights] if self.weights in table else [])]:
            values = pd.factorize(table[name])[0]
            varying = np.unique(codes[values != values[order[starts[:-1]]][codes]])
            if len(varying):
                role = "The weights column" if name == self.weights else "The zero formula's column"
                raise ZibayesError(
                    f"{role} {name!r} must be constant within a cluster, because it describes the whole "
                    f"cluster. It varies in {plural(len(varying), 'cluster')}: {self.cluster} = "
                    f"{first_few(map(cols.label, names[varying]))}. Use one value for each, such as its mean."
                )
        rows = sample.rows.take(order)
        rows = replace(rows, starts=starts, weights=rows.weights[starts[:-1]])
        return Sample(rows, sample.positions[order], sample.index)

    def occasions(self, sample: Sample, name: str | None) -> Array:
        """Number each row of a clustered sample: by a column, or else by its place in its cluster."""
        rows = sample.rows
        if name is None:
            return np.arange(len(rows)) - rows.per_row(rows.bounds[:-1])
        cols.require_column(name, self.source.columns.to_list(), "occasion")
        values = cols.plain_column(self.source, name).iloc[sample.positions]
        codes = pd.factorize(values, sort=True)[0]
        repeated = pd.DataFrame(
            {"cluster": rows.per_row(np.arange(len(rows.weights))), "code": codes}
        ).duplicated()
        rule = f"The occasion {name!r} must be known, and differ between the rows of a cluster"
        cols.refuse_rows(
            (codes < 0) | repeated.to_numpy(),
            sample.index[sample.positions],
            values,
            rule,
            "Correct or drop them.",
        )
        return codes

    def levels(self, name: str) -> list | None:
        """The levels of a column that the model treats as discrete, else None."""
        column = self.table[name]
        if cols.is_factor(column):
            return column.cat.categories.to_list()
        as_factor = any(factor.column == name for m in self.matrices.values() for factor in m.levels)
        if as_factor or column.dtype == "boolean":
            return column.drop_duplicates().sort_values().to_list()
        return None
