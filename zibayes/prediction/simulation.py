"""New responses, drawn from a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError
from zibayes.families.averaged import FittedGroups
from zibayes.formulas.columns import Frame, as_frame
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array
from zibayes.prediction.groups import View
from zibayes.prediction.table import row_table

_WAY_OUT = "Ask for fewer draws at a time."


def _coefficients(view: View, draws: int, rng: np.random.Generator) -> Array:
    """Return a coefficient vector for each data set. Each new group is drawn afresh for each."""

    def choose(count: int) -> Array:
        return rng.choice(count, draws, replace=draws > count)

    pool, random = view.result.plug_ins, view.result.specification.random
    if random and view.takes_effects:
        cells = draws * int(np.dot(list(map(len, view.levels)), random.covariances.widths))
        limits.check_limit(cells, limits.TABLE_CELLS, "effects times draws", _WAY_OUT)
        effects = view.outcome_effects()
        points = np.broadcast_to(pool, (len(effects), pool.shape[1]))
        pool = view.with_effects(points, effects, rng.standard_normal, choose(len(effects)))
    return pool[choose(len(pool))]


def simulation_table(
    result: Result, newdata: Frame | None, draws: int, rng: np.random.Generator, groups: str
) -> pd.DataFrame:
    """Draw data sets, and return them as columns on the data's index."""
    specification, family = result.specification, result.specification.family.uncensored
    cluster = specification.design.cluster
    if cluster is not None and newdata is not None and cluster not in as_frame(newdata, "newdata"):
        raise ZibayesError(
            f"newdata has no column {cluster!r}. simulate() draws whole clusters, whatever groups= says, so it must "
            "know which rows are in one. Add the column; for independent rows, give each a new value of its own."
        )
    levels = {"own": True, "average": None, "typical": False, "fitted": False}[groups]
    sample = specification.rows_of(newdata, trials=True, clusters=True, levels=levels)
    rows, columns = sample.rows, family.base.response_columns
    limits.check_limit(draws * len(rows) * columns, limits.TABLE_CELLS, "rows times draws", _WAY_OUT)
    if groups == "average":  # every group is a new one, with effects of its own
        pairs = zip(rows.groupings, specification.design.random.factors, strict=True)
        new = tuple(factor.as_new(grouping) for grouping, factor in pairs)
        rows, groups = replace(rows, groupings=new), "own"
    view = View(result, groups, [rows])
    (rows,), coefficients = view.rows, _coefficients(view, draws, rng)
    values = np.empty((draws, len(rows), columns), dtype=family.support.dtype)
    drawn_from = view.family if isinstance(view.family, FittedGroups) else family
    for some in chunks(draws, len(rows) * view.group_count):
        values[some] = drawn_from.draw(rows.predictors(coefficients[some]), rows.trials, rng, rows.starts)
    names = specification.response_labels
    table = row_table(sample, values.swapaxes(0, 1), range(draws), names, ["draw", "category"])
    labels = family.base.outcomes(int(values.max(initial=0)) + 1)
    return table if isinstance(labels, range) else table.map(lambda k: labels[int(k)], na_action="ignore")
