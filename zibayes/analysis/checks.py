"""Residuals, and comparisons of the data with data simulated from a fit."""

import numpy as np
from scipy import special

from zibayes.analysis import predictive
from zibayes.analysis.uncertainty import Uncertainty, chunks
from zibayes.families.base import Family
from zibayes.numerics.rows import Array, Rows

_SMALLEST_TAIL = 1e-14
_MOST_BARS = 60


def quantile_residuals(
    family: Family, rows: Rows, uncertainty: Uncertainty, rng: np.random.Generator
) -> Array:
    """Dunn and Smyth's (1996) randomised residuals, (row, column): standard normal if the model is right."""
    rows = rows.ungrouped()
    observed = rows.response.T.astype(int)
    order, cumulative = np.argsort(observed.max(axis=1)), np.empty(observed.shape)
    shares = rng.random(observed.shape)
    pool = uncertainty.thinned(predictive.plug_in_count((observed.max(axis=1) + 1).sum()))
    for piece in chunks(len(rows), (observed.max() + 1) * observed.shape[1] // 40):
        own = order[piece]
        pmf = predictive.pmf(family, rows.take(own), pool, up_to=observed[own].max())
        counts, seen = np.arange(pmf.shape[2]), observed[own, :, None]
        cumulative[own] = (pmf * ((counts < seen) + shares[own, :, None] * (counts == seen))).sum(axis=2)
    return special.ndtri(np.clip(cumulative, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))


def statistics(family: Family, rows: Rows, responses: Array) -> dict[str, Array]:
    """Each statistic of each of several responses (data set, row, column), which are treated alike."""
    squares = ((responses - responses.mean(axis=0)) ** 2).sum(axis=(1, 2))
    found = {
        "zeros": (responses == 0).sum(axis=(1, 2)),
        "dispersion": squares / max(squares[1:].mean(), 1e-300),
    }
    if family.clustered or family.response_columns > 1:
        units = (
            family.looks_structural(rows.with_data(np.vstack([one.T, rows.trials]))) for one in responses
        )
        found["all-zero clusters" if family.clustered else "all in the reference"] = np.array(
            [u.sum() for u in units]
        )
    return found


def two_sided_p(observed: float, simulated: Array) -> float:
    """Twice the smaller tail, with the observed value counted among the simulated ones."""
    tail = min((simulated <= observed).sum(), (simulated >= observed).sum())
    return float(min(2 * (1 + tail) / (1 + len(simulated)), 1.0))


def frequencies(responses: Array) -> tuple[Array, Array]:
    """The lowest outcome of each bar, and (data set, bar) counts. The last bar takes all higher outcomes too."""
    highest = int(max(np.quantile(responses[0], 0.998, method="higher"), np.quantile(responses[1], 0.998), 1))
    width = highest // _MOST_BARS + 1
    # Zero always has a bar to itself.
    bars = [
        np.bincount(
            (np.minimum(one.ravel(), highest) + width - 1) // width, minlength=-(-highest // width) + 1
        )
        for one in responses
    ]
    return np.maximum(np.arange(len(bars[0])) * width - width + 1, 0), np.array(bars)
