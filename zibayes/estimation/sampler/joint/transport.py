"""The coordinates in which the effects are sampled, whatever the sizes of their groups.

A small group wants its effect b in units of its SD, and a large one wants b itself. Here each level's data stand in as
a normal likelihood, exp(r'b - b'Wb / 2). With b = Λu, u is then normal with precision M = I + Λ'WΛ = LL' and mean
M⁻¹Λ'r, and the sampler moves e in u = M⁻¹Λ'r + L'⁻¹e. That tends to either form as W is small or large. Levels are taken
from the last to the first, and r follows the fixed effects and the effects taken so far. W and r decide only how fast
the chains mix: the posterior is exact for any.
"""

import math
from typing import NamedTuple

import numpy as np

from zibayes.numerics.elementary import log
from zibayes.numerics.kernel import compiled
from zibayes.numerics.rows import Array


class Transport(NamedTuple):
    """Matrices (effect, effect) of a factor or of a level lie flat, one after another."""

    widths: Array  # of each factor
    # Five numbers for each run of levels whose r do not depend on each other: its levels, its width, and where its
    # effects, its W and its Λ begin.
    runs: Array
    parameter: Array  # for each entry of each factor's Λ: its covariance parameter, or -1
    precisions: Array  # W
    pulls: Array  # r, where all that it follows is 0
    pull_slopes: Array  # (fixed effect, effect)
    scales: Array  # of the sampler's coordinates
    # The slopes of each r in later effects, as a sparse matrix.
    starts: Array
    later: Array
    couplings: Array


@compiled
def roots_from(transport: Transport, free: Array) -> Array:
    """Each factor's Λ, from log SDs and the inverse hyperbolic tangents of partial correlations."""
    roots, line = np.zeros(len(transport.parameter)), 0
    for width in transport.widths:
        for i in range(width):
            left = math.exp(free[transport.parameter[line + i]])
            for place in range(line, line + i):
                if transport.parameter[place] >= 0:
                    roots[place] = left * math.tanh(free[transport.parameter[place]])
                    left /= math.cosh(free[transport.parameter[place]])
            roots[line + i] = left
            line += width
    return roots


@compiled
def roots_back(transport: Transport, free: Array, roots: Array, in_roots: Array, gradient: Array) -> None:
    """Add the gradient in `free`, from that in the roots."""
    line = 0
    for width in transport.widths:
        for i in range(width):
            later, squares = in_roots[line + i] * roots[line + i], roots[line + i] ** 2
            for place in range(line + i - 1, line - 1, -1):
                j = transport.parameter[place]
                if j >= 0:
                    gradient[j] += in_roots[place] * math.sqrt(squares) / math.cosh(free[j])
                    gradient[j] -= math.tanh(free[j]) * later
                    later += in_roots[place] * roots[place]
                    squares += roots[place] ** 2
            j = transport.parameter[line + i]
            gradient[j] += later
            line += width


class Effects(NamedTuple):
    """The standardised effects, and the steps on the way to them."""

    log_density: float  # of u, with the Jacobian
    noise: Array  # e
    pulls: Array  # r
    u: Array
    inverses: Array  # each level's L⁻¹


@compiled
def _multiply(a: Array, b: Array, out: Array, width: int, columns: int, transposed: bool) -> None:
    """out = a @ b or a.T @ b, for a flat square matrix a."""
    down, across = (1, width) if transposed else (width, 1)
    for i in range(width):
        for j in range(columns):
            total = 0.0
            for k in range(width):
                total += a[i * down + k * across] * b[k * columns + j]
            out[i * columns + j] = total


@compiled
def _inverse_factor(matrix: Array, width: int, out: Array) -> None:
    """L⁻¹, where LL' = I + matrix. The matrix is overwritten."""
    for i in range(width):
        for j in range(i + 1):
            total = matrix[i * width + j] + (i == j)
            for k in range(j):
                total -= matrix[i * width + k] * matrix[j * width + k]
            matrix[i * width + j] = math.sqrt(total) if i == j else total / matrix[j * width + j]
        for j in range(width):
            total = 1.0 * (i == j)
            for k in range(j, i):
                total -= matrix[i * width + k] * out[k * width + j]
            out[i * width + j] = total / matrix[i * width + i]


@compiled
def _single(sd: float, w: Array, e: Array, r: Array, inverse: Array, u: Array, b: Array) -> float:
    """Levels with one effect each."""
    value = 0.0
    for g in range(len(b)):
        inverse[g] = spread = 1.0 / math.sqrt(1.0 + sd * sd * w[g])
        u[g] = own = spread * (spread * sd * r[g] + e[g])
        b[g] = sd * own
        value += log(spread) - 0.5 * own * own
    return value


@compiled
def _single_back(
    sd: float, w: Array, e: Array, r: Array, inverse: Array, u: Array, in_b: Array, in_e: Array, in_r: Array
) -> float:
    in_sd = 0.0
    for g in range(len(in_b)):
        spread = inverse[g]
        in_e[g] = y = spread * (sd * in_b[g] - u[g])
        in_r[g] = sd * spread * y
        through_m = (2.0 * spread * sd * r[g] + e[g]) * y + 1.0
        in_sd += in_b[g] * u[g] + spread * y * r[g] - sd * w[g] * spread * spread * through_m
    return in_sd


@compiled
def _several(d: int, root: Array, w: Array, e: Array, r: Array, inverse: Array, u: Array, b: Array) -> float:
    """Levels with d effects each."""
    value, one, other = 0.0, np.empty(d * d), np.empty(d * d)
    for at in range(0, len(b), d):
        own = inverse[at * d :]
        _multiply(w[at * d :], root, one, d, d, False)
        _multiply(root, one, other, d, d, True)
        _inverse_factor(other, d, own)
        _multiply(root, r[at:], one, d, 1, True)
        _multiply(own, one, other, d, 1, False)
        for a in range(d):
            other[a] += e[at + a]
        _multiply(own, other, u[at:], d, 1, True)
        _multiply(root, u[at:], b[at:], d, 1, False)
        for a in range(d):
            value += log(own[a * d + a]) - 0.5 * u[at + a] ** 2
    return value


@compiled
def _several_back(
    d: int,
    root: Array,
    w: Array,
    e: Array,
    r: Array,
    inverse: Array,
    u: Array,
    in_b: Array,
    in_e: Array,
    in_r: Array,
    in_root: Array,
) -> None:
    one, other, v = np.empty(d * d), np.empty(d * d), np.empty(d)
    for at in range(0, len(in_b), d):
        own = inverse[at * d :]
        _multiply(root, in_b[at:], one, d, 1, True)
        for a in range(d):
            one[a] -= u[at + a]
        _multiply(own, one, in_e[at:], d, 1, False)
        _multiply(own, in_e[at:], v, d, 1, True)
        _multiply(root, v, in_r[at:], d, 1, False)
        for a in range(d):
            for c in range(d):
                in_root[a * d + c] += in_b[at + a] * u[at + c] + r[at + a] * v[c]
        _multiply(root, r[at:], one, d, 1, True)
        _multiply(own, one, v, d, 1, False)
        for a in range(d):  # minus twice the gradient in L⁻¹ M L'⁻¹
            for c in range(a + 1):
                one[a * d + c] = one[c * d + a] = (
                    (e[at + a] + v[a]) * in_e[at + c] + v[c] * in_e[at + a] + (a == c)
                )
        _multiply(one, own, other, d, d, False)
        _multiply(own, other, one, d, d, True)
        _multiply(root, one, other, d, d, False)
        _multiply(w[at * d :], other, one, d, d, False)
        for a in range(d * d):
            in_root[a] -= one[a]


@compiled
def effects_from(transport: Transport, fixed: Array, roots: Array, position: Array, b: Array) -> Effects:
    """Fill in the effects b, from the sampler's coordinates of them."""
    noise, pulls, value = position * transport.scales, transport.pulls.copy(), 0.0
    u, inverses, runs = np.empty(len(b)), np.empty(len(transport.precisions)), transport.runs
    for j in range(len(fixed)):
        slopes, own = transport.pull_slopes[j], fixed[j]
        for i in range(len(pulls)):
            pulls[i] += own * slopes[i]
    for k in range(len(runs) - 5, -1, -5):
        levels, d, first, place, line = runs[k], runs[k + 1], runs[k + 2], runs[k + 3], runs[k + 4]
        stop = first + levels * d
        for i in range(first, stop if len(transport.later) else first):
            later, total = transport.later[transport.starts[i] : transport.starts[i + 1]], 0.0
            couplings = transport.couplings[transport.starts[i] :]
            for a in range(len(later)):
                total += couplings[a] * b[np.uint64(later[a])]
            pulls[i] += total
        w, e, r, inverse = transport.precisions[place:], noise[first:], pulls[first:], inverses[place:]
        if d == 1:
            value += _single(roots[line], w, e, r, inverse, u[first:], b[first:stop])
        else:
            value += _several(d, roots[line:], w, e, r, inverse, u[first:], b[first:stop])
    return Effects(value, noise, pulls, u, inverses)


@compiled
def effects_back(
    transport: Transport, roots: Array, found: Effects, in_b: Array, in_fixed: Array, out: Array
) -> Array:
    """The gradient of `found.log_density` plus a function of the effects, whose own is `in_b`.

    That in the fixed effects is added to `in_fixed`, that in the coordinates fills `out`, and that in the roots is returned.
    """
    in_roots, in_pulls, runs = np.zeros(len(roots)), np.empty(len(out)), transport.runs
    for k in range(0, len(runs), 5):
        levels, d, first, place, line = runs[k], runs[k + 1], runs[k + 2], runs[k + 3], runs[k + 4]
        stop = first + levels * d
        w, e, r, inverse = (
            transport.precisions[place:],
            found.noise[first:],
            found.pulls[first:],
            found.inverses[place:],
        )
        u, own, in_e, in_r = found.u[first:], in_b[first:stop], out[first:], in_pulls[first:]
        if d == 1:
            in_roots[line] += _single_back(roots[line], w, e, r, inverse, u, own, in_e, in_r)
        else:
            _several_back(d, roots[line:], w, e, r, inverse, u, own, in_e, in_r, in_roots[line:])
        for i in range(first, stop if len(transport.later) else first):
            later, pull = transport.later[transport.starts[i] : transport.starts[i + 1]], in_pulls[i]
            couplings = transport.couplings[transport.starts[i] :]
            for a in range(len(later)):
                in_b[np.uint64(later[a])] += couplings[a] * pull
    for j in range(len(in_fixed)):
        slopes, total = transport.pull_slopes[j], 0.0
        for i in range(len(in_pulls)):
            total += slopes[i] * in_pulls[i]
        in_fixed[j] += total
    for i in range(len(out)):
        out[i] *= transport.scales[i]
    return in_roots


@compiled
def to_effects(transport: Transport, fixed: Array, free: Array, positions: Array) -> None:
    """Replace the sampler's coordinates (draw, effect) by the standardised effects."""
    for k in range(len(positions)):
        effects_from(transport, fixed[k], roots_from(transport, free[k]), positions[k], positions[k])
