"""Adaptive Gauss-Hermite quadrature over the effects of one grouping factor.

Each group's nodes are u = mode + L'⁻¹ z, where L L' is its precision at the mode.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from itertools import product

import numpy as np
from scipy import special

from zibayes.numerics.kernel import BLOCK, call_kernel, compiled, copy_into
from zibayes.numerics.mixed.integral import Integral, Partials
from zibayes.numerics.mixed.loadings import Loadings, add_transposed
from zibayes.numerics.mixed.modes import Mode, ModeFinder
from zibayes.numerics.rows import Array

# The numbers of nodes along each axis that are tried in turn, by the number of effects in a group.
NODES = {1: (5, 7, 11, 17, 25, 41, 71, 121, 201, 301), 2: (5, 7, 11, 17, 25, 41, 61)}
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
        other = next((own for own in self.counts if own > count), self.counts[-2])
        self._found.update({own: self.values(own) for own in (count, other) if own not in self._found})
        return float(np.abs(self._found[other] - self._found[count]).sum())

    def fewest_within(self, error: float, least: int = 0) -> int:
        """The fewest nodes, from `least` up, with no more than that error; or else the most."""
        return next(
            (count for count in self.counts if count >= least and self.of(count) < error), self.counts[-1]
        )


@cache
def _rule(count: int, width: int) -> tuple[Array, Array]:
    """Nodes (node, effect), and the logs of their weights over the normal kernel."""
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
    """For a run of groups, add their rows' log densities to `totals` (node, group), and keep the rows' slopes."""
    size, group = len(eta), codes[span[0]]
    value = size + len(data)
    work = np.zeros((value + 1 + size, BLOCK))
    for start in range(span[0], span[1], BLOCK):
        stop = min(start + BLOCK, span[1])
        own, weight = (codes[start:stop] - group).astype(np.uint64), weights[start:stop]
        for d in range(len(data)):
            copy_into(work[size + d], data[d, start:stop])
        for node in range(len(totals)):
            for k in range(size):
                copy_into(work[k], eta[k, start:stop])
            for a in range(len(loadings.values)):
                slot, values = work[loadings.predictor[a]], loadings.values[a, start:stop]
                move = moves[node, loadings.effect[a]]
                for i in range(len(own)):
                    slot[i] += values[i] * move[own[i]]
            call_kernel(address, work, len(own))
            found, total, current = work[value], 0.0, own[0]
            for i in range(len(own)):
                if own[i] != current:
                    totals[node, current] += total
                    total, current = 0.0, own[i]
                total += weight[i] * found[i]
            totals[node, current] += total
            for k in range(size):
                copy_into(slopes[node, k, start - span[0] :], work[value + 1 + k, : len(own)])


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
    """Each group's log sum; the means of the slopes, and of those times z; and the means of z and z z'."""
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
        own, weight = codes[start:stop], weights[start:stop]
        for node in range(len(nodes)):
            for i in range(len(own)):
                share_of_row[i] = weight[i] * totals[node, np.uint64(own[i] - first)]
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


def _spreads(factors: Array, widest: float) -> tuple[Array, Array]:
    """L'⁻¹ for lower triangles (group, effect, effect) of one or two effects, and which were made narrower."""
    roots, axes = np.zeros(factors.shape), np.arange(factors.shape[1])
    roots[:, axes, axes] = 1 / factors[:, axes, axes]
    if len(axes) == 2:
        roots[:, 0, 1] = -factors[:, 1, 0] * roots[:, 0, 0] * roots[:, 1, 1]
    too_wide = (roots**2).sum(axis=(1, 2)) > widest**2
    if too_wide.any():
        left, lengths, right = np.linalg.svd(roots[too_wide])
        narrower = (left * np.minimum(lengths, widest)[:, None]) @ right
        precisions = np.linalg.inv(narrower @ narrower.swapaxes(1, 2))
        roots[too_wide] = np.linalg.inv(np.linalg.cholesky(precisions)).swapaxes(1, 2)
        too_wide[too_wide] = lengths[:, 0] > widest
    return roots, too_wide


def quadrature(finder: ModeFinder, mode: Mode, count: int) -> Integral:
    """With `count` nodes along each axis. The rows are independent, and sorted by their group."""
    structure, likelihood, loadings = finder.structure, finder.derivatives.likelihood, mode.loadings
    (codes,), (slots,), (modes,) = structure.codes, structure.level_slots, structure.by_factor(mode.u)
    width = modes.shape[1]
    nodes, log_weights = _rule(count, width)
    roots, narrowed = _spreads(mode.factor[slots], min(_WIDEST, _FURTHEST / nodes.max()))
    assert likelihood.row_kernel is not None
    values, slopes, along_z, means, squares = _integrate(
        likelihood.row_kernel.slope_address,
        mode.rows.eta,
        likelihood.rows.data,
        likelihood.rows.weights,
        loadings,
        finder.derivatives.moved,
        codes,
        modes,
        roots,
        nodes,
        log_weights,
    )

    def partials() -> Partials:
        mean_u = modes + np.einsum("gab,gb->ga", roots, means)
        # The mean of z times the gradient of the log integrand in u, and then in z.
        products = -means[:, :, None] * modes[:, None] - np.einsum("gac,gbc->gab", squares, roots)
        for values, r, j in zip(loadings.values, loadings.moved, loadings.effect, strict=True):
            for a in range(width):
                products[:, a, j] += np.bincount(codes, values * along_z[r, a])
        products = np.einsum("gac,gcb->gab", products, roots) + np.eye(width)
        symmetric = np.tril(products) + np.tril(products, -1).swapaxes(1, 2)
        symmetric[narrowed] = 0.0
        precision = np.empty(len(mode.factor))
        precision[slots] = -0.5 * np.einsum("gac,gcd,gbd->gab", roots, symmetric, roots)
        spread = along_z * roots[:, range(width), range(width)].T.take(codes, axis=1)
        if width == 2:
            spread[:, 0] += along_z[:, 1] * roots[codes, 0, 1]
        return Partials(slopes, spread, precision, add_transposed(loadings, slopes, -mean_u.ravel()))

    return Integral(values + np.log(np.diagonal(roots, 0, 1, 2)).sum(axis=1), partials)
