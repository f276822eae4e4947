"""The likelihood given the outer effects, with those of the inner factor integrated out by quadrature.

The inner factor is the one with most levels. The outer effects v are those of the other factors and of the smooths,
and B is their share of the matrix A. Given v, the inner factor's groups are independent. Averages over each group's
nodes give the gradient and the curvature in v (Louis 1982):

    B' E[s] - v     and     I + B' E[W] B - sum over groups of Var(B' s),

where s holds the rows' slopes and W their curvatures. Newton's method uses them to find the mode of v.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from zibayes.numerics.mixed import cholesky
from zibayes.numerics.mixed.bases import Bases
from zibayes.numerics.mixed.cholesky import Pattern
from zibayes.numerics.mixed.derivatives import Expansion, RowDerivatives
from zibayes.numerics.mixed.gauss_hermite import Rule
from zibayes.numerics.mixed.loadings import Loadings
from zibayes.numerics.mixed.modes import Mode, ModeFinder
from zibayes.numerics.mixed.structure import Structure
from zibayes.numerics.rows import Array


def on_rows(derivatives: RowDerivatives, index: Array) -> RowDerivatives:
    """Return the derivatives of the rows at `index`, without copying their design."""
    given = derivatives.likelihood
    rows = replace(given.rows, columns=given.rows.columns[:0], groupings=(), smooths=())
    return RowDerivatives(replace(given, rows=rows).take(index), derivatives.moved)


class InnerGroups:
    """A model of the rows at `index` that has only the inner factor's effects, for groups with these sorted `codes`."""

    def __init__(self, finder: ModeFinder, loadings: Loadings, index: Array, codes: Array) -> None:
        structure = Structure((codes,), finder.structure.widths[:1])
        self.finder, self.index = ModeFinder(on_rows(finder.derivatives, index), structure), index
        self.count = count = int((loadings.effect < structure.widths[0]).sum())  # of the inner loadings
        self._placed = Loadings(
            loadings.values[:0],
            loadings.predictor[:count],
            loadings.moved[:count],
            loadings.effect[:count],
            structure.numbers,
            structure.slots,
            structure.pair,
            Bases(*(array[:0] for array in loadings.bases)),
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
        (starts, rows, dense), width, groups = structure.pattern, structure.widths[0], structure.levels[0]
        self.inner_entries = int(starts[width * groups])
        columns = structure.pattern.columns[: self.inner_entries]
        kept = np.flatnonzero(columns % width == width - 1)
        self.group, self.effect = columns[kept] // width, rows[kept]  # of each entry
        self.diagonal = np.searchsorted(self.group, np.arange(groups))
        self.shape = nodes, len(kept)
        front = np.tile(self.effect + nodes * groups, (nodes, 1))
        front[:, self.diagonal] = np.arange(nodes * groups).reshape(nodes, groups)
        self._offsets = len(kept) * np.arange(nodes)[:, None]
        self.pattern = Pattern(
            np.append(self._offsets + self.diagonal, front.size + starts),
            np.append(front, rows + nodes * groups),
            dense,
        )
        outer = loadings.effect[loadings.effect >= width]
        of_bases = structure.tails[structure.numbers[width - 1]] + np.arange(sum(structure.smooths))[:, None]
        # (column of B, row)
        self.places = np.searchsorted(
            kept, np.vstack([structure.slots[structure.pair[width - 1, outer]], of_bases])
        )

    def columns(self, loadings: Loadings) -> tuple[Array, Array]:
        """Return the nonzero entries of B as (column, row), and the moved predictor that each column feeds."""
        bases = loadings.bases
        values = np.vstack([loadings.values, bases.sds[:, None] * bases.columns])
        return values[-len(self.places) :], np.append(loadings.moved, bases.moved)[-len(self.places) :]

    def of(self, loadings: Loadings, slopes: Array) -> Array:
        """Return the scores (node, entry) for slopes (moved predictor, node, row)."""
        scores = np.zeros(np.prod(self.shape))
        for place, column, r in zip(self.places, *self.columns(loadings), strict=True):
            scores += np.bincount((self._offsets + place).ravel(), (column * slopes[r]).ravel(), len(scores))
        return scores.reshape(self.shape)


class Nodes(NamedTuple):
    """The rows at the inner factor's nodes."""

    mode: Mode  # of the inner effects, given the outer ones
    rule: Rule
    rows: Expansion  # with the nodes one after another along the last axis
    shares: Array  # (node, group), which sum to 1 in a group
    deviations: Array  # (moved predictor, node, row): the slopes less their mean, times the root of the share
    scores: Array  # (node, entry): B' times the deviations


@dataclass(eq=False)
class InnerIntegral:
    """Gives `ModeFinder` the rows' mean derivatives in place of their plain ones, and keeps the last nodes."""

    groups: InnerGroups
    at_nodes: RowDerivatives
    scores: Scores
    count: int  # of nodes along each axis
    loadings: Loadings
    start: Array  # for the inner modes
    last: Nodes = field(init=False)

    @property
    def moved(self) -> Array:
        return self.at_nodes.moved

    @property
    def codes(self) -> Array:
        return self.groups.finder.structure.codes[0]

    @cached_property
    def _firsts(self) -> Array:
        """The first row of each inner group."""
        return np.flatnonzero(np.diff(self.codes, prepend=-1))

    def by_group(self, values: Array) -> Array:
        """Sum values (..., row) over each group's rows."""
        return np.add.reduceat(values, self._firsts, axis=-1)

    def by_node(self, values: Array) -> Array:
        """Return a view (..., node, row) of an array of `Nodes.rows`."""
        return values.reshape(*values.shape[:-1], -1, len(self.codes))

    def expand(self, eta: Array) -> Expansion:
        """Integrate at linear predictors that hold the outer effects. A group's value is shared among its rows."""
        mode, codes = self.groups.mode(eta, self.loadings, self.start), self.codes
        rule = Rule.at(self.groups.finder, mode, self.count)
        moves, inner = rule.moves, mode.loadings
        shifted = np.repeat(mode.rows.eta[:, None], len(rule.nodes), axis=1)
        for values, k, j in zip(inner.values, inner.predictor, inner.effect, strict=True):
            shifted[k] += values * moves[j].take(codes, axis=1)
        rows = self.at_nodes.expand(shifted.reshape(len(eta), -1))
        effects = moves + mode.u.reshape(-1, len(moves)).T[:, None]
        totals = self.by_group(self.by_node(rows.values)) - (effects**2).sum(axis=0) / 2
        values, shares = rule.summed(totals)

        of_rows, slopes, curvatures = shares.take(codes, axis=1), *map(self.by_node, rows[2:])
        if not shares.all():  # a node far out may have overflowed
            slopes[..., of_rows == 0] = curvatures[..., of_rows == 0] = 0.0
        mean_slopes = np.einsum("pkn,kn->pn", slopes, of_rows)
        deviations = (slopes[self.moved] - mean_slopes[self.moved, None]) * np.sqrt(of_rows)
        self.last = Nodes(mode, rule, rows, shares, deviations, self.scores.of(self.loadings, deviations))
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
        front[:, self.derivatives.scores.diagonal] = 1.0
        return np.append(front, matrix)

    def factor(self, loadings: Loadings, curvatures: Array) -> tuple[Array, bool]:
        scores, matrix = self.derivatives.scores, self.with_scores(self.precision(loadings, curvatures))
        if not len(cholesky.factorise(scores.pattern, matrix)):
            return matrix[np.prod(scores.shape) :], True
        # Where the curvature is not positive, steer by that of all effects together, which can be made so.
        factor = super().factor(self.derivatives.loadings, curvatures)[0]
        factor[: scores.inner_entries] = self.structure.identity[: scores.inner_entries]
        return factor, False
