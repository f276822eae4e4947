"""The likelihood given the outer effects, with those of the inner factor integrated out by quadrature.

The inner factor is the one with most levels. The outer effects v are those of the other factors and of the smooths,
and B is their share of the matrix A. Given v, the inner factor's groups are independent. Averages over each group's
nodes give the gradient and the curvature in v (Louis 1982):

    B' E[s] - v     and     I + B' E[W] B - sum over groups of Var(B' s),

where s holds the rows' slopes and W their curvatures. Newton's method uses them to find the mode of v.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from zibayes.numerics.integration import cholesky
from zibayes.numerics.integration.cholesky import Pattern
from zibayes.numerics.integration.derivatives import Expansion, RowDerivatives
from zibayes.numerics.integration.gauss_hermite import Rule, standard_rule
from zibayes.numerics.integration.loadings import Loadings
from zibayes.numerics.integration.modes import Mode, ModeFinder
from zibayes.numerics.integration.structure import Structure
from zibayes.numerics.rows import Array


def _on_rows(derivatives: RowDerivatives, index: Array) -> RowDerivatives:
    """Return an evaluator of derivatives for only the rows at `index`, without copying their design."""
    given = derivatives.likelihood
    rows = replace(given.rows, columns=given.rows.columns[:0], groupings=(), smooths=())
    return RowDerivatives(replace(given, rows=rows).take(index), derivatives.moved)


class InnerGroups:
    """A model of the rows at `index` that has only the inner factor's effects, for groups with these sorted `codes`."""

    def __init__(self, finder: ModeFinder, loadings: Loadings, index: Array, codes: Array) -> None:
        structure = Structure((codes,), finder.structure.widths[:1])
        self.finder, self.index = ModeFinder(_on_rows(finder.derivatives, index), structure), index
        self.count = count = int((loadings.effect < structure.widths[0]).sum())  # of the inner loadings
        self._placed = loadings._replace(
            predictor=loadings.predictor[:count],
            moved=loadings.moved[:count],
            effect=loadings.effect[:count],
            numbers=structure.numbers,
            slots=structure.slots,
            pair=structure.pair,
        )

    def mode(self, eta: Array, loadings: Loadings, start: Array) -> Mode:
        """Find the groups' modes. `eta` is for these rows, and `loadings` are the whole model's."""
        inner = self._placed._replace(values=loadings.values[: self.count].take(self.index, axis=1))
        mode = self.finder.find(eta, inner, start)
        return mode if mode.found or not start.any() else self.finder.find(eta, inner, 0 * start)


class Scores:
    """Where the scores B's of each group and node are stored, and how their variance enters the precision.

    A group's scores take the places of its last column in the precision matrix, which has an entry for each outer
    effect of its rows. With a unit diagonal, such a column for each node is put in front of the matrix. Eliminating
    these columns subtracts the variance, and the inverse then holds the products that the gradient needs.
    """

    def __init__(self, structure: Structure, loadings: Loadings, nodes: int) -> None:
        (starts, rows, dense, _, blocks), width, groups = (
            structure.pattern,
            structure.widths[0],
            structure.levels[0],
        )
        self.inner_entries = int(starts[width * groups])
        columns = structure.pattern.columns[: self.inner_entries]
        kept = np.flatnonzero(columns % width == width - 1)
        self.group, self.effect = (
            columns[kept] // width,
            structure.pattern.effects(rows[kept]),
        )  # of each entry
        self.diagonal = np.searchsorted(self.group, np.arange(groups))
        self.shape = nodes, len(kept)
        front = np.tile(rows[kept] + nodes * groups, (nodes, 1))
        front[:, self.diagonal] = np.arange(nodes * groups).reshape(nodes, groups)
        self._offsets = len(kept) * np.arange(nodes)[:, None]
        self.pattern = Pattern(
            np.append(self._offsets + self.diagonal, front.size + starts),
            np.append(front, rows + nodes * groups),
            dense,
            blocks=blocks + nodes * groups,
        )
        of_basis = structure.tails[structure.numbers[width - 1]] + np.arange(len(loadings.basis))[:, None]
        places = np.searchsorted(kept, np.vstack([structure.slots[structure.pair[width - 1]], of_basis]))
        # A row's nonzero entries of B: the loading, each row's place among the scores, and a multiplier.
        self.columns = [(a, places[j], scale) for a, j, scale in loadings.entries() if j >= width]

    def of(self, loadings: Loadings, slopes: Array) -> Array:
        """Return the scores (node, entry) for slopes (moved predictor, node, row)."""
        scores = np.zeros(np.prod(self.shape))
        for a, place, scale in self.columns:
            terms = loadings.values[a] * scale * slopes[loadings.moved[a]]
            scores += np.bincount((self._offsets + place).ravel(), terms.ravel(), len(scores))
        return scores.reshape(self.shape)


class Nodes(NamedTuple):
    """The rows at the inner factor's nodes."""

    mode: Mode  # of the inner effects, given the outer ones
    rule: Rule
    rows: Expansion  # with the nodes one after another along the last axis
    shares: Array  # (node, group), which sum to 1 in a group
    deviations: Array  # (moved predictor, node, row): the slopes less their mean, times the root of the share
    scores: Array  # (node, entry): B' times the deviations


class InnerFactor:
    """What stays the same from one integral to the next, for `count` nodes along each axis."""

    def __init__(self, finder: ModeFinder, loadings: Loadings, count: int) -> None:
        structure, self.count, self.codes = finder.structure, count, finder.structure.codes[0]
        rows, nodes = np.arange(len(self.codes)), len(standard_rule(count, structure.widths[0])[0])
        self.groups = InnerGroups(finder, loadings, rows, self.codes)
        self.at_nodes = _on_rows(finder.derivatives, np.tile(rows, nodes))
        self.scores = Scores(structure, loadings, nodes)
        self._firsts = np.flatnonzero(np.diff(self.codes, prepend=-1))

    def by_group(self, values: Array) -> Array:
        """Sum values (..., row) over each group's rows."""
        return np.add.reduceat(values, self._firsts, axis=-1)

    def by_node(self, values: Array) -> Array:
        """Return a view (..., node, row) of an array of `Nodes.rows`."""
        return values.reshape(*values.shape[:-1], -1, len(self.codes))


@dataclass(eq=False)
class InnerIntegral:
    """Gives `ModeFinder` the rows' mean derivatives in place of their plain ones, and keeps the last nodes."""

    factor: InnerFactor
    loadings: Loadings
    start: Array  # for the inner modes
    moved: Array
    last: Nodes = field(init=False)

    def expand(self, eta: Array) -> Expansion:
        """Integrate at linear predictors that hold the outer effects. A group's value is shared among its rows."""
        factor, codes = self.factor, self.factor.codes
        mode = factor.groups.mode(eta, self.loadings, self.start)
        rule = Rule.at(factor.groups.finder, mode, factor.count)
        moves, inner = rule.moves(), mode.loadings
        shifted = np.repeat(mode.rows.eta[:, None], len(rule.nodes), axis=1)
        for values, k, j in zip(inner.values, inner.predictor, inner.effect, strict=True):
            shifted[k] += values * moves[j].take(codes, axis=1)
        rows = factor.at_nodes.expand(shifted.reshape(len(eta), -1))
        totals = factor.by_group(factor.by_node(rows.values))
        values, shares = rule.summed(totals, mode.u.reshape(-1, len(moves)), moves)

        of_rows, slopes, curvatures = shares.take(codes, axis=1), *map(factor.by_node, rows[2:])
        if not shares.all():  # a node far out may have overflowed
            slopes[..., of_rows == 0] = curvatures[..., of_rows == 0] = 0.0
        mean_slopes = np.einsum("pkn,kn->pn", slopes, of_rows)
        deviations = (slopes[self.moved] - mean_slopes[self.moved, None]) * np.sqrt(of_rows)
        self.last = Nodes(mode, rule, rows, shares, deviations, factor.scores.of(self.loadings, deviations))
        self.start = mode.u if mode.found else self.start
        values = (values / np.bincount(codes))[codes]
        return Expansion(eta, values, mean_slopes, np.einsum("rpkn,kn->rpn", curvatures, of_rows))


@dataclass(frozen=True, eq=False)
class OuterFinder(ModeFinder):
    """Finds the mode of the outer effects. Its loadings have zeros for the inner effects, which therefore stay at 0."""

    derivatives: InnerIntegral  # type: ignore[assignment]

    # The mean slopes differ from the gradient of the values by the rule's error.
    slack = 0.01

    def with_scores(self, matrix: Array) -> Array:
        """Return a matrix or a factor with the last scores in front, as `Scores.pattern` has them."""
        front = self.derivatives.last.scores.copy()
        front[:, self.derivatives.factor.scores.diagonal] = 1.0
        return np.append(front, matrix)

    def factor(self, loadings: Loadings, curvatures: Array) -> tuple[Array, bool]:
        scores, matrix = (
            self.derivatives.factor.scores,
            self.with_scores(self.precision(loadings, curvatures)),
        )
        if not len(cholesky.factorise(scores.pattern, matrix)):
            return matrix[np.prod(scores.shape) :], True
        # Where the curvature is not positive, steer by that of all effects together, which can be made so.
        factor = super().factor(self.derivatives.loadings, curvatures)[0]
        factor[: scores.inner_entries] = self.structure.identity[: scores.inner_entries]
        return factor, False
