"""Lay out the mean over the groups in the data, for `groups="fitted"`."""

from dataclasses import replace

import numpy as np

from zibayes.estimation.result import Result
from zibayes.families.averaged import FittedGroups
from zibayes.numerics.rows import Rows


def fitted_groups(result: Result) -> FittedGroups:
    """Return the family's mixture over each combination of levels that the fitted rows have.

    The combinations count equally, but for any sampling weights.
    """
    specification = result.specification
    rows, factors = specification.sample.rows, specification.design.random.factors
    codes, first_rows = np.unique([term.codes for term in rows.groupings], axis=1, return_index=True)
    members, predictors = [], np.empty(0, dtype=np.int64)
    for term, factor, levels in zip(rows.groupings, factors, codes, strict=True):
        width = len(term.columns)
        members.append(len(predictors) + levels[:, None] * width + np.arange(width))
        predictors = np.append(predictors, np.tile(term.predictor, len(factor)))
    weights = (result.row_weights / rows.row_weights)[first_rows]
    # Among finitely many groups, no effects are independent.
    loadings = np.array([predictors, 0 * predictors])
    return FittedGroups(
        specification.family.uncensored, loadings, np.hstack(members), weights / weights.sum()
    )


def with_fitted_effects(result: Result, rows: Rows) -> Rows:
    """Return the rows with each fitted effect as a further linear predictor, for coefficients that end with those."""
    specification, size = result.specification, len(rows.offset_of)
    pairs = zip(rows.groupings, specification.design.random.factors, strict=True)
    columns = np.vstack([np.tile(term.columns, (len(factor), 1)) for term, factor in pairs])
    # The covariance parameters stand between the coefficients and the effects, and move nothing.
    unused = np.zeros((len(specification.problem.names) - len(rows.columns), len(rows)))
    return replace(
        rows,
        columns=np.vstack([rows.columns, unused, columns]),
        predictor=np.r_[rows.predictor, np.full(len(unused), size), size + np.arange(len(columns))],
        offset_of=np.append(rows.offset_of, np.full(len(columns), -1)),
        groupings=(),
    )
