"""Laplace's method for clusters whose rows a smooth moves by different amounts.

The rows of a cluster are not independent, so one curvature a row cannot say how a curve that rises in one row and
falls in the next changes their likelihood. `curvatures` gains a line for each basis column: minus the derivative of
the slopes along it. A cluster has few effects, those of its groups and of the smooths, so the rest is dense algebra.
"""

from dataclasses import dataclass

import numpy as np

from zibayes.numerics.mixed import cholesky
from zibayes.numerics.mixed.derivatives import Expansion, RowDerivatives
from zibayes.numerics.mixed.integral import Partials
from zibayes.numerics.mixed.loadings import Loadings, add_transposed
from zibayes.numerics.mixed.modes import Mode, ModeFinder
from zibayes.numerics.rows import Array


@dataclass(frozen=True, eq=False)
class CurveDerivatives(RowDerivatives):
    """With the curvatures along each basis column after those of the moved predictors."""

    def expand(self, eta: Array) -> Expansion:
        rows, axes = super().expand(eta), np.eye(len(eta))[..., None]
        along = [
            self.curvature_along(eta, axes[own.predictor] * column)
            for own in self.likelihood.rows.smooths
            for column in own.columns
        ]
        return rows._replace(curvatures=np.concatenate([rows.curvatures, along]))


@dataclass(frozen=True, eq=False)
class CurveFinder(ModeFinder):
    """For `CurveDerivatives`."""

    def precision(self, loadings: Loadings, curvatures: Array) -> Array:
        matrix, bases = super().precision(loadings, curvatures), loadings.bases
        if len(along := curvatures[len(self.derivatives.moved) :]):
            block = np.column_stack(
                [along[:, k] @ column for k, column in zip(bases.predictor, bases.columns, strict=True)]
            )
            block = np.eye(len(block)) + np.outer(bases.sds, bases.sds) * (block + block.T) / 2
            first, second = np.triu_indices(len(block))
            matrix[bases.tails[first - len(block)] + second] = block[first, second]
        return matrix

    def _factorised(self, loadings: Loadings, curvatures: Array) -> tuple[Array, Array]:
        pattern, matrix = self.structure.pattern, self.precision(loadings, curvatures)
        return matrix, cholesky.finish(pattern, matrix, cholesky.eliminate(pattern, matrix))

    def pull(self, rows: Expansion, eta: Array, loadings: Loadings) -> Array:
        pull, sds = super().pull(rows, eta, loadings), loadings.bases.sds
        here = add_transposed(loadings, rows.slopes, np.zeros(len(pull)))
        pull[-len(sds) :] = here[-len(sds) :] - sds * np.tensordot(
            rows.curvatures[-len(sds) :], eta - rows.eta, 2
        )
        return pull


def _columns(loadings: Loadings, rows: Expansion) -> tuple[Array, Array]:
    """A and W A, each as (a cluster's effect, predictor, row)."""
    bases, groups = loadings.bases, len(loadings.numbers)
    plain, weighted = np.zeros((2, groups + len(bases.sds), *rows.eta.shape))
    for values, k, r, j in zip(*loadings[:4], strict=True):
        plain[j, k] += values
        weighted[j] += values * rows.curvatures[r]
    plain[groups + np.arange(len(bases.sds)), bases.predictor] = bases.sds[:, None] * bases.columns
    weighted[groups:] = bases.sds[:, None, None] * rows.curvatures[-len(bases.sds) :]
    return plain, weighted


def _blocks(loadings: Loadings, numbers: Array, matrix: Array, first_rows: Array) -> Array:
    """(cluster, effect, effect): the entries of a symmetric matrix for the effects with these `numbers`."""
    groups, places = len(loadings.numbers), np.empty((len(numbers), *numbers.shape), dtype=np.int64)
    places[:groups, :groups] = loadings.slots[loadings.pair[..., None], first_rows]
    for e in range(groups, len(numbers)):
        places[: e + 1, e] = places[e, : e + 1] = loadings.bases.tails[numbers[: e + 1]] + e - groups
    return np.moveaxis(matrix[places], -1, 0)


def total_slopes(finder: ModeFinder, mode: Mode, partials: Partials) -> Array:
    """The gradient in each row's linear predictors, and then in its loadings."""
    loadings, bases, rows = mode.loadings, mode.loadings.bases, finder.derivatives.likelihood.rows
    (plain, weighted), first_rows = _columns(loadings, mode.rows), rows.bounds[:-1]
    of_smooths = np.arange(len(mode.u) - len(bases.sds), len(mode.u))
    numbers = np.vstack([loadings.numbers, np.tile(of_smooths[:, None], len(rows))])
    blocks = _blocks(loadings, numbers[:, first_rows], partials.precision, first_rows)

    # The log determinant changes as the curvatures do along the axes of each cluster's block.
    (scales, axes), third = np.linalg.eigh(blocks), np.zeros(mode.rows.eta.shape)
    for scale, axis in zip(scales.T, axes.T, strict=True):
        direction = np.einsum("ei,eki->ki", rows.per_row(axis), plain)
        longest = rows.per_row(np.maximum.reduceat(np.abs(direction).max(axis=0), first_rows)) + 1e-150
        change = finder.derivatives.twice_along(mode.rows, direction / longest)
        third += rows.per_row(scale) * longest**2 * change

    pull = add_transposed(loadings, third, partials.mode.copy())
    adjoint = cholesky.solve(finder.structure.pattern, mode.factor, pull)[numbers]
    in_predictors = partials.slopes + third - np.einsum("eki,ei->ki", weighted, adjoint)

    def in_column(e: int, k: int) -> Array:
        in_precision = (weighted[:, k] * rows.per_row(blocks[:, e].T)).sum(axis=0)
        return in_predictors[k] * mode.u[numbers[e]] + mode.rows.slopes[k] * adjoint[e] + 2 * in_precision

    in_bases = [in_column(e, k) for e, k in enumerate(bases.predictor, len(loadings.numbers))]
    in_groups = map(in_column, loadings.effect, loadings.predictor)
    return np.vstack([in_predictors, *in_groups, bases.members @ (bases.columns * in_bases)])
