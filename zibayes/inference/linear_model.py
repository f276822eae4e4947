"""The linear mixed model that is nearest to a fit: how its variances bear on the coefficients, and how well they are known.

Their expected information is tr(V⁻¹ dV V⁻¹ dV) / 2, which is minus half the Hessian of log det V while the rows'
curvatures stay as they are. The observed information is no guide with few groups: it is nearly 0 in some samples, and
undefined at an SD of 0.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Self, cast

import numpy as np

from zibayes.families.clustered import InterceptFamily
from zibayes.numerics.arrays import absolute_power
from zibayes.numerics.integration import cholesky
from zibayes.numerics.integration.covariances import Block, Covariances
from zibayes.numerics.integration.derivatives import Expansion
from zibayes.numerics.integration.loadings import Loadings
from zibayes.numerics.integration.marginal import MarginalLikelihood
from zibayes.numerics.rows import Array, Grouping, Rows
from zibayes.specification.problem import Problem

_STEP = 1e-4  # a share of the variance of a group's mean
_MOST_NOISE = 100.0  # in that mean, on the internal scale; effects on an inflation that is absent have more
_NEGLIGIBLE = 0.05  # of the mean weight of a factor's groups; a cluster of structural zeros has less


def intercept_as_term(
    family: InterceptFamily, rows: Rows, others: tuple[Block, ...] = ()
) -> MarginalLikelihood:
    """Return the likelihood of a `ClusteredZIB` with its intercept as an ordinary random term, before any `others`.

    A cluster of weight w stands for w copies with separate intercepts, whose mean has 1 / w of the variance.
    """
    term = Grouping(rows.unit_of_row, rows.per_row(rows.weights**-0.5)[None], np.zeros(1, dtype=np.int64))
    rows = rows if others else replace(rows, groupings=(), smooths=())
    rows = replace(rows, groupings=(term, *rows.groupings))
    rows = rows.of_predictors(np.arange(len(rows.offset_of)) < len(rows.offset_of) - 1)
    blocks = (
        Block(0, slice(0, 1), term.predictor, np.eye(1)),
        *(replace(b, factor=b.factor + 1) for b in others),
    )
    return MarginalLikelihood.of(family.without_random_intercept().likelihood(rows), Covariances(blocks))


def _typical(weights: Array) -> float:
    """Return the mean of the weights that are not 0, or 0 if all are."""
    return float(weights.sum() / max(np.count_nonzero(weights), 1))


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A likelihood with its rows' curvatures held as they are at a point. Any smooths keep their SDs.

    Its variances are that of any clusters' intercept, and then the groups' `Covariances.entries`.
    """

    likelihood: MarginalLikelihood
    point: Array
    copies: Array  # how many random effects each one stands for
    _last: dict[bytes, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, point: Array) -> Self:
        """Build it from a problem that has groups, or is a `ClusteredZIB`'s."""
        if not isinstance(problem.family, InterceptFamily):
            likelihood = cast(MarginalLikelihood, problem.afresh().likelihood)
            return cls(likelihood, point, np.ones(likelihood.structure.size))
        rows, point = problem.without_effects.likelihood.rows, point.copy()
        others, sigma = problem.random.covariances.blocks if problem.random else (), len(rows.columns) - 1
        likelihood, point[sigma] = intercept_as_term(problem.family, rows, others), np.exp(point[sigma])
        copies = np.append(rows.weights, np.ones(likelihood.structure.size - len(rows.weights)))
        return cls(likelihood, point, copies)

    @cached_property
    def _of_groups(self) -> Covariances:
        return self.likelihood.covariances.of_factors(list(range(len(self.likelihood.structure.codes))))[0]

    @cached_property
    def _positions(self) -> Array:
        """Return where the parameters of the groups' covariances stand in the point."""
        return len(self.likelihood.given.rows.columns) + np.arange(len(self._of_groups))

    @cached_property
    def _at_modes(self) -> Expansion:
        return self.likelihood.mode(self.point).rows

    @cached_property
    def _variances(self) -> Array:
        roots = self._of_groups.triangles(self.point[self._positions])
        return self._of_groups.parameters([root @ root.T for root in roots])

    def _loadings(self, point: Array) -> Loadings:
        return self.likelihood.split(self.likelihood.rows.predictors(point))[1]

    @cached_property
    def _weights(self) -> dict[int, Array]:
        """Return, by the number of each SD, the precisions of its groups' means. Other random effects get 0."""
        finder, diagonal, found = self.likelihood.finder, self.likelihood.structure.diagonal, {}
        for k in np.flatnonzero(self._of_groups.on_diagonal).tolist():
            alone = self._loadings(np.eye(len(self.point))[self._positions[k]])
            information = np.abs(finder.precision(alone, self._at_modes.curvatures)[diagonal] - 1)
            found[k] = information / (1 + self._variances[k] * information)
        return found

    @property
    def fewest_groups(self) -> int:
        """The least number of groups that tell of any one SD."""
        counts = [self.copies @ (w > _NEGLIGIBLE * _typical(w)) for w in self._weights.values()]
        return max(round(min(counts)), 1)

    def _factorised(self, variances: Array) -> tuple[Loadings, Array]:
        """Return the loadings under other variances, and the Cholesky factor of the effects' precision."""
        point, roots = self.point.copy(), map(np.linalg.cholesky, self._of_groups.triangles(variances))
        point[self._positions] = self._of_groups.parameters(list(roots))
        loadings = self._loadings(point)
        return loadings, self.likelihood.finder.factor(loadings, self._at_modes.curvatures)[0]

    def _log_pivots(self, variances: Array) -> Array:
        """Return terms that add up to half of log det V, but for a constant."""
        return np.log(self._factorised(variances)[1][self.likelihood.structure.diagonal])

    def lost_information(self, variances: Array) -> Array:
        """Return how much of the coefficients' information the random effects take away, under these variances."""
        return self._lost(*self._factorised(variances))

    @cached_property
    def _given_effects(self) -> Array:
        """The coefficients' information if the effects were known."""
        rows, eta = self.likelihood.given.rows.without_offsets(), self._at_modes.eta
        found, bend = np.zeros((len(self.point),) * 2), self.likelihood.finder.derivatives.curvature_along
        for line, axis in zip(found, np.eye(len(rows.columns)), strict=False):
            line[: len(axis)] = (rows.columns * bend(eta, rows.predictors(axis))[rows.predictor]).sum(axis=1)
        return (found + found.T) / 2

    def information(self, point: Array) -> Array:
        """Return the coefficients' information under the groups' covariance parameters at another point."""
        moved = self.point.copy()
        moved[self._positions] = point[self._positions]
        loadings = self._loadings(moved)
        if (key := moved.tobytes()) not in self._last:  # a step in a precision changes nothing here
            self._last.clear()
            self._last[key] = self._lost(
                loadings, self.likelihood.finder.factor(loadings, self._at_modes.curvatures)[0]
            )
        return self._given_effects - self._last[key]

    def _lost(self, loadings: Loadings, factor: Array) -> Array:
        """Return the information that effects with these loadings take away, from the factor of their precision."""
        finder, rows, modes = self.likelihood.finder, self.likelihood.given.rows, self._at_modes
        # It is B'P⁻¹B, where P is the effects' precision, and a column of B is how a coefficient changes their slopes.
        here = finder.pull(modes, modes.eta, loadings)
        halves = np.zeros((len(self.point), len(here)))
        for j, (k, column) in enumerate(zip(rows.predictor, rows.columns, strict=True)):
            eta = modes.eta.copy()
            eta[k] += column
            halves[j] = finder.pull(modes, eta, loadings) - here
            cholesky.forward(finder.structure.pattern, factor, halves[j])
        return halves @ halves.T

    def errors(self) -> Array:
        """Return a root (variance, error) of the inverse of the variances' information, which is found by differences."""
        covariances, count = self._of_groups, len(self._of_groups)
        blocks, _, _, rows = covariances.entries
        # An effect's scale is the SD of a typical group's mean, in which its own SD may have no share.
        scales = [np.zeros(block.size) for block in covariances.blocks]
        for k, weights in self._weights.items():
            scales[blocks[k]][rows[k]] = (
                max(_typical(weights), 1 / (self._variances[k] + _MOST_NOISE)) ** -0.5
            )
        steps = _STEP * covariances.parameters([np.outer(scale, scale) for scale in scales])
        # From here, no two steps lead out of the positive definite matrices.
        start, moves = self._variances + 3 * steps * covariances.on_diagonal, np.diag(steps)
        here, stepped = self._log_pivots(start), [self._log_pivots(start + move) for move in moves]
        found = np.empty((count, count))
        for j, k in combinations_with_replacement(range(count), 2):
            bend = stepped[j] + stepped[k] - here - self._log_pivots(start + moves[j] + moves[k])
            found[j, k] = found[k, j] = bend @ self.copies
        # A variance that the data leave open gets one group's worth, or its error would magnify mere rounding.
        np.fill_diagonal(found, np.maximum(np.abs(np.diag(found)), _STEP**2 / 2))
        sizes = np.sqrt(np.diag(found))
        return (steps / sizes)[:, None] * absolute_power(found / np.outer(sizes, sizes), -0.5, _STEP)
