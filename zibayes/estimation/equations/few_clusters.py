"""On how many clusters each coefficient rests. A sandwich covariance is too small where they are few."""

from collections.abc import Callable

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.exceptions import ApproximationWarning, ZibayesWarning
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem

TOO_FEW_FOR_NORMAL = 10.0  # clusters, for intervals that take the sandwich as known
_STEP = 1e-6
_CLUSTER_SD = 0.15  # on the link scale: a small difference between clusters
_INVOLVED, _ALONE = 0.01, 0.05  # a share of a variance; and how near to 1 a leverage must be


def _shifts(problem: Problem) -> Array:
    """(coefficient, part): the move on the internal scale that comes nearest to adding 1 to each part."""
    rows = problem.likelihood.rows
    means = np.average(rows.columns, axis=1, weights=rows.per_row(rows.weights))
    return means[:, None] * [[own == part for part in problem.family.parts] for own in problem.parts]


def effective_clusters(
    problem: Problem, fitted: Gaussian, scores: Callable[[Array], Array], copies: Array
) -> Array:
    """For each coefficient, 1 over the sum of the squares of the clusters' shares of its variance.

    `scores` gives (cluster, coefficient) at a point, and each cluster stands for some `copies`. The shares are
    those if each cluster had a small effect of its own: by the model alone, a large cluster would seem to be known
    exactly. Where a coefficient is weakly identified some are negative, so their sizes are taken. A cluster with a
    leverage of 1 is fitted exactly, whatever its share, so the coefficient rests on it alone.
    """
    to_data, root = problem.coordinates.data_from_internal, fitted.root
    here, shifts, found = scores(fitted.point), _shifts(problem), []
    for move in to_data @ root @ root.T:
        length = _STEP / max(np.abs(move).max(), 1e-100)
        # Each cluster's information, times the move.
        pulls = (here - scores(fitted.point + length * move)) / length
        by_model = np.abs(pulls @ move)
        shares = by_model + _CLUSTER_SD**2 * ((pulls @ shifts) ** 2).sum(axis=1)
        squares, large = copies @ shares**2, by_model > _INVOLVED * (copies @ by_model)
        leverages = ((pulls[large] @ root) ** 2).sum(axis=1) / by_model[large]
        if (np.abs(leverages - 1) < _ALONE).any():
            found.append(1.0)
        else:
            found.append((copies @ shares) ** 2 / squares if squares > 0 else np.inf)
    return np.where(fitted.mapped(to_data).unbounded, np.inf, found)


def few_warnings(
    problem: Problem, counts: Array, least: float, units: str, advice: str
) -> list[ZibayesWarning]:
    """A warning that names the coefficients which rest on fewer than `least`."""
    if not (few := counts < least).any():
        return []
    message = (
        f"[{problem.listed(few)}] rest on very few of the {units}: as few as {counts.min():.1f}, in effect."
    )
    return [ApproximationWarning(f"{message} Their SEs are too small, perhaps by far. {advice}")]
