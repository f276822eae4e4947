"""The integral over several grouping factors, or over one beside smooths, in stages.

1. Quadrature integrates out the inner factor, given the outer effects (`inner_factor.py`).
2. Laplace's method integrates out the outer effects, at the mode and with the curvature of what the first stage
   leaves. The mode of all effects together would not do: it shrinks the outer effects as if they were on a
   population-averaged scale.
3. Quadrature corrects that value for the second factor, where the cost allows (`second_factor.py`).

The gradient is that of the computed value. It follows the nodes, the curvature and both modes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibayes.numerics.mixed import bases, cholesky
from zibayes.numerics.mixed.gauss_hermite import node_partials, standard_rule
from zibayes.numerics.mixed.inner_factor import InnerGroups, InnerIntegral, OuterFinder, Scores, on_rows
from zibayes.numerics.mixed.integral import eased_factor, laplace, squared_pivots, total_slopes
from zibayes.numerics.mixed.loadings import Loadings, add_transposed, row_products, shifted
from zibayes.numerics.mixed.modes import Mode, ModeFinder
from zibayes.numerics.mixed.second_factor import Correction, SecondFactor, copies_of_rows
from zibayes.numerics.rows import Array

_MOST_REFINEMENTS, _REFINED = 10, 1e-9  # of the adjoint, and a step in it that is negligible


class Stages:
    """What stays the same from one evaluation to the next, for `count` nodes along each axis."""

    def __init__(self, finder: ModeFinder, loadings: Loadings, count: int) -> None:
        structure, self.finder, self.count = finder.structure, finder, count
        rows, nodes = np.arange(len(structure.codes[0])), len(standard_rule(count, structure.widths[0])[0])
        self.groups = InnerGroups(finder, loadings, rows, structure.codes[0])
        self.at_nodes = on_rows(finder.derivatives, np.tile(rows, nodes))
        self.scores = Scores(structure, loadings, nodes)
        self.second = (
            SecondFactor(finder, loadings, self.scores, count) if copies_of_rows(structure) else None
        )

    def integral(self, eta: Array, loadings: Loadings, start: Array) -> "StagedIntegral":
        """Find the modes from `start`. `eta` holds the linear predictors without the effects."""
        structure, values = self.finder.structure, loadings.values.copy()
        values[: self.groups.count] = 0.0
        first, u = structure.firsts[1], start.copy()
        u[:first] = 0.0
        inner = InnerIntegral(self.groups, self.at_nodes, self.scores, self.count, loadings, start[:first])
        finder = OuterFinder(inner, structure)
        return StagedIntegral(self, finder, finder.find(eta, loadings._replace(values=values), u))


@dataclass(frozen=True, eq=False)
class StagedIntegral:
    """The integral at one value of the coefficients."""

    stages: Stages
    finder: OuterFinder
    outer: Mode

    @cached_property
    def mode(self) -> Mode:
        """The outer effects at their mode, and the inner ones at theirs given those."""
        inner, loadings = self.finder.derivatives.last.mode, self.finder.derivatives.loadings
        u = np.append(inner.u, self.outer.u[len(inner.u) :])
        factor = self.stages.finder.factor(loadings, inner.rows.curvatures)[0]
        return Mode(u, inner.rows, self.outer.heights, factor, loadings, self.outer.found and inner.found)

    @property
    def found(self) -> bool:
        return self.mode.found

    @property
    def least_curvature(self) -> float:
        """The least squared pivot of the effects that are left to Laplace's method."""
        first = self.finder.structure.firsts[2 if self.stages.second else 1]
        return float(squared_pivots(self.finder, self.outer)[first:].min(initial=1.0)) * self.mode.found

    @cached_property
    def _correction(self) -> tuple[Array, Callable[[], Correction]] | None:
        """The second factor's correction and a function for its derivatives, if there is one."""
        return self.stages.second.correction(self.finder, self.outer) if self.stages.second else None

    @property
    def values(self) -> Array:
        """Each set's log-likelihood less its constant."""
        structure, values = self.finder.structure, laplace(self.finder, self.outer).values
        if self._correction is None:
            return values
        return values + np.bincount(
            structure.by_factor(structure.set_of_effect)[1][:, 0], self._correction[0]
        )

    def _in_precision(self, correction: Correction | None) -> tuple[Array, Array, Array]:
        """Return the value's derivative T in the outer precision; and T c and c'T c for each node's scores c."""
        scores, second, found = self.stages.scores, self.stages.second, self.finder.derivatives.last.scores
        factor = self.finder.with_scores(eased_factor(self.finder, self.outer))
        inverse = cholesky.selected_inverse(scores.pattern, factor)
        matrix, products = -inverse[found.size :] / 2, inverse[: found.size].reshape(found.shape) / 2
        if second and correction:
            matrix[self.finder.structure.level_slots[1]] += correction.precision
            products[:, second.entries] += np.einsum(
                "pab,kpb->kpa", correction.precision[second.level], found[:, second.entries]
            )
        return matrix, products, np.add.reduceat(products * found, scores.diagonal, axis=1)

    def slopes(self) -> Array:
        """Return the gradient in each row's linear predictors, and then in its loadings."""
        inner, structure, outer = self.finder.derivatives, self.finder.structure, self.outer
        loadings, moved, nodes, size = outer.loadings, inner.moved, inner.last, len(outer.rows.eta)
        correction = self._correction[1]() if self._correction else None
        matrix, products, squares = self._in_precision(correction)
        half, whole = row_products(loadings, matrix, len(moved))
        shares = nodes.shares.take(inner.codes, axis=1)
        slopes, curvatures = map(inner.by_node, nodes.rows[2:])

        # Through the variance of the scores: the derivatives in each node's slopes, and in the columns of B.
        in_slopes, in_columns = np.zeros(nodes.deviations.shape), []
        for place, column, r in zip(inner.scores.places, *inner.scores.columns(loadings), strict=True):
            taken = -2 * products.take(place, axis=1)
            in_slopes[r] += column * taken
            in_columns.append(np.einsum("kn,kn->n", nodes.deviations[r], taken))

        def through_nodes(
            in_shares: Array, in_slopes: Array, direct: Array | float, own_weight: float
        ) -> Array:
            """Return the gradient in the predictors and inner loadings, as the nodes follow the inner mode.

            `in_shares` (node, group) is each share times the derivative in it, and `direct` (predictor, node, row) is
            the derivative in the predictors that passes through neither the shares nor the slopes.
            """
            weights = in_shares + nodes.shares * (own_weight - in_shares.sum(axis=0))
            at_nodes = direct + slopes * weights.take(inner.codes, axis=1)
            at_nodes -= np.einsum("rpkn,rkn->pkn", curvatures, in_slopes)
            z = nodes.rule.nodes
            moments = weights.T @ z, np.einsum("kg,kab->gab", weights, z[:, :, None] * z[:, None])
            sums = at_nodes.sum(axis=1), z.T @ at_nodes[moved]
            partials = node_partials(inner.groups.finder, nodes.mode, nodes.rule, *sums, *moments, own_weight)
            return total_slopes(inner.groups.finder, nodes.mode, partials)

        third = inner.at_nodes.curvature_slopes(nodes.rows, np.tile(whole, len(shares)))
        traces = inner.by_group(np.einsum("rsn,rskn->kn", whole, curvatures[:, moved]))
        out = np.zeros((size + len(loadings.values) + len(loadings.bases.members), len(inner.codes)))
        first, pull = size + inner.groups.count, -outer.u
        out[:first] = through_nodes(
            nodes.shares * traces - squares,
            np.sqrt(shares) * in_slopes,
            np.where(shares > 0, shares * inner.by_node(third), 0.0),
            1.0,
        )
        if correction:
            out[: len(correction.slopes)] += correction.slopes
            structure.by_factor(pull)[1][:] += correction.mode

        # The adjoint stands for the derivative of the outer mode in every parameter. The curvature differs from
        # the Jacobian of the mode's equation by the rule's error, so the solution is refined.
        adjoint = np.zeros(len(pull))
        for _ in range(_MOST_REFINEMENTS):
            step = cholesky.solve(
                structure.pattern, outer.factor, add_transposed(loadings, out, pull - adjoint)
            )
            if not np.abs(step).max() > _REFINED:
                break
            along = shifted(loadings, np.zeros(outer.rows.eta.shape), step)[moved, None] * shares
            out[:first] += through_nodes(inner.by_group((along * slopes[moved]).sum(axis=0)), along, 0.0, 0.0)
            adjoint += step
        out[first:] += self._in_outer_loadings(out, adjoint, half, np.array(in_columns))
        return out

    def _in_outer_loadings(self, total: Array, adjoint: Array, half: Array, in_columns: Array) -> Array:
        """Return the gradient in the outer factors' loadings and the smooths' SDs, given the `total` in the predictors."""
        loadings, rows, first = self.outer.loadings, self.outer.rows, self.stages.groups.count
        smooths, k, j = loadings.bases, loadings.predictor[first:], loadings.effect[first:]
        at_mode, along = (u[loadings.numbers[j]] for u in (self.outer.u, adjoint))
        if len(smooths.members):
            in_columns = np.vstack(
                [in_columns[: len(j)], smooths.members @ (smooths.columns * in_columns[len(j) :])]
            )
            at_mode = np.vstack([at_mode, bases.curves(smooths, self.outer.u)])
            along = np.vstack([along, bases.curves(smooths, adjoint)])
            k = np.append(k, smooths.predictor[bases.of_each_smooth(smooths)])
            j = np.append(j, len(loadings.numbers) + np.arange(len(smooths.members)))
        in_precision = 2 * (rows.curvatures[:, k] * half[:, j]).sum(axis=0)
        return total[k] * at_mode + rows.slopes[k] * along + in_precision + in_columns
