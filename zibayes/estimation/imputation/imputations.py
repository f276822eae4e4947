"""Impute a model's data several times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations as pairs_of

import numpy as np
import pandas as pd

from zibayes.design.design import Design
from zibayes.estimation.imputation.chains import LARGEST_R_HAT, Imputer, Run, run_chains
from zibayes.estimation.imputation.columns import Column, refuse_repeated_rows, usable_rows, with_values
from zibayes.estimation.imputation.outcome import Outcome
from zibayes.estimation.pooled import Imputation, missing_cells
from zibayes.estimation.replicates import Plan
from zibayes.exceptions import (
    ConvergenceWarning,
    DataWarning,
    ZibayesError,
    ZibayesWarning,
    plural,
    raise_warnings,
    warn_of_data,
)
from zibayes.formulas import columns as cols
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.specification import Specification
from zibayes.terms.grouped.groups import combinations


@dataclass(frozen=True, eq=False)
class Imputations:
    """Completed data sets, with the model of each."""

    specifications: Sequence[Specification]
    record: Imputation
    sweeps: int


def first_filling(design: Design) -> pd.DataFrame:
    """Return the data with observed values in no order where covariates are missing. It is the same each time."""
    positions, rng = usable_rows(design), np.random.default_rng(0)
    frame = design.source.iloc[positions]
    keys = [
        *(factor.columns for factor in design.random.factors),
        *[(design.cluster,)] * (design.cluster is not None),
    ]
    groupings = [
        combinations({str(name): cols.plain_column(frame, str(name)) for name in key}, tuple(map(str, key)))[
            0
        ]
        for key in keys
    ]
    columns = [Column.of(name, design, positions, groupings) for name in design.imputable]
    return with_values(design.source, positions, [(column, column.filled(rng)) for column in columns])


def _check_auxiliary(design: Design, auxiliary: Sequence[str]) -> None:
    """Refuse auxiliary columns that the data lack, or that the model already has."""
    for name in auxiliary:
        cols.require_column(name, design.source.columns.to_list(), "auxiliary")
        if name in (*design.covariates, *design.response_columns, *design.group_columns, design.cluster):
            raise ZibayesError(
                f"{name!r} is in the model, so it informs the imputation already. Leave it out of auxiliary=."
            )


def _imputer(original: Design, first: Specification, auxiliary: Sequence[str]) -> Imputer:
    """Read the columns in the rows that the model of the `first` filling has."""
    design, rows, positions = first.design, first.sample.rows, first.sample.positions
    groupings: list[Array] = [term.codes for term in rows.groupings]
    groupings += [rows.unit_of_row] * (design.cluster is not None)

    def read(names: Sequence[str]) -> list[Column]:
        found = (Column.of(name, original, positions, groupings).with_weights(rows) for name in names)
        return [column for column in found if len(column.donors) > 1 or len(column.missing)]

    covariates = read([name for name in design.covariates if name not in design.response_columns])
    refuse_repeated_rows(design, rows.row_weights, covariates)
    incomplete = [
        it for it in covariates if cols.plain_column(original.source, it.name).iloc[positions].hasnans
    ]
    # Flat priors would let a rare level's coefficient, and with it the imputed values, run off.
    proper = replace(first, priors=None) if first.problem.has_flat_priors else first
    others = [column for column in read(auxiliary) if len(column.donors) > 1]
    return Imputer(
        Outcome(replace(proper, priors=proper.resolved_priors), incomplete), covariates, others, groupings
    )


def _never_together(missing: Mapping[str, Array]) -> list[ZibayesWarning]:
    """Warn of pairs of covariates that no row has both of, given which of the rows used lack each."""
    pairs = [(a, b) for a, b in pairs_of(missing, 2) if (missing[a] | missing[b]).all()]
    if not pairs:
        return []
    a, b = pairs[0]
    others = f" (nor both of {plural(len(pairs) - 1, 'other pair')})" * (len(pairs) > 1)
    message = (
        f"No row has both {a!r} and {b!r}{others}, so the data say next to nothing of how they are related. Their "
        "coefficients depend on that, and may be biased by more than their limits allow. Leave one of them out, or "
        "add rows that have both."
    )
    return [DataWarning(message)]


def _record(original: Design, first: Design, auxiliary: Sequence[str], run: Run) -> Imputation:
    """Describe the imputation, and warn if it did not converge."""
    missing = missing_cells([original.source, first.source], first.covariates)
    counts = ", ".join(f"{name} in {plural(int(cells.sum()), 'row')}" for name, cells in missing.items())
    state = "converged" if run.converged else "had not converged"
    facts = [
        f"imputed to agree with this model: {counts}",
        f"the imputation {state} in {run.sweeps} iterations",
    ]
    facts[0] += f"; with the help of {', '.join(auxiliary)}" * bool(auxiliary)
    fault = (
        "they still drift"
        if run.drifts
        else f"R-hat is up to {run.r_hat:.2f} (should be under {LARGEST_R_HAT})"
    )
    message = (
        f"The imputations did not converge in {run.sweeps} iterations: {fault}. That happens where nearly all of a "
        "covariate is missing, or where covariates are nearly collinear. Leave such a covariate out, or add auxiliary columns."
    )
    of_data = _never_together({name: np.asarray(cells)[first.positions] for name, cells in missing.items()})
    warnings = raise_warnings([*of_data, *([] if run.converged else [ConvergenceWarning(message)])])
    return Imputation(missing, tuple(facts), run.converged, warnings, is_own=True)


@one_blas_thread()
def impute(
    original: Design, first: Specification, auxiliary: Sequence[str], plan: Plan, rng: np.random.Generator
) -> Imputations:
    """Impute the covariates of a design. `first` is its model on the `first_filling`."""
    first.problem.refuse_horseshoe("impute(), which draws the coefficients around their mode,")
    _check_auxiliary(original, auxiliary)
    if original.complete[first.design.positions].all():
        raise ZibayesError(
            f"There is nothing to impute: {original.rows_report()}. Only covariates are imputed, never the response, the "
            "trials, the weights or the groups."
        )
    never_imputed = [name for name in original.columns if name not in original.imputable]
    if any(cols.plain_column(original.source, name).hasnans for name in never_imputed):
        warn_of_data(
            f"Only covariates are imputed, never the response, the trials or the groups: {first.design.rows_report()}."
        )
    imputer, positions = _imputer(original, first, auxiliary), first.sample.positions
    run, priors = run_chains(imputer, plan, rng), first.resolved_priors
    columns = (*imputer.outcome.incomplete, *imputer.auxiliary)
    frames = (
        with_values(original.source, positions, [(it, chain.codes[it.name]) for it in columns])
        for chain in run.chains
    )
    specifications = [Specification(first.family, first.design.with_data(frame), priors) for frame in frames]
    return Imputations(specifications, _record(original, first.design, auxiliary, run), run.sweeps)
