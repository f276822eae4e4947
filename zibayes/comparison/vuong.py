"""Vuong's test of two models that are not nested."""

import numpy as np
from scipy import special

from zibayes.comparison.matching import matching_units
from zibayes.comparison.test_result import TestResult
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.exceptions import ZibayesError
from zibayes.numerics.rows import Array


def _statistic(differences: Array, weights: Array, penalty: float) -> float:
    """From pointwise differences in log-likelihood; NaN if they do not vary."""
    count = weights.sum()
    sd = np.sqrt(weights @ (differences - weights @ differences / count) ** 2 / (count - 1))
    return float((weights @ differences - penalty) / (np.sqrt(count) * sd)) if sd > 1e-7 else np.nan


def _pointwise(result: Maximum) -> Array:
    problem = result.specification.problem
    return problem.likelihood.pointwise(result.internal.point)[problem.distinct_of_unit]


def vuong_test(a: Maximum, b: Maximum, correction: str | None) -> TestResult:
    """A positive statistic favours `a`."""
    first, second = a.specification, b.specification
    if first.random or second.random:
        raise ZibayesError(
            "Vuong's test needs independent rows, and random effects and smooths tie them together. Use zb.compare."
        )
    match, weights = matching_units(first, second, "The two fits"), first.sample.rows.weights
    each = {None: 0.0, "aic": 1.0, "bic": np.log(weights.sum()) / 2}[correction]
    statistic = _statistic(
        _pointwise(a) - _pointwise(b)[match], weights, each * (len(first.names) - len(second.names))
    )
    if np.isnan(statistic):
        raise ZibayesError(
            "The two fits give every row the same likelihood, so Vuong's test cannot tell them apart."
        )
    name = "Vuong's test" + (f", with the {correction.upper()} correction" if correction else "")
    reference = "standard normal, one-sided: a small p-value favours the first model"
    return TestResult(name, statistic, float(special.ndtr(-statistic)), reference)
