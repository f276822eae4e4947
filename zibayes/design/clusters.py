"""Bring the rows of each cluster together, and number them within it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from zibayes.design.sample import Sample
from zibayes.exceptions import ZibayesError, first_few, plural
from zibayes.formulas import columns as cols
from zibayes.numerics.rows import Array
from zibayes.terms.text_columns import check_ids


def by_cluster(sample: Sample, table: cols.Table, cluster: str, roles: Mapping[str, str]) -> Sample:
    """Sort the rows by cluster. Refuse any column in `roles`, which says what it is for, that varies within a cluster."""
    codes, names = pd.factorize(table[cluster], sort=True)
    check_ids(table[cluster])
    order = np.argsort(codes, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(codes))])
    for name, role in roles.items():
        values = pd.factorize(table[name])[0]
        varying = np.unique(codes[values != values[order[starts[:-1]]][codes]])
        if len(varying):
            raise ZibayesError(
                f"{role} {name!r} must be constant within a cluster, because it describes the whole "
                f"cluster. It varies in {plural(len(varying), 'cluster')}: {cluster} = "
                f"{first_few(map(cols.label, names[varying]))}. Use one value for each, such as its mean."
            )
    rows = sample.rows.take(order)
    rows = replace(rows, starts=starts, weights=rows.weights[starts[:-1]])
    return Sample(rows, sample.positions[order], sample.index)


def occasions(source: pd.DataFrame, sample: Sample, name: str | None) -> Array:
    """Number each row of a clustered sample: by a column, or else by its place in its cluster."""
    rows = sample.rows
    if name is None:
        return np.arange(len(rows)) - rows.per_row(rows.bounds[:-1])
    cols.require_column(name, source.columns.to_list(), "occasion")
    values = cols.plain_column(source, name).iloc[sample.positions]
    codes = pd.factorize(values, sort=True)[0]
    repeated = pd.DataFrame({"cluster": rows.unit_of_row, "code": codes}).duplicated().to_numpy()
    rule = f"The occasion {name!r} must be known, and differ between the rows of a cluster"
    cols.refuse_rows(
        (codes < 0) | repeated, sample.index[sample.positions], values, rule, "Correct or drop them."
    )
    return codes
