"""The ways in which a family's data can vary more than it allows.

Squared residuals about the overall mean are dominated by the gap between zeros and the rest, which any
inflated model fits. So the units that are not zero are held against their own, zero-truncated distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from zibayes.checks.advice import if_overdispersed, if_underdispersed, nonzero_rows
from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.clustered import InterceptFamily
from zibayes.families.family import Family
from zibayes.numerics.links import ProbabilityLink
from zibayes.numerics.mixed.structure import is_nested
from zibayes.numerics.rows import Array, Rows

# From responses (data set, row, column) to deviations and their variances; both are 0 for what is left out.
Deviations = Callable[[Array], tuple[Array, Array]]

_RAREST = 1e-6  # a chance of being above zero, under which the truncated moments lose their digits
_SCORING_STEPS = 2


@dataclass(frozen=True)
class Dispersion:
    """One thing whose spread can be checked."""

    name: str
    subject: str  # what varies, in words
    advice: str  # for when it varies too much
    at: Callable[[Array], Deviations]  # from the linear predictors
    if_too_little: str = ""


def _truncated_deviations(mean: Array, variance: Array, nonzero: Array) -> Deviations:
    """Measure values (data set, unit, column) against their moments, given that the unit is not all 0."""
    chance = np.maximum(nonzero, _RAREST)[:, None]
    centre = mean / chance
    spread = np.maximum(variance / chance - centre**2 * (1 - chance), 0.0)

    def deviations(values: Array) -> tuple[Array, Array]:
        counted = (values.any(axis=-1) & (nonzero > _RAREST))[..., None]
        return np.where(counted, values - centre, 0.0), np.where(counted, spread, 0.0)

    return deviations


def _row_deviations(base: BaseDistribution, rows: Rows, eta: Array) -> Deviations:
    """Measure the rows that are not zero. `eta` holds the base distribution's predictors."""
    structural, (mean, variance) = base.structural_response(rows.trials), base.moments(eta, rows.trials)
    deviations = _truncated_deviations(mean - structural, variance, base.nonzero_chance(eta, rows.trials))
    return lambda responses: deviations(responses - structural)


def _total_deviations(base: BaseDistribution, rows: Rows, eta: Array, sigma: float = 0.0) -> Deviations:
    """Measure the totals of the clusters that are not all zeros. `sigma` is the SD of an intercept that they share."""
    nodes = np.linspace(-6, 6, 2 * int(min(12 * max(sigma, 1), 100)) + 1) if sigma else np.zeros(1)
    structural, nonzero = base.structural_response(rows.trials), np.zeros(len(rows.weights))
    mean, square = np.zeros((2, len(rows.weights), structural.shape[1]))

    def totals(values: Array) -> Array:
        return np.add.reduceat(values, rows.bounds[:-1], axis=-2)

    for node, weight in zip(nodes, special.softmax(-(nodes**2) / 2), strict=True):
        means, variances = base.moments(eta + sigma * node, rows.trials)
        mean += weight * (total := totals(means - structural))
        square += weight * (total**2 + totals(variances))
        zero = 1 - base.nonzero_chance(eta + sigma * node, rows.trials)
        nonzero += weight * (1 - np.multiply.reduceat(zero, rows.bounds[:-1]))
    deviations = _truncated_deviations(mean, square - mean**2, nonzero)
    return lambda responses: deviations(totals(responses - structural))


def _deviations_about_intercepts(link: ProbabilityLink, rows: Rows, eta: Array, sigma: float) -> Deviations:
    """Measure the binomial rows of non-zero clusters, each about its cluster's estimated intercept.

    The intercept is only roughly estimated, which does no harm: simulated data are treated alike.
    """
    trials, prior = rows.trials, max(sigma, 1e-8) ** -2

    def moments(predictor: Array) -> tuple[Array, Array, Array]:
        p = np.clip(link.inverse(predictor), 1e-9, 1 - 1e-9)
        return trials * p, trials * p * (1 - p), trials * np.exp(link.log_density(predictor))

    def deviations(responses: Array) -> tuple[Array, Array]:
        successes = responses[..., 0]
        predictor = link.forward((successes + 0.5) / (trials + 1))
        for step in range(_SCORING_STEPS + 1):
            mean, variance, slope = moments(predictor)
            information = slope**2 / variance
            pull = information * (predictor - eta) + slope / variance * (successes - mean) * (step > 0)
            total = rows.per_row(rows.per_unit(information)) + prior
            predictor = eta + rows.per_row(rows.per_unit(pull)) / total
        mean, variance, _ = moments(predictor)
        counted = rows.per_row(rows.per_unit(successes) > 0) & (trials > 1)
        variance = variance * (1 - information / total)
        return (counted * (successes - mean))[..., None], (counted * variance)[..., None]

    return deviations


def dispersions_of(family: Family, rows: Rows) -> list[Dispersion]:
    """List what can vary more than the family allows: the non-zero rows, and then the totals of any clusters."""

    def of_rows(eta: Array) -> Deviations:
        if isinstance(family, InterceptFamily):
            return _deviations_about_intercepts(
                family.base.link, rows, eta[0], float(family.base.sigma(eta)[0])
            )
        return _row_deviations(family.base, rows, family.base_predictors(eta))

    def of_totals(eta: Array) -> Deviations:
        if isinstance(family, InterceptFamily):
            return _total_deviations(
                family.base.given_intercept, rows, eta[:1], float(family.base.sigma(eta)[0])
            )
        return _total_deviations(family.base, rows, family.base_predictors(eta))

    has_intercepts = isinstance(family, InterceptFamily)
    subject = "rows within the non-zero clusters" if has_intercepts else nonzero_rows(family)
    within = Dispersion("dispersion", subject, if_overdispersed(family), of_rows, if_underdispersed(family))
    if not family.is_clustered:
        return [within]
    advice = "Give the clusters a random intercept: add (1 | their column), or in a ClusteredZIB set random_intercept=True."
    if has_intercepts or any(is_nested(term.codes, rows.unit_of_row) for term in rows.groupings):
        advice = "Try more covariates that describe the clusters."
    totals = Dispersion("dispersion", "totals of the non-zero clusters", advice, of_totals)
    if family.has_single_trials(rows.ungrouped()):  # a single trial cannot be overdispersed
        return [totals]
    return [within, replace(totals, name="dispersion of clusters")]
