"""How a chain moves: independence Metropolis steps from a mixture, with NUTS transitions in between.

A Metropolis step costs one likelihood and can cross the whole posterior, but goes only where the mixture does.
NUTS costs many gradients, and goes wherever the posterior leads. Each leaves the posterior invariant.
"""

import math
from dataclasses import dataclass

import numpy as np

from zibayes.estimation.sampler import nuts
from zibayes.estimation.sampler.mixture import Density, Mixture, log_density
from zibayes.estimation.sampler.tilt import NO_TILT, Tilt, log_chances
from zibayes.numerics.kernel import compiled, copy_into
from zibayes.numerics.native import Handle
from zibayes.numerics.rows import Array

# What is recorded of each iteration.
LOG_DENSITY, LOG_WEIGHT, ENERGY, DEPTH, GRADIENTS, STEP, DIVERGED, ACCEPTED = range(8)
RECORDS = 8
_FEWEST_DRAWN = 64


@dataclass(frozen=True, eq=False)
class Moves:
    """What a chain does in each iteration."""

    mixture: Mixture
    proposals: int  # Metropolis steps
    metric: Array  # a square root of the covariance that NUTS assumes
    step: float
    nuts_every: int = 1  # iterations
    target_accept: float = 0.0  # the step size adapts to it, unless it is 0
    tilt: Tilt = NO_TILT

    def propose(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Independent positions, and their log density up to a constant."""
        positions, log_densities = np.empty((0, self.mixture.size)), np.empty(0)
        while len(positions) < count:
            drawn = self.mixture.draw(max(count, _FEWEST_DRAWN), rng)
            own = self.mixture.log_density(drawn)
            chances = log_chances(self.tilt, np.ascontiguousarray(drawn.T), own)
            kept = chances >= -rng.standard_exponential(len(drawn))
            positions, log_densities = (
                np.vstack([positions, drawn[kept]]),
                np.append(log_densities, (own + chances)[kept]),
            )
        return positions[:count], log_densities[:count]


@compiled
def _log_proposal(density: Density, tilt: Tilt, position: Array) -> float:
    column = position.reshape(len(position), 1)
    own = log_density(density, column)
    return own[0] + log_chances(tilt, column, own)[0]


@compiled
def iterate(
    target: Handle,
    density: Density,
    tilt: Tilt,
    metric: Array,
    step: float,
    target_accept: float,
    nuts_every: int,
    done: int,
    position: Array,
    current: float,
    proposals: Array,
    log_densities: Array,
    log_weights: Array,
    rng: np.random.Generator,
    signals: Array,
    positions: Array,
    gradients: Array,
    records: Array,
) -> None:
    """Fill the last three, from a `position` with the log density `current`, after `done` iterations.

    The proposals are (iteration, step, coefficient). `signals` holds a request to stop, and a count of iterations.
    `gradients` is filled only where NUTS ran and the step size adapts.
    """
    size = len(position)
    state, slopes = np.empty((3, size)), np.empty(size)
    here = state[nuts.POSITION]
    copy_into(here, position)
    log_weight, moved = current - _log_proposal(density, tilt, here), True
    for t in range(len(records)):
        if signals[0]:
            return
        record = records[t]
        for k in range(proposals.shape[1]):
            if log_weights[t, k] - log_weight > -rng.standard_exponential():
                copy_into(here, proposals[t, k])
                current, log_weight, moved = log_densities[t, k], log_weights[t, k], True
                record[ACCEPTED] += 1
        if (done + t) % nuts_every == 0:
            if moved:
                current, moved = nuts.differentiate(target, metric, state, slopes), False
                record[GRADIENTS] += 1
            found = nuts.transition(target, metric, step, state, current, rng)
            current = found.log_density
            log_weight = current - _log_proposal(density, tilt, here)
            record[ENERGY], record[DEPTH], record[DIVERGED] = found.energy, found.depth, found.diverged
            record[GRADIENTS] += found.gradients
            if target_accept > 0.0:
                copy_into(gradients[t], state[nuts.GRADIENT])
                step *= math.exp(2.0 * (found.acceptance - target_accept) / math.sqrt(done + t + 4.0))
        copy_into(positions[t], here)
        record[LOG_DENSITY], record[LOG_WEIGHT], record[STEP] = current, log_weight, step
        signals[1] += 1
