"""New responses, drawn from a fit."""

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.design.columns import Frame
from zibayes.estimation.result import Result
from zibayes.estimation.uncertainty import Uncertainty
from zibayes.families.family import Family
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array, Rows
from zibayes.prediction.table import row_table


def simulate(
    family: Family, rows: Rows, uncertainty: Uncertainty, draws: int, rng: np.random.Generator
) -> Array:
    """Responses (draw, row, column), each data set from one coefficient vector."""
    cells = draws * len(rows) * family.base.response_columns
    limits.check_limit(cells, limits.TABLE_CELLS, "rows × draws", "Ask for fewer draws at a time.")
    pool = uncertainty.plug_ins
    coefficients = pool[rng.choice(len(pool), draws, replace=draws > len(pool))]
    out = np.empty((draws, len(rows), family.base.response_columns), dtype=np.int64)
    for some in chunks(draws, len(rows)):
        out[some] = family.draw(rows.predictors(coefficients[some]), rows.trials, rng, rows.starts)
    return out


def simulation_table(
    result: Result, newdata: Frame | None, draws: int, rng: np.random.Generator
) -> pd.DataFrame:
    """A column for each draw, on the data's index."""
    specification = result.specification
    sample = specification.rows_of(newdata, trials=True, clusters=True)
    values = simulate(specification.family, sample.rows, result.uncertainty, draws, rng).swapaxes(0, 1)
    table = row_table(sample, values, range(draws), specification.response_labels, ["draw", "category"])
    labels = specification.family.base.outcomes(int(values.max(initial=0)) + 1)
    return table if isinstance(labels, range) else table.map(lambda k: labels[int(k)], na_action="ignore")
