"""Adaptive Gauss-Hermite quadrature over the effects of one grouping factor.

Each group's nodes are u = mode + L'⁻¹ z, where L L' is its precision at the mode.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import product
from typing import Self

import numpy as np
from scipy import special

from zibayes.numerics.kernel import BLOCK, call_kernel, compiled, copy_into
from zibayes.numerics.mixed.integral import Integral, Partials
from zibayes.numerics.mixed.loadings import Loadings, add_transposed, shifted
from zibayes.numerics.mixed.modes import Mode, ModeFinder
from zibayes.numerics.rows import Array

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
_CORNERS = (
    1.3  # a product rule drops the nodes that are further out, squared, than so many times its axes' last
)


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


@compiled
def _at_nodes(
    address: int,
    eta: Array,
    data: Array,
    weights: Array,
    loadings: Loadings,
    codes: Array,
    span: tuple[int, int],
    moves: Array,
    totals: Array,
    slopes: Array,
) -> None:
    """Add the log densities of a run of groups' rows to `totals` (node, group), and keep the rows' slopes."""
    size, group = len(eta), codes[span[0]]
    value = size + len(data)
    work = np.zeros((value + 1 + size, BLOCK))
    for start in range(span[0], span[1], BLOCK):
        stop = min(start + BLOCK, span[1])
        groups, weight = (codes[start:stop] - group).astype(np.uint64), weights[start:stop]
        for d in range(len(data)):
            copy_into(work[size + d], data[d, start:stop])
        for node in range(len(totals)):
            for k in range(size):
                copy_into(work[k], eta[k, start:stop])
            for a in range(len(loadings.values)):
                slot, values = work[loadings.predictor[a]], loadings.values[a, start:stop]
                move = moves[node, loadings.effect[a]]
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
                copy_into(slopes[node, k, start - span[0] :], work[value + 1 + k, : len(groups)])


@compiled
def _integrate(
    address: int,
    eta: Array,
    data: Array,
    weights: Array,
    loadings: Loadings,
    moved: Array,
    codes: Array,
    modes: Array,
    roots: Array,
    nodes: Array,
    log_weights: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Sum each group's integrand over its nodes.

    Return the log sums, the posterior means of the slopes and of those times z, and the means of z and z z'.
    """
    (size, count), (groups, width) = eta.shape, modes.shape
    bounds = np.searchsorted(codes, np.arange(groups + 1))
    values, mean_slopes, spread = (
        np.empty(groups),
        np.zeros((size, count)),
        np.zeros((len(moved), width, count)),
    )
    means, squares = np.zeros((groups, width)), np.zeros((groups, width, width))
    longest = max(np.diff(bounds).max(), BLOCK)
    slopes, share_of_row, first = np.empty((len(nodes), size, longest)), np.empty(longest), 0
    while first < groups:
        last = first + 1
        while last < groups and bounds[last + 1] - bounds[first] <= BLOCK:
            last += 1
        start, stop = bounds[first], bounds[last]
        moves, totals = np.zeros((len(nodes), width, last - first)), np.empty((len(nodes), last - first))
        for node in range(len(nodes)):
            for g in range(last - first):
                totals[node, g] = log_weights[node]
                for a in range(width):
                    for b in range(width):
                        moves[node, a, g] += roots[first + g, a, b] * nodes[node, b]
                    totals[node, g] -= 0.5 * (modes[first + g, a] + moves[node, a, g]) ** 2
        _at_nodes(address, eta, data, weights, loadings, codes, (start, stop), moves, totals, slopes)
        for g in range(last - first):
            peak, total = -np.inf, 0.0
            for node in range(len(nodes)):
                peak = totals[node, g] if totals[node, g] > peak else peak
            for node in range(len(nodes)):
                totals[node, g] = np.exp(totals[node, g] - peak) if totals[node, g] > peak - 40.0 else 0.0
                total += totals[node, g]
            values[first + g] = peak + np.log(total)
            for node in range(len(nodes)):
                totals[node, g] = share = totals[node, g] / total
                for a in range(width):
                    means[first + g, a] += share * nodes[node, a]
                    for b in range(width):
                        squares[first + g, a, b] += share * nodes[node, a] * nodes[node, b]
        of_rows, weight = codes[start:stop], weights[start:stop]
        for node in range(len(nodes)):
            for i in range(len(of_rows)):
                share_of_row[i] = weight[i] * totals[node, np.uint64(of_rows[i] - first)]
            for k in range(size):
                found, out = slopes[node, k], mean_slopes[k, start:stop]
                for i in range(len(out)):
                    found[i] = share_of_row[i] * found[i] if share_of_row[i] > 0.0 else 0.0
                    out[i] += found[i]
            for r in range(len(moved)):
                for a in range(width):
                    found, out, z = slopes[node, moved[r]], spread[r, a, start:stop], nodes[node, a]
                    for i in range(len(out)):
                        out[i] += z * found[i]
        first = last
    return values, mean_slopes, spread, means, squares


def inverse_transposes(factors: Array) -> Array:
    """Return L'⁻¹ for lower triangles L, as (group, effect, effect)."""
    roots, axes = np.zeros(factors.shape), np.arange(factors.shape[1])
    roots[:, axes, axes] = 1 / factors[:, axes, axes]
    for b in axes[1:]:
        for a in range(b - 1, -1, -1):
            roots[:, a, b] = -(factors[:, a + 1 :, a] * roots[:, a + 1 :, b]).sum(axis=1) * roots[:, a, a]
    return roots


@dataclass(frozen=True, eq=False)
class Rule:
    """The nodes of some groups, which are each group's mode plus its root times z."""

    nodes: Array  # (node, effect): z
    log_weights: Array
    roots: Array  # (group, effect, effect), upper triangles
    narrowed: (
        Array  # the groups whose precision had eigenvalues raised, so that their nodes are not too far apart
    )
    axes: Array  # (narrowed group, effect, axis): its eigenvectors
    passed_on: Array  # (narrowed group, axis, axis): how much of a change in it the raised precision takes

    @classmethod
    def of(cls, factors: Array, count: int) -> Self:
        """Make the rule for the lower factors (group, effect, effect) of the groups' precisions."""
        (nodes, log_weights), roots = standard_rule(count, factors.shape[1]), inverse_transposes(factors)
        least = min(_WIDEST, _FURTHEST / nodes.max()) ** -2
        narrowed = np.flatnonzero((roots**2).sum(axis=(1, 2)) > 1 / least)
        lower = np.tril(factors[narrowed])
        curvatures, axes = np.linalg.eigh(lower @ lower.swapaxes(1, 2))
        raised = np.maximum(curvatures, least)
        roots[narrowed] = inverse_transposes(np.linalg.cholesky(axes * raised[:, None] @ axes.swapaxes(1, 2)))
        gaps, raised_gaps = (values[:, None] - values[..., None] for values in (curvatures, raised))
        slopes = np.broadcast_to(1.0 * (curvatures > least)[:, None], gaps.shape).copy()
        return cls(
            nodes,
            log_weights,
            roots,
            narrowed,
            axes,
            np.divide(raised_gaps, gaps, out=slopes, where=gaps != 0),
        )

    @classmethod
    def at(cls, finder: ModeFinder, mode: Mode, count: int) -> Self:
        """Make the rule at the mode of a model with one factor."""
        return cls.of(mode.factor[finder.structure.level_slots[0]], count)

    @cached_property
    def moves(self) -> Array:
        """(effect, node, group): each node less its group's mode."""
        return self.nodes @ self.roots.transpose(1, 2, 0)

    @property
    def log_volumes(self) -> Array:
        return np.log(np.diagonal(self.roots, 0, 1, 2)).sum(axis=1)

    def summed(self, logs: Array) -> tuple[Array, Array]:
        """Return each group's log integral and each node's share of it, from log integrands (node, group)."""
        logs = np.fmax(logs + self.log_weights[:, None], -np.inf)
        peaks = logs.max(axis=0)
        shares = np.exp(logs - peaks)
        totals = shares.sum(axis=0)
        return peaks + np.log(totals) + self.log_volumes, shares / totals

    def in_precision(self, products: Array, volume: float = 1.0) -> Array:
        """Return the derivative in each group's precision, which scales its nodes.

        `products` (group, effect, effect) is the mean of z times the gradient in the nodes, and `volume` is the
        derivative in `log_volumes`.
        """
        products = np.einsum("gac,gcb->gab", products, self.roots) + volume * np.eye(products.shape[1])
        symmetric = np.tril(products) + np.tril(products, -1).swapaxes(1, 2)
        found = -0.5 * np.einsum("gac,gcd,gbd->gab", self.roots, symmetric, self.roots)
        back = self.axes.swapaxes(1, 2)
        found[self.narrowed] = self.axes @ (back @ found[self.narrowed] @ self.axes * self.passed_on) @ back
        return found


def node_partials(
    finder: ModeFinder,
    mode: Mode,
    rule: Rule,
    slopes: Array,
    along_z: Array,
    means: Array,
    squares: Array,
    total: float = 1.0,
) -> Partials:
    """Return the derivatives of a function of the log integrands at the nodes, whose weights sum to `total` in a group.

    `slopes` (predictor, row) is the sum over the nodes of its derivatives in the predictors, and `along_z` (moved,
    effect, row) is that of those times z. `means` and `squares` are each group's weighted sums of z and z z'.
    """
    structure, loadings, roots = finder.structure, mode.loadings, rule.roots
    (codes,), (slots,), (modes,) = structure.codes, structure.level_slots, structure.by_factor(mode.u)
    width = modes.shape[1]
    mean_u = total * modes + np.einsum("gab,gb->ga", roots, means)
    products = -means[:, :, None] * modes[:, None] - np.einsum("gac,gbc->gab", squares, roots)
    for values, r, j in zip(loadings.values, loadings.moved, loadings.effect, strict=True):
        for a in range(width):
            products[:, a, j] += np.bincount(codes, values * along_z[r, a])
    precision, spread = np.empty(len(mode.factor)), np.zeros(along_z.shape)
    precision[slots] = rule.in_precision(products, total)
    for a in range(width):
        for b in range(a, width):
            spread[:, a] += along_z[:, b] * roots[:, a, b].take(codes)
    return Partials(slopes, spread, precision, add_transposed(loadings, slopes, -mean_u.ravel()))


def quadrature(finder: ModeFinder, mode: Mode, count: int) -> Integral:
    """Integrate with `count` nodes along each axis. The rows are independent, and sorted by their group."""
    structure, likelihood, rule = (
        finder.structure,
        finder.derivatives.likelihood,
        Rule.at(finder, mode, count),
    )
    assert likelihood.row_kernel is not None
    values, slopes, along_z, means, squares = _integrate(
        likelihood.row_kernel.slope_address,
        mode.rows.eta,
        likelihood.rows.data,
        likelihood.rows.weights,
        mode.loadings,
        finder.derivatives.moved,
        structure.codes[0],
        structure.by_factor(mode.u)[0],
        rule.roots,
        rule.nodes,
        rule.log_weights,
    )
    return Integral(
        values + rule.log_volumes, lambda: node_partials(finder, mode, rule, slopes, along_z, means, squares)
    )


def cluster_quadrature(finder: ModeFinder, mode: Mode, count: int) -> Integral:
    """Integrate with `count` nodes along each axis, where the rows form clusters that lie within the groups."""
    rule, (codes,), derivatives = Rule.at(finder, mode, count), finder.structure.codes, finder.derivatives
    moves = rule.moves.transpose(1, 2, 0)
    at_nodes = [derivatives.first(shifted(mode.loadings, mode.rows.eta, move.ravel())) for move in moves]
    totals = np.array([np.bincount(codes, row_values) for row_values, _ in at_nodes])
    values, shares = rule.summed(totals - ((moves + mode.u.reshape(moves.shape[1:])) ** 2).sum(axis=2) / 2)

    def partials() -> Partials:
        z, of_rows = rule.nodes, shares.take(codes, axis=1)
        slopes = np.where(
            of_rows > 0, np.stack([row_slopes for _, row_slopes in at_nodes], axis=1) * of_rows, 0.0
        )
        moments = shares.T @ z, np.einsum("kg,ka,kb->gab", shares, z, z)
        return node_partials(
            finder, mode, rule, slopes.sum(axis=1), z.T @ slopes[derivatives.moved], *moments
        )

    return Integral(values, partials)
