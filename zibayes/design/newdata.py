"""Read new rows as the fitted ones were read."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from zibayes.context import quietly
from zibayes.design.caps import cut_off, read_caps
from zibayes.design.design import Design, complete_rows, subset
from zibayes.design.sample import Sample
from zibayes.exceptions import ZibayesError, first_few, plural, warn_of_data
from zibayes.formulas import columns as cols
from zibayes.formulas.columns import Frame, Table
from zibayes.numerics.rows import Array, Rows
from zibayes.tables.dates import iso_dates
from zibayes.terms.kind import Block
from zibayes.terms.levels import check_levels, match_levels
from zibayes.terms.model_frame import ModelFrame


def _new_trials(design: Design, table: Table, index: pd.Index) -> Array:
    """Return the trials of new rows: from `trials=`, from the total of several response columns, or else 1."""
    if len(design.responses) == 1:
        trials = design.read_trials(table, index)
        return np.ones(len(index)) if trials is None else trials
    role = "Each response column, whose total is the trials,"
    return np.sum([cols.counts_from(it.evaluate(table), index, role) for it in design.responses], axis=0)


def new_column(design: Design, frame: pd.DataFrame, name: str) -> pd.Series:
    """Read a column of new data, and replace each float32 value by the one fitted value that rounds to it, if any.

    Otherwise it could miss its level, or fall on the other side of a threshold or of a spline's last knot.
    """
    column = cols.plain_column(frame, name)
    if not cols.is_single_precision(frame[name]):
        return column
    fitted = pd.Series(np.asarray(design.table[name].dropna().unique()))
    if fitted.dtype.kind != "f":
        return column
    with np.errstate(over="ignore"):
        fitted.index = pd.Index(fitted.astype(np.float32))
    column = column.astype(float)
    return column.astype(np.float32).map(fitted[~fitted.index.duplicated(keep=False)]).fillna(column)


def conform(design: Design, column: pd.Series, index: pd.Index) -> pd.Series:
    """Convert a new column to the kind of the fitted one. A factor gets the fitted levels."""
    fitted = design.table[column.name]
    if cols.is_factor(fitted):
        levels = fitted.cat.categories.to_list()
        seen, distinct = pd.factorize(column)
        codes = match_levels(distinct.to_list(), levels, column.name)[seen]
        check_levels(column, levels, index, column.name, unseen=codes < 0)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=fitted.dtype), name=column.name)
    if column.dtype.kind == "M":
        if fitted.dtype.kind != "M":
            raise ZibayesError(f"Column {column.name!r} holds dates, but it held numbers in the fit.")
        return column
    if fitted.dtype.kind == "M":
        dates = iso_dates(column.astype(str))
        rule = f"Column {column.name!r} must hold dates, as it did in the fit"
        cols.refuse_rows(dates.isna().to_numpy(), index, column, rule, "Write them as 2024-12-31.")
        return dates
    values = cols.numbers_from(column, index, f"Column {column.name!r}")
    if fitted.dtype == "boolean":  # a share of 0.3 is a fair question; 7 is a mistake
        rule = f"Column {column.name!r} was True or False in the fit, so it must lie from 0 to 1"
        cols.refuse_rows((values < 0) | (values > 1), index, values, rule, "Recode it.")
    for factor, levels in (pair for matrix in design.all_matrices for pair in matrix.levels.items()):
        # The numbers under C() may have passed through single precision, before the fit or since.
        if factor.column == column.name and not np.isin(values, levels).all():
            distinct, seen = np.unique(values, return_inverse=True)
            codes = match_levels(distinct.tolist(), levels, column.name)[seen]
            values = np.where(codes < 0, values, np.array(levels, dtype=float)[codes])
    return pd.Series(values, name=column.name)


def encode(
    design: Design,
    newdata: Frame,
    blocks: Sequence[Block],
    formulas: Collection[str],
    trials: bool,
    clusters: bool = False,
    levels: bool | None = False,
    keep_empty_cells: bool = False,
) -> Sample:
    """Encode new rows, with no response, and with zeros for the columns of all but the given `formulas`.

    Their trials are read only if `trials`, their clusters if `clusters`, and their groups if `levels`;
    if that is None, those that are given. Rows in an interaction's empty cell are left out with a warning, or else marked.
    """
    frame = cols.as_frame(newdata, "newdata")
    grouping = [design.cluster] if clusters and design.cluster is not None else []
    asked = {key: matrix.terms for key, matrix in design.matrices.items() if key in formulas}
    used = {name for key, terms in asked.items() for name in design.columns_of(key) + terms.slope_columns}
    covariates = [name for name in design.covariates if name in used]
    groups = [] if levels is False else [name for terms in asked.values() for name in terms.group_columns]
    groups = [name for name in groups if levels or name in frame]
    for name in groups:
        if name not in frame:
            raise ZibayesError(
                f"newdata has no column {name!r}, which says whose random effects each row takes. Add it, or pass "
                'groups="average" for the population of groups, or groups="typical" for effects of zero.'
            )
    needed = list(dict.fromkeys([*covariates, *(design.trial_columns if trials else []), *grouping, *groups]))
    for name in needed:
        cols.require_column(name, frame.columns.to_list(), "The model", source="newdata")
    table = {name: new_column(design, frame, name) for name in needed}
    optional = set() if levels else set(groups) - {*covariates, *grouping}
    complete = complete_rows({name: table[name] for name in needed if name not in optional}, len(frame))
    table, index = subset(table, complete), frame.index[complete]
    dates = [name for name in groups if design.table[name].dtype.kind == "M" or name in design.coordinates]
    table |= {name: conform(design, table[name], index) for name in dict.fromkeys([*covariates, *dates])}
    data = np.zeros((len(design.responses) + 1, len(index)))
    data[-1] = _new_trials(design, table, index) if trials else 1.0
    new = ModelFrame("new", table, index, np.ones(len(index)), formulas if len(index) else ())
    rows, positions = design.rows(new, blocks, data), np.flatnonzero(complete)
    empty = np.any([matrix.in_empty_cells(new) for matrix in design.matrices.values()], axis=0)
    if keep_empty_cells:
        return Sample(rows, positions, frame.index, empty)
    if empty.any():
        warn_of_empty_cells(design, f"for {plural(int(empty.sum()), 'row')} of newdata, which get NaN")
        rows, positions, table = rows.take(np.flatnonzero(~empty)), positions[~empty], subset(table, ~empty)
    sample = Sample(rows, positions, frame.index)
    return design.grouped(sample, table) if grouping and len(positions) else sample


def warn_of_empty_cells(design: Design, lost: str) -> None:
    """Say why some results are missing."""
    notes = dict.fromkeys(matrix.empty_cell_note for matrix in design.matrices.values() if matrix.empty_cells)
    warn_of_data(f"The fitted data have {', and '.join(notes)}. So there is no estimate {lost}.")


def with_values(design: Design, frame: pd.DataFrame, values: Mapping[str, object]) -> pd.DataFrame:
    """Return some rows of `design.table`, with columns held at these values."""
    held = pd.DataFrame({name: [value] for name, value in values.items()})
    columns = {name: conform(design, cols.plain_column(held, name), held.index) for name in values}
    return frame.assign(**{name: column.repeat(len(frame)).array for name, column in columns.items()})


def new_response(design: Design, newdata: Frame, sample: Sample) -> Array | None:
    """Return the response (row, column) of encoded rows, coded as the fitted one is; None unless every row has one."""
    frame = cols.as_frame(newdata, "newdata").iloc[sample.positions]
    names = design.response_columns
    if not set(names) <= set(frame.columns) or frame[names].isna().any(axis=None):
        return None
    # Read beneath the fitted rows, so that labels and levels mean what they did.
    table = {}
    for name in names:
        fitted, new = design.table[name], conform(design, cols.plain_column(frame, name), frame.index)
        table[name] = pd.concat([fitted, new.astype(fitted.dtype)], ignore_index=True)
    trials = None if design.trials is None else np.append(design.response.trials, sample.rows.trials)
    index = design.index.append(frame.index)
    with quietly():
        found = design.reader([response.evaluate(table) for response in design.responses], trials, index)
    if unseen := set(found.labels) - set(design.response.labels):
        raise ZibayesError(
            f"The response in newdata has levels that the model has not seen: {first_few(unseen)}."
        )
    return found.counts[:, len(design.positions) :].T


def with_new_response(design: Design, newdata: Frame, sample: Sample, response: Array) -> Rows:
    """Return encoded rows with a response (row, column), and with any caps that it is recorded under."""
    if (censor_at := design.inputs.censor_at) is None:
        return sample.rows.with_response(response)
    frame = cols.as_frame(newdata, "newdata").iloc[sample.positions]
    caps = read_caps(censor_at, frame, design.response.is_integer, "newdata")
    return sample.rows.with_data(np.vstack([cut_off(response.T, caps), caps]))


def new_weights(design: Design, newdata: Frame, sample: Sample) -> Array:
    """Return the frequency weight of each unit of encoded rows; 1 if they have no such column."""
    frame = cols.as_frame(newdata, "newdata").iloc[sample.positions[sample.rows.bounds[:-1]]]
    if design.weights is None or design.weights not in frame:
        return sample.rows.weights
    role, way_out = f"The weights column {design.weights!r}", "Correct those rows, or leave the column out."
    return cols.counts_from(cols.plain_column(frame, design.weights), frame.index, role, way_out)
