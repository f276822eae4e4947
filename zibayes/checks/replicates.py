"""Simulate data sets from a fit, at a cost that does not grow with the frequency weights.

Units with the same covariates form a *pattern*. The copies of a rare pattern are written out, and simulated one by
one. A common pattern is tabulated instead: each possible outcome is listed once, and a simulated data set is a
multinomial draw of their frequencies. Both ways give the same distribution.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from zibayes import limits
from zibayes.families.family import Family
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array, Rows, runs
from zibayes.prediction.distribution import cdf

_FEWEST_DRAWS, _USUAL_CELLS = 40, 20_000_000
_LEAST_SHARE = 0.5  # of a statistic's variance; a smaller one cannot be estimated well enough to rely on
_FEWEST_TABULATED = 30  # copies of a pattern
_UNLISTED = 1e-4  # the chance that any copy of a pattern would have an outcome that is not listed


@dataclass(frozen=True, eq=False)
class Layout:
    """The units that can hold any simulated data set.

    The written-out copies of rare patterns come first, then the observed outcomes of common patterns, and then all
    their possible outcomes.
    """

    rows: Rows  # its weights are the observed frequencies, which are 0 for the possible outcomes
    covariates: pd.DataFrame  # of those rows
    copies: int  # how many units are written-out copies
    patterns: Array  # of each later unit, numbered from 0
    totals: Array  # the number of copies of each of those patterns

    @property
    def independent(self) -> Array:
        """A label for each unit, such that units with different labels are independent."""
        return np.append(np.arange(self.copies), self.copies + self.patterns)


def _highest_outcomes(family: Family, rows: Rows, points: Array) -> Array:
    """Return for each row an outcome that none of its copies is likely to exceed.

    The search stops at the number of copies, since tabulating more outcomes than that would save nothing.
    """
    copies, largest = rows.per_row(rows.weights), np.broadcast_to(family.base.largest(rows.trials), len(rows))
    rows, highest = rows.ungrouped(), np.minimum(largest, 8.0)
    pending = np.arange(len(rows))
    while len(pending := pending[highest[pending] < np.minimum(largest, copies)[pending]]):
        beyond = 1 - cdf(family, rows.take(pending), points, highest[pending, None])[:, 0]
        pending = pending[~(beyond < np.maximum(_UNLISTED / copies[pending], 1e-12))]
        highest[pending] = np.minimum(highest[pending] * 3 // 2, largest[pending])
    return highest


def _possible_outcomes(rows: Rows, highest: Array) -> tuple[Array, Array]:
    """List the outcomes of each unit. Return the unit of each outcome, and the responses (row, column)."""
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
    """Merge equal units whose rows are of equal `kinds`. Return one of each, their weights, and each unit's label."""
    merged, labels = replace(rows, offsets=np.vstack([rows.offsets, kinds])).collapsed()
    return np.unique(labels, return_index=True)[1], merged.weights, labels


def lay_out(family: Family, rows: Rows, covariates: pd.DataFrame, points: Array, draws: int | None) -> Layout:
    """Choose for each pattern the cheaper of the two ways to simulate it."""
    kinds = np.zeros(len(rows))
    for name in covariates:
        kinds = pd.factorize(kinds * len(rows) + pd.factorize(covariates[name], sort=True)[0], sort=True)[0]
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
    way_out = "Ask for fewer draws (at least 20), or check a fit to a random sample of the data."
    limits.check_limit(cells * (draws or _FEWEST_DRAWS), limits.TABLE_CELLS, "rows times draws", way_out)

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
    return Layout(laid_out, covariates.iloc[rows.members(units)], len(copies), patterns, totals[is_tabulated])


@dataclass(frozen=True, eq=False)
class Replicates:
    """The observed data set, followed by the simulated ones, which cycle through the coefficient vectors `points`."""

    rows: Rows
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
        """Yield the responses of a few data sets at a time, and the weight of each of their cells."""
        for sets in chunks(len(self.responses), self.responses[0].size):
            some = slice(sets[0], sets[-1] + 1)
            yield self.responses[some], self.rows.per_row(self.weights[some])[..., None]

    def count(self, holds: Callable[[Array], Array]) -> Array:
        """Count in each data set the cells of the response for which `holds` is true."""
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
        share = np.clip(1 - between + len(self.points) / self.draws, _LEAST_SHARE, 1.0)
        return np.append(out[0], out[1:].mean() + np.sqrt(share) * (out[1:] - out[1:].mean()))


def _draw_frequencies(layout: Layout, log_pmf: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw (data set, possible outcome) frequencies. Patterns with equally many outcomes are drawn together."""
    sizes = np.bincount(layout.patterns[len(layout.patterns) - len(log_pmf) :])
    out, starts = np.empty((count, len(log_pmf))), np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        places = starts[sizes == size, None] + np.arange(size)
        shares = special.softmax(np.nan_to_num(log_pmf[places], nan=-1e300), axis=1)
        totals = layout.totals[sizes == size].astype(np.int64)
        out[:, places] = rng.multinomial(totals, shares, (count, len(totals)))
    return out


def default_draws(rows: Rows, most: int = 500) -> int:
    """Return how many data sets of this size are affordable."""
    return int(np.clip(_USUAL_CELLS // rows.response.size, _FEWEST_DRAWS, most))


def replicate(
    family: Family, layout: Layout, points: Array, draws: int, rng: np.random.Generator
) -> Replicates:
    """Simulate `draws` data sets."""
    rows, is_tabulated = layout.rows, len(layout.totals) > 0
    responses = np.tile(rows.response.T.astype(np.int64), (1 + draws, 1, 1))
    weights = np.broadcast_to(rows.weights, (1 + draws, len(rows.weights)))
    found = Replicates(rows, points, responses, weights.copy() if is_tabulated else weights)
    copies = rows.take(np.arange(layout.copies)) if is_tabulated else rows
    if layout.copies:
        for point, sets in found.batches():
            eta = copies.predictors(point)[:, None]
            for some in chunks(len(sets), len(copies)):
                drawn = family.draw(eta.repeat(len(some), axis=1), copies.trials, rng, copies.starts)
                responses[sets[some], : len(copies)] = drawn
    if is_tabulated:
        possible = np.flatnonzero(rows.weights == 0)
        likelihood = family.likelihood(rows.take(possible))
        found.weights[1:, layout.copies :] = 0
        for point, sets in found.batches():
            log_pmf = likelihood.pointwise(point)
            found.weights[sets, possible[0] :] = _draw_frequencies(layout, log_pmf, len(sets), rng)
    return found
