"""Several fits' estimates, next to each other."""

from collections import defaultdict
from collections.abc import Mapping

import pandas as pd

from zibayes.display.estimates import summary_table
from zibayes.display.term_words import FirstOrder, name_pieces
from zibayes.estimation.result import Result


def _matched_summary(result: Result, level: float, orders: Mapping[str, FirstOrder]) -> pd.DataFrame:
    """Return the summary, with the factors of each interaction in the order that earlier fits gave them."""
    specification, names = result.specification, []
    formulas = {part.name: str(part.formula) for part in specification.family.parts}
    for part, name in specification.names:
        matrix = specification.design.matrices.get(formulas[part])
        names.append((part, orders[part].join(":", name_pieces(matrix, name)) if matrix else name))
    return summary_table(result, level).set_axis(pd.MultiIndex.from_tuples(names))


def aligned_summaries(results: Mapping[str, Result], level: float) -> dict[str, pd.DataFrame]:
    """Return each result's summary on the index of all of them together."""
    orders = defaultdict[str, FirstOrder](FirstOrder)
    summaries = {label: _matched_summary(result, level, orders) for label, result in results.items()}
    names = list(dict.fromkeys(name for summary in summaries.values() for name in summary.index))
    index = pd.MultiIndex.from_tuples(names, names=["part", "term"])
    return {label: summary.reindex(index) for label, summary in summaries.items()}


def distance_table(summaries: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Tabulate estimates, SEs and each estimate's distance from the first summary's, in that one's SEs."""
    first, tables = next(iter(summaries.values())), {}
    for label, summary in summaries.items():
        distance = (summary["estimate"] - first["estimate"]) / first["se"]
        tables[label] = summary[["estimate", "se"]].assign(distance=distance)
    return pd.concat(tables, axis=1)
