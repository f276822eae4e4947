"""How the rows of a cluster vary about its own level, and how the clusters' totals vary."""

import numpy as np
from scipy import special

from zibayes.families.dispersion import Deviations, truncated_deviations
from zibayes.numerics.links import ProbabilityLink
from zibayes.numerics.rows import Array, Rows

_SCORING_STEPS = 2


def total_deviations(rows: Rows, link: ProbabilityLink, eta: Array, sigma: float) -> Deviations:
    """Of the totals of the clusters that are not all zeros."""
    nodes = np.linspace(-6, 6, 2 * int(min(12 * max(sigma, 1), 100)) + 1) if sigma else np.zeros(1)
    mean, square, nonzero = np.zeros((3, len(rows.weights)))
    for node, weight in zip(nodes, special.softmax(-(nodes**2) / 2), strict=True):
        log_p, log_q = link.logs(eta + sigma * node)
        total = rows.per_unit(rows.trials * np.exp(log_p))
        mean += weight * total
        square += weight * (total**2 + rows.per_unit(rows.trials * np.exp(log_p + log_q)))
        nonzero -= weight * np.expm1(rows.per_unit(rows.trials * log_q))
    deviations = truncated_deviations(mean[:, None], (square - mean**2)[:, None], nonzero)
    return lambda responses: deviations(rows.per_unit(responses[..., 0])[..., None])


def row_deviations(rows: Rows, link: ProbabilityLink, eta: Array, sigma: float) -> Deviations:
    """Of the rows of those clusters, each about its cluster's estimated intercept.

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
        return (counted * (successes - mean))[..., None], (counted * variance * (1 - information / total))[
            ..., None
        ]

    return deviations
