"""The column that says which of a posterior's estimates are medians."""

import pandas as pd

from zibayes.exceptions import ApproximationWarning, warn

MEDIAN_NOTE = (
    "Some of these values are so uncertain that a few extreme draws would decide their mean. "
    "Those marked in the column 'statistic' are given as medians, with any SE from the central 68% of the "
    "draws. The limits are as usual."
)


def with_statistic(table: pd.DataFrame) -> pd.DataFrame:
    """Put the marks under ``statistic`` into words, with a warning; or drop them if no estimate is a median."""
    marks = [name for name in table if (name[0] if isinstance(name, tuple) else name) == "statistic"]
    if not (table[marks] == 1).to_numpy().any():
        kept = table.drop(columns=marks)
        is_nested = isinstance(kept.columns, pd.MultiIndex)
        return kept.set_axis(kept.columns.remove_unused_levels(), axis=1) if is_nested else kept
    warn(ApproximationWarning(MEDIAN_NOTE))
    table = table.copy()
    for name in marks:
        table[name] = table[name].map({0.0: "mean", 1.0: "median"})
    return table
