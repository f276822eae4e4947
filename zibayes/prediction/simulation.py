"""New responses, drawn from a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.design.columns import Frame
from zibayes.estimation.result import Result
from zibayes.families.family import Family
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array, Rows
from zibayes.prediction.effect_draws import fitted_effects, levels_in, taking_levels, with_effects
from zibayes.prediction.table import row_table
from zibayes.specification.mixed_problem import MixedProblem


def simulate(family: Family, rows: Rows, pool: Array, draws: int, rng: np.random.Generator) -> Array:
    """Draw responses (draw, row, column), each data set from one coefficient vector of the `pool`."""
    cells = draws * len(rows) * family.base.response_columns
    limits.check_limit(cells, limits.TABLE_CELLS, "rows times draws", "Ask for fewer draws at a time.")
    coefficients = pool[rng.choice(len(pool), draws, replace=draws > len(pool))]
    out = np.empty((draws, len(rows), family.base.response_columns), dtype=family.support.dtype)
    for some in chunks(draws, len(rows)):
        out[some] = family.draw(rows.predictors(coefficients[some]), rows.trials, rng, rows.starts)
    return out


def _with_groups(
    result: Result, rows: Rows, groups: str, draws: int, rng: np.random.Generator
) -> tuple[Rows, Array]:
    """Return the rows and coefficients to draw from. Each new group is drawn afresh for each data set."""
    problem = result.specification.problem
    if not isinstance(problem, MixedProblem) or (groups == "typical" and not rows.smooths):
        return rows, result.plug_ins
    if groups == "average":
        pairs = zip(rows.groupings, problem.random.factors, strict=True)
        rows = replace(
            rows,
            groupings=tuple(
                replace(grouping, codes=grouping.codes + len(factor)) for grouping, factor in pairs
            ),
        )
    pool, levels = result.plug_ins, levels_in([rows], groups != "typical")
    effects = fitted_effects(result, levels)
    cells = draws * int(np.dot(list(map(len, levels)), problem.random.covariances.widths))
    limits.check_limit(cells, limits.TABLE_CELLS, "effects times draws", "Ask for fewer draws at a time.")
    chosen = rng.choice(len(pool), draws, replace=draws > len(pool))
    points = with_effects(problem, pool, effects, levels, rng.standard_normal, chosen)
    return taking_levels(rows, levels, len(problem.names)), points


def simulation_table(
    result: Result, newdata: Frame | None, draws: int, rng: np.random.Generator, groups: str
) -> pd.DataFrame:
    """Draw data sets, and return them as columns on the data's index."""
    specification = result.specification
    sample = specification.rows_of(
        newdata, trials=True, clusters=True, levels={"own": True, "average": None, "typical": False}[groups]
    )
    values = simulate(
        specification.family, *_with_groups(result, sample.rows, groups, draws, rng), draws, rng
    ).swapaxes(0, 1)
    table = row_table(sample, values, range(draws), specification.response_labels, ["draw", "category"])
    labels = specification.family.base.outcomes(int(values.max(initial=0)) + 1)
    return table if isinstance(labels, range) else table.map(lambda k: labels[int(k)], na_action="ignore")
