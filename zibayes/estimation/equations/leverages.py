"""The clusters' leverages, and the bias-reduced sandwich (CR2) of Bell and McCaffrey (2002) that they give.

A cluster pulls the estimate towards itself, so its score at the estimate is too small. In coordinates where the
information is the identity, the cluster's information L is its leverage, and (1 - L)^(-1/2) restores its score.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zibayes.design.survey import Survey
from zibayes.estimation.gaussian import Gaussian
from zibayes.numerics.arrays import absolute_power, from_eigenvalues, positive_part, safe_divide
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.problem import Problem

_STEP, _LEAST_EIGENVALUE = 1e-6, 1e-12
_FEW_CLUSTERS = 60  # up to so many, each keeps its whole leverage matrix
_SMALL_LEVERAGE = 0.03  # among more clusters, a smaller one needs no matrix
# The degrees of freedom of every function take a pass over the matrices, so these bound the cost of a prediction.
_MOST_MATRICES, _MOST_CELLS = 150, 1_000_000
_EXACT_FIT = 1 - 1e-4  # a leverage that is 1 but for the error of differencing
_HIGH_LEVERAGE = 0.95  # above this, one cluster all but decides the estimate in some direction
_HARMLESS_SHARE = 0.01  # of a coefficient's variance, that may lie in such directions
_VARIANCE_FLOOR = 1e-8  # as a share of the model's variance

# From a move of the coefficients to each cluster's information times it, (cluster, coefficient).
Information = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class ClusterTerms:
    """Estimating equations at their solution, cluster by cluster, on the internal scale."""

    survey: Survey
    scores: Array  # (cluster, coefficient)
    information: Information
    total: Array  # the information of all clusters, with any penalty
    model_variance: Array  # what the model adds to the variance of the total score


def observed_information(scores: Callable[[Array], Array], point: Array) -> Information:
    """Return the observed information, by forward differences of the `scores` (cluster, coefficient) at a point."""
    here = scores(point)

    def times(move: Array) -> Array:
        length = _STEP / max(np.abs(move).max(), 1e-100)
        return (here - scores(point + length * move)) / length

    return times


@dataclass(frozen=True, eq=False)
class Leverages:
    """The adjusted scores, and a working model of their variances, in coordinates where the information is 1.

    The clusters with the largest leverages are `kept`, and have matrices (kept, axis, axis). The rest are pooled.
    """

    survey: Survey
    root: Array  # (coefficient, axis): from these coordinates to the internal scale
    meat: Array  # the variance of the total score, from the adjusted scores
    kept: Array
    leverages: Array
    feedback: Array  # L (1 - L)^(-1/2): how the estimate's error enters an adjusted score
    variances: Array  # of the scores, by the working model
    pooled_variance: Array  # the sum of those of the rest
    pooled_concentration: Array  # (coefficient,): the sum of the squares of their shares of that variance
    rests_on_one: Array  # (coefficient,): whether a single cluster all but decides it

    def corrected(self, fitted: Gaussian) -> Gaussian:
        """Return an estimate on the internal scale, with the bias-reduced covariance.

        Few clusters make a sandwich singular. The floor lets the delta method see every direction all the same.
        """
        return fitted.with_covariance(
            self.root @ (self.meat + _VARIANCE_FLOOR * np.eye(len(self.meat))) @ self.root.T
        )


def _approximate_adjustment(information: Information, root: Array, scores: Array) -> tuple[Array, Array]:
    """Return each cluster's leverage's Frobenius norm, and its CR2-adjusted score, without forming the leverage.

    The adjustment is exact for a leverage of rank one, and otherwise right to first order.
    """
    squares, times_leverage = np.zeros(len(scores)), np.zeros_like(scores)
    for move, along in zip(root.T, scores.T, strict=True):
        column = information(move) @ root
        squares += np.einsum("ga,ga->g", column, column)
        times_leverage += column * along[:, None]
    rest = np.sqrt(
        1
        - np.minimum(
            safe_divide((times_leverage**2).sum(axis=1), (times_leverage * scores).sum(axis=1)),
            _HIGH_LEVERAGE,
        )
    )
    return np.sqrt(squares), scores + times_leverage / (rest * (1 + rest))[:, None]


def _decompose_leverages(
    information: Information, root: Array, kept: Array, copies: Array
) -> tuple[Array, Array, Array]:
    """Return the eigenvalues and eigenvectors of the kept leverages, and the sum of the other leverages.

    In a mixture, a cluster's observed information can be negative in some directions. Those are set to 0, and all
    are scaled to add up to 1 again, so that a leverage reaches 1 only where no other cluster has information.
    """
    size = root.shape[1]
    if not len(kept) or not size:
        return np.zeros((len(kept), size)), np.zeros((len(kept), size, size)), np.eye(size)
    matrices = np.stack([information(move)[kept] for move in root.T], axis=1) @ root
    matrices = (matrices + matrices.swapaxes(1, 2)) / 2
    positive = positive_part(np.array([*matrices, np.eye(size) - np.tensordot(copies[kept], matrices, 1)]))
    scale = absolute_power(np.tensordot(np.append(copies[kept], 1), positive, 1), -0.5, _LEAST_EIGENVALUE)
    positive = scale @ positive @ scale
    return *np.linalg.eigh(positive[:-1]), positive[-1]


def _cluster_effects(problem: Problem, terms: ClusterTerms, root: Array, scores: Array) -> Array:
    """Return how a random intercept of one SD in each part would move the scores, (part, cluster, axis).

    Its variance is estimated by moments, as by Imbens and Kolesár (2016). Without it a large cluster would seem
    to be known almost exactly, and the degrees of freedom would be too many.
    """
    rows, copies, found = problem.without_effects.likelihood.rows, terms.survey.copies, []
    means = np.pad(rows.columns @ rows.row_shares, (0, len(root) - len(rows.columns)))
    for part in problem.family.parts:
        # This move of the coefficients comes nearest to adding 1 to the part's linear predictor.
        effects = terms.information(means * [other == part for other in problem.parts]) @ root
        shift = copies @ effects
        expected = effects @ shift
        excess = copies @ ((scores @ shift) ** 2 - terms.survey.cluster_weights * expected)
        found.append(effects * np.sqrt(safe_divide(np.maximum(excess, 0), copies @ expected**2)))
    return np.array(found)


@one_blas_thread()
def find_leverages(
    problem: Problem, terms_at: Callable[[Array], ClusterTerms], estimate: Gaussian
) -> Leverages:
    """Compute the leverages at an estimate on the data's scale. Its flat axes are left out."""
    internal = estimate.to_internal_scale(problem)
    terms = terms_at(internal.point)
    survey, copies, weights = terms.survey, terms.survey.copies, terms.survey.cluster_weights
    regular = np.linalg.qr(internal.axes[:, internal.flat], mode="complete")[0][:, internal.flat.sum() :]
    root = regular @ absolute_power(regular.T @ terms.total @ regular, -0.5, _LEAST_EIGENVALUE)
    size, coefficients = root.shape[1], problem.coordinates.data_from_internal @ root

    scores = survey.deviations(terms.scores) @ root
    most = min(_MOST_MATRICES, _MOST_CELLS // max(size, 1) ** 2)
    if copies.sum() <= min(most, _FEW_CLUSTERS):
        kept, norms, adjusted = np.arange(len(copies)), np.zeros(len(copies)), scores.copy()
    else:
        norms, adjusted = _approximate_adjustment(terms.information, root, scores)
        kept = np.argsort(-norms)[: min(most, (norms > _SMALL_LEVERAGE).sum())]
    values, vectors, pooled = _decompose_leverages(terms.information, root, kept, copies)
    # Where a cluster is fitted exactly its score is 0, and nothing can restore it.
    inflation = safe_divide(values < _EXACT_FIT, np.sqrt(np.maximum(1 - values, 0)))
    adjusted[kept] = np.einsum("gab,gb->ga", from_eigenvalues(inflation, vectors), scores[kept])

    effects, leverages = _cluster_effects(problem, terms, root, adjusted), from_eigenvalues(values, vectors)
    others = copies * ~np.isin(np.arange(len(copies)), kept)
    # A pooled cluster's leverage is taken to lie along its score, as it does for a row of a GLM.
    shares = (scores @ coefficients.T) ** 2 * safe_divide(weights * norms, (scores**2).sum(axis=1))[:, None]
    alone = from_eigenvalues(1.0 * (values > _HIGH_LEVERAGE), vectors).sum(axis=0)
    return Leverages(
        survey=survey,
        root=root,
        meat=(adjusted.T * copies) @ adjusted + root.T @ terms.model_variance @ root,
        kept=kept,
        leverages=leverages,
        feedback=from_eigenvalues(values * inflation, vectors),
        variances=weights[kept, None, None] * leverages
        + np.einsum("kga,kgb->gab", effects[:, kept], effects[:, kept]),
        pooled_variance=pooled * safe_divide(others @ (weights * norms), others @ norms)
        + sum((moves.T * others) @ moves for moves in effects),
        pooled_concentration=safe_divide(others @ shares**2, (others @ shares) ** 2),
        rests_on_one=~estimate.unbounded
        & (
            ((coefficients @ alone) * coefficients).sum(axis=1)
            > _HARMLESS_SHARE * (coefficients**2).sum(axis=1)
        ),
    )
