"""Compare a statistic of the data with the same statistic of simulated data."""

from typing import NamedTuple

import numpy as np
from scipy import special

from zibayes.numerics.rows import Array

ALARM = 0.01  # a p-value up to this is a finding
# Of a statistic's variance, that its mean over draws is taken to keep. A smaller one cannot be estimated well enough.
LEAST_SHARE = 0.5


class Statistic(NamedTuple):
    """A row of the checks' table. The p-value is at most ALARM exactly when `observed` is outside the limits."""

    observed: float
    expected: float
    lower: float
    upper: float
    p_value: float


def against_simulated(values: Array, tests: int = 1) -> Statistic:
    """Test, on both sides, the first value of a statistic against the others, which are of simulated data sets.

    Too few data sets cannot give a p-value of ALARM by their ranks; beyond their range, a t distribution does.
    Where one question is asked in several `tests`, the p-value and the limits allow for that, by Bonferroni's rule.
    """
    if np.isnan(observed := values[0]):
        return Statistic(np.nan, np.nan, np.nan, np.nan, np.nan)
    ordered = np.sort(values[1:][np.isfinite(values[1:])])
    count, mean, alarm = len(ordered), ordered.mean(), ALARM / tests
    tail = min((ordered <= observed).sum(), (ordered >= observed).sum())
    p_value, spare = min(2 * tests * (1 + tail) / (1 + count), 1.0), int(alarm * (1 + count) / 2 + 1e-9) - 1
    if spare >= 0:
        return Statistic(observed, mean, ordered[spare], ordered[-1 - spare], p_value)
    sd = max(ordered.std(ddof=1) * np.sqrt(1 + 1 / count), 1e-12)
    if tail == 0:
        p_value = min(p_value, 2 * tests * special.stdtr(count - 1, -abs(observed - mean) / sd))
    margin = sd * special.stdtrit(count - 1, 1 - alarm / 2)
    lower, upper = max(min(ordered[0], mean - margin), 0.0), max(ordered[-1], mean + margin)
    return Statistic(observed, mean, lower, upper, p_value)
