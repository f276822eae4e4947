"""Which of the observed zeros are structural."""

import numpy as np
import pandas as pd

from zibayes.estimation.result import Result
from zibayes.numerics.chunks import chunks
from zibayes.prediction.effect_draws import given_the_data


def structural_zero_series(result: Result) -> pd.Series:
    """Return, for each row, the probability that its unit is a structural zero, given the unit's response."""
    family, sample = result.specification.family, result.specification.sample
    rows, coefficients = given_the_data(result)
    distinct, labels = rows.collapsed()
    out = np.zeros(len(distinct.weights))
    candidates = np.flatnonzero(family.may_be_structural(distinct))
    for some in chunks(len(candidates), len(coefficients) * int(distinct.sizes.max())):
        piece = distinct.take(candidates[some])
        log_zero = family.zero_logs(piece.predictors(coefficients))[0][:, piece.bounds[:-1]]
        out[candidates[some]] = np.exp(log_zero - family.likelihood(piece).pointwise(coefficients)).mean(
            axis=0
        )
    values = sample.rows.per_row(np.minimum(out, 1.0)[labels])
    return pd.Series(sample.spread(values), sample.index, name="structural_zero")
