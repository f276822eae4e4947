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

Information = Callable[
    [Array], Array
]  # from a move to each cluster's information times it: (cluster, coefficient)


def _shifts(problem: Problem) -> Array:
    """(coefficient, part): the move on the internal scale that comes nearest to adding 1 to each part."""
    rows = problem.likelihood.rows
    means = np.average(rows.columns, axis=1, weights=rows.per_row(rows.weights))
    return means[:, None] * [[own == part for part in problem.family.parts] for own in problem.parts]


def _count(shares: Array, copies: Array) -> float:
    squares = copies @ shares**2
    return float((copies @ shares) ** 2 / squares) if squares > 0 else np.inf


def differenced(scores: Callable[[Array], Array], point: Array) -> Information:
    """The observed information, where `scores` gives (cluster, coefficient) at a point."""
    here = scores(point)

    def times(move: Array) -> Array:
        length = _STEP / max(np.abs(move).max(), 1e-100)
        return (here - scores(point + length * move)) / length

    return times


def _fits_one_exactly(
    information: Information, root: Array, copies: Array, pulls: Array, shares: Array
) -> bool:
    """Whether a cluster with a share in a coefficient has a leverage of 1."""
    large = np.flatnonzero(shares > _INVOLVED * (copies @ shares))
    leverages = ((pulls[large] @ root) ** 2).sum(axis=1) / shares[large]
    # Where information is not positive that ratio can be 1 by chance, so see that no other cluster has any.
    for g in large[np.abs(leverages - 1) < _ALONE]:
        move = root @ (pulls[g] @ root)
        each = np.abs(information(move) @ move)
        if each[g] > (1 - _ALONE) * (copies @ each):
            return True
    return False


def effective_clusters(problem: Problem, fitted: Gaussian, information: Information, copies: Array) -> Array:
    """For each coefficient, 1 over the sum of the squares of the clusters' shares of its variance.

    Each cluster stands for some `copies`. The shares are the model's, or those if each cluster had a small effect of
    its own, whichever give the smaller count: by the model alone, a large cluster would seem to be known exactly.
    Where a coefficient is weakly identified some are negative, so their sizes are taken. A cluster with a leverage of
    1 is fitted exactly, whatever its share, so the coefficient rests on it alone.
    """
    to_data, root = problem.coordinates.data_from_internal, fitted.root
    shifts, found = _shifts(problem), []
    for move in to_data @ root @ root.T:
        pulls = information(move)
        by_model = np.abs(pulls @ move)
        with_effects = by_model + _CLUSTER_SD**2 * ((pulls @ shifts) ** 2).sum(axis=1)
        fewest = min(_count(by_model, copies), _count(with_effects, copies))
        found.append(1.0 if _fits_one_exactly(information, root, copies, pulls, by_model) else fewest)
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
