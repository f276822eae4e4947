"""Values for each row, as a table on the data's index."""

from collections.abc import Hashable, Sequence

import pandas as pd

from zibayes.design.sample import Sample
from zibayes.numerics.rows import Array


def row_table(
    sample: Sample,
    values: Array,
    outer: Sequence[Hashable],
    inner: Sequence[Hashable] | None,
    names: list[str | None],
) -> pd.DataFrame:
    """Put values (row, outer, inner) on the data's index. The columns have two levels if `inner` is given."""
    columns = (
        pd.Index(outer, name=names[0])
        if inner is None
        else pd.MultiIndex.from_product([outer, inner], names=names)
    )
    return pd.DataFrame(sample.spread(values.reshape(len(values), len(columns))), sample.index, columns)
