"""The integral over several grouping factors, or over one beside smooths, in stages.

1. Quadrature integrates out the inner factor, given the outer effects (`inner_factor.py`).
2. Laplace's method integrates out the outer effects, at the mode and with the curvature of what the first stage
   leaves. The mode of all effects together would not do: it shrinks the outer effects as if they were on a
   population-averaged scale.
3. Quadrature corrects that value for the second factor, where the cost allows (`second_factor.py`).

The gradient is that of the computed value. It follows the nodes, the curvature and both modes.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from zibayes.numerics.integration import cholesky
from zibayes.numerics.integration.gauss_hermite import slopes_through_nodes
from zibayes.numerics.integration.inner_factor import InnerFactor, InnerIntegral, OuterFinder
from zibayes.numerics.integration.integral import Integral, eased_factor, laplace, squared_pivots
from zibayes.numerics.integration.loadings import (
    Loadings,
    add_loading_slopes,
    add_transposed,
    crossproduct_slopes,
    shifted,
)
from zibayes.numerics.integration.modes import Mode, ModeFinder
from zibayes.numerics.integration.second_factor import Correction, SecondFactor, copies_of_rows
from zibayes.numerics.rows import Array

_MOST_REFINEMENTS, _REFINED = 10, 1e-9  # of the adjoint, and a step in it that is negligible


class Stages:
    """Integrates in stages, with `count` nodes along each axis. The rows are independent given the effects."""

    def __init__(self, finder: ModeFinder, loadings: Loadings, count: int) -> None:
        self._joint, self._inner = finder, InnerFactor(finder, loadings, count)
        has_second = copies_of_rows(finder.structure)
        self._second = SecondFactor(finder, loadings, self._inner.scores, count) if has_second else None

    def search(self, eta: Array, loadings: Loadings, start: Array) -> tuple[Mode, Callable[[], Integral]]:
        """Find the outer effects' mode, and the inner ones' given that. Return both, and a function that integrates."""
        structure, values, u = self._joint.structure, loadings.values.copy(), start.copy()
        first = structure.firsts[1]
        values[: self._inner.groups.count] = u[:first] = 0.0
        means = InnerIntegral(self._inner, loadings, start[:first], self._joint.derivatives.moved)
        finder = OuterFinder(means, structure)
        outer, inner = finder.find(eta, loadings._replace(values=values), u), means.last.mode
        u = np.append(inner.u, outer.u[first:])
        factor = self._joint.factor(loadings, inner.rows.curvatures)[0]
        mode = Mode(u, inner.rows, outer.heights, factor, loadings, outer.found and inner.found)
        return mode, partial(self._integral, finder, outer)

    def _integral(self, finder: OuterFinder, outer: Mode) -> Integral:
        """Integrate out the outer effects by Laplace's method, with any correction for the second factor."""
        structure, values = finder.structure, laplace(finder, outer).values
        first = structure.firsts[2 if self._second else 1]  # of the effects that no quadrature takes
        least = float(squared_pivots(finder, outer)[first:].min(initial=1.0))
        if self._second is None:
            return Integral(values, partial(self._slopes, finder, outer, None), least)
        by_level, derivatives = self._second.correction(finder, outer)
        values += np.bincount(structure.by_factor(structure.set_of_effect)[1][:, 0], by_level)
        return Integral(values, lambda: self._slopes(finder, outer, derivatives()), least)

    def _in_precision(
        self, finder: OuterFinder, outer: Mode, correction: Correction | None
    ) -> tuple[Array, Array]:
        """Return the log integral's derivative T in the outer effects' precision, and T times each node's scores."""
        second, scores = self._second, finder.derivatives.last.scores
        factor = finder.with_scores(eased_factor(finder, outer))
        inverse = cholesky.selected_inverse(self._inner.scores.pattern, factor)
        matrix, products = -inverse[scores.size :] / 2, inverse[: scores.size].reshape(scores.shape) / 2
        if second and correction:
            matrix[finder.structure.level_slots[1]] += correction.precision
            products[:, second.entries] += np.einsum(
                "pab,kpb->kpa", correction.precision[second.level], scores[:, second.entries]
            )
        return matrix, products

    def _slopes(self, finder: OuterFinder, outer: Mode, correction: Correction | None) -> Array:
        """Return the log integral's gradient in each row's linear predictors, and then in its loadings."""
        inner, structure, nodes = self._inner, finder.structure, finder.derivatives.last
        loadings, moved, size = outer.loadings, finder.derivatives.moved, len(outer.rows.eta)
        matrix, products = self._in_precision(finder, outer, correction)
        in_curvatures, in_loadings = crossproduct_slopes(loadings, outer.rows.curvatures, matrix)
        shares = nodes.shares.take(inner.codes, axis=1)
        slopes, curvatures = map(inner.by_node, nodes.rows[2:])

        # Through the variance of the scores: the derivatives in each node's slopes, and in the outer loadings.
        in_slopes = np.zeros(nodes.deviations.shape)
        for a, place, scale in inner.scores.columns:
            r, taken = loadings.moved[a], products.take(place, axis=1)
            in_slopes[r] -= 2 * scale * loadings.values[a] * taken
            in_loadings[a] -= 2 * scale * np.einsum("kn,kn->n", nodes.deviations[r], taken)

        def through_nodes(in_shares: Array, in_slopes: Array, direct: Array | float, total: float) -> Array:
            """Return the gradient in the predictors and inner loadings, as the nodes follow the inner mode.

            `in_shares` (node, group) is each share times the derivative in it, and `direct` (predictor, node, row) is
            the derivative in the predictors that passes through neither the shares nor the slopes. `total` is the
            derivative in each group's log integral.
            """
            weights = in_shares + nodes.shares * (total - in_shares.sum(axis=0))
            at_nodes = direct + slopes * weights.take(inner.codes, axis=1)
            at_nodes -= np.einsum("rpkn,rkn->pkn", curvatures, in_slopes)
            moments = nodes.rule.moments(weights), (nodes.rule.x @ at_nodes).swapaxes(0, 1).copy()
            return slopes_through_nodes(inner.groups.finder, nodes.mode, nodes.rule, *moments)

        third = inner.at_nodes.curvature_slopes(nodes.rows, np.tile(in_curvatures, len(shares)))
        traces = inner.by_group(np.einsum("rsn,rskn->kn", in_curvatures, curvatures[:, moved]))
        squares = np.add.reduceat(products * nodes.scores, inner.scores.diagonal, axis=1)
        out = np.concatenate([np.zeros(outer.rows.eta.shape), in_loadings])
        first, pull = size + inner.groups.count, -outer.u
        direct = np.where(shares > 0, shares * inner.by_node(third), 0.0)
        out[:first] = through_nodes(nodes.shares * traces - squares, np.sqrt(shares) * in_slopes, direct, 1.0)
        if correction:
            out += correction.slopes
            structure.by_factor(pull)[1][:] += correction.mode

        # The adjoint stands for the derivative of the outer mode in every parameter. The curvature differs from
        # the Jacobian of the mode's equation by the rule's error, so the solution is refined.
        adjoint = np.zeros(len(pull))
        for _ in range(_MOST_REFINEMENTS):
            residual = add_transposed(loadings, out, pull - adjoint)
            step = cholesky.solve(structure.pattern, outer.factor, residual)
            if not np.abs(step).max() > _REFINED:
                break
            along = shifted(loadings, np.zeros(outer.rows.eta.shape), step)[moved, None] * shares
            out[:first] += through_nodes(inner.by_group((along * slopes[moved]).sum(axis=0)), along, 0.0, 0.0)
            adjoint += step
        add_loading_slopes(loadings, out, outer.u, out[size:])
        add_loading_slopes(loadings, outer.rows.slopes, adjoint, out[size:])
        return out
