"""The predictive distribution of each row: its pmf and its distribution function."""

from itertools import pairwise

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.estimation.result import Result
from zibayes.exceptions import ApproximationWarning, ZibayesError, warn
from zibayes.families.averaged import AnyFamily, AveragedFamily
from zibayes.formulas.columns import Frame
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.groups import View
from zibayes.prediction.mixture import Mixture, Predictive
from zibayes.prediction.quantities import distinct_rows
from zibayes.prediction.table import response_table

_PMF_EVALUATIONS = 20_000_000
_TAIL_EVALUATIONS = 500_000_000  # the most that are spent on the large counts behind a mean
_LEAST_PLUG_INS = 200
_NEW_GROUPS = (1024, 8192)  # the fewest and the most that a posterior samples
_NEGLIGIBLE_TAIL = 1e-10
_WAY_OUT = "Pass fewer rows as newdata or, if the counts can be very large, use predict() or simulate()."


def plug_in_count(evaluations_each: float) -> int:
    """Return how many draws a pmf can afford to average over."""
    return max(int(_PMF_EVALUATIONS / max(evaluations_each, 1)), _LEAST_PLUG_INS)


def cdf(family: AnyFamily, rows: Rows, coefficients: Array, counts: Array) -> Array:
    """Return P(Y <= counts), (row, column), averaged over coefficient vectors."""
    out = np.empty(counts.shape)
    for some in chunks(len(rows), 8 * len(coefficients) * counts.shape[1]):
        piece = rows.take(some)
        out[some] = family.cdf(piece.predictors(coefficients), piece.trials, counts[some]).mean(axis=0)
    return out


def _last_outcomes(mixture: Mixture, most: int) -> Array:
    """Return for each (mixture component, row) a count with a negligible upper tail. Stop searching beyond `most`."""
    family, weights, trials = mixture.family, mixture.weights[..., 0], mixture.trials
    largest = family.base.largest(trials)
    if np.isfinite(largest).all():
        return np.broadcast_to(largest, weights.shape).astype(int)
    last, stop, rows = np.full(weights.shape, 31), 32, np.arange(len(trials))
    while len(rows) and stop <= most:
        held = family.cdf(mixture.eta[..., rows], trials[rows], np.full((len(rows), 1), stop - 1))[..., 0]
        left = weights[:, rows] * (1 - held)
        unfinished, stop = left.sum(axis=0) > _NEGLIGIBLE_TAIL, stop + stop // 2
        rows, left = rows[unfinished], left[:, unfinished]
        last[:, rows] = np.where(left > 0.1 * _NEGLIGIBLE_TAIL / len(left), stop - 1, last[:, rows])
    return last


def _large_outcomes(mixture: Mixture, last: Array) -> int:
    """Return the cost, in pmf evaluations, of the counts above `limits.ORDINARY_COUNT`; 0 for a bounded response."""
    is_endless = np.isinf(mixture.family.base.largest(mixture.trials)).any()
    return int((last - limits.ORDINARY_COUNT).clip(0).sum()) * mixture.family.pmf_cost * bool(is_endless)


def _affordable(predictive: Predictive, share: float, most: int) -> tuple[Mixture, Array, bool]:
    """Approximate the predictive distribution by a finite mixture, within this `share` of the computing budget.

    Return the mixture, the highest count for each (component, row), and whether it preserves the predictive mean.
    """
    draws = predictive.eta.shape[1]
    samples_groups = draws > 1 and isinstance(predictive.family, AveragedFamily)

    def within_budget(outcomes: float, holds_mean: bool = True) -> tuple[Mixture, Array]:
        """`outcomes` is how many each point has in all of these rows."""
        count = plug_in_count(outcomes / share)
        if samples_groups:
            mixture = predictive.sampled(int(np.clip(count, *_NEW_GROUPS)), holds_mean)
        else:
            mixture = predictive.exact() if count >= draws else predictive.sampled(count)
        return mixture, _last_outcomes(mixture, most)

    largest = np.broadcast_to(predictive.family.base.largest(predictive.trials), len(predictive.trials))
    mixture, last = within_budget(np.nan_to_num(largest + 1, posinf=100).sum())
    outcomes = (last + 1).sum() / len(last)
    if len(last) > plug_in_count(outcomes / share):
        mixture, last = within_budget(outcomes)
    if samples_groups:
        if last.max() < most and _large_outcomes(mixture, last) <= _TAIL_EVALUATIONS * share:
            return mixture, last, True
        mixture, last = within_budget(outcomes, holds_mean=False)
    work, what = _large_outcomes(mixture, last) / share, "large outcomes times draws or nodes in a pmf"
    limits.check_limit(work, limits.TABLE_CELLS, what, _WAY_OUT)
    return mixture, last, not samples_groups


def _probabilities(mixture: Mixture, last: Array) -> Array:
    """Return the mixture's pmf (row, column, count), evaluating each component only up to about its `last` count."""
    order = np.argsort(-last, axis=0, kind="stable")
    eta = np.take_along_axis(mixture.eta, order[None], axis=1)
    weights = np.take_along_axis(mixture.weights, order[..., None], axis=0)
    out = np.zeros((*weights.shape[1:], last.max() + 1))
    for start, stop in pairwise([0, *(np.unique(last) + 1)]):
        reaching = (last >= start).sum(axis=0)
        rows, points = np.flatnonzero(reaching), reaching.max()
        for cells in chunks(len(rows) * (stop - start), points * out.shape[1]):
            row, counts = rows[cells // (stop - start)], start + cells % (stop - start)
            log_pmf = mixture.family.log_pmf(eta[:, :points].take(row, axis=2), mixture.trials[row], counts)
            out[row, :, counts] = np.einsum("prc,prc->rc", np.exp(log_pmf), weights[:points, row])
    if mixture.zero is not None:
        out[..., 0] = mixture.zero
    return out


@one_blas_thread()
def _pmf(family: AnyFamily, rows: Rows, draws: Array) -> Array:
    """Return probabilities (row, column, count), from a count of 0 until no probability is left."""
    (distinct, labels), columns = distinct_rows(rows), family.base.response_columns
    each, pieces, means_hold = len(rows) * columns, [], True
    for some in chunks(len(distinct), len(draws) * max(len(rows.slices) // 16, 1)):
        batch = distinct.take(some)
        predictive = Predictive(family, batch.predictors(draws), batch.trials)
        most = limits.TABLE_CELLS // each
        mixture, last, holds_mean = _affordable(predictive, len(some) / len(distinct), most)
        limits.check_limit(
            each * (last.max() + 1), limits.TABLE_CELLS, "rows times outcomes in a pmf", _WAY_OUT
        )
        pieces.append((some, _probabilities(mixture, last)))
        means_hold &= holds_mean
    if not means_hold:
        warn(
            ApproximationWarning(
                "The SD of the groups may be so large that their mean rests on counts too large for this table. Its "
                "probabilities hold, but a mean that is worked out from them does not: use predict(), or pass fewer rows."
            )
        )
    out = np.zeros((len(distinct), columns, max((piece.shape[2] for _, piece in pieces), default=1)))
    for some, piece in pieces:
        out[some, :, : piece.shape[2]] = piece
    return out[labels]


def pmf_table(result: Result, newdata: Frame | None, groups: str) -> pd.DataFrame:
    """Return the probability of each outcome, on the data's index."""
    specification = result.specification
    if not specification.family.support.is_integer:
        raise ZibayesError(
            "Amounts and proportions have a density, and so no pmf. Use cdf() or quantile(), or for the probability "
            'of a zero, predict(quantity="any_zero").'
        )
    sample = specification.rows_of(newdata, trials=True, levels=groups == "own")
    view = View(result, groups, [sample.rows]).expected
    values = _pmf(view.family, view.rows[0], view.outcome_points)
    outcomes = specification.family.base.outcomes(values.shape[2])
    return response_table(sample, values, specification.response_labels, outcomes, "outcome")
