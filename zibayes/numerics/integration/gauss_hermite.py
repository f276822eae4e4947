"""Adaptive Gauss-Hermite quadrature over the effects of one grouping factor.

Each group's nodes are u = mode + L'⁻¹ z, where L L' is its precision at the mode.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import pairwise, product
from typing import Self

import numpy as np
from scipy import special

from zibayes.numerics.integration.derivatives import load_rows, weigh
from zibayes.numerics.integration.integral import Integral, total_slopes
from zibayes.numerics.integration.loadings import Loadings, add_loading_slopes, add_transposed, shifted
from zibayes.numerics.integration.modes import Mode, ModeFinder
from zibayes.numerics.kernels.kernel import BLOCK, call_kernel, compiled, copy_into
from zibayes.numerics.rows import Array
from zibayes.numerics.special.elementary import exp, select

# The numbers of nodes along each axis that are tried in turn, by the number of effects in a group.
NODES = {
    1: (5, 7, 11, 17, 25, 41, 71, 121, 201, 301),
    2: (5, 7, 11, 17, 25, 41, 61),
    3: (5, 7, 9, 11, 15, 21),
    4: (5, 7, 9, 11),
}
# A mode can be nearly flat, but the tails fall as fast as the standard normal's. So the nodes' scale is limited, and
# so is the outermost node's distance from the mode. Further nodes then resolve the steps that a large SD makes.
_WIDEST, _FURTHEST = 1.5, 7.0
# A product rule drops the nodes that are further out, squared, than so many times its axes' last.
_CORNERS = 1.3
_CELLS_AT_ONCE = 50_000  # rows times nodes, which stay in the processor's cache
_LEAST_LOG_SHARE = -700.0
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class RuleErrors:
    """The error of each rule at one point: how much the next finer differs or, for the finest, the one before."""

    counts: tuple[int, ...]
    values: Callable[[int], Array]  # of each group, with so many nodes
    _found: dict[int, Array] = field(default_factory=dict)

    @np.errstate(invalid="ignore")
    def of(self, count: int) -> float:
        other = next((finer for finer in self.counts if finer > count), self.counts[-2])
        self._found.update(
            {nodes: self.values(nodes) for nodes in (count, other) if nodes not in self._found}
        )
        return float(np.abs(self._found[other] - self._found[count]).sum())

    def fewest_within(self, error: float, least: int = 0) -> int:
        """Return the fewest nodes, from `least` up, with no more than that error; or else the most."""
        return next(
            (count for count in self.counts if count >= least and self.of(count) < error), self.counts[-1]
        )


@cache
def standard_rule(count: int, width: int) -> tuple[Array, Array]:
    """Return the nodes (node, effect) of a product rule, and the logs of their weights over the normal kernel."""
    points, weights = special.roots_hermitenorm(count)
    chosen = np.array(list(product(range(count), repeat=width)))
    nodes, log_weights = points[chosen], np.log(weights / weights.sum())[chosen].sum(axis=1)
    squares = (nodes**2).sum(axis=1)
    kept = squares <= max(_CORNERS * points[-1] ** 2, 36.0)
    return nodes[kept], (log_weights + squares / 2)[kept]


def inverse_transposes(factors: Array) -> Array:
    """Return L'⁻¹ for lower triangles L, as (group, effect, effect)."""
    roots, axes = np.zeros(factors.shape), np.arange(factors.shape[1])
    roots[:, axes, axes] = 1 / factors[:, axes, axes]
    for b in axes[1:]:
        for a in range(b - 1, -1, -1):
            roots[:, a, b] = -(factors[:, a + 1 :, a] * roots[:, a + 1 :, b]).sum(axis=1) * roots[:, a, a]
    return roots


@compiled
def _summed(logs: Array, modes: Array, moves: Array) -> tuple[Array, Array]:
    """Add the log normal kernel to `logs` (node, group); return each group's log-sum-exp and each node's share."""
    peaks = np.full(len(modes), -np.inf)
    for node, line in enumerate(logs):
        for j in range(len(moves)):
            for g in range(len(line)):
                line[g] -= 0.5 * (modes[g, j] + moves[j, node, g]) ** 2
        for g in range(len(line)):
            peaks[g] = line[g] if line[g] > peaks[g] else peaks[g]
    totals = np.zeros(len(modes))
    for line in logs:
        for g in range(len(line)):
            line[g] = exp(line[g] - peaks[g]) if line[g] - peaks[g] > _LEAST_LOG_SHARE else 0.0
            totals[g] += line[g]
    return peaks + np.log(totals), logs / totals


@dataclass(frozen=True, eq=False)
class Rule:
    """The nodes of some groups, which are each group's mode plus its root times z."""

    nodes: Array  # (node, effect): z
    log_weights: Array
    roots: Array  # (group, effect, effect), upper triangles
    narrowed: Array  # the groups whose precision had eigenvalues raised, to keep their nodes close enough
    axes: Array  # (narrowed group, effect, axis): its eigenvectors
    passed_on: Array  # (narrowed group, axis, axis): how much of a change in it the raised precision takes

    @classmethod
    def of(cls, factors: Array, count: int) -> Self:
        """Make the rule for the lower factors (group, effect, effect) of the groups' precisions."""
        (nodes, log_weights), roots = standard_rule(count, factors.shape[1]), inverse_transposes(factors)
        least = min(_WIDEST, _FURTHEST / nodes.max()) ** -2
        narrowed = np.flatnonzero((roots**2).sum(axis=(1, 2)) > 1 / least)
        if not len(narrowed):
            return cls(nodes, log_weights, roots, narrowed, roots[:0], roots[:0])
        lower = np.tril(factors[narrowed])
        curvatures, axes = np.linalg.eigh(lower @ lower.swapaxes(1, 2))
        raised = np.maximum(curvatures, least)
        roots[narrowed] = inverse_transposes(np.linalg.cholesky(axes * raised[:, None] @ axes.swapaxes(1, 2)))
        gaps, raised_gaps = (values[:, None] - values[..., None] for values in (curvatures, raised))
        slopes = np.broadcast_to(1.0 * (curvatures > least)[:, None], gaps.shape).copy()
        passed_on = np.divide(raised_gaps, gaps, out=slopes, where=gaps != 0)
        return cls(nodes, log_weights, roots, narrowed, axes, passed_on)

    @classmethod
    def at(cls, finder: ModeFinder, mode: Mode, count: int) -> Self:
        """Make the rule at the mode of a model with one factor."""
        return cls.of(mode.factor[finder.structure.level_slots[0]], count)

    def moves(self, groups: slice = _ALL) -> Array:
        """Return each node less its group's mode, as (effect, node, group)."""
        return np.array([self.nodes.dot(lines) for lines in self.roots[groups].transpose(1, 2, 0)])

    def summed(self, logs: Array, modes: Array, moves: Array, groups: slice = _ALL) -> tuple[Array, Array]:
        """Return each group's log integral and each node's share of it, from log-likelihoods (node, group)."""
        values, shares = _summed(logs + self.log_weights[:, None], modes[groups], moves)
        return values + np.log(np.diagonal(self.roots[groups], 0, 1, 2)).sum(axis=1), shares

    @cached_property
    def x(self) -> Array:
        """The vector x = (1, z) of each node, as (x, node). A node is linear in it, so the gradient needs its moments."""
        return np.array([np.ones(len(self.nodes)), *self.nodes.T])

    def moments(self, weights: Array) -> Array:
        """Return each group's sum of x x' over the nodes, as (x, x, group), under weights (node, group)."""
        return (self.x[:, None] * self.x) @ weights

    def in_precision(self, products: Array, volume: Array | float = 1.0) -> Array:
        """Return the derivative in each group's precision, which scales its nodes.

        `products` (group, effect, effect) is the mean of z times the gradient in the nodes, and `volume` is the
        derivative in the log determinant of the group's root.
        """
        products = np.einsum("gac,gcb->gab", products, self.roots) + volume * np.eye(products.shape[1])
        symmetric = np.where(np.tri(products.shape[1], dtype=bool), products, products.swapaxes(1, 2))
        found = -0.5 * np.einsum("gac,gcd,gbd->gab", self.roots, symmetric, self.roots)
        back = self.axes.swapaxes(1, 2)
        found[self.narrowed] = self.axes @ (back @ found[self.narrowed] @ self.axes * self.passed_on) @ back
        return found


def slopes_through_nodes(
    finder: ModeFinder, mode: Mode, rule: Rule, of_groups: Array, of_rows: Array
) -> Array:
    """Return the `total_slopes` of a function of the log integrands at the nodes, as those follow the mode.

    `of_groups` is `Rule.moments` of its derivatives in those log integrands. `of_rows` (x, predictor, row) is the sum
    over the nodes of x times its derivatives in their linear predictors.
    """
    loadings, roots, (modes,) = mode.loadings, rule.roots, finder.structure.by_factor(mode.u)
    # The sums (x, group, effect) of x times the gradient in the node: through the normal density, and the rows.
    sums = np.ascontiguousarray(-of_groups[:, 0, :, None] * modes)
    for b in range(modes.shape[1]):
        sums -= of_groups[:, 1 + b, :, None] * roots[..., b]
    for slopes, line in zip(of_rows, sums, strict=True):
        add_transposed(loadings, slopes, line.ravel())
    in_precision, totals = np.empty(len(mode.factor)), of_groups[0, 0, :, None, None]
    in_precision[finder.structure.level_slots[0]] = rule.in_precision(sums[1:].swapaxes(0, 1), totals)
    out = total_slopes(finder, mode, of_rows[0], in_precision, sums[0].ravel())
    for b, along_z in enumerate(of_rows[1:]):
        add_loading_slopes(loadings, along_z, roots[..., b].flatten(), out[len(along_z) :])
    return out


@compiled
def _rows_at_nodes(
    address: int,
    eta: Array,
    data: Array,
    weights: Array,
    loadings: Loadings,
    first: int,
    codes: Array,
    moves: Array,
) -> tuple[Array, Array]:
    """Return the groups' log-likelihoods (node, group), and the rows' weighted derivatives (predictor, node, row).

    The rows run from `first` on, and their `codes` count their groups from 0, as `moves` does.
    """
    size, nodes, value = len(eta), moves.shape[1], len(eta) + len(data)
    totals, slopes = np.zeros(moves.shape[1:]), np.empty((size, nodes, len(codes)))
    work = np.zeros((value + 1 + size, BLOCK))
    for done in range(0, len(codes), BLOCK):
        groups, start = codes[done : done + BLOCK].astype(np.uint64), first + done
        weight = weights[start : start + len(groups)]
        load_rows(work, eta, data, start, start + len(groups))
        for node in range(nodes):
            for k in loadings.predictor:
                copy_into(work[k], eta[k, start : start + len(groups)])
            for a, j in enumerate(loadings.effect):
                slot, values, move = work[loadings.predictor[a]], loadings.values[a, start:], moves[j, node]
                for i in range(len(groups)):
                    slot[i] += values[i] * move[groups[i]]
            call_kernel(address, work, len(groups))
            found, total, current = work[value], 0.0, groups[0]
            for i in range(len(groups)):
                if groups[i] != current:
                    totals[node, current] += total
                    total, current = 0.0, groups[i]
                total += weight[i] * found[i]
            totals[node, current] += total
            for k in range(size):
                weigh(slopes[k, node, done:], work[value + 1 + k], weight, 1.0)
    return totals, slopes


def _at_nodes(finder: ModeFinder, mode: Mode, first: int, codes: Array, moves: Array) -> tuple[Array, Array]:
    """Return the groups' log-likelihoods and the rows' derivatives at each node. Clustered rows must all be passed."""
    given, eta, loadings = finder.derivatives.likelihood, mode.rows.eta, mode.loadings
    if kernel := given.row_kernel:
        data, weights = given.rows.data, given.rows.weights
        return _rows_at_nodes(
            kernel.address(derivatives=1), eta, data, weights, loadings, first, codes, moves
        )
    found = [finder.derivatives.first(shifted(loadings, eta, u.flatten())) for u in moves.transpose(1, 2, 0)]
    values, slopes = zip(*found, strict=True)
    return np.array([np.bincount(codes, of_rows) for of_rows in values]), np.stack(slopes, axis=1)


@compiled
def _add_means(slopes: Array, shares: Array, first: int, codes: Array, x: Array, out: Array) -> None:
    """Add the posterior mean over the nodes of x = (1, z) times each row's derivatives to `out`, from `first` on."""
    of_rows = np.empty(len(codes))
    for node, of_groups in enumerate(shares):
        for i in range(len(codes)):
            of_rows[i] = of_groups[np.uint64(codes[i])]
        for k, a in np.ndindex(len(slopes), len(x)):
            line, total, multiple = slopes[k, node], out[a, k, first:], x[a, node]
            for i in range(len(line)):  # a node far out may have overflowed
                total[i] += select(of_rows[i] > 0.0, multiple * of_rows[i] * line[i], 0.0)


def quadrature(finder: ModeFinder, mode: Mode, count: int) -> Integral:
    """Integrate with `count` nodes along each axis. The rows are sorted by their group, and no cluster spans two."""
    structure, rule = finder.structure, Rule.at(finder, mode, count)
    (codes,), (modes,), size = structure.codes, structure.by_factor(mode.u), len(rule.x)
    values, of_groups = np.empty(len(modes)), np.empty((size, size, len(modes)))
    of_rows = np.zeros((size, *mode.rows.eta.shape))
    at_once = max(_CELLS_AT_ONCE // len(rule.nodes), BLOCK) if structure.clusters is None else len(codes)
    # Work through batches of whole groups, of about `at_once` rows, so that the arrays stay in the cache. A batch
    # starts at the group of every `at_once`-th row; `dict.fromkeys` drops the repeats that a large group gives.
    for first, stop in pairwise([*dict.fromkeys(codes[::at_once].tolist()), len(modes)]):
        groups, rows = slice(first, stop), slice(*codes.searchsorted([first, stop]))
        moves, within = rule.moves(groups), codes[rows] - first
        totals, slopes = _at_nodes(finder, mode, rows.start, within, moves)
        values[groups], shares = rule.summed(totals, modes, moves, groups)
        of_groups[..., groups] = rule.moments(shares)
        _add_means(slopes, shares, rows.start, within, rule.x, of_rows)
    return Integral(values, lambda: slopes_through_nodes(finder, mode, rule, of_groups, of_rows))
