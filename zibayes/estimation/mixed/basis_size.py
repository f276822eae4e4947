"""Check whether a smooth has too few knots, by a score test of the columns that a finer spline would add."""

import numpy as np

from zibayes.estimation.score_tests import ScoreTests
from zibayes.exceptions import ApproximationWarning, ZibayesWarning
from zibayes.numerics.rows import Array
from zibayes.specification.specification import Specification
from zibayes.terms.smooth.curves import SmoothCurve

_FALSE_ALARMS = 0.01  # for a model
_MOST_UNITS, _SIMULATED_UNITS = 100_000, 5_000
_MOST_ADDED = 20  # knots
_FEWEST_PER_KNOT = 5  # rows


def _finer_knots(k: int) -> list[int]:
    """Return two larger numbers of knots to test. A few more detect a slight misfit best, and many more a gross one."""
    return [k + min(k, _MOST_ADDED) // 2 + 1, k + min(2 * k, 2 * _MOST_ADDED)]


def basis_warnings(specification: Specification, point: Array, effects: Array) -> list[ZibayesWarning]:
    """Return a warning for each smooth that fails the test, at coefficients on the data's scale and all the effects."""
    problem, design, sample = specification.problem, specification.design, specification.sample
    if not (problem.random and problem.random.smooths):
        return []
    family, rng, weights = problem.family, np.random.default_rng(0), sample.rows.weights
    ends = np.cumsum(weights).astype(np.int64)
    copies = (
        np.arange(ends[-1]) if ends[-1] <= _MOST_UNITS else rng.choice(ends[-1], _MOST_UNITS, replace=False)
    )
    units = np.searchsorted(ends, np.sort(copies), side="right")
    rows = specification.rows_with_effects.take(units)
    rows, point = rows.with_unit_weights(), np.append(point, effects)
    places = np.searchsorted(design.positions, sample.positions[sample.rows.members(units)])
    table = {name: design.table[name].take(places) for name in design.covariates}
    eta = rows.predictors(point)[:, None].repeat(-(-_SIMULATED_UNITS // len(units)), axis=1)
    simulated = family.draw(eta, rows.trials, rng, rows.starts)
    tests = ScoreTests(problem, rows, point, np.concatenate([rows.response.T[None], simulated]))
    found: list[ZibayesWarning] = []
    for basis, curve in zip(rows.smooths, problem.random.smooths, strict=True):
        rows_in_curve = int(np.count_nonzero(basis.columns[0]))
        most = min(len(curve.scope.possible_knots(table)), rows_in_curve // _FEWEST_PER_KNOT)
        finer = [k for k in sorted({min(k, most) for k in _finer_knots(curve.k)}) if k > curve.k]
        columns = (SmoothCurve.of(curve.scope, k, table, np.ones(len(rows))).columns(table) for k in finer)
        least = min((tests.test([basis.predictor], added)[2] for added in columns), default=1.0)
        if (p_value := least * len(finer) * len(rows.smooths)) < _FALSE_ALARMS and finer:
            message = (
                f"k = {curve.k} is too small for {curve.name} in {family.predictor_parts[basis.predictor].name!r}: the "
                f"residuals follow a finer curve (p = {max(p_value, 1e-16):.1g}), which its band will miss. Fit again with "
                f"k={min(2 * curve.k, finer[-1])} or more; a k that is too large costs only time."
            )
            found.append(ApproximationWarning(message))
    return found
