"""A quantity for each row, with its pointwise interval."""

import numpy as np
import pandas as pd

from zibayes.design.columns import Frame
from zibayes.display.statistic import with_statistic
from zibayes.estimation.result import Result
from zibayes.families.averaged import AnyFamily
from zibayes.inference.default import evaluations
from zibayes.inference.functions import RowFunction
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.distinct import distinct_rows
from zibayes.prediction.groups import View, takes_every_part
from zibayes.prediction.table import row_table


def _predictors(rows: Rows, coefficients: Array, needed: list[bool]) -> Array:
    """Return `rows.predictors` where `needed`, and 0 elsewhere.

    A row's draws lie side by side, as their summary needs them.
    """
    eta = np.empty((len(needed), len(rows), len(coefficients)))
    for k, members in enumerate(rows.slices):
        if not needed[k]:
            eta[k] = 0.0
            continue
        # Unlike matmul, dot also has a fast way for a single coefficient.
        np.dot(rows.columns[members].T, coefficients[:, members].T, out=eta[k])
        if rows.offset_of[k] >= 0:
            eta[k] += rows.offset(k)[:, None]
    for term in rows.random_terms:
        term.add_to(eta.swapaxes(1, 2), coefficients)
    return eta.swapaxes(1, 2)


def quantity_function(family: AnyFamily, quantity: str, rows: Rows) -> RowFunction:
    """Return a quantity at given rows, as a function of the coefficients."""
    behind = family.parts_behind(quantity)
    needed = [part in behind for part in family.predictor_parts]
    return RowFunction(
        lambda coefficients: family.curve(quantity, _predictors(rows, coefficients, needed), rows.trials),
        [rows],
        lambda eta, some: family.curve(quantity, eta, rows.trials[some]),
    )


def _interval(view: View, quantity: str, level: float) -> Array:
    """Return the columns of an interval. A new group gets its expected value, and the limits for one such group."""
    rows, uncertainty = view.pointwise()
    found = uncertainty.interval(quantity_function(view.family, quantity, rows), level, se=False)
    if view.has_new_groups:
        expected = view.expected
        found[0], found[4] = expected.estimate(quantity_function(expected.family, quantity, expected.rows[0]))
    return found


@one_blas_thread()
def prediction_table(
    result: Result, newdata: Frame | None, quantity: str, level: float, groups: str, method: str | None
) -> pd.DataFrame:
    """Return the estimate and its limits, on the data's index."""
    specification, vectors = result.specification, evaluations(result, method)
    family = specification.family
    trials, categories = family.base.uses_trials(quantity), family.base.categories(quantity)
    sample = specification.rows_of(newdata, trials, quantity=quantity, levels=groups == "own")
    averages = groups == "average" or View(result, groups, [sample.rows]).has_new_groups
    if averages and takes_every_part(specification, quantity):
        sample = specification.rows_of(newdata, trials, levels=groups == "own")
    (distinct, labels), width = (
        distinct_rows(sample.rows if groups == "own" else sample.rows.in_one_group(), trials),
        len(categories or [0]),
    )
    found = np.empty((5, len(distinct), width))
    bases = sum(len(smooth.columns) for smooth in distinct.smooths)
    cells_each = (vectors + 2 * bases) * max(width, len(family.predictor_parts) // 2)
    for some in chunks(len(distinct), cells_each):
        found[:, some] = _interval(
            View(result, groups, [distinct.take(some)], quantity, method), quantity, level
        )
    values = found[[0, 2, 3, 4]].swapaxes(0, 1)[labels]
    return with_statistic(
        row_table(sample, values, ["estimate", "lower", "upper", "statistic"], categories, [None, "category"])
    )
