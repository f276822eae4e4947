"""The coordinates in which the effects are sampled, whatever the sizes of their groups.

A small group wants its effect b in units of its SD, and a large one wants b itself. Here each level's data stand in as
a normal likelihood, exp(r'b - b'Wb / 2). With b = Λu, u is then normal with precision M = I + Λ'WΛ = LL' and mean
M⁻¹Λ'r, and the sampler moves e in u = M⁻¹Λ'r + L'⁻¹e. That tends to either form as W is small or large. Levels are taken
from the last to the first, and r follows the fixed effects and the effects taken so far. W and r decide only how fast
the chains mix: the posterior is exact for any.

Correlated effects are taken one by one, each after its parents. Given those, its prior is normal with a mean m and an
SD of its own, so b - m is treated as above.

In the code `w`, `r` and `root` are W, r and Λ. A name that begins with `d_` is the gradient of the log density in what follows.
"""

import math
from typing import NamedTuple

import numpy as np

from zibayes.numerics.integration.correlated.table import interpolate
from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array
from zibayes.numerics.special.elementary import log


class Transport(NamedTuple):
    """The map from e to the effects. The matrices of the factors or of the levels lie flat, one after another."""

    widths: Array  # of each factor
    # Five numbers for each run of levels whose r do not depend on each other: its levels, its width, and where its
    # effects, its W and its Λ begin. A run of correlated effects has a width of 0, and ends with its start in `chain`.
    runs: Array
    parameter: Array  # for each entry of each factor's Λ: its covariance parameter, or -1
    precisions: Array  # W
    linear: Array  # r, where the fixed effects and the later effects are 0
    linear_slopes: Array  # (fixed effect, effect): the slopes of r
    # The slopes of each r in later effects, as a sparse matrix.
    starts: Array
    later: Array
    couplings: Array
    # Four numbers for each correlated effect, in turn: its own, where its SD stands in Λ, and where its entries begin and end.
    chain: Array
    parents: Array  # the effect of each entry
    knots: Array  # (knot, entry): the fields' tables, side by side
    shapes: (
        Array  # three numbers for each field: its covariance parameter, and where its entries begin and end
    )


@compiled
def cholesky_factors(transport: Transport, free: Array) -> Array:
    """Return each factor's Λ, from log SDs and the inverse hyperbolic tangents of partial correlations."""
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
def add_cholesky_gradient(
    transport: Transport, free: Array, roots: Array, d_roots: Array, gradient: Array
) -> None:
    """Add the gradient in the covariance parameters `free` to `gradient`, given that in each factor's Λ."""
    line = 0
    for width in transport.widths:
        for i in range(width):
            later, squares = d_roots[line + i] * roots[line + i], roots[line + i] ** 2
            for place in range(line + i - 1, line - 1, -1):
                j = transport.parameter[place]
                if j >= 0:
                    gradient[j] += d_roots[place] * math.sqrt(squares) / math.cosh(free[j])
                    gradient[j] -= math.tanh(free[j]) * later
                    later += d_roots[place] * roots[place]
                    squares += roots[place] ** 2
            j = transport.parameter[line + i]
            gradient[j] += later
            line += width


class Effects(NamedTuple):
    """The intermediate values of `effects_from`, which its gradient needs."""

    log_density: float  # of u, with the Jacobian
    noise: Array  # e
    linear: Array  # r
    u: Array
    inverses: Array  # each level's L⁻¹
    b: Array
    weights: Array  # the tables' entries, and their slopes in the shapes
    weight_slopes: Array


@compiled
def _multiply(a: Array, b: Array, out: Array, width: int, columns: int, transposed: bool) -> None:
    """Write a @ b, or a.T @ b if `transposed`, to `out`. All are flat, and a is square."""
    down, across = (1, width) if transposed else (width, 1)
    for i in range(width):
        for j in range(columns):
            total = 0.0
            for k in range(width):
                total += a[i * down + k * across] * b[k * columns + j]
            out[i * columns + j] = total


@compiled
def _inverse_factor(matrix: Array, width: int, out: Array) -> None:
    """Write L⁻¹ to `out`, where LL' = I + matrix. The matrix is overwritten."""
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
def _scalar_effects(sd: float, w: Array, e: Array, r: Array, inverse: Array, u: Array, b: Array) -> float:
    """Map the sampler's coordinates e to random effects b, for levels with one effect each. Return e's log density.

    It fills in `b`, the standardised effects `u`, and their conditional SDs in `inverse`.
    """
    value = 0.0
    for g in range(len(b)):
        inverse[g] = spread = 1.0 / math.sqrt(1.0 + sd * sd * w[g])
        u[g] = z = spread * (spread * sd * r[g] + e[g])
        b[g] = sd * z
        value += log(spread) - 0.5 * z * z
    return value


@compiled
def _scalar_gradient(
    sd: float, w: Array, e: Array, r: Array, inverse: Array, u: Array, d_b: Array, d_e: Array, d_r: Array
) -> float:
    """Backpropagate the gradient `d_b` through `_scalar_effects`: fill in `d_e` and `d_r`, and return the SD's."""
    d_sd = 0.0
    for g in range(len(d_b)):
        spread = inverse[g]
        d_e[g] = y = spread * (sd * d_b[g] - u[g])
        d_r[g] = sd * spread * y
        through_m = (2.0 * spread * sd * r[g] + e[g]) * y + 1.0
        d_sd += d_b[g] * u[g] + spread * y * r[g] - sd * w[g] * spread * spread * through_m
    return d_sd


@compiled
def _vector_effects(
    d: int, root: Array, w: Array, e: Array, r: Array, inverse: Array, u: Array, b: Array
) -> float:
    """Map the sampler's coordinates e to random effects b, for levels with d effects each. Return e's log density.

    It fills in `b`, the standardised effects `u`, and the inverse Cholesky factors of their precisions in `inverse`.
    """
    value, one, other = 0.0, np.empty(d * d), np.empty(d * d)
    for at in range(0, len(b), d):
        of_level = inverse[at * d :]
        _multiply(w[at * d :], root, one, d, d, False)
        _multiply(root, one, other, d, d, True)
        _inverse_factor(other, d, of_level)
        _multiply(root, r[at:], one, d, 1, True)
        _multiply(of_level, one, other, d, 1, False)
        for a in range(d):
            other[a] += e[at + a]
        _multiply(of_level, other, u[at:], d, 1, True)
        _multiply(root, u[at:], b[at:], d, 1, False)
        for a in range(d):
            value += log(of_level[a * d + a]) - 0.5 * u[at + a] ** 2
    return value


@compiled
def _vector_gradient(
    d: int,
    root: Array,
    w: Array,
    e: Array,
    r: Array,
    inverse: Array,
    u: Array,
    d_b: Array,
    d_e: Array,
    d_r: Array,
    d_root: Array,
) -> None:
    """Backpropagate the gradient `d_b` through `_vector_effects`: fill in `d_e` and `d_r`, and add to `d_root`."""
    one, other, v = np.empty(d * d), np.empty(d * d), np.empty(d)
    for at in range(0, len(d_b), d):
        of_level = inverse[at * d :]
        _multiply(root, d_b[at:], one, d, 1, True)
        for a in range(d):
            one[a] -= u[at + a]
        _multiply(of_level, one, d_e[at:], d, 1, False)
        _multiply(of_level, d_e[at:], v, d, 1, True)
        _multiply(root, v, d_r[at:], d, 1, False)
        for a in range(d):
            for c in range(d):
                d_root[a * d + c] += d_b[at + a] * u[at + c] + r[at + a] * v[c]
        _multiply(root, r[at:], one, d, 1, True)
        _multiply(of_level, one, v, d, 1, False)
        for a in range(d):  # minus twice the gradient in L⁻¹ M L'⁻¹
            for c in range(a + 1):
                one[a * d + c] = one[c * d + a] = (
                    (e[at + a] + v[a]) * d_e[at + c] + v[c] * d_e[at + a] + (a == c)
                )
        _multiply(one, of_level, other, d, d, False)
        _multiply(of_level, other, one, d, d, True)
        _multiply(root, one, other, d, d, False)
        _multiply(w[at * d :], other, one, d, d, False)
        for a in range(d * d):
            d_root[a] -= one[a]


@compiled
def _correlated_effects(transport: Transport, run: Array, roots: Array, found: Effects) -> float:
    """Fill in a run of correlated effects, as `_scalar_effects` does. Their r become those of b - m."""
    chain, b, weights, value = transport.chain, found.b, found.weights, 0.0
    for k in range(run[4], run[4] + 4 * run[0], 4):
        i, last, mean, r = chain[k], chain[k + 3] - 1, 0.0, found.linear[chain[k]]
        for a in range(transport.starts[i], transport.starts[i + 1]):
            r += transport.couplings[np.uint64(a)] * b[np.uint64(transport.later[np.uint64(a)])]
        for a in range(chain[k + 2], last):
            mean += weights[np.uint64(a)] * b[np.uint64(transport.parents[np.uint64(a)])]
        place, sd = run[3] + i - run[2], roots[chain[k + 1]] * math.exp(weights[last])
        found.linear[i] = r = r - transport.precisions[place] * mean
        found.inverses[place] = spread = 1.0 / math.sqrt(1.0 + sd * sd * transport.precisions[place])
        found.u[i] = z = spread * (spread * sd * r + found.noise[i])
        b[i] = mean + sd * z
        value += log(spread) - 0.5 * z * z
    return value


@compiled
def _correlated_gradient(
    transport: Transport,
    run: Array,
    roots: Array,
    found: Effects,
    d_b: Array,
    d_e: Array,
    d_r: Array,
    d_roots: Array,
) -> None:
    """Backpropagate through `_correlated_effects`. The slopes of the weights become the terms of the shapes' gradient."""
    chain, weights, terms = transport.chain, found.weights, found.weight_slopes
    for k in range(run[4] + 4 * run[0] - 4, run[4] - 1, -4):
        i, last = chain[k], chain[k + 3] - 1
        place, share = run[3] + i - run[2], math.exp(weights[last])
        sd, w, spread, r = (
            roots[chain[k + 1]] * share,
            transport.precisions[place],
            found.inverses[place],
            found.linear[i],
        )
        d_e[i] = y = spread * (sd * d_b[i] - found.u[i])
        d_r[i] = d_this = sd * spread * y
        through_m = (2.0 * spread * sd * r + found.noise[i]) * y + 1.0
        d_sd, d_mean = (
            d_b[i] * found.u[i] + spread * y * r - sd * w * spread * spread * through_m,
            d_b[i] - w * d_this,
        )
        d_roots[chain[k + 1]] += d_sd * share
        terms[last] *= d_sd * sd
        for a in range(chain[k + 2], last):
            parent = np.uint64(transport.parents[np.uint64(a)])
            d_b[parent] += weights[np.uint64(a)] * d_mean
            terms[np.uint64(a)] *= found.b[parent] * d_mean
        for a in range(transport.starts[i], transport.starts[i + 1]):
            d_b[np.uint64(transport.later[np.uint64(a)])] += transport.couplings[np.uint64(a)] * d_this


@compiled
def add_shape_gradient(transport: Transport, found: Effects, d_free: Array) -> None:
    """Add the gradient in the shapes to that in the covariance parameters, once `effects_gradient` has run."""
    for k in range(0, len(transport.shapes), 3):
        terms, total = found.weight_slopes[transport.shapes[k + 1] : transport.shapes[k + 2]], 0.0
        for a in range(len(terms)):
            total += terms[a]
        d_free[transport.shapes[k]] += total


@compiled
def effects_from(
    transport: Transport, fixed: Array, free: Array, roots: Array, noise: Array, b: Array
) -> Effects:
    """Fill in the effects b, from the sampler's coordinates of them, the `noise` e."""
    linear, value = transport.linear.copy(), 0.0
    u, inverses, runs = np.empty(len(b)), np.empty(len(transport.precisions)), transport.runs
    weights, weight_slopes = np.empty(len(transport.parents)), np.empty(len(transport.parents))
    found = Effects(0.0, noise, linear, u, inverses, b, weights, weight_slopes)
    for k in range(0, len(transport.shapes), 3):
        j, start, end = transport.shapes[k], transport.shapes[k + 1], transport.shapes[k + 2]
        interpolate(transport.knots, start, free[j], weights[start:end], weight_slopes[start:end])
    for j in range(len(fixed)):
        slopes, coefficient = transport.linear_slopes[j], fixed[j]
        for i in range(len(linear)):
            linear[i] += coefficient * slopes[i]
    for k in range(len(runs) - 5, -1, -5):
        levels, d, first, place, line = runs[k], runs[k + 1], runs[k + 2], runs[k + 3], runs[k + 4]
        stop = first + levels * d
        if not d:
            value += _correlated_effects(transport, runs[k:], roots, found)
            continue
        for i in range(first, stop if len(transport.later) else first):
            later, total = transport.later[transport.starts[i] : transport.starts[i + 1]], 0.0
            couplings = transport.couplings[transport.starts[i] :]
            for a in range(len(later)):
                total += couplings[a] * b[np.uint64(later[a])]
            linear[i] += total
        w, e, r, inverse = transport.precisions[place:], noise[first:], linear[first:], inverses[place:]
        if d == 1:
            value += _scalar_effects(roots[line], w, e, r, inverse, u[first:], b[first:stop])
        else:
            value += _vector_effects(d, roots[line:], w, e, r, inverse, u[first:], b[first:stop])
    return Effects(value, noise, linear, u, inverses, b, weights, weight_slopes)


@compiled
def effects_gradient(
    transport: Transport, roots: Array, found: Effects, d_b: Array, d_fixed: Array, out: Array
) -> Array:
    """Differentiate `found.log_density` plus a function of the effects, whose gradient in them is `d_b`.

    The gradient in the fixed effects is added to `d_fixed`, that in e fills `out`, and that in each Λ is returned.
    """
    d_roots, d_linear, runs = np.zeros(len(roots)), np.empty(len(out)), transport.runs
    for k in range(0, len(runs), 5):
        levels, d, first, place, line = runs[k], runs[k + 1], runs[k + 2], runs[k + 3], runs[k + 4]
        stop = first + levels * d
        if not d:
            _correlated_gradient(transport, runs[k:], roots, found, d_b, out, d_linear, d_roots)
            continue
        w, inverse = transport.precisions[place:], found.inverses[place:]
        e, r = found.noise[first:], found.linear[first:]
        u, d_run, d_e, d_r = found.u[first:], d_b[first:stop], out[first:], d_linear[first:]
        if d == 1:
            d_roots[line] += _scalar_gradient(roots[line], w, e, r, inverse, u, d_run, d_e, d_r)
        else:
            _vector_gradient(d, roots[line:], w, e, r, inverse, u, d_run, d_e, d_r, d_roots[line:])
        for i in range(first, stop if len(transport.later) else first):
            later, d_this = transport.later[transport.starts[i] : transport.starts[i + 1]], d_linear[i]
            couplings = transport.couplings[transport.starts[i] :]
            for a in range(len(later)):
                d_b[np.uint64(later[a])] += couplings[a] * d_this
    for j in range(len(d_fixed)):
        slopes, total = transport.linear_slopes[j], 0.0
        for i in range(len(d_linear)):
            total += slopes[i] * d_linear[i]
        d_fixed[j] += total
    return d_roots


@compiled
def to_effects(transport: Transport, fixed: Array, free: Array, positions: Array) -> None:
    """Replace the sampler's coordinates (draw, effect) by the standardised effects."""
    for k in range(len(positions)):
        roots = cholesky_factors(transport, free[k])
        effects_from(transport, fixed[k], free[k], roots, positions[k].copy(), positions[k])
