"""From rows to the few that need computing, and from their values back to a table."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from zibayes.design.sample import Sample
from zibayes.numerics.rows import Array, Rows


def distinct_rows(rows: Rows, trials: bool = True) -> tuple[Rows, Array]:
    """The rows that differ in their predictors or, if `trials`, their trials; and where each row is."""
    data = np.zeros_like(rows.data)
    data[-1] = rows.trials if trials else 1.0
    return rows.ungrouped().with_data(data).collapsed()


def row_table(
    sample: Sample,
    values: Array,
    outer: Sequence[Hashable],
    inner: Sequence[Hashable] | None,
    names: list[str | None],
) -> pd.DataFrame:
    """Values (row, outer, inner) on the data's index. The columns have two levels if `inner` is given."""
    columns = (
        pd.Index(outer, name=names[0])
        if inner is None
        else pd.MultiIndex.from_product([outer, inner], names=names)
    )
    return pd.DataFrame(sample.spread(values.reshape(len(values), len(columns))), sample.index, columns)
