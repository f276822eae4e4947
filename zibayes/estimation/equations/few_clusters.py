"""On how many clusters each coefficient rests. A sandwich covariance is too small where they are few."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.exceptions import ApproximationWarning, ZibayesWarning
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem
from zibayes.specification.standardise import triangular_factor

TOO_FEW_FOR_NORMAL = 10.0  # clusters, for intervals that take the sandwich as known
_STEP = 1e-5
_ALONE = 0.9  # a leverage at which one cluster's residuals all but vanish
_INVOLVED = 0.01  # of a coefficient's variance


@dataclass(frozen=True, eq=False)
class Clusters:
    """The independent pieces of some estimating equations."""

    problem: Problem
    of_unit: Array
    copies: Array  # (cluster,): how many identical ones it stands for
    scores: Callable[[Array], Array]  # (cluster, coefficient), at a point on the internal scale

    def _by_shares(self, fitted: Gaussian) -> Array:
        """1 over the sum of the squares of the clusters' shares of each variance.

        Where a coefficient is weakly identified, some shares are negative and the others too large, so their sizes are taken.
        """
        point, found = fitted.point, []
        for move in self.problem.coordinates.data_from_internal @ fitted.root @ fitted.root.T:
            step = _STEP * move / max(np.abs(move).max(), 1e-100)
            shares = np.abs((self.scores(point - step) - self.scores(point + step)) @ step)
            squares = self.copies @ shares**2
            found.append((self.copies @ shares) ** 2 / squares if squares > 0 else np.inf)
        return np.array(found)

    def _leverages(self, columns: Array) -> Array:
        """For each column's coefficient, the leverage of a cluster that all but decides it; else 0."""
        rows = self.problem.rows
        cluster, weights = rows.per_row(self.of_unit), rows.per_row(rows.weights)
        inverse = np.linalg.inv(triangular_factor(columns, np.sqrt(weights)))
        basis, found = inverse.T @ columns * np.sqrt(weights / self.copies[cluster]), np.zeros(len(columns))
        for g in np.flatnonzero(np.bincount(cluster, (basis**2).sum(axis=0)) > _ALONE):
            axes, roots, _ = np.linalg.svd(basis[:, cluster == g], full_matrices=False)
            shares = ((inverse @ axes[:, roots**2 > _ALONE]) ** 2).sum(axis=1) / (inverse**2).sum(axis=1)
            found = np.maximum(found, roots[0] ** 2 * (shares > _INVOLVED))
        return found

    def effective(self, fitted: Gaussian) -> Array:
        """For each coefficient, from its own covariance; infinite on the boundary.

        A large cluster that holds a whole level has only a small share of the variance, so leverage is looked at too.
        """
        problem, counts = self.problem, self._by_shares(fitted)
        for part, own in zip(problem.family.predictor_parts, problem.rows.slices, strict=True):
            if len(columns := problem.rows.columns[own]):
                constant = np.ones((int(part.intercept_in is not None), columns.shape[1]))
                leverages = self._leverages(np.vstack([columns, constant]))[: len(columns)]
                counts[own] = np.where(leverages > 0, 1 / np.maximum(leverages, _ALONE), counts[own])
        return np.where(fitted.mapped(problem.coordinates.data_from_internal).unbounded, np.inf, counts)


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
