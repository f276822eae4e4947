"""The ways in which a family's data can vary more than it allows.

Squared residuals about the overall mean are dominated by the gap between zeros and the rest, which any
inflated model fits. So the units that are not zero are held against their own, zero-truncated distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from zibayes.checks.advice import IF_UNDERDISPERSED, if_overdispersed, nonzero_rows
from zibayes.families.clustered import InterceptFamily
from zibayes.families.family import Family
from zibayes.numerics.integration.structure import factors_within
from zibayes.numerics.rows import Array, Rows

# From responses (data set, row, column) to deviations and their variances; both are 0 for what is left out.
Deviations = Callable[[Array], tuple[Array, Array]]

_RAREST = 1e-6  # a chance of being above zero, under which the truncated moments lose their digits
_SCORING_STEPS = 2
# With this added to each variance, counts that are all but certain to be 1 neither count nor swamp the rest. A real
# response has units, so it gets next to nothing.
_COUNT_FLOOR, _REAL_FLOOR = 0.25, 1e-300


@dataclass(frozen=True)
class Dispersion:
    """One thing whose spread can be checked."""

    name: str
    subject: str  # what varies, in words
    advice: str  # for when it varies too much
    at: Callable[[Array], Deviations]  # from the linear predictors
    floor: float  # added to each variance
    if_too_little: str = ""


def _truncated_deviations(family: Family, rows: Rows, eta: Array) -> Deviations:
    """Return a function from responses to the residuals and variances of the totals of non-zero rows or clusters.

    The moments are conditional on not being all zeros, with any random intercept integrated out.
    """
    base, predictors, shifts, weights = family.base, family.base_predictors(eta), np.zeros(1), np.ones(1)
    if isinstance(family, InterceptFamily):
        sigma = float(family.base.sigma(eta)[0])
        nodes = np.linspace(-6, 6, 2 * int(min(12 * max(sigma, 1), 100)) + 1)
        base, predictors = family.base.given_intercept, eta[:1]
        shifts, weights = sigma * nodes, special.softmax(-(nodes**2) / 2)
    structural, nonzero = base.structural_response(rows.trials), np.zeros(len(rows.weights))
    mean, square, variance = np.zeros((3, len(rows.weights), structural.shape[1]))

    def totals(values: Array) -> Array:
        return rows.per_unit(values.mT).mT

    for shift, weight in zip(shifts, weights, strict=True):
        means, variances = base.moments(predictors + shift, rows.trials)
        mean += weight * (total := totals(means - structural))
        square += weight * total**2
        variance += weight * totals(variances)
        zero = 1 - base.nonzero_chance(predictors + shift, rows.trials)
        nonzero += weight * (1 - np.multiply.reduceat(zero, rows.bounds[:-1]))
    chance = np.maximum(nonzero, _RAREST)[:, None]
    centre = mean / chance
    spread = np.maximum((variance + (square - mean**2)) / chance - centre**2 * (1 - chance), 0.0)

    def deviations(responses: Array) -> tuple[Array, Array]:
        values = totals(responses - structural)
        counted = (values.any(axis=-1) & (nonzero > _RAREST))[..., None]
        return np.where(counted, values - centre, 0.0), np.where(counted, spread, 0.0)

    return deviations


def _deviations_about_intercepts(family: InterceptFamily, rows: Rows, eta: Array) -> Deviations:
    """Return a function giving non-zero clusters' binomial residuals and variances, at their estimated intercepts.

    The intercept is only roughly estimated, which does no harm: simulated data are treated alike.
    """
    link, trials, prior = family.base.link, rows.trials, max(family.base.sigma(eta)[0], 1e-8) ** -2

    def moments(predictor: Array) -> tuple[Array, Array, Array]:
        p = np.clip(link.inverse(predictor), 1e-9, 1 - 1e-9)
        return trials * p, trials * p * (1 - p), trials * np.exp(link.log_density(predictor))

    def deviations(responses: Array) -> tuple[Array, Array]:
        successes = responses[..., 0]
        predictor = link.forward((successes + 0.5) / (trials + 1))
        for step in range(_SCORING_STEPS + 1):
            mean, variance, slope = moments(predictor)
            information = slope**2 / variance
            pull = information * (predictor - eta[0]) + slope / variance * (successes - mean) * (step > 0)
            total = rows.per_row(rows.per_unit(information)) + prior
            predictor = eta[0] + rows.per_row(rows.per_unit(pull)) / total
        mean, variance, _ = moments(predictor)
        counted = rows.per_row(rows.per_unit(successes) > 0) & (trials > 1)
        variance = variance * (1 - information / total)
        return (counted * (successes - mean))[..., None], (counted * variance)[..., None]

    return deviations


def dispersions_of(family: Family, rows: Rows) -> list[Dispersion]:
    """List what can vary more than the family allows: the non-zero rows, and then the totals of any clusters."""
    if isinstance(family, InterceptFamily):
        subject, at = "rows within the non-zero clusters", partial(_deviations_about_intercepts, family, rows)
    else:
        subject, at = nonzero_rows(family), partial(_truncated_deviations, family, rows.ungrouped())
    if_too_little = IF_UNDERDISPERSED.get(family.base.name, "")
    floor = _COUNT_FLOOR if family.support.is_integer else _REAL_FLOOR
    found = [Dispersion("dispersion", subject, if_overdispersed(family), at, floor, if_too_little)]
    if not family.is_clustered:
        return found
    in_zib = ", or in a ClusteredZIB set random_intercept=True" * family.support.is_integer
    advice = f"Give the clusters a random intercept: add (1 | their column){in_zib}."
    if factors_within(rows, rows.unit_of_row) or isinstance(family, InterceptFamily):
        advice = "Try more covariates that describe the clusters."
    subject, at = "totals of the non-zero clusters", partial(_truncated_deviations, family, rows)
    if family.has_single_trials(rows.ungrouped()):  # a single trial cannot be overdispersed
        return [Dispersion("dispersion", subject, advice, at, floor)]
    return [*found, Dispersion("dispersion of clusters", subject, advice, at, floor)]
