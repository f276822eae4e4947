"""The expected information of the random effects' variances and covariances, in the linear model nearest to a fit.

It is tr(V⁻¹ dV V⁻¹ dV) / 2, which is minus half the Hessian of log det V while the rows' curvatures stay as they are.
The observed information is no guide with few groups: it is nearly 0 in some samples, and undefined at an SD of 0.
"""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import cast

import numpy as np

from zibayes.families.clustered import InterceptFamily
from zibayes.numerics.arrays import absolute_power
from zibayes.numerics.integration.covariances import Block, Covariances
from zibayes.numerics.integration.loadings import Loadings
from zibayes.numerics.integration.marginal import MarginalLikelihood
from zibayes.numerics.rows import Array, Grouping, Rows
from zibayes.specification.problem import Problem

_STEP = 1e-4  # a share of the variance of a group's mean


def intercept_as_term(
    family: InterceptFamily, rows: Rows, others: tuple[Block, ...] = ()
) -> MarginalLikelihood:
    """Return the likelihood of a `ClusteredZIB` with its intercept as an ordinary random term, before any `others`.

    A cluster of weight w stands for w copies with separate intercepts, whose mean has 1 / w of the variance.
    """
    term = Grouping(rows.unit_of_row, rows.per_row(rows.weights**-0.5)[None], np.zeros(1, dtype=np.int64))
    rows = replace(rows, groupings=(term, *rows.groupings * bool(others)), smooths=())
    rows = rows.of_predictors(np.arange(len(rows.offset_of)) < len(rows.offset_of) - 1)
    blocks = (
        Block(0, slice(0, 1), term.predictor, np.eye(1)),
        *(replace(b, factor=b.factor + 1) for b in others),
    )
    return MarginalLikelihood.of(family.without_random_intercept().likelihood(rows), Covariances(blocks))


def variance_errors(problem: Problem, point: Array) -> tuple[Array, int]:
    """Return a root (variance, error) of its inverse at a point, and the least number of groups of any factor.

    The variances are that of any clusters' intercept, and then the `Covariances.entries`.
    """
    rows, blocks = (
        problem.without_effects.likelihood.rows,
        problem.random.of_groups.blocks if problem.random else (),
    )
    if isinstance(problem.family, InterceptFamily):
        likelihood, sigma = intercept_as_term(problem.family, rows, blocks), len(rows.columns) - 1
        copies = np.append(rows.weights, np.ones(likelihood.structure.size - len(rows.weights)))
        point = np.concatenate([point[:sigma], np.exp(point[[sigma]]), point[sigma + 1 :]])
    else:
        likelihood = cast(MarginalLikelihood, problem.afresh().likelihood)
        copies = np.ones(likelihood.structure.size)
    fewest = min(of_factor[:, 0].sum() for of_factor in likelihood.structure.by_factor(copies))
    return _inverse_root(likelihood, point, copies), round(fewest)


def _inverse_root(likelihood: MarginalLikelihood, point: Array, copies: Array) -> Array:
    """Return that root by differences. Each random effect stands for so many `copies`."""
    covariances, structure, finder = likelihood.covariances, likelihood.structure, likelihood.finder
    (blocks, _, columns, rows), count = covariances.entries, len(covariances)
    curvatures, axes = likelihood.mode(point).rows.curvatures, np.eye(count)

    def loadings(parameters: Array) -> Loadings:
        return likelihood.split(likelihood.rows.predictors(np.append(point[:-count], parameters)))[1]

    def log_pivots(variances: Array) -> Array:
        """Return terms that add up to half of log det V, but for a constant."""
        roots = [np.linalg.cholesky(lower) for lower in covariances.triangles(variances)]
        return np.log(
            finder.factor(loadings(covariances.parameters(roots)), curvatures)[0][structure.diagonal]
        )

    # An effect's scale is the SD of a typical group's mean, in which its own SD may have no share.
    variances = covariances.parameters([root @ root.T for root in covariances.triangles(point[-count:])])
    scales = [np.zeros(block.size) for block in covariances.blocks]
    for k in np.flatnonzero(covariances.on_diagonal).tolist():
        information = np.abs(finder.precision(loadings(axes[k]), curvatures)[structure.diagonal] - 1)
        scales[blocks[k]][rows[k]] = np.sqrt(variances[k] + np.sum(information > 0) / information.sum())
    steps = _STEP * covariances.parameters([np.outer(scale, scale) for scale in scales])
    # From here, no two steps lead out of the positive definite matrices.
    start, moves = variances + 3 * steps * (rows == columns), np.diag(steps)
    here, stepped = log_pivots(start), [log_pivots(start + move) for move in moves]
    found = np.empty((count, count))
    for j, k in combinations_with_replacement(range(count), 2):
        bend = stepped[j] + stepped[k] - here - log_pivots(start + moves[j] + moves[k])
        found[j, k] = found[k, j] = bend @ copies
    sizes = np.sqrt(np.abs(np.diag(found)))
    return (steps / sizes)[:, None] * absolute_power(found / np.outer(sizes, sizes), -0.5, _STEP)
