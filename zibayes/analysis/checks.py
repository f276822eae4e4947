"""Residuals, and comparisons of the data with data simulated from a fit."""

import numpy as np
from scipy import special

from zibayes.analysis import predictive
from zibayes.analysis.uncertainty import Uncertainty, chunks
from zibayes.families.base import Family
from zibayes.families.dispersion import Dispersion
from zibayes.inference.curvature import Gaussian
from zibayes.numerics.rows import Array, Rows

ALARM = 0.01  # a p-value up to this is a finding

_SMALLEST_TAIL = 1e-14
_MOST_SINGLE_BARS, _MOST_WIDE_BARS = 60, 30
# Added to each variance, so that rows which are all but certain to be 1 neither count nor swamp the rest.
_VARIANCE_FLOOR = 0.25
_ROWS_TO_SPARE = 200  # for each coefficient; with so many, what the fit takes up does not matter


def quantile_residuals(
    family: Family, rows: Rows, uncertainty: Uncertainty, rng: np.random.Generator
) -> Array:
    """Dunn and Smyth's (1996) randomised residuals, (row, column): standard normal if the model is right."""
    distinct, labels = rows.ungrouped().collapsed()
    observed = distinct.response.T
    pool = uncertainty.thinned(predictive.plug_in_count(100 * observed.size)).plug_ins
    below, up_to = (predictive.cdf(family, distinct, pool, observed - k)[labels] for k in (1, 0))
    cumulative = below + rng.random(below.shape) * (up_to - below)
    return special.ndtri(np.clip(cumulative, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))


def zero_counts(family: Family, rows: Rows, responses: Array) -> dict[str, Array]:
    """The zeros in each of several responses (data set, row, column), and any larger units that are all zero."""
    found = {"zeros": (responses == 0).sum(axis=(1, 2))}
    if family.clustered or family.response_columns > 1:
        found["all-zero clusters" if family.clustered else "all in the reference"] = np.array(
            [family.looks_structural(rows.with_response(one)).sum() for one in responses]
        )
    return found


def dispersion_ratios(dispersion: Dispersion, rows: Rows, estimate: Gaussian, responses: Array) -> Array:
    """A Pearson statistic of each response, as a ratio to what the estimate expects; NaN if nothing can vary.

    The first response is the one that was fitted, so its deviations are expected to be a little smaller.
    """
    deviations, sums = dispersion.at(rows.predictors(estimate.point)), np.empty((2, len(responses)))
    for some in chunks(len(responses), responses[0].size):
        gaps, variances = deviations(responses[some])
        sums[:, some] = (np.array([gaps**2, variances]) / (variances + _VARIANCE_FLOOR)).sum(axis=(2, 3))
    if 0 < sums[1, 0] < _ROWS_TO_SPARE * len(estimate.point):
        gaps, variances = deviations(responses[:1])
        taken_up = np.zeros(gaps.shape)  # the variance of each fitted mean, by the delta method
        for step in 1e-3 * (estimate.axes * estimate.sds).T[~estimate.flat]:
            moved = dispersion.at(rows.predictors(estimate.point + step))(responses[:1])[0]
            taken_up += (1e3 * (moved - gaps)) ** 2
        sums[1, 0] -= (np.minimum(taken_up, variances) / (variances + _VARIANCE_FLOOR)).sum()
    ratios = sums[0] / np.where(sums[1] >= 1, sums[1], np.nan)
    usable = np.isfinite(ratios[1:])
    return ratios / ratios[1:][usable].mean() if usable.mean() > 0.5 else ratios * np.nan


def against_simulated(observed: float, simulated: Array) -> tuple[float, float, float]:
    """A two-sided p-value, and the limits that the observed value leaves exactly when that is at most ALARM.

    Too few data sets cannot give so small a p-value by their ranks; beyond their range, a t distribution does.
    """
    ordered, count = np.sort(simulated), len(simulated)
    tail = min((ordered <= observed).sum(), (ordered >= observed).sum())
    p_value, spare = min(2 * (1 + tail) / (1 + count), 1.0), int(ALARM * (1 + count) / 2 + 1e-9) - 1
    if spare >= 0:
        return p_value, ordered[spare], ordered[-1 - spare]
    mean, sd = ordered.mean(), max(ordered.std(ddof=1) * np.sqrt(1 + 1 / count), 1e-12)
    if tail == 0:
        p_value = min(p_value, 2 * special.stdtr(count - 1, -abs(observed - mean) / sd))
    margin = sd * special.stdtrit(count - 1, 1 - ALARM / 2)
    return p_value, max(min(ordered[0], mean - margin), 0.0), max(ordered[-1], mean + margin)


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
