"""A fit's residuals."""

import numpy as np
import pandas as pd
from scipy import special

from zibayes.checks.given_effects import given_effects
from zibayes.estimation.result import Result
from zibayes.estimation.uncertainty import Uncertainty
from zibayes.families.family import Family
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array, Rows
from zibayes.prediction.distribution import cdf, plug_in_count
from zibayes.prediction.groups import for_distribution
from zibayes.prediction.table import row_table

KINDS = ("quantile", "pearson", "response")
_SMALLEST_TAIL = 1e-14


def quantile_residuals(
    family: Family, rows: Rows, uncertainty: Uncertainty, rng: np.random.Generator
) -> Array:
    """Dunn and Smyth's (1996) randomised residuals, (row, column): standard normal if the model is right."""
    distinct, labels = rows.ungrouped().collapsed()
    observed = distinct.response.T
    pool = uncertainty.thinned(plug_in_count(100 * observed.size)).plug_ins
    below, up_to = (cdf(family, distinct, pool, observed - k)[labels] for k in (1, 0))
    cumulative = below + rng.random(below.shape) * (up_to - below)
    return special.ndtri(np.clip(cumulative, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))


def _about_the_mean(result: Result, standardised: bool) -> Array:
    """(row, column), by the moments of each row's own distribution in `pmf`."""
    family, fitted = result.specification.family, result.specification.sample.rows.ungrouped()
    _, rows, draws = for_distribution(result, "own", fitted)
    pool, out = draws.thinned(plug_in_count(20 * len(rows))).plug_ins, np.empty(rows.response.T.shape)
    for some in chunks(len(rows), len(pool) * out.shape[1]):
        own = rows.take(some)
        mean, variance = family.moments(own.predictors(pool), own.trials)
        spread = np.sqrt(variance.mean(axis=0) + mean.var(axis=0)) if standardised else 1.0
        out[some] = (own.response.T - mean.mean(axis=0)) / np.maximum(spread, 1e-300)
    return out


def residual_table(result: Result, kind: str, rng: np.random.Generator) -> pd.Series | pd.DataFrame:
    """The residuals on the data's index, with a column for each if the response has several."""
    specification, labels = result.specification, result.specification.response_labels
    if kind == "quantile":
        values = quantile_residuals(specification.family, *given_effects(result, rng), rng)
    else:
        values = _about_the_mean(result, standardised=kind == "pearson")
    table = row_table(specification.sample, values, labels or ["residual"], None, ["category"])
    return table if labels else table["residual"]
