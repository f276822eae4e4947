"""Check that a negative binomial's variance grows with its mean as the model says, in a line or a parabola."""

import numpy as np
from scipy import special

from zibayes.checks.p_values import ALARM, Statistic
from zibayes.checks.shape import TREND
from zibayes.estimation.score_tests import ScoreTests
from zibayes.families.family import Family
from zibayes.numerics.rows import Array

TREND_NOTE = (
    f"{TREND}: the z of a score test, above 0 if the variance grows faster with the mean than the model's"
)
_TESTS = 2  # it shares its false alarms with the dispersion


def trend_statistic(family: Family, tests: ScoreTests, points: Array) -> dict[str, Statistic]:
    """Test a constant precision against one that follows the fitted log mean. Return nothing where that cannot be."""
    rows = tests.rows
    if family.base.variance is None or np.ptp(rows.columns[rows.slices[-1]], axis=1).any():
        return {}
    log_means = family.base_predictors(rows.predictors(points.mean(axis=0)))[0]
    centred = log_means - log_means @ rows.row_shares
    if np.ptp(centred) < 1e-8 or np.isnan(z := -tests.deviate(len(rows.slices) - 1, centred)):
        return {}
    reach = special.ndtri(1 - ALARM / _TESTS / 2)
    return {TREND: Statistic(z, 0.0, -reach, reach, min(2 * _TESTS * special.ndtr(-abs(z)), 1.0))}


def trend_findings(family: Family, statistics: dict[str, Statistic]) -> list[str]:
    """Explain a trend that alarms, and name the other variance if it lies that way."""
    if TREND not in statistics or statistics[TREND].p_value > ALARM:
        return []
    is_faster, is_linear = statistics[TREND].observed > 0, family.base.variance == "linear"
    advice = "Try the formula's terms in precision= too."
    if is_faster == is_linear:
        advice = f'Try variance="{"quadratic" if is_linear else "linear"}", and compare the two fits with zb.compare.'
    return [
        f"The variance grows {'faster' if is_faster else 'more slowly'} with the mean than the model's does. That gives "
        f"the rows the wrong weights, which moves the coefficients and their limits. {advice}"
    ]
