"""Residuals that are standard normal if the model is right."""

import numpy as np
import pandas as pd
from scipy import special

from zibayes.checks.given_effects import given_effects
from zibayes.estimation.result import Result
from zibayes.estimation.uncertainty import Uncertainty
from zibayes.families.family import Family
from zibayes.numerics.rows import Array, Rows
from zibayes.prediction.distribution import cdf, plug_in_count
from zibayes.prediction.table import row_table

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


def residual_table(result: Result, rng: np.random.Generator) -> pd.Series | pd.DataFrame:
    """The residuals on the data's index, with a column for each if the response has several."""
    specification, labels = result.specification, result.specification.response_labels
    values = quantile_residuals(specification.family, *given_effects(result, rng), rng)
    table = row_table(specification.sample, values, labels or ["residual"], None, ["category"])
    return table if labels else table["residual"]
