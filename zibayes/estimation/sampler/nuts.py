"""One transition of the No-U-Turn sampler, with steps that are subdivided where the posterior is stiff.

Tails and ridges of these posteriors can curve a thousand times more sharply than the bulk, so no one step size
serves. As in WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu 2025), each step is halved until it keeps the energy,
and an orbit ends at a step that could not be retraced. The posterior therefore stays exactly invariant.

A state is a (3, coefficient) array. Its momentum and gradient are those of whitened coordinates, a unit move in
which moves the position by a column of `metric`. Any coordinates beyond the size of `metric` are white already.
"""

import math
from typing import NamedTuple

import numpy as np

from zibayes.numerics.kernel import compiled
from zibayes.numerics.native import Handle, call_native
from zibayes.numerics.rows import Array

POSITION, MOMENTUM, GRADIENT = range(3)
_DEEPEST = 10  # doublings of an orbit
_MOST_PIECES = 1024  # of a step; if even these lose the energy, that is a divergence
_TOLERANCE = 1.5  # for the change of energy in one step
_KEPT, _IRREVERSIBLE, _DIVERGED = range(3)
_FIRST, _LAST, _SUM = range(3)  # a stretch of orbit is known by these three of its momenta


class Transition(NamedTuple):
    """What a transition reports."""

    log_density: float
    energy: float
    depth: int
    gradients: int
    acceptance: float  # the mean of exp(-|change of energy|) over its steps, each taken whole
    diverged: bool


@compiled
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@compiled
def _copy(target: Array, source: Array) -> None:
    for k in range(3):
        for j in range(source.shape[1]):
            target[k, j] = source[k, j]


@compiled
def _energy(state: Array, log_density: float) -> float:
    return 0.5 * _dot(state[MOMENTUM], state[MOMENTUM]) - log_density


@compiled
def differentiate(target: Handle, metric: Array, state: Array, slopes: Array) -> float:
    """Fill in a state's gradient, and return its log density. `slopes` gets the gradient in the position."""
    log_density = call_native(target, state[POSITION], slopes)
    for j in range(len(slopes)):
        state[GRADIENT, j] = 0.0 if j < len(metric) else slopes[j]
    for i in range(len(metric)):
        for j in range(len(metric)):
            state[GRADIENT, j] += slopes[i] * metric[i, j]
    return log_density


@compiled
def _leapfrog(
    target: Handle, metric: Array, start: Array, step: float, pieces: int, end: Array, slopes: Array
) -> float:
    """Take a step in so many pieces, and return the log density at its `end`."""
    _copy(end, start)
    piece, log_density = step / pieces, 0.0
    for _ in range(pieces):
        for j in range(len(slopes)):
            end[MOMENTUM, j] += 0.5 * piece * end[GRADIENT, j]
        for j in range(len(metric)):
            end[POSITION, j] += piece * _dot(metric[j], end[MOMENTUM])
        white, momentum = end[POSITION, len(metric) :], end[MOMENTUM, len(metric) :]
        for j in range(len(white)):
            white[j] += piece * momentum[j]
        log_density = differentiate(target, metric, end, slopes)
        for j in range(len(slopes)):
            end[MOMENTUM, j] += 0.5 * piece * end[GRADIENT, j]
        if not math.isfinite(log_density):
            break
    return log_density


@compiled
def _step(
    target: Handle, metric: Array, state: Array, energy: float, step: float, scratch: Array, slopes: Array
) -> tuple[int, float, int, float]:
    """Move a state. Gives the outcome, the new log density, the gradients spent, and the whole step's acceptance."""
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
def _joined_turns(earlier: Array, later: Array) -> bool:
    """Extend a stretch of orbit by the next, and say whether it now turns back.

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
    target: Handle, metric: Array, step: float, state: Array, log_density: float, rng: np.random.Generator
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
            own = math.exp(min(start - energies[side], 600.0))
            new_weight += own
            if rng.random() * new_weight < own:
                _copy(candidate, end)
                new_density, new_energy = reached, energies[side]
            top += 1
            for j in range(size):
                stretches[top, _FIRST, j] = stretches[top, _LAST, j] = stretches[top, _SUM, j] = end[
                    MOMENTUM, j
                ]
            length = 2
            while (leaf + 1) % length == 0 and not turned:
                turned = _joined_turns(stretches[top - 1], stretches[top])
                top, length = top - 1, 2 * length
            if turned:
                break
        if outcome != _KEPT or turned:
            break
        if rng.random() * weight < new_weight:  # favours the newer half, which lies further away
            _copy(state, candidate)
            log_density, energy = new_density, new_energy
        weight, depth = weight + new_weight, depth + 1
        turned = _joined_turns(orbit, stretches[0])
    return Transition(log_density, energy, depth, gradients, acceptance / steps, outcome == _DIVERGED)
