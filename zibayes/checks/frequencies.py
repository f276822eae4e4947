"""How often each outcome occurs, in the data and in simulated data."""

import numpy as np
import pandas as pd

from zibayes.estimation.intervals import central_interval
from zibayes.families.family import Family
from zibayes.numerics.rows import Array

_MOST_SINGLE_BARS, _MOST_WIDE_BARS = 60, 30


def _bar_edges(responses: Array) -> Array:
    """The lowest outcome of each bar. Zero has a bar to itself, and the rest span the counts that occur."""
    highest = int(max(np.quantile(responses[0], 0.998, method="higher"), np.quantile(responses[1], 0.998), 1))
    counts = responses[:2][responses[:2] > 0]
    if highest < _MOST_SINGLE_BARS:
        return np.arange(highest + 1)
    lowest, median = min(int(counts.min()), highest), np.median(counts)
    bars = int(np.clip(np.sqrt(2 * len(counts)), 8, _MOST_WIDE_BARS))
    if median - lowest < (highest - lowest) / 8:  # skewed: equal bars would put most counts in the first
        edges = np.geomspace(lowest, highest, bars, endpoint=False)
        units = 10 ** np.maximum(np.floor(np.log10(edges * np.log(highest / lowest) / bars)), 0)
        return np.unique([0, *(edges // units * units)]).astype(int)
    wanted = max((highest - lowest) / bars, 1)
    width = min(w for w in 10 ** int(np.log10(wanted)) * np.array([1, 2, 5, 10]) if w >= wanted)
    return np.append(0, np.arange(lowest // width * width, highest + 1, width).clip(1))


def frequencies(responses: Array) -> tuple[Array, Array]:
    """The lowest outcome of each bar, and (data set, bar) counts. The end bars take all outcomes beyond them."""
    edges = _bar_edges(responses)
    starts = np.append(1, edges[2:])
    bars = [
        np.bincount(np.searchsorted(starts, one.ravel(), side="right"), minlength=len(edges))
        for one in responses
    ]
    return edges, np.array(bars)


def frequency_table(family: Family, lowest: Array, counts: Array) -> pd.DataFrame:
    """The observed counts, and the mean and 95% limits of the simulated ones."""
    labels = family.base.outcomes(lowest[-1] + 1)
    lower, upper = central_interval(counts[1:].astype(float), 0.95)
    columns = {"observed": counts[0], "expected": counts[1:].mean(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, pd.Index([labels[k] for k in lowest], name="outcome"))
