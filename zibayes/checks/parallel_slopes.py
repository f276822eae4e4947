"""Test whether each covariate of an ordinal model has one slope for all the cutpoints.

A real response with cutpoints has that slope between them too.
"""

import numpy as np
from scipy import linalg

from zibayes.checks.advice import two_part_model
from zibayes.checks.covariates import MOST_COLUMNS, Covariate, Pattern, worst_patterns
from zibayes.checks.p_values import ALARM
from zibayes.estimation.score_tests import ScoreTests
from zibayes.families.family import Family


def slope_tests(family: Family, tests: ScoreTests, covariates: list[Covariate]) -> list[Pattern]:
    """Return a score test for each covariate, worst first; none unless there are several cutpoints."""
    cutpoints = [k for k, part in enumerate(family.predictor_parts) if part.ordered]
    count, found = len(cutpoints), []
    if count < 2:
        return []
    if not family.support.is_integer:
        lines = {x.name: x.line for x in covariates if 0 < count * len(x.line) <= MOST_COLUMNS}
        found = [Pattern((name,), "cutpoints", *tests.test(cutpoints, x)) for name, x in lines.items()]
        # These tests share their false alarms with the counts of the point masses where those should be rare.
        return [test._replace(p_value=min(2 * test.p_value, 1.0)) for test in worst_patterns(found)]
    # A slope that grows steadily with the cutpoint is the commonest fault, and shows best alone.
    contrasts = [linalg.helmert(count), np.linspace(-1, 1, count)[None]][: 1 + (count > 2)]
    for covariate in covariates:
        columns = covariate.line
        found += [
            Pattern((covariate.name,), "cutpoints", *tests.test_differences(cutpoints, contrast, columns))
            for contrast in contrasts
            if 0 < len(contrast) * len(columns) <= MOST_COLUMNS
        ]
    return worst_patterns(found)


def slope_findings(family: Family, slopes: list[Pattern]) -> list[str]:
    """Name the covariates whose slopes are not parallel, if there are any."""
    names = " and ".join(repr(test.covariates[0]) for test in slopes if test.p_value <= ALARM)
    if not family.support.is_integer:
        return [
            f"The effect of {names} on the zeros or the ones is not what the model infers from the values between them, so "
            f"one coefficient cannot describe it. Try {two_part_model(family)}, in which each has a formula of its own."
        ] * bool(names)
    return [
        f"The effect of {names} differs between the cutpoints, against the model's assumption of parallel slopes. So one "
        "coefficient cannot describe it, and the probabilities of the levels are wrong. Try another link, or fit each "
        "cutpoint alone, as a yes/no outcome: zb.ZIB with zero=None, of being above that level."
    ] * bool(names)
