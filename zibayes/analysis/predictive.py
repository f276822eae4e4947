"""A fit's predictive distribution, in pieces that never hold draws × rows at once."""

import numpy as np

from zibayes import limits
from zibayes.analysis.uncertainty import Function, Uncertainty, chunks
from zibayes.families.base import Family
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread

_PMF_EVALUATIONS = 20_000_000
_LEAST_PLUG_INS = 200
_NEGLIGIBLE_TAIL = 1e-10


def quantity_function(family: Family, quantity: str, rows: Rows) -> Function:
    """A quantity at given rows, as a function of the coefficients."""
    return lambda coefficients: family.curve(quantity, rows.predictors(coefficients), rows.trials)


def distinct_rows(rows: Rows, trials: bool = True) -> tuple[Rows, Array]:
    """The rows that differ in their predictors or, if `trials`, their trials; and where each row is."""
    data = np.zeros_like(rows.data)
    data[-1] = rows.trials if trials else 1.0
    return rows.ungrouped().with_data(data).collapsed()


@one_blas_thread()
def predict(family: Family, quantity: str, rows: Rows, uncertainty: Uncertainty, level: float) -> Array:
    """Estimate, SE, lower and upper limit: (4, row, category)."""
    distinct, labels = distinct_rows(rows, family.uses_trials(quantity))
    width = len(family.categories(quantity) or [0])
    out = np.empty((4, len(distinct), width))
    for some in chunks(len(distinct), uncertainty.evaluations * width):
        out[:, some] = uncertainty.interval(quantity_function(family, quantity, distinct.take(some)), level)
    return out[:, labels]


def plug_in_count(evaluations_each: float) -> int:
    """How many draws a pmf can afford to average over."""
    return max(int(_PMF_EVALUATIONS / max(evaluations_each, 1)), _LEAST_PLUG_INS)


def cdf(family: Family, rows: Rows, coefficients: Array, counts: Array) -> Array:
    """P(Y <= counts), (row, column), averaged over coefficient vectors."""
    out = np.empty(counts.shape)
    for some in chunks(len(rows), 8 * len(coefficients) * counts.shape[1]):
        piece = rows.take(some)
        out[some] = family.cdf(piece.predictors(coefficients), piece.trials, counts[some]).mean(axis=0)
    return out


def _last_outcomes(family: Family, rows: Rows, coefficients: Array, most: int) -> Array:
    """For each row of unbounded counts, an outcome above which nothing is left. The search stops at `most`."""
    last, stop, unfinished = np.full(len(rows), 31), 32, np.arange(len(rows))
    while len(unfinished) and stop <= most:
        held = cdf(family, rows.take(unfinished), coefficients, last[unfinished, None])[:, 0]
        unfinished, stop = unfinished[held < 1 - _NEGLIGIBLE_TAIL], stop + stop // 2
        last[unfinished] = stop - 1
    return last


@one_blas_thread()
def pmf(family: Family, rows: Rows, uncertainty: Uncertainty) -> Array:
    """Probabilities (row, column, count), from 0 until nothing is left."""
    (distinct, labels), each = distinct_rows(rows), len(rows) * family.response_columns
    if family.bounded:
        last = np.broadcast_to(family.largest(distinct.trials), len(distinct)).astype(int)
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
    work = (last - limits.ORDINARY_COUNT).clip(0).sum() * len(coefficients) * (not family.bounded)
    limits.check_limit(work, limits.TABLE_CELLS, "large outcomes × draws in a pmf", way_out)
    out = np.zeros((len(distinct), family.response_columns, width))
    for cells in chunks(int((last + 1).sum()), len(coefficients) * family.response_columns):
        row = np.searchsorted(ends, cells, side="right")
        counts = cells - ends[row] + last[row] + 1
        eta = distinct.take(np.arange(row[0], row[-1] + 1)).predictors(coefficients)[..., row - row[0]]
        out[row, :, counts] = np.exp(family.log_pmf(eta, distinct.trials[row], counts)).mean(axis=0)
    return out[labels]


def simulate(
    family: Family, rows: Rows, uncertainty: Uncertainty, draws: int, rng: np.random.Generator
) -> Array:
    """Responses (draw, row, column), each data set from one coefficient vector."""
    cells = draws * len(rows) * family.response_columns
    limits.check_limit(cells, limits.TABLE_CELLS, "rows × draws", "Ask for fewer draws at a time.")
    pool = uncertainty.plug_ins
    coefficients = pool[rng.choice(len(pool), draws, replace=draws > len(pool))]
    out = np.empty((draws, len(rows), family.response_columns), dtype=np.int64)
    for some in chunks(draws, len(rows)):
        out[some] = family.draw(rows.predictors(coefficients[some]), rows.trials, rng, rows.starts)
    return out


def structural_zero_probability(family: Family, rows: Rows, uncertainty: Uncertainty) -> Array:
    """For each row, the probability that its unit is a structural zero, given the unit's response."""
    distinct, labels = rows.collapsed()
    out = np.zeros(len(distinct.weights))
    candidates = np.flatnonzero(family.looks_structural(distinct) & family.inflated)
    coefficients = uncertainty.plug_ins
    for some in chunks(len(candidates), len(coefficients) * int(distinct.sizes.max())):
        piece = distinct.take(candidates[some])
        log_zero = family.zero_logs(piece.predictors(coefficients))[0][:, piece.bounds[:-1]]
        out[candidates[some]] = np.exp(log_zero - family.likelihood(piece).pointwise(coefficients)).mean(
            axis=0
        )
    return rows.per_row(np.minimum(out, 1.0)[labels])
