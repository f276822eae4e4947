"""The predictive distribution of each row: its pmf and its distribution function."""

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.design.columns import Frame
from zibayes.estimation.result import Result
from zibayes.estimation.uncertainty import Uncertainty
from zibayes.families.averaged import AnyFamily
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.distinct import distinct_rows
from zibayes.prediction.groups import for_distribution
from zibayes.prediction.table import row_table

_PMF_EVALUATIONS = 20_000_000
_LEAST_PLUG_INS = 200
_NEGLIGIBLE_TAIL = 1e-10


def plug_in_count(evaluations_each: float) -> int:
    """How many draws a pmf can afford to average over."""
    return max(int(_PMF_EVALUATIONS / max(evaluations_each, 1)), _LEAST_PLUG_INS)


def cdf(family: AnyFamily, rows: Rows, coefficients: Array, counts: Array) -> Array:
    """P(Y <= counts), (row, column), averaged over coefficient vectors."""
    out = np.empty(counts.shape)
    for some in chunks(len(rows), 8 * len(coefficients) * counts.shape[1]):
        piece = rows.take(some)
        out[some] = family.cdf(piece.predictors(coefficients), piece.trials, counts[some]).mean(axis=0)
    return out


def _last_outcomes(family: AnyFamily, rows: Rows, coefficients: Array, most: int) -> Array:
    """For each row of unbounded counts, an outcome above which nothing is left. The search stops at `most`."""
    last, stop, unfinished = np.full(len(rows), 31), 32, np.arange(len(rows))
    while len(unfinished) and stop <= most:
        held = cdf(family, rows.take(unfinished), coefficients, last[unfinished, None])[:, 0]
        unfinished, stop = unfinished[held < 1 - _NEGLIGIBLE_TAIL], stop + stop // 2
        last[unfinished] = stop - 1
    return last


@one_blas_thread()
def _pmf(family: AnyFamily, rows: Rows, uncertainty: Uncertainty) -> Array:
    """Probabilities (row, column, count), from 0 until nothing is left."""
    (distinct, labels), each = distinct_rows(rows), len(rows) * family.base.response_columns
    largest = np.broadcast_to(family.base.largest(distinct.trials), len(distinct))
    endless = np.isinf(largest)
    if not endless.any():
        last = largest.astype(int)
        pool = uncertainty.thinned(plug_in_count((last + 1).sum()))
    else:
        pool, most = (
            uncertainty.thinned(plug_in_count(100 * len(distinct))),
            limits.TABLE_CELLS // max(each, 1),
        )
        last = _last_outcomes(family, distinct, pool.plug_ins, most)
        if (affordable := plug_in_count((last + 1).sum())) < len(pool.plug_ins):
            pool = pool.thinned(affordable)
            last = _last_outcomes(family, distinct, pool.plug_ins, most)
    coefficients, width, ends = pool.plug_ins, int(last.max(initial=0)) + 1, np.cumsum(last + 1)
    way_out = "Pass fewer rows as newdata or, if the counts can be very large, use predict() or simulate()."
    limits.check_limit(each * width, limits.TABLE_CELLS, "rows × outcomes in a pmf", way_out)
    work = (last[endless] - limits.ORDINARY_COUNT).clip(0).sum() * len(coefficients) * family.pmf_cost
    limits.check_limit(work, limits.TABLE_CELLS, "large outcomes × draws or nodes in a pmf", way_out)
    out = np.zeros((len(distinct), family.base.response_columns, width))
    for cells in chunks(int((last + 1).sum()), len(coefficients) * family.base.response_columns):
        row = np.searchsorted(ends, cells, side="right")
        counts = cells - ends[row] + last[row] + 1
        eta = distinct.take(np.arange(row[0], row[-1] + 1)).predictors(coefficients)[..., row - row[0]]
        out[row, :, counts] = np.exp(family.log_pmf(eta, distinct.trials[row], counts)).mean(axis=0)
    return out[labels]


def pmf_table(result: Result, newdata: Frame | None, groups: str) -> pd.DataFrame:
    """The probability of each outcome, on the data's index."""
    specification = result.specification
    sample = specification.rows_of(newdata, trials=True, levels=groups == "own")
    values = _pmf(*for_distribution(result, groups, sample.rows))
    outcomes = specification.family.base.outcomes(values.shape[2])
    if specification.response_labels is None:
        return row_table(sample, values, outcomes, None, ["outcome"])
    return row_table(sample, values, specification.response_labels, outcomes, ["category", "outcome"])
