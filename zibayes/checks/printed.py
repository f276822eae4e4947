"""The one check that a printed fit makes, which simulates no data: of counts' dispersion, or a real response's skew."""

from dataclasses import replace

import numpy as np
from scipy import special

from zibayes.checks.deviations import Dispersion, dispersions_of
from zibayes.checks.dispersion import dispersion_finding, weighted_sums, without_bootstrap
from zibayes.checks.rounding import Recorded
from zibayes.checks.shape import SKEWNESS, shape_statistics, skewness_finding
from zibayes.display.overview import Overview
from zibayes.estimation.offsets import offset_warnings
from zibayes.estimation.result import Result
from zibayes.families.family import Family
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.given_effects import given_effects

# Nobody asked for this check, so it speaks only of a fault that is both clear and large enough to matter.
_ALARM, _LEAST_RATIO, _LEAST_SKEWNESS = 0.001, 1.25, 0.3
_POINTS = 10  # draws of the random effects, or from a posterior


def _fixed_dispersions(family: Family, rows: Rows) -> list[Dispersion]:
    """Return the dispersion checks of those variances that the family has no free parameter to fit."""
    simplest = family.without_random_intercept()
    if simplest.base.dispersion_parts or any(part.ordered for part in family.parts):
        return []
    # A random intercept adjusts the spread of the clusters' totals, which come last.
    return dispersions_of(family, rows)[: None if simplest == family else -1]


@np.errstate(all="ignore")
def _pearson_test(dispersion: Dispersion, rows: Rows, points: Array, fitted: int) -> tuple[float, float]:
    """Return Pearson's dispersion ratio and its upper-tail p-value, allowing for `fitted` estimated coefficients."""
    sums = np.zeros(4)
    for point in points:
        (gaps,), (variances,) = dispersion.at(rows.predictors(point))(rows.response.T[None])
        scale = variances + dispersion.floor
        # A Poisson deviation's square has variance 2v² + v, and a binomial's has less.
        terms = [gaps**2 / scale, variances / scale, (2 * variances**2 + variances) / scale**2, variances > 0]
        sums += weighted_sums(rows, np.array(terms), rows.weights) / len(points)
    observed, expected, variance, counted = sums
    if expected < 1 or counted <= fitted:
        return np.nan, np.nan
    spare = 1 - fitted / counted
    # The columns of a multinomial row are correlated, which at most doubles the variance.
    df = 2 * spare * expected**2 / (variance * min(len(rows.response), 2))
    ratio = observed / (spare * expected)
    return ratio, special.chdtrc(df, df * ratio)


def _overdispersion(result: Result, rows: Rows, points: Array) -> str | None:
    """Return a finding if counts vary far more than the intervals assume."""
    specification = result.specification
    of_the_mean = sum(part.formula == "main" for part in specification.problem.without_effects.parts)
    fitted = 0 if result.method == "posterior" else of_the_mean
    for dispersion in _fixed_dispersions(specification.family, specification.sample.rows):
        ratio, p_value = _pearson_test(dispersion, rows, points, fitted)
        if p_value <= _ALARM and ratio >= _LEAST_RATIO:
            return dispersion_finding(dispersion, ratio, result.method)
    return None


def _skewness(result: Result, rows: Rows, points: Array) -> str | None:
    """Return a finding if a real response has a clearly wrong shape, which can bias its mean or its intervals."""
    family = result.specification.family
    recorded = Recorded(family, rows)
    skewness = shape_statistics(family, recorded, points)[SKEWNESS]
    if not (skewness.p_value <= _ALARM and abs(skewness.observed) >= _LEAST_SKEWNESS):
        return None
    return skewness_finding(family, skewness.observed) + recorded.caveat


@one_blas_thread()
def with_overdispersion(overview: Overview, result: Result) -> Overview:
    """Add a warning if the data are spread far otherwise than the intervals assume."""
    is_pooled, result = len(result.members) > 1, result.members[0]
    specification, is_integer = result.specification, result.specification.family.support.is_integer
    # The intervals of the other methods allow for that.
    if result.method not in ("mle", "map", "posterior"):
        return overview
    if result.caveat:
        return overview
    if is_integer and not _fixed_dispersions(specification.family, specification.sample.rows):
        return overview
    if result.method != "posterior" and not result.converged:
        return overview
    rows, points = given_effects(result, _POINTS, np.random.default_rng(0))
    finding = (_overdispersion if is_integer else _skewness)(result, rows, points)
    # A wrong offset has its own warning, and another family would not mend it.
    if finding is None or offset_warnings(specification):
        return overview
    finding = without_bootstrap(finding) if is_pooled else finding
    return replace(overview, warnings=[*overview.warnings, f"{finding} fit.check() looks for other causes."])
