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


def _pmf_at(family: Family, rows: Rows, coefficients: Array, counts: range, last: Array) -> Array:
    """P(Y = count) averaged over coefficient vectors, (row, column, count); 0 past each row's `last`."""
    out = np.zeros((len(rows), family.response_columns, len(counts)))
    for some in chunks(len(rows), len(coefficients)):
        piece = rows.take(some)
        eta = piece.predictors(coefficients)
        for k, count in enumerate(range(counts.start, min(counts.stop, int(last[some].max()) + 1))):
            possible = last[some] >= count
            log_pmf = family.log_pmf(eta[..., possible], piece.trials[possible], count)
            out[some[possible], :, k] = np.exp(log_pmf).mean(axis=0)
    return out


@one_blas_thread()
def pmf(family: Family, rows: Rows, uncertainty: Uncertainty, up_to: int | None = None) -> Array:
    """Probabilities (row, column, count) from 0 to `up_to`, or else until nothing is left."""
    distinct, labels = distinct_rows(rows)
    last = np.broadcast_to(family.largest(distinct.trials) if family.bounded else np.inf, len(distinct))
    last = np.minimum(last, limits.TRIALS if up_to is None else up_to)
    open_ended = up_to is None and not family.bounded
    stop = 32 if open_ended else int(last.max(initial=0) if up_to is None else up_to) + 1
    coefficients = uncertainty.thinned(
        plug_in_count(np.minimum(last + 1, 100 if open_ended else stop).sum())
    ).plug_ins
    out = np.zeros((len(distinct), family.response_columns, 0))
    while True:
        cells = len(rows) * family.response_columns * stop
        limits.check_limit(
            cells, limits.TABLE_CELLS, "rows × outcomes in a pmf", "Pass fewer rows as newdata."
        )
        out = np.concatenate(
            [out, _pmf_at(family, distinct, coefficients, range(out.shape[2], stop), last)], 2
        )
        unfinished = out.sum(axis=2).min(axis=1) < 1 - _NEGLIGIBLE_TAIL
        if not open_ended or not unfinished.any():
            return out[labels]
        last, stop = np.where(unfinished, last, -1), stop + stop // 2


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
