"""Which of the observed zeros are structural."""

import numpy as np
import pandas as pd

from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.numerics.chunks import chunks
from zibayes.prediction.given_effects import affordable_sweeps, given_effects


def structural_zero_series(result: Result) -> pd.Series:
    """Return, for each row, the probability that its unit is a structural zero, given the unit's response."""
    if len(result.members) > 1:
        first, *others = map(structural_zero_series, result.members)
        return sum(others, first) / len(result.members)
    family, sample = result.specification.family, result.specification.sample
    if isinstance(result, Posterior):
        rows, coefficients = result.specification.rows_with_effects, result.with_effects()
    else:
        rows, coefficients = given_effects(result, affordable_sweeps(result), np.random.default_rng(0))
    distinct, labels = rows.collapsed()
    out = np.zeros(len(distinct.weights))
    candidates = np.flatnonzero(family.looks_structural(distinct) & family.has_structural_zeros)
    for some in chunks(len(candidates), len(coefficients) * int(distinct.sizes.max())):
        piece = distinct.take(candidates[some])
        log_zero = family.zero_logs(piece.predictors(coefficients))[0][:, piece.bounds[:-1]]
        chances = np.exp(log_zero - family.likelihood(piece).pointwise(coefficients))
        out[candidates[some]] = chances.mean(axis=0)
    values = sample.rows.per_row(np.minimum(out, 1.0)[labels])
    return pd.Series(sample.spread(values), sample.index, name="structural_zero")
