"""Merge the rows that would get the same prediction."""

import numpy as np

from zibayes.numerics.rows import Array, Rows


def distinct_rows(rows: Rows, trials: bool = True) -> tuple[Rows, Array]:
    """Return the rows that differ in their predictors or, if `trials`, their trials; and where each row is."""
    data = np.zeros_like(rows.data)
    data[-1] = rows.trials if trials else 1.0
    return rows.ungrouped().with_data(data).collapsed()
