"""Check the shape of a real response away from its point masses, and its mean.

Given that a row lies there, its normal score is standard normal whatever the family. So the scores' skewness and
kurtosis have known distributions, and fitting a mean and a precision hardly moves them. A rounded value counts by the
mean of each power over the scores that it stands for, which can only make a statistic vary less.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize, special

from zibayes.checks.advice import if_skewed, if_spread_follows, nonzero_rows
from zibayes.checks.normal_scores import normal_scores
from zibayes.checks.p_values import ALARM, LEAST_SHARE, Statistic, against_simulated
from zibayes.checks.replicates import Replicates
from zibayes.checks.rounding import Recorded
from zibayes.families.family import Family
from zibayes.numerics.rows import Array, Rows

SKEWNESS, KURTOSIS, TREND, MEAN = "skewness", "kurtosis", "trend of spread", "mean"
_FEWEST_ROWS, _FEWEST_VALUES = 20, 3
_MOST_POINTS, _USUAL_CELLS = 25, 100_000
_NARROW = 1e-3  # a range of scores that its middle can stand for
_FURTHEST_MEAN = 2.5  # in SDs of the linear predictor, so that a few rows cannot carry the trend


def _skewness_deviate(n: float, skewness: Array) -> Array:
    """Return the normal deviate of the skewness of n normal values (D'Agostino 1970)."""
    kurtosis = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    excess = np.sqrt(2 * (kurtosis - 1)) - 2
    standardised = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    return np.arcsinh(standardised * np.sqrt(excess / 2)) / np.sqrt(np.log1p(excess) / 2)


def _kurtosis_deviate(n: float, kurtosis: Array) -> Array:
    """Return the normal deviate of the excess kurtosis of n normal values (Anscombe and Glynn 1983)."""
    sd = np.sqrt(24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5)))
    skewness = (
        6
        * (n**2 - 5 * n + 2)
        / ((n + 7) * (n + 9))
        * np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    )
    df = 6 + 8 / skewness * (2 / skewness + np.sqrt(1 + 4 / skewness**2))
    inverse = np.maximum(1 + (kurtosis + 6 / (n + 1)) / sd * np.sqrt(2 / (df - 4)), 1e-6)
    return (1 - 2 / (9 * df) - np.cbrt((1 - 2 / df) / inverse)) * np.sqrt(4.5 * df)


def _correlation_deviate(n: float, correlation: Array) -> Array:
    """Return the normal deviate of the correlation of n independent pairs."""
    return correlation * np.sqrt(n - 1)


_DEVIATES = {SKEWNESS: _skewness_deviate, KURTOSIS: _kurtosis_deviate, TREND: _correlation_deviate}


def _mean_powers(lower: Array, upper: Array) -> Array:
    """Return the means (5, row) of |z|, z, z², z³ and z⁴, for a standard normal z within limits."""
    middle = (lower + upper) / 2
    powers, wide = np.array([np.abs(middle), *(middle**k for k in range(1, 5))]), upper - lower > _NARROW
    ends = np.array([lower[wide], upper[wide]])
    chance = np.abs(np.diff(special.ndtr(np.where(middle[wide] > 0, -ends, ends)), axis=0)[0])
    density = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi) / chance
    means = [1.0, density[0] - density[1]]
    for k in range(1, 4):
        means.append(k * means[-2] + ends[0] ** k * density[0] - ends[1] ** k * density[1])
    across_zero = np.sqrt(2 / np.pi) / chance - density.sum(axis=0)
    powers[:, wide] = [np.where(ends.prod(axis=0) < 0, across_zero, np.abs(means[1])), *means[1:]]
    return powers


def _score_powers(family: Family, rows: Rows, eta: Array, ranges: Array, window: Array) -> Array:
    """Return `_mean_powers` for the `ranges` (2, row) of the response, given that it lies within a `window`."""

    def cdf(values: Array, some: Array | slice = slice(None)) -> Array:
        below_the_top = np.minimum(values, family.support.just_below(family.base.largest(rows.trials[some])))
        return family.base.cdf(eta[:, some], rows.trials[some], below_the_top[:, None])[:, 0]

    start = cdf(np.full(len(rows), window[0]))
    is_endless = np.isinf(np.minimum(window[1], family.base.largest(rows.trials)))
    end = (
        1.0
        if np.all(is_endless)
        else np.where(is_endless, 1.0, cdf(np.where(is_endless, 1.0, window[1] + np.zeros(len(rows)))))
    )
    cumulative, is_tied = np.tile(cdf(ranges[0]), (2, 1)), ranges[0] < ranges[1]
    cumulative[1, is_tied] = cdf(ranges[1, is_tied], is_tied)
    return _mean_powers(*normal_scores((cumulative - start) / np.maximum(end - start, 1e-300)))


@np.errstate(invalid="ignore", divide="ignore")
def _measures(powers: Array, main: Array, shares: Array) -> list[float]:
    """Return the scores' skewness and excess kurtosis, and the correlation of their size with the predictor `main`."""
    size, m1, m2, m3, m4 = powers @ shares
    variance, third = m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    x = main - main @ shares
    reach = _FURTHEST_MEAN * np.sqrt(x**2 @ shares)
    x = x.clip(-reach, reach) - x.clip(-reach, reach) @ shares
    trend = (x * powers[0]) @ shares / np.sqrt((x**2 @ shares) * (m2 - size**2)) if reach > 1e-8 else np.nan
    return [third / variance**1.5, fourth / variance**2 - 3, trend]


def _tested(deviate: Callable[[Array], Array], values: Array, tests: int) -> Statistic:
    """Test the mean of a statistic over the points. It varies less than one value, by the variance between them."""
    sd = np.sqrt(max(1 - deviate(values).var(), LEAST_SHARE))
    reach, observed = sd * special.ndtri(1 - ALARM / tests / 2), values.mean()
    expected, lower, upper = (
        optimize.brentq(lambda x, z=z: deviate(x) - z, -30, 30) for z in (0, -reach, reach)
    )
    p_value = min(2 * tests * special.ndtr(-abs(deviate(observed)) / sd), 1.0)
    return Statistic(observed, round(expected, 9) + 0.0, lower, upper, p_value)


def shape_statistics(family: Family, recorded: Recorded, points: Array) -> dict[str, Statistic]:
    """Test the skewness, the kurtosis and, if the fitted means differ, the trend. They share their false alarms.

    Ties at the lowest or the highest value may hold all that lay beyond it, or not. So those rows are left out, and
    the others are judged given that they lie between.
    """
    untested = dict.fromkeys((SKEWNESS, KURTOSIS), Statistic(*[np.nan] * 5))
    if not len(recorded):
        return untested
    first, last = int(recorded.counts[0] > 1), len(recorded) - int(recorded.counts[-1] > 1)
    kept = np.flatnonzero((recorded.codes >= first) & (recorded.codes < last))
    rows, ranges = recorded.rows.take(kept), recorded.ranges[:, recorded.codes[kept]]
    if (count := float(rows.weights.sum())) < _FEWEST_ROWS or last - first < _FEWEST_VALUES:
        return untested
    found = []
    for point in points[: np.clip(_USUAL_CELLS // len(rows), 3, _MOST_POINTS)]:
        eta = family.base_predictors(rows.predictors(point))
        powers = _score_powers(family, rows, eta, ranges, recorded.borders[[first, last]])
        found.append(_measures(powers, eta[0], rows.row_shares))
    values = {
        name: own for name, own in zip(_DEVIATES, np.transpose(found), strict=True) if np.isfinite(own).all()
    }
    return untested | {
        name: _tested(partial(_DEVIATES[name], count), own, len(values)) for name, own in values.items()
    }


def shape_and_mean(data: Replicates, recorded: Recorded) -> dict[str, Statistic]:
    """Test the shape and then, against the simulated data sets, the mean that a wrong shape can bias."""
    means = data.calibrated_size(data.count(np.asarray) / len(data.rows))
    return shape_statistics(data.family, recorded, data.points) | {MEAN: against_simulated(means)}


def shape_note(family: Family, statistics: dict[str, Statistic]) -> str:
    """Say what these rows of the table hold, or why they are empty."""
    subject = nonzero_rows(family, inside=True)
    if np.isnan(statistics[SKEWNESS].observed):
        return f"{SKEWNESS}, {KURTOSIS}: cannot be judged, because the {subject} are too few or too coarsely rounded"
    trend = f"; {TREND}: the correlation of their size with the fitted mean" * (TREND in statistics)
    return f"{SKEWNESS}, {KURTOSIS}: of the quantile residuals of the {subject}{trend}"


def _of_means(mean: Statistic) -> str:
    """Set the model's mean of the response beside the data's."""
    observed, fitted = (f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:.4g}" for value in mean[:2])
    if abs(gap := mean.expected / mean.observed - 1) < 0.005:
        return f"The model's mean agrees with the data's, {observed}."
    return f"The model's mean, {fitted}, is {abs(gap):,.0%} {'above' if gap > 0 else 'below'} the data's, {observed}."


def skewness_finding(family: Family, skewness: float, mean: Statistic | None = None) -> str:
    """Explain a skewness that fails its check, and say what to try."""
    fact = (
        f"The {nonzero_rows(family, inside=True)} are {'more' if skewness > 0 else 'less'} skewed to the right than the "
        f"model has them: their residuals have a skewness of {skewness:.2f}, not 0."
    )
    return " ".join([fact, *([_of_means(mean)] if mean else []), if_skewed(family, skewness > 0)])


def shape_findings(family: Family, statistics: dict[str, Statistic]) -> list[str]:
    """Explain the clearest fault of shape among the statistics that alarm, and then any trend of the spread."""
    if not (alarms := {name: own for name, own in statistics.items() if own.p_value <= ALARM}):
        return []
    subject, mean, findings = nonzero_rows(family, inside=True), statistics[MEAN], []
    if SKEWNESS in alarms:
        findings.append(skewness_finding(family, alarms[SKEWNESS].observed, mean))
    elif KURTOSIS in alarms:
        excess = alarms[KURTOSIS].observed
        advice = "Look for outliers in plot_qq(), and try covariates in precision=."
        if excess < 0:
            advice = "They may be of two kinds: look at plot_distribution(), and for a covariate that the model lacks."
        findings.append(
            f"The {subject} have {'longer' if excess > 0 else 'shorter'} tails than the model gives them: their residuals "
            f"have an excess kurtosis of {excess:.2f}, not 0. {_of_means(mean)} {advice}"
        )
    elif MEAN in alarms:
        findings.append(
            f"{_of_means(mean)} Look for outliers in plot_qq(). "
            f"{if_skewed(family, mean.observed > mean.expected)}"
        )
    if TREND in alarms:
        rises = alarms[TREND].observed > 0
        findings.append(
            f"The spread of the {subject} is {'wider' if rises else 'narrower'} than the model's where the fitted mean is "
            f"high, and {'narrower' if rises else 'wider'} where it is low. {if_spread_follows(family, rises)}"
        )
    return findings
