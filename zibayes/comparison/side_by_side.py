"""Several fits' estimates, next to each other."""

from collections.abc import Mapping

import pandas as pd

from zibayes.display.estimates import summary_table
from zibayes.estimation.result import Result


def aligned_summaries(results: Mapping[str, Result], level: float) -> dict[str, pd.DataFrame]:
    """Each result's summary on the index of all of them together."""
    summaries = {label: summary_table(result, level) for label, result in results.items()}
    names = list(dict.fromkeys(name for summary in summaries.values() for name in summary.index))
    index = pd.MultiIndex.from_tuples(names, names=["part", "term"])
    return {label: summary.reindex(index) for label, summary in summaries.items()}


def distance_table(summaries: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Estimates, SEs and each estimate's distance from the first summary's."""
    first = next(iter(summaries.values()))
    tables = {
        label: summary[["estimate", "se"]].assign(
            distance=(summary["estimate"] - first["estimate"]) / first["se"]
        )
        for label, summary in summaries.items()
    }
    return pd.concat(tables, axis=1)
