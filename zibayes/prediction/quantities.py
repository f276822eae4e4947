"""A quantity for each row, with its pointwise interval."""

import numpy as np
import pandas as pd

from zibayes.design.columns import Frame
from zibayes.estimation.result import Result
from zibayes.estimation.uncertainty import Function
from zibayes.families.family import Family
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.distinct import distinct_rows
from zibayes.prediction.table import row_table


def quantity_function(family: Family, quantity: str, rows: Rows) -> Function:
    """A quantity at given rows, as a function of the coefficients."""
    return lambda coefficients: family.curve(quantity, rows.predictors(coefficients), rows.trials)


@one_blas_thread()
def prediction_table(result: Result, newdata: Frame | None, quantity: str, level: float) -> pd.DataFrame:
    """The estimate and its limits, on the data's index."""
    specification, uncertainty = result.specification, result.uncertainty
    family = specification.family
    trials, categories = family.base.uses_trials(quantity), family.base.categories(quantity)
    sample = specification.rows_of(newdata, trials=trials, quantity=quantity)
    (distinct, labels), width = distinct_rows(sample.rows, trials), len(categories or [0])
    found = np.empty((4, len(distinct), width))
    for some in chunks(len(distinct), uncertainty.evaluations * width):
        found[:, some] = uncertainty.interval(quantity_function(family, quantity, distinct.take(some)), level)
    values = found[[0, 2, 3]].swapaxes(0, 1)[labels]
    return row_table(sample, values, ["estimate", "lower", "upper"], categories, [None, "category"])
