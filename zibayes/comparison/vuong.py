"""Vuong's test of two models that are not nested."""

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from zibayes.comparison.matching import matching_rows
from zibayes.comparison.same_integration import integrated_alike
from zibayes.comparison.test_result import TestResult
from zibayes.estimation.mixed.maximum import mixed_maximum
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.exceptions import ZibayesError
from zibayes.numerics.rows import Array


def _by_row(maximum: Maximum) -> tuple[Array, Array, Array]:
    """Return each row's independent unit (by index), the unit's frequency, and an equal share of its log-likelihood.

    The log-likelihood is at any smooths' fitted curves, as in the AIC, and includes all copies of the unit.
    """
    problem, point = maximum.problem, maximum.internal.point
    if problem.rows.smooths:
        ridge = mixed_maximum(maximum).ridge
        problem, point = ridge.problem, mixed_maximum(maximum).ridge_point(ridge)
    rows, places = problem.rows, problem.independent_units
    units = rows.per_row(places if rows.groupings else np.arange(len(places)))
    copies = np.ones(len(rows)) if rows.groupings else rows.row_weights
    values = rows.per_row(problem.likelihood.pointwise(point)[places])
    return units, copies, copies * values / np.bincount(units)[units]


def _common_units(first: Array, second: Array) -> Array:
    """Number the smallest sets of rows that hold whole units of both models, given each row's unit in each."""
    count = len(first)
    links = sparse.coo_array((np.ones(count, dtype=bool), (first, count + second)), (2 * count, 2 * count))
    return np.unique(csgraph.connected_components(links, directed=False)[1][first], return_inverse=True)[1]


def _differences(a: Maximum, b: Maximum, match: Array) -> tuple[Array, Array]:
    """Return the difference in log-likelihood of each unit that is independent in both models, and its frequency."""
    (units, copies, shares), (other_units, other_copies, other_shares) = _by_row(a), _by_row(b)
    common = _common_units(units, other_units[match])
    frequencies = np.full(common.max() + 1, np.inf)
    np.minimum.at(frequencies, common, np.minimum(copies, other_copies[match]))
    return np.bincount(common, shares - other_shares[match]) / frequencies, frequencies


def vuong_test(a: Maximum, b: Maximum, correction: str | None) -> TestResult:
    """Test whether `a` is closer to the truth than `b`. A positive statistic favours `a`."""
    match = matching_rows(a.specification, b.specification, "The two fits")
    (a, b), integration = integrated_alike(a, b)
    differences, frequencies = _differences(a, b, match)
    if (count := frequencies.sum()) < 2:
        raise ZibayesError(
            "Vuong's test needs independent rows or groups, and the groups of these fits are crossed, so all rows "
            "depend on each other. Use zb.compare."
        )
    total = frequencies @ differences
    if not (sd := np.sqrt(frequencies @ (differences - total / count) ** 2 / (count - 1))) > 1e-7:
        raise ZibayesError(
            "The two fits give every row the same likelihood, so Vuong's test cannot tell them apart."
        )
    penalty = {None: 0.0, "aic": 1.0, "bic": np.log(count) / 2}[correction] * (a.aic_df - b.aic_df)
    statistic = float((total - penalty) / (np.sqrt(count) * sd))
    if len(differences) == len(match):
        reference, p_value = "standard normal", special.ndtr(-statistic)
    else:  # groups can be few
        reference = f"t on {count - 1:,.0f} df, from {count:,.0f} independent groups"
        p_value = special.stdtr(count - 1, -statistic)
    name = "Vuong's test" + (f", with the {correction.upper()} correction" if correction else "")
    reference += f", one-sided: a small p-value favours the first model{integration}"
    return TestResult(name, statistic, float(p_value), reference)
