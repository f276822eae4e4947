"""Count how often each outcome occurs in the data and in simulated data, and test that whole table."""

import numpy as np
import pandas as pd
from scipy import special

from zibayes.checks.p_values import ALARM, Statistic
from zibayes.checks.replicates import Replicates
from zibayes.inference.intervals import central_interval
from zibayes.numerics.rows import Array

FREQUENCY_TESTS = 3  # the whole table, a heap at the top and other heaps share their false alarms
FREQUENCY_NOTE = "frequencies: the deviance between the observed and the expected frequencies of all outcomes"
_MOST_SINGLE_BARS, _MOST_WIDE_BARS = 60, 30
_MOST_NAMED = 3


def _bar_edges(data: Replicates) -> Array:
    """Return the lowest outcome of each bar. Zero has a bar to itself, and the rest span the counts that occur."""
    values = data.responses[:2].reshape(2, -1)
    weights = data.rows.per_row(data.weights[:2]).repeat(data.responses.shape[2], axis=1)
    highest = int(max(*np.quantile(values, 0.998, axis=1, weights=weights, method="inverted_cdf"), 1))
    if highest < _MOST_SINGLE_BARS:
        return np.arange(highest + 1)
    counts, weights = values[values * weights > 0], weights[values * weights > 0]
    lowest, median = int(counts.min()), np.quantile(counts, 0.5, weights=weights, method="inverted_cdf")
    bars = int(np.clip(np.sqrt(2 * weights.sum()), 8, _MOST_WIDE_BARS))
    if median - lowest < (highest - lowest) / 8:  # skewed: equal bars would put most counts in the first
        edges = np.geomspace(lowest, highest, bars, endpoint=False)
        units = 10 ** np.maximum(np.floor(np.log10(edges * np.log(highest / lowest) / bars)), 0)
        return np.unique([0, *(edges // units * units)]).astype(int)
    wanted = max((highest - lowest) / bars, 1)
    width = min(w for w in 10 ** int(np.log10(wanted)) * np.array([1, 2, 5, 10]) if w >= wanted)
    return np.append(0, np.arange(lowest // width * width, highest + 1, width).clip(1))


def check_frequencies(data: Replicates) -> tuple[pd.DataFrame, Statistic, bool]:
    """Return the table of frequencies with 95% limits, its test, and whether any of its rows groups several outcomes."""
    lowest = _bar_edges(data)
    counts = data.tally(np.append(1, lowest[2:])).astype(np.int64)  # the end bars take all beyond them
    labels = data.family.base.outcomes(lowest[-1] + 1)
    lower, upper = central_interval(counts[1:].astype(float), 0.95)
    columns = {"observed": counts[0], "expected": counts[1:].mean(axis=0), "lower": lower, "upper": upper}
    table = pd.DataFrame(columns, pd.Index([labels[k] for k in lowest], name="outcome"))
    return table, deviance_test(np.rint(data.centred(counts)).clip(0)), bool(lowest[-1] >= len(lowest))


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


def frequency_finding(table: pd.DataFrame, grouped: bool) -> str:
    """Say where a table of frequencies that alarms departs most from the model."""
    deviances = special.kl_div(table["observed"].to_numpy(), table["expected"].to_numpy() + 0.5)
    names = [f"the bar from {outcome}" if grouped else str(outcome) for outcome in table.index]
    if not grouped and not isinstance(table.index[-1], str):
        names[-1] += " or more"
    worst = "; ".join(
        f"{names[k]} has {table['observed'].iloc[k]:,} against {table['expected'].iloc[k]:,.0f} expected"
        for k in np.argsort(-deviances)[:_MOST_NAMED]
    )
    return (
        f"The frequencies of the outcomes have another shape than the model gives them: {worst}. So pmf() and "
        "simulate() will mislead. Look at plot_rootogram(), and try another family or a covariate that the model lacks."
    )
