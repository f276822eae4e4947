"""The chain loop: each iteration takes any independence Metropolis steps, and then a NUTS transition.

A Metropolis step costs one likelihood and can cross the whole posterior, but goes only where the proposals do.
NUTS costs many gradients, and goes wherever the posterior leads. Each leaves the posterior invariant.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from zibayes.estimation.sampler import nuts
from zibayes.estimation.sampler.nuts import GRADIENT, POSITION, Metric
from zibayes.numerics.kernel import compiled, copy_into
from zibayes.numerics.native import Handle, Native, call_native
from zibayes.numerics.rows import Array

# These are the columns of the record of each draw.
LOG_DENSITY, LOG_WEIGHT, ENERGY, DEPTH, GRADIENTS, STEP, DIVERGED, ACCEPTED = range(8)
RECORDS = 8
# A running chain shares these two integers with the main thread.
STOP, ITERATIONS_DONE = range(2)


class Proposal(Protocol):
    """A distribution of independent proposals."""

    @property
    def native(self) -> Native:
        """The log density, up to a constant, for compiled code. It gives no gradient."""

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return positions (position, coefficient) and their log densities, up to the same constant."""


@dataclass(frozen=True, eq=False)
class Metropolis:
    """The independence Metropolis steps of each iteration."""

    proposal: Proposal
    log_target: Callable[[Array], Array]  # the target's log density at many positions, without its gradient
    steps: int


@dataclass(frozen=True, eq=False)
class Moves:
    """All that decides what a chain does in an iteration."""

    target: Native
    metric: Metric
    step: float
    metropolis: Metropolis | None = None
    nuts_every: int = 1  # NUTS runs at one iteration in so many
    target_accept: float = 0.0  # the step size adapts to this rate of acceptance, unless it is 0


@compiled
def iterate(
    target: Handle,
    metric: Metric,
    step: float,
    target_accept: float,
    nuts_every: int,
    thin: int,
    done: int,
    proposal: Handle,
    proposals: Array,
    log_densities: Array,
    log_weights: Array,
    position: Array,
    rng: np.random.Generator,
    signals: Array,
    coefficients: Array,
    latent: Array,
    gradients: Array,
    squared_gradients: Array,
    records: Array,
) -> float:
    """Advance one chain's `position`, fill in the last five arrays, and return the new step size.

    The chain has `done` iterations behind it, and takes `thin` more for each row of `records`. The `proposals` are
    (iteration, step, coefficient), with the target's log density and the log of target over proposal at each. The
    gradients are recorded only while the step size adapts: whole for the coefficients, and as sums of squares for the rest.
    """
    size, steps = coefficients.shape[1], proposals.shape[1]
    state, scratch = np.empty((3, len(position))), np.empty(len(position))
    here = state[POSITION]
    copy_into(here, position)
    current, has_gradient = nuts.differentiate(target, metric, state, scratch), True
    log_weight = current - call_native(proposal, here, scratch) if steps else 0.0
    for t in range(len(records) * thin):
        if signals[STOP]:
            break
        draw = t // thin
        record = records[draw]
        for k in range(steps):
            if log_weights[t, k] - log_weight > -rng.standard_exponential():
                copy_into(here, proposals[t, k])
                current, log_weight, has_gradient = log_densities[t, k], log_weights[t, k], False
                record[ACCEPTED] += 1
        if (done + t) % nuts_every == 0:
            if not has_gradient:
                current, has_gradient = nuts.differentiate(target, metric, state, scratch), True
                record[GRADIENTS] += 1
            found = nuts.transition(target, metric, step, state, current, rng)
            current = found.log_density
            log_weight = current - call_native(proposal, here, scratch) if steps else 0.0
            record[ENERGY], record[DEPTH] = found.energy, max(record[DEPTH], found.depth)
            record[GRADIENTS] += found.gradients
            record[DIVERGED] += found.diverged
            if target_accept > 0.0:
                step *= math.exp(2.0 * (found.acceptance - target_accept) / math.sqrt(done + t + 4.0))
                copy_into(gradients[draw], state[GRADIENT, :size])
                for j in range(len(squared_gradients)):
                    squared_gradients[j] += state[GRADIENT, size + j] ** 2
        copy_into(coefficients[draw], here[:size])
        copy_into(latent[draw], here[size : size + latent.shape[1]])
        record[LOG_DENSITY], record[LOG_WEIGHT], record[STEP] = current, log_weight, step
        signals[ITERATIONS_DONE] += 1
    copy_into(position, here)
    return step
