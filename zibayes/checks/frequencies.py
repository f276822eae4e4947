"""Count how often each outcome occurs in the data and in simulated data, and test that whole table."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from zibayes.checks.advice import point_masses
from zibayes.checks.p_values import ALARM, Statistic
from zibayes.checks.replicates import Replicates
from zibayes.checks.rounding import Recorded
from zibayes.display.overview import short_text
from zibayes.inference.intervals import central_interval
from zibayes.numerics.rows import Array

FREQUENCY_TESTS = 3  # the whole table, a heap at the top and other heaps share their false alarms
FREQUENCY_NOTE = "frequencies: the deviance between the observed and the expected frequencies of all outcomes"
_MOST_SINGLE_BARS, _MOST_WIDE_BARS = 60, 30
_MOST_NAMED = 3


class Bars(NamedTuple):
    """The bars that a real response is counted in, between its point masses. The end bars take all beyond them."""

    edges: Array
    scale: str  # on which they are about equally wide, by matplotlib's name


def _bar_count(rows: float) -> int:
    """Return how many wide bars suit this many rows."""
    return int(np.clip(np.sqrt(2 * rows), 8, _MOST_WIDE_BARS))


def real_bars(recorded: Recorded) -> Bars:
    """Choose bars whose edges part no value from those that were rounded to it. Other units give the same bars."""
    top, values = recorded.borders[-1], recorded.values
    if len(values) < 2:
        middle = values[0] if len(values) else 0.5
        return Bars(np.array([middle / 2, min(1.5 * middle, (middle + top) / 2)]), "linear")
    low, median, high = np.quantile(
        values, [0.002, 0.5, 0.998], weights=recorded.counts, method="inverted_cdf"
    )
    low, high = min(low, values[-2]), max(high, values[values > min(low, values[-2])][0])
    count, scale = _bar_count(recorded.counts.sum() / 2), "linear"
    edges = np.linspace(low, high, count + 1)
    if np.isinf(top) and high > 10 * low and median - low < (high - low) / 3:
        edges, scale = np.geomspace(low, high, count + 1), "log"
    elif np.isfinite(top) and min(median - low, high - median) < (high - low) / 8:
        edges, scale = special.expit(np.linspace(special.logit(low), special.logit(high), count + 1)), "logit"
    inner = np.unique(recorded.between_ranges(edges[1:-1]))
    return Bars(np.r_[low, inner[(inner > low) & (inner < high)], high], scale)


def _bar_edges(data: Replicates) -> Array:
    """Return the lowest outcome of each bar. Zero has a bar to itself, and the rest span the counts that occur."""
    values = data.responses[:2].reshape(2, -1)
    weights = data.rows.per_row(data.weights[:2]).repeat(data.responses.shape[2], axis=1)
    highest = int(max(*np.quantile(values, 0.998, axis=1, weights=weights, method="inverted_cdf"), 1))
    if highest < _MOST_SINGLE_BARS:
        return np.arange(highest + 1)
    counts, weights = values[values * weights > 0], weights[values * weights > 0]
    lowest, median = int(counts.min()), np.quantile(counts, 0.5, weights=weights, method="inverted_cdf")
    bars = _bar_count(weights.sum())
    if median - lowest < (highest - lowest) / 8:  # skewed: equal bars would put most counts in the first
        edges = np.geomspace(lowest, highest, bars, endpoint=False)
        units = 10 ** np.maximum(np.floor(np.log10(edges * np.log(highest / lowest) / bars)), 0)
        return np.unique([0, *(edges // units * units)]).astype(int)
    wanted = max((highest - lowest) / bars, 1)
    width = min(w for w in 10 ** int(np.log10(wanted)) * np.array([1, 2, 5, 10]) if w >= wanted)
    return np.append(0, np.arange(lowest // width * width, highest + 1, width).clip(1))


def _tally(data: Replicates, bars: Bars | None) -> tuple[Array, list, bool]:
    """Return the frequencies (data set, bar), each bar's lowest outcome, and whether any bar has several."""
    if bars is None:
        lowest = _bar_edges(data)
        labels = data.family.base.outcomes(lowest[-1] + 1)
        counts = data.tally(np.append(1, lowest[2:]))  # the end bars take all beyond them
        return counts, [labels[k] for k in lowest], bool(lowest[-1] >= len(lowest))
    zero, *one = point_masses(data.family).values()
    counts = data.tally(np.r_[np.nextafter(zero, 1), bars.edges[1:-1], one])
    return counts, [zero, *bars.edges[:-1], *one], True


def check_frequencies(data: Replicates, bars: Bars | None) -> tuple[pd.DataFrame, Statistic, bool]:
    """Return the table of frequencies with 95% limits, its test, and whether any of its rows groups several outcomes."""
    counts, outcomes, grouped = _tally(data, bars)
    lower, upper = central_interval(counts[1:].astype(float), 0.95)
    columns = {
        "observed": counts[0].astype(np.int64),
        "expected": counts[1:].mean(axis=0),
        "lower": lower,
        "upper": upper,
    }
    table = pd.DataFrame(columns, pd.Index(outcomes, name="outcome"))
    return table, deviance_test(np.rint(data.centred(counts)).clip(0)), grouped


def deviance_test(counts: Array) -> Statistic:
    """Test the deviance of the observed counts against that of the simulated ones. Only a large one is a fault.

    A deviance is roughly a multiple of a chi-square, so its cube root is nearly normal (Wilson and Hilferty).
    """
    draws, total = len(counts) - 1, counts[1:].sum(axis=0) + 0.5
    expected = np.vstack([total / draws, (total - counts[1:]) / (draws - 1)])  # from the other data sets
    deviances = 2 * special.kl_div(counts, expected).sum(axis=1)
    roots = np.cbrt(deviances)
    mean, sd = roots[1:].mean(), max(roots[1:].std(ddof=1) * np.sqrt(1 + 1 / draws), 1e-6)
    p_value = min(FREQUENCY_TESTS * special.stdtr(draws - 1, (mean - roots[0]) / sd), 1.0)
    upper = (mean + sd * special.stdtrit(draws - 1, 1 - ALARM / FREQUENCY_TESTS)) ** 3
    return Statistic(deviances[0], deviances[1:].mean(), 0.0, upper, p_value)


def frequency_finding(table: pd.DataFrame, grouped: bool, is_integer: bool) -> str:
    """Say where a table of frequencies that alarms departs most from the model."""
    deviances = special.kl_div(table["observed"].to_numpy(), table["expected"].to_numpy() + 0.5)
    names = [f"the bar from {short_text(outcome)}" if grouped else str(outcome) for outcome in table.index]
    if not grouped and not isinstance(table.index[-1], str):
        names[-1] += " or more"
    worst = "; ".join(
        f"{names[k]} has {table['observed'].iloc[k]:,} against {table['expected'].iloc[k]:,.0f} expected"
        for k in np.argsort(-deviances)[:_MOST_NAMED]
    )
    misleads, plot = ("pmf() and simulate()", "rootogram") if is_integer else ("simulate()", "distribution")
    return (
        f"The frequencies of the outcomes have another shape than the model gives them: {worst}. So {misleads} will "
        f"mislead. Look at plot_{plot}(), and try another family or a covariate that the model lacks."
    )
