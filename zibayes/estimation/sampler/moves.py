"""The chain loop: each iteration takes any independence Metropolis steps, and then a NUTS transition.

A Metropolis step costs one likelihood and can cross the whole posterior, but goes only where the proposals do.
NUTS costs many gradients, and goes wherever the posterior leads. Each leaves the posterior invariant.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from zibayes.estimation.sampler import nuts
from zibayes.estimation.sampler.nuts import GRADIENT, POSITION, Metric
from zibayes.numerics.kernels.kernel import compiled, copy_into
from zibayes.numerics.kernels.native import Handle, Native, call_native
from zibayes.numerics.rows import Array

# The record of a draw, by ArviZ's names. A divergence in an iteration that was thinned out counts for the draw kept,
# as does the work.
STATISTICS = ("diverging", "energy", "lp", "tree_depth", "n_steps", "step_size")
RECORD = np.dtype(
    {"names": [*STATISTICS, "accepted"], "formats": [bool, float, float, int, int, float, int]}, align=True
)


class Trace(NamedTuple):
    """What the chains did. Arrays are (chain, draw, ...), and have no draws or no columns where nothing was kept."""

    coefficients: Array  # on the free scale
    latent: Array
    records: Array
    # The rest are kept only in warm-up.
    gradients: Array  # in the coordinates that the metric whitens
    proposals: Array  # (chain, draw, Metropolis step, coefficient)
    log_targets: Array  # at the proposals


@dataclass(frozen=True, eq=False)
class Metropolis:
    """The independence Metropolis steps of each iteration."""

    draw: Callable[[int, np.random.Generator], tuple[Array, Array]]  # gives proposals and their log densities
    log_proposal: Native  # the same density for compiled code, with no gradient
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
    stop: Array,
    trace: Trace,
) -> float:
    """Advance one chain's `position`, fill in its part of the trace, and return the new step size.

    The chain has `done` iterations behind it, and takes `thin` more for each draw. The `proposals` are
    (iteration, step, coefficient), with the target's log density and the log of target over proposal at each.
    Another thread can end the loop by setting the flag in `stop`.
    """
    size, steps = trace.coefficients.shape[1], proposals.shape[1]
    state, scratch = np.empty((3, len(position))), np.empty(len(position))
    here = state[POSITION]
    copy_into(here, position)
    current, has_gradient = nuts.differentiate(target, metric, state, scratch), True
    log_weight = current - call_native(proposal, here, scratch) if steps else 0.0
    for t in range(len(trace.records) * thin):
        if stop[0]:
            break
        draw = t // thin
        record = trace.records[draw]
        for k in range(steps):
            if log_weights[t, k] - log_weight > -rng.standard_exponential():
                copy_into(here, proposals[t, k])
                current, log_weight, has_gradient = log_densities[t, k], log_weights[t, k], False
                record["accepted"] += 1
        if (done + t) % nuts_every == 0:
            if not has_gradient:
                current, has_gradient = nuts.differentiate(target, metric, state, scratch), True
                record["n_steps"] += 1
            found = nuts.transition(target, metric, step, state, current, rng)
            current = found.log_density
            log_weight = current - call_native(proposal, here, scratch) if steps else 0.0
            record["energy"], record["tree_depth"] = found.energy, max(record["tree_depth"], found.depth)
            record["n_steps"] += found.gradients
            record["diverging"] |= found.diverged
            if target_accept > 0.0:
                step *= math.exp(2.0 * (found.acceptance - target_accept) / math.sqrt(done + t + 4.0))
                copy_into(trace.gradients[draw], state[GRADIENT])
        copy_into(trace.coefficients[draw], here[:size])
        copy_into(trace.latent[draw], here[size : size + trace.latent.shape[1]])
        record["lp"], record["step_size"] = current, step
    copy_into(position, here)
    return step
