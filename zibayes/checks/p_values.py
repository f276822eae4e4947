"""Compare a statistic of the data with the same statistic of simulated data."""

import numpy as np
from scipy import special

from zibayes.numerics.rows import Array

ALARM = 0.01  # a p-value up to this is a finding
STATISTIC_COLUMNS = ["observed", "expected", "lower", "upper", "p_value"]


def against_simulated(observed: float, simulated: Array, tests: int = 1) -> tuple[float, float, float]:
    """Return a two-sided p-value, and the limits outside which that p-value is at most ALARM.

    Too few data sets cannot give so small a p-value by their ranks; beyond their range, a t distribution does.
    Where one question is asked in several `tests`, both allow for that, by Bonferroni's rule.
    """
    ordered, count, alarm = np.sort(simulated), len(simulated), ALARM / tests
    tail = min((ordered <= observed).sum(), (ordered >= observed).sum())
    p_value, spare = min(2 * tests * (1 + tail) / (1 + count), 1.0), int(alarm * (1 + count) / 2 + 1e-9) - 1
    if spare >= 0:
        return p_value, ordered[spare], ordered[-1 - spare]
    mean, sd = ordered.mean(), max(ordered.std(ddof=1) * np.sqrt(1 + 1 / count), 1e-12)
    if tail == 0:
        p_value = min(p_value, 2 * tests * special.stdtr(count - 1, -abs(observed - mean) / sd))
    margin = sd * special.stdtrit(count - 1, 1 - alarm / 2)
    return p_value, max(min(ordered[0], mean - margin), 0.0), max(ordered[-1], mean + margin)


def statistic_row(values: Array, tests: int = 1) -> list[float]:
    """Return a row of the checks' table, given a statistic of the observed data and then of each simulated set."""
    if np.isnan(values[0]):
        return [np.nan] * len(STATISTIC_COLUMNS)
    simulated = values[1:][np.isfinite(values[1:])]
    p_value, lower, upper = against_simulated(values[0], simulated, tests)
    return [values[0], simulated.mean(), lower, upper, p_value]
