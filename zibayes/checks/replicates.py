"""Simulate data sets from a fit, at a cost that does not grow with the frequency weights.

Units with the same covariates form a *pattern*. The copies of a rare pattern are written out, and simulated one by
one. A common pattern is tabulated instead: each possible outcome is listed once, and a simulated data set is a
multinomial draw of their frequencies. Both ways give the same distribution. Real outcomes cannot be listed, so their
copies are always written out.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from zibayes import limits
from zibayes.checks.p_values import LEAST_SHARE
from zibayes.estimation.result import Result
from zibayes.families.family import Family
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array, Rows, runs
from zibayes.prediction.distribution import cdf
from zibayes.prediction.given_effects import given_effects

_FEWEST_DRAWS, MOST_DRAWS, _USUAL_CELLS = 40, 2500, 20_000_000
_DRAWS_FOR_A_POINT = 5  # a point is a draw of the random effects, or from a posterior
_SWEEPS = 8  # between two draws of the effects
_FEWEST_TABULATED = 30  # copies of a pattern
_UNLISTED = 1e-4  # the chance that any copy of a pattern would have an outcome that is not listed


def _highest_outcomes(family: Family, rows: Rows, points: Array) -> Array:
    """Return for each row an outcome that is unlikely to be exceeded in as many draws as its frequency weight.

    The search stops at the number of copies, since tabulating more outcomes than that would save nothing.
    """
    copies, largest = rows.row_weights, np.broadcast_to(family.base.largest(rows.trials), len(rows))
    rows, highest = rows.ungrouped(), np.minimum(largest, 8.0)
    pending = np.arange(len(rows))
    while len(pending := pending[highest[pending] < np.minimum(largest, copies)[pending]]):
        beyond = 1 - cdf(family, rows.take(pending), points, highest[pending, None])[:, 0]
        pending = pending[~(beyond < np.maximum(_UNLISTED / copies[pending], 1e-12))]
        highest[pending] = np.minimum(highest[pending] * 3 // 2, largest[pending])
    return highest


def _possible_outcomes(rows: Rows, highest: Array) -> tuple[Array, Array]:
    """Enumerate the responses up to `highest` of each unit (row or cluster). Return each one's unit, and its values."""
    columns, (members, present) = len(rows.response), rows.padded()
    tops = (highest[members] * present).astype(np.int64)
    units, values = np.arange(len(tops)), np.empty((len(tops), 0), dtype=np.int64)
    for k in range(columns - 1 if columns > 1 else tops.shape[1]):
        choices = 1 + (tops[units, 0] - values.sum(axis=1) if columns > 1 else tops[units, k])
        units = units.repeat(choices)
        values = np.column_stack([values.repeat(choices, axis=0), runs(choices, choices)])
    if columns > 1:  # the last category takes the remaining trials
        return units, np.column_stack([values, tops[units, 0] - values.sum(axis=1)])
    return units, values[present[units], None]


def _merge_equal_units(rows: Rows, kinds: Array) -> tuple[Array, Array, Array]:
    """Merge identical rows or clusters of equal `kinds`. Return first indices, summed weights and each one's code."""
    merged, labels = replace(rows, offsets=np.vstack([rows.offsets, kinds])).collapsed()
    return np.unique(labels, return_index=True)[1], merged.weights, labels


def _check_size(cells: float) -> None:
    """Refuse simulated data sets that would take too much memory."""
    way_out = "Ask for fewer draws (at least 20), or check a fit to a random sample of the data."
    limits.check_limit(cells, limits.TABLE_CELLS, "rows times draws", way_out)


def _lay_out(
    family: Family, rows: Rows, kinds: Array, points: Array, draws: int
) -> tuple[Rows, Array, Array]:
    """Return units (rows or clusters) that can store any simulated data set, their fitted units, and their `labels`.

    A rare covariate pattern is stored as one unit per observation, and a common one as a frequency table of outcomes.
    Each takes the cheaper way. The rare patterns come first, then the observed outcomes
    of common patterns, and then all their possible outcomes. The weights are the observed frequencies, so 0 for the last.
    """
    if not family.support.is_integer:
        _check_size(rows.row_weights.sum() * draws)
        units = np.arange(len(rows.weights)).repeat(rows.weights.astype(int))
        return rows.take(units).with_unit_weights(), units, np.arange(len(units))
    distinct, weights, _ = _merge_equal_units(rows, kinds)
    blank = replace(rows.take(distinct), weights=weights)
    blank = blank.with_response(np.zeros_like(blank.response.T))
    firsts, totals, pattern = _merge_equal_units(blank, kinds[rows.members(distinct)])

    common = np.flatnonzero(totals >= _FEWEST_TABULATED)
    sizes, columns = np.full(len(totals), np.inf), len(rows.response)
    if len(common) and (columns == 1 or rows.starts is None):  # clusters of multinomial rows are not listed
        some = replace(blank.take(firsts[common]), weights=totals[common])
        highest = some.trials if columns > 1 else _highest_outcomes(family, some, points)
        ways = special.comb(highest + columns - 1, columns - 1) if columns > 1 else highest + 1
        sizes[common] = np.exp(np.minimum(some.per_unit(np.log(ways)), 100))
    is_tabulated = sizes < totals / 2
    cells = np.where(is_tabulated, sizes, totals) @ blank.sizes[firsts] * columns
    _check_size(cells * draws)

    counted = is_tabulated[pattern]
    copies = distinct[~counted].repeat(weights[~counted].astype(int))
    owners, outcomes = np.empty(0, dtype=int), np.empty((0, columns))
    if counted.any():
        kept = np.flatnonzero(is_tabulated[common])
        owners, outcomes = _possible_outcomes(some.take(kept), highest[some.members(kept)])
    units = np.concatenate([copies, distinct[counted], distinct[firsts[is_tabulated]][owners]])
    frequencies = np.concatenate([np.ones(len(copies)), weights[counted], np.zeros(len(owners))])
    laid_out = replace(rows.take(units), weights=frequencies)
    laid_out.data[:-1, len(laid_out) - len(outcomes) :] = outcomes.T
    patterns = np.append((np.cumsum(is_tabulated) - 1)[pattern[counted]], owners)
    return laid_out, units, np.append(np.arange(len(copies)), len(copies) + patterns)


@dataclass(frozen=True, eq=False)
class Replicates:
    """The observed data set, followed by the simulated ones, which cycle through the coefficient vectors `points`."""

    family: Family
    rows: Rows
    labels: Array  # (unit,): the same within a tabulated pattern; units with different labels are independent
    covariates: pd.DataFrame  # of the rows
    points: Array  # (point, coefficient)
    responses: Array  # (data set, row, column)
    weights: Array  # (data set, unit)

    @property
    def draws(self) -> int:
        return len(self.responses) - 1

    def batches(self) -> Iterator[tuple[Array, Array]]:
        """Yield each point, and the numbers of the data sets that were simulated from it."""
        for k, point in enumerate(self.points):
            yield point, np.arange(1 + k, 1 + self.draws, len(self.points))

    def _pieces(self) -> Iterator[tuple[Array, Array]]:
        """Yield the responses and frequency weights of the observed and simulated data sets, a few at a time."""
        for sets in chunks(len(self.responses), self.responses[0].size):
            some = slice(sets[0], sets[-1] + 1)
            yield self.responses[some], self.rows.per_row(self.weights[some])[..., None]

    def count(self, holds: Callable[[Array], Array]) -> Array:
        """Count in each data set the cells of the response for which `holds` is true, or add up its values."""
        return np.concatenate(
            [(holds(responses) * weights).sum(axis=(1, 2)) for responses, weights in self._pieces()]
        )

    def tally(self, starts: Array, holds: Callable[[Array], Array] = np.ones_like) -> Array:
        """Count those cells by (data set, bin). The first bin lies below `starts`, and each other begins at one."""
        found, width = [], len(starts) + 1
        for cells, weights in self._pieces():
            first_bins = width * np.arange(len(cells))[:, None, None]
            bins = first_bins + np.searchsorted(starts, cells, side="right")
            found.append(np.bincount(bins.ravel(), (holds(cells) * weights).ravel(), width * len(cells)))
        return np.concatenate(found).reshape(-1, width)

    def centred(self, values: Array) -> Array:
        """Remove from a statistic of the data sets (data set, ...) its variation between the points.

        The observed statistic is compared with the mean over the points, so that variation would only cost power.
        """
        out, finite = values.astype(float), np.isfinite(values)
        if len(self.points) > 1 and finite[1:].any():
            mean = np.mean(values[1:], axis=0, where=finite[1:])
            for _, sets in self.batches():
                count = finite[sets].sum(axis=0)
                gaps = values[sets] - np.sum(values[sets], axis=0, where=finite[sets]) / np.maximum(count, 1)
                out[sets] = mean + gaps * np.sqrt(count / np.maximum(count - 1, 1))
        return out

    def calibrated(self, values: Array, observed: Array | None = None) -> Array:
        """Centre a statistic (data set,), and give it the spread that a mean over the points has.

        By the law of total variance, the mean gap between observed and expected varies less than a single gap,
        by the variance of the gap between the points. `observed` has a value for each point, if it depends on them.
        """
        out = self.centred(values)
        if len(self.points) == 1 or not np.isfinite(values).all() or not (variance := out[1:].var()):
            return out
        expected = np.array([values[sets].mean() for _, sets in self.batches()])
        between = np.var(expected - (0 if observed is None else observed), ddof=1) / variance
        share = np.clip(1 - between + len(self.points) / self.draws, LEAST_SHARE, 1.0)
        return np.append(out[0], out[1:].mean() + np.sqrt(share) * (out[1:] - out[1:].mean()))

    def calibrated_size(self, values: Array, observed: Array | None = None) -> Array:
        """Calibrate a positive statistic. That of a real response can have a very long tail, so it goes by its log."""
        if self.family.support.is_integer:
            return self.calibrated(values, observed)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(values)
            if observed is not None:
                observed = np.log(observed)
                logs[0] += observed.mean() - special.logsumexp(observed, b=1 / len(observed))
            return np.exp(self.calibrated(logs, observed))


def _draw_copies(data: Replicates, copies: Rows, rng: np.random.Generator) -> None:
    """Simulate responses into `data` for the rows that are stored one per observation, not as frequency tables."""
    for point, sets in data.batches():
        eta = copies.predictors(point)[:, None]
        for some in chunks(len(sets), len(copies)):
            drawn = data.family.draw(eta.repeat(len(some), axis=1), copies.trials, rng, copies.starts)
            data.responses[sets[some], : len(copies)] = drawn


def _draw_frequencies(data: Replicates, possible: Array, rng: np.random.Generator) -> None:
    """Simulate into `data.weights` multinomial frequencies of the `possible` outcomes of each covariate pattern."""
    patterns, starts, sizes = np.unique(data.labels[possible], return_index=True, return_counts=True)
    totals = np.bincount(data.labels, data.rows.weights)[patterns].astype(np.int64)
    likelihood = data.family.likelihood(data.rows.take(possible))
    data.weights[1:, data.labels >= patterns[0]] = 0
    for point, sets in data.batches():
        log_pmf = np.nan_to_num(likelihood.pointwise(point), nan=-1e300)
        for size in np.unique(sizes):
            places = starts[sizes == size, None] + np.arange(size)
            shares = special.softmax(log_pmf[places], axis=1)
            drawn = rng.multinomial(totals[sizes == size], shares, (len(sets), len(places)))
            data.weights[sets[:, None, None], possible[places]] = drawn


def default_draws(rows: Rows, most: int = 500) -> int:
    """Return how many data sets of this size are affordable."""
    return int(np.clip(_USUAL_CELLS // rows.response.size, _FEWEST_DRAWS, most))


def simulate(
    result: Result, columns: pd.DataFrame, draws: int | None, rng: np.random.Generator
) -> Replicates:
    """Simulate data sets, a few for each draw of the random effects or the posterior. Equal `columns` make a pattern."""
    family = result.specification.family
    count = min(draws or default_draws(result.specification.sample.rows), MOST_DRAWS) // _DRAWS_FOR_A_POINT
    fitted, points = given_effects(result, count, rng, _SWEEPS)
    kinds = np.zeros(len(fitted))
    for name in columns:
        kinds = pd.factorize(kinds * len(fitted) + pd.factorize(columns[name], sort=True)[0], sort=True)[0]
    rows, units, labels = _lay_out(family, fitted, kinds, points, draws or _FEWEST_DRAWS)
    draws, possible = draws or default_draws(rows), np.flatnonzero(rows.weights == 0)
    responses = np.tile(rows.response.T.astype(family.support.dtype), (1 + draws, 1, 1))
    weights = np.broadcast_to(rows.weights, (1 + draws, len(labels)))
    weights = weights.copy() if len(possible) else weights
    covariates, points = columns.iloc[fitted.members(units)], points[: draws // _DRAWS_FOR_A_POINT]
    data = Replicates(family, rows, labels, covariates, points, responses, weights)
    if len(copies := np.flatnonzero(np.bincount(labels)[labels] == 1)):
        _draw_copies(data, rows.take(copies), rng)
    if len(possible):
        _draw_frequencies(data, possible, rng)
    return data
