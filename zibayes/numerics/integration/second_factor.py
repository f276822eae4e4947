"""A correction of Laplace's approximation for the second grouping factor, by quadrature over each of its levels.

One level's effects move to each node, the other outer effects stay at their mode, and the inner groups that have rows
in that level are integrated again. For two nested factors this is the whole nested rule of Rabe-Hesketh, Skrondal and
Pickles (2005), which converges to the exact integral.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zibayes.numerics.integration.gauss_hermite import Rule, inverse_transposes, quadrature, standard_rule
from zibayes.numerics.integration.inner_factor import InnerGroups, OuterFinder, Scores
from zibayes.numerics.integration.integral import eased
from zibayes.numerics.integration.loadings import Loadings
from zibayes.numerics.integration.modes import Mode, ModeFinder
from zibayes.numerics.integration.structure import Structure
from zibayes.numerics.rows import Array, runs

# By the effects of a level in the two factors: how many levels of the second an inner group may touch on average.
_MOST_COPIES = {(1, 1): 8.0, (1, 2): 1.0, (2, 1): 1.0}
_MOST_CROSSED_ROWS = 400_000  # of the copies, all of which are held in memory at every node


def copies_of_rows(structure: Structure) -> int:
    """Return how many rows the correction evaluates at each node, or 0 if it is left out for its cost."""
    if len(structure.codes) < 2:
        return 0
    (inner, second), levels = structure.codes[:2], structure.levels[1]
    count = int(np.bincount(inner)[np.unique(inner * levels + second) // levels].sum())
    most = _MOST_COPIES.get((structure.widths[0], structure.widths[1]), 0.0) * len(inner)
    return count if count <= min(most, max(_MOST_CROSSED_ROWS, len(inner))) else 0


class Correction(NamedTuple):
    """The correction's derivatives, each with the others' arguments held."""

    slopes: Array  # (predictor and then loading, row)
    mode: Array  # (level, effect): through the effects' own normal density
    precision: Array  # (level, effect, effect)


class SecondFactor:
    """Holds a copy of an inner group's rows for each level that the group touches, and for each node."""

    def __init__(self, finder: ModeFinder, loadings: Loadings, scores: Scores, count: int) -> None:
        structure, self._count = finder.structure, count
        (first, stop), width = structure.firsts[1:3], structure.widths[1]
        # For each pair of a group and a level: its entries among the scores, and that level.
        self.entries = np.flatnonzero((first <= scores.effect) & (scores.effect < stop)).reshape(-1, width)
        self.level = (scores.effect[self.entries[:, 0]] - first) // width
        self._group, sizes = scores.group[self.entries[:, 0]], np.bincount(structure.codes[0])
        self._rows = runs(np.cumsum(sizes)[self._group], sizes[self._group])
        pair = np.repeat(np.arange(len(self._group)), sizes[self._group])
        self._level_of_row = self.level[pair]
        self._is_in_level = structure.codes[1][self._rows] == self._level_of_row
        nodes = len(standard_rule(count, width)[0])
        codes = (len(self._group) * np.arange(nodes)[:, None] + pair).ravel()
        self._copies = InnerGroups(finder, loadings, np.tile(self._rows, nodes), codes)
        effect = loadings.effect - structure.widths[0]
        self._loadings = [(a, loadings.predictor[a], j) for a, j in enumerate(effect) if 0 <= j < width]
        self._start: Array | None = None

    def _by_level(self, values: Array) -> Array:
        """Sum values, whose last axis runs over (inner group, level) combinations, by level of the second factor."""
        return np.apply_along_axis(lambda line: np.bincount(self.level, line), -1, values)

    def correction(self, finder: OuterFinder, mode: Mode) -> tuple[Array, Callable[[], Correction]]:
        """Return what each level adds to the log-likelihood, and a function that gives the derivatives."""
        structure, inner, loadings = finder.structure, finder.derivatives.last, finder.derivatives.loadings
        scores, modes = inner.scores[:, self.entries], structure.by_factor(mode.u)[1]
        precision = finder.precision(mode.loadings, mode.rows.curvatures)[structure.level_slots[1]]
        variance = self._by_level(np.einsum("kpa,kpb->abp", scores, scores))
        factors = np.linalg.cholesky(precision - np.moveaxis(variance, -1, 0))
        rule = Rule.of(factors, self._count)
        nodes, is_centre = len(rule.nodes), np.abs(rule.nodes).sum(axis=1) == 0

        of_levels = rule.moves()
        moves = of_levels.take(self._level_of_row, axis=-1) * self._is_in_level
        eta = np.repeat(mode.rows.eta[:, None, self._rows], nodes, axis=1)
        for a, k, j in self._loadings:
            eta[k] += loadings.values[a, self._rows] * moves[j]
        if self._start is None:
            self._start = np.tile(inner.mode.u.reshape(structure.levels[0], -1)[self._group].ravel(), nodes)
        copies = self._copies.mode(np.ascontiguousarray(eta.reshape(len(eta), -1)), loadings, self._start)
        self._start = copies.u if copies.found else None
        integral = quadrature(self._copies.finder, copies, self._count)
        totals = self._by_level(integral.values.reshape(nodes, -1))
        values, shares = rule.summed(totals, modes, of_levels)
        pivots, scales = eased(np.diagonal(factors, 0, 1, 2) ** 2)

        def derivatives() -> Correction:
            weights, effects = shares - is_centre[:, None], of_levels + modes.T[:, None]
            of_rows = weights.take(self._level_of_row, axis=1)
            slopes = integral.slopes()
            slopes = np.where(of_rows == 0, 0.0, slopes.reshape(-1, *of_rows.shape) * of_rows)
            found = np.zeros((len(eta) + len(loadings.values), len(self._rows)))
            found[: len(slopes)] = slopes.sum(axis=1)
            products = -np.einsum("ka,kl,bkl->lab", rule.nodes, shares, effects)
            for a, k, j in self._loadings:
                found[len(eta) + a] = (slopes[k] * moves[j]).sum(axis=0)
                along = rule.nodes.T @ slopes[k] * loadings.values[a, self._rows] * self._is_in_level
                products[:, :, j] += np.column_stack([np.bincount(self._level_of_row, z) for z in along])
            roots = inverse_transposes(factors * scales[:, None])
            return Correction(
                np.array([np.bincount(self._rows, line) for line in found]),
                -np.einsum("kl,akl->la", weights, effects),
                rule.in_precision(products) + roots @ roots.swapaxes(1, 2) / 2,
            )

        by_laplace = totals[is_centre][0] - (modes**2 + np.log(pivots)).sum(axis=1) / 2
        return values - by_laplace, derivatives
