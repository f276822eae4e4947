"""One transition of the No-U-Turn sampler, with steps that are subdivided where the posterior is stiff.

Tails and ridges of these posteriors can curve a thousand times more sharply than the bulk, so no one step size
serves. As in WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu 2025), each step is halved until it keeps the energy,
and an orbit ends at a step that could not be retraced. The posterior therefore stays exactly invariant.

A state is a (3, coordinate) array of a position, a momentum and a gradient. The last two are in the coordinates that
the metric whitens.
"""

import math
from typing import NamedTuple

import numpy as np

from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.kernels.native import Handle, call_native
from zibayes.numerics.rows import Array

POSITION, MOMENTUM, GRADIENT = range(3)
_DEEPEST = 10  # doublings of an orbit
_MOST_PIECES = 1024  # of a step; if even these lose the energy, that is a divergence
_TOLERANCE = 1.5  # for the change of energy in one step
_KEPT, _IRREVERSIBLE, _DIVERGED = range(3)
# A stretch of orbit is known by its first and last momenta, and their sum over it.
_FIRST, _LAST, _SUM = range(3)


class Metric(NamedTuple):
    """A square root of the covariance that NUTS assumes. It is block diagonal."""

    dense: Array  # for the coefficients
    diagonal: Array  # for the latent variables after them, which can be too many for a matrix


class Transition(NamedTuple):
    """The statistics of one transition."""

    log_density: float
    energy: float
    depth: int
    gradients: int
    acceptance: float  # the mean of exp(-|change of energy|) over its steps, each taken whole
    diverged: bool


@compiled
def _dot(a: Array, b: Array) -> float:
    """Return the dot product, without the cost of calling BLAS."""
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@compiled
def _copy(target: Array, source: Array) -> None:
    """Copy one state into another."""
    for k in range(3):
        for j in range(source.shape[1]):
            target[k, j] = source[k, j]


@compiled
def _energy(state: Array, log_density: float) -> float:
    """Return the Hamiltonian of a state with this log density."""
    return 0.5 * _dot(state[MOMENTUM], state[MOMENTUM]) - log_density


@compiled
def differentiate(target: Handle, metric: Metric, state: Array, slopes: Array) -> float:
    """Fill in a state's gradient, and return its log density. `slopes` gets the gradient in the position."""
    log_density = call_native(target, state[POSITION], slopes)
    (dense, diagonal), gradient = metric, state[GRADIENT]
    for j in range(len(dense)):
        gradient[j] = 0.0
    for i in range(len(dense)):
        for j in range(len(dense)):
            gradient[j] += slopes[i] * dense[i, j]
    of_latent, unscaled = gradient[len(dense) :], slopes[len(dense) :]
    for j in range(len(diagonal)):
        of_latent[j] = unscaled[j] * diagonal[j]
    return log_density


@compiled
def _leapfrog(
    target: Handle, metric: Metric, start: Array, step: float, pieces: int, end: Array, slopes: Array
) -> float:
    """Take a leapfrog step in so many equal pieces from `start` to `end`, and return the log density there."""
    _copy(end, start)
    (dense, diagonal), piece, log_density = metric, step / pieces, 0.0
    for _ in range(pieces):
        for j in range(len(slopes)):
            end[MOMENTUM, j] += 0.5 * piece * end[GRADIENT, j]
        for j in range(len(dense)):
            end[POSITION, j] += piece * _dot(dense[j], end[MOMENTUM])
        latent, momentum = end[POSITION, len(dense) :], end[MOMENTUM, len(dense) :]
        for j in range(len(diagonal)):
            latent[j] += piece * diagonal[j] * momentum[j]
        log_density = differentiate(target, metric, end, slopes)
        for j in range(len(slopes)):
            end[MOMENTUM, j] += 0.5 * piece * end[GRADIENT, j]
        if not math.isfinite(log_density):
            break
    return log_density


@compiled
def _step(
    target: Handle, metric: Metric, state: Array, energy: float, step: float, scratch: Array, slopes: Array
) -> tuple[int, float, int, float]:
    """Advance a state by one leapfrog step, split into the fewest substeps that keep the energy error in tolerance.

    Return the outcome, the new log density, the number of gradients, and the acceptance of the undivided step.
    """
    end, back, pieces, spent, acceptance = scratch[0], scratch[1], 1, 0, 0.0
    while True:
        log_density = _leapfrog(target, metric, state, step, pieces, end, slopes)
        reached, spent = _energy(end, log_density), spent + pieces
        if pieces == 1 and math.isfinite(reached):
            acceptance = math.exp(-abs(reached - energy))
        if abs(reached - energy) <= _TOLERANCE:
            break
        if pieces == _MOST_PIECES:
            return _DIVERGED, log_density, spent, acceptance
        pieces *= 2
    while pieces > 1:  # from the other end, fewer pieces must fail too
        pieces //= 2
        returned, spent = _leapfrog(target, metric, end, -step, pieces, back, slopes), spent + pieces
        if abs(_energy(back, returned) - reached) <= _TOLERANCE:
            return _IRREVERSIBLE, log_density, spent, acceptance
    _copy(state, end)
    return _KEPT, log_density, spent, acceptance


@compiled
def _join_and_test_u_turn(earlier: Array, later: Array) -> bool:
    """Merge the `later` segment of a trajectory into `earlier`, and return whether the whole makes a U-turn.

    As in Stan, each half with one step of the other is tried too: a whole orbit can close on itself unseen.
    """
    products = np.zeros(6)
    for j in range(earlier.shape[1]):
        whole = earlier[_SUM, j] + later[_SUM, j]
        front, back = earlier[_SUM, j] + later[_FIRST, j], earlier[_LAST, j] + later[_SUM, j]
        products[0] += whole * earlier[_FIRST, j]
        products[1] += whole * later[_LAST, j]
        products[2] += front * earlier[_FIRST, j]
        products[3] += front * later[_FIRST, j]
        products[4] += back * earlier[_LAST, j]
        products[5] += back * later[_LAST, j]
        earlier[_LAST, j], earlier[_SUM, j] = later[_LAST, j], whole
    return bool(products.min() <= 0.0)


@compiled
def transition(
    target: Handle, metric: Metric, step: float, state: Array, log_density: float, rng: np.random.Generator
) -> Transition:
    """Replace a state, whose gradient is filled in, by a draw from an orbit through it."""
    size = state.shape[1]
    ends, scratch, candidate = np.empty((2, 3, size)), np.empty((2, 3, size)), np.empty((3, size))
    orbit, stretches, slopes = np.empty((3, size)), np.empty((_DEEPEST + 1, 3, size)), np.empty(size)
    for j in range(size):
        orbit[_SUM, j] = state[MOMENTUM, j] = rng.standard_normal()
    step *= 0.8 + 0.4 * rng.random()  # so that no orbit keeps closing on itself
    start = energy = _energy(state, log_density)
    energies = np.full(2, start)
    for side in range(2):
        _copy(ends[side], state)

    weight, depth, steps, gradients, acceptance, outcome, turned = 1.0, 0, 0, 0, 0.0, _KEPT, False
    while depth < _DEEPEST and not turned:
        side = 1 if rng.random() < 0.5 else 0
        end, new_weight, new_density, new_energy = ends[side], 0.0, 0.0, 0.0
        for j in range(size):
            orbit[_FIRST, j], orbit[_LAST, j] = ends[1 - side, MOMENTUM, j], end[MOMENTUM, j]
        top = -1  # of a stack of stretches; two of one length are joined
        for leaf in range(1 << depth):
            outcome, reached, spent, accepted = _step(
                target, metric, end, energies[side], step * (2 * side - 1), scratch, slopes
            )
            steps, gradients, acceptance = steps + 1, gradients + spent, acceptance + accepted
            if outcome != _KEPT:
                break
            energies[side] = _energy(end, reached)
            leaf_weight = math.exp(min(start - energies[side], 600.0))
            new_weight += leaf_weight
            if rng.random() * new_weight < leaf_weight:
                _copy(candidate, end)
                new_density, new_energy = reached, energies[side]
            top += 1
            for j in range(size):
                momentum = end[MOMENTUM, j]
                stretches[top, _FIRST, j] = stretches[top, _LAST, j] = stretches[top, _SUM, j] = momentum
            length = 2
            while (leaf + 1) % length == 0 and not turned:
                turned = _join_and_test_u_turn(stretches[top - 1], stretches[top])
                top, length = top - 1, 2 * length
            if turned:
                break
        if outcome != _KEPT or turned:
            break
        if rng.random() * weight < new_weight:  # favours the newer half, which lies further away
            _copy(state, candidate)
            log_density, energy = new_density, new_energy
        weight, depth = weight + new_weight, depth + 1
        turned = _join_and_test_u_turn(orbit, stretches[0])
    return Transition(log_density, energy, depth, gradients, acceptance / steps, outcome == _DIVERGED)
