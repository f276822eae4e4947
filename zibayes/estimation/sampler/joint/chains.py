"""Chains of NUTS over the coefficients and the effects, and the warm-up that tunes them."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from zibayes.estimation.sampler import nuts
from zibayes.estimation.sampler.joint import anchor
from zibayes.estimation.sampler.joint.target import JointTarget
from zibayes.estimation.sampler.joint.transport import Transport
from zibayes.estimation.sampler.moves import DEPTH, DIVERGED, ENERGY, GRADIENTS, LOG_DENSITY, RECORDS, STEP
from zibayes.estimation.sampler.runner import side_by_side
from zibayes.estimation.sampler.settings import Settings
from zibayes.estimation.sampler.warm_up import improved_metric
from zibayes.numerics.kernel import compiled, copy_into
from zibayes.numerics.native import Handle
from zibayes.numerics.rows import Array

_WINDOWS = (
    0.05,
    0.1,
    0.15,
    0.2,
)  # as shares of `tune`; the effects are anchored afresh after all but the last two
_ANCHOR_DRAWS = 32
_SCALE_PRIOR = 10.0  # draws' worth of faith in the scales so far


class Trace(NamedTuple):
    """What the chains did. Arrays are (chain, draw, ...)."""

    free: Array  # the coefficients
    gradients: Array  # in them, whitened
    effects: Array  # the sampler's coordinates of them, if they are kept
    records: Array
    squares: Array  # (chain, effect): the sum of the squared gradients


@compiled
def _iterate(
    target: Handle,
    metric: Array,
    step: float,
    target_accept: float,
    thin: int,
    position: Array,
    rng: np.random.Generator,
    signals: Array,
    trace: Trace,
) -> None:
    """Fill in one chain's trace, and move its position on. The step size adapts unless `target_accept` is 0."""
    size, state, slopes = len(metric), np.empty((3, len(position))), np.empty(len(position))
    copy_into(state[nuts.POSITION], position)
    current = nuts.differentiate(target, metric, state, slopes)
    for t in range(len(trace.records) * thin):
        if signals[0]:
            return
        found, kept = nuts.transition(target, metric, step, state, current, rng), t // thin
        current, record = found.log_density, trace.records[kept]
        if target_accept > 0.0:
            step *= math.exp(2.0 * (found.acceptance - target_accept) / math.sqrt(t + 4.0))
            for j in range(len(trace.squares)):
                trace.squares[j] += state[nuts.GRADIENT, size + j] ** 2
        record[LOG_DENSITY], record[ENERGY], record[STEP] = current, found.energy, step
        record[DEPTH] = max(record[DEPTH], found.depth)
        if found.diverged:  # older numba has no max() of a float and a bool
            record[DIVERGED] = 1.0
        record[GRADIENTS] += found.gradients
        copy_into(trace.free[kept], state[nuts.POSITION, :size])
        copy_into(trace.gradients[kept], state[nuts.GRADIENT, :size])
        copy_into(trace.effects[kept], state[nuts.POSITION, size : size + trace.effects.shape[1]])
        signals[1] += 1
    copy_into(position, state[nuts.POSITION])


@dataclass(eq=False)
class JointChains:
    """Each at its latest position, with all that they move by."""

    target: JointTarget
    transport: Transport
    metric: Array  # a root of the covariance of the coefficients on the free scale
    positions: Array  # (chain, coefficients and effects)
    streams: list[np.random.Generator]
    settings: Settings
    step: float = field(init=False)
    warm_up_iterations: int = 0

    def __post_init__(self) -> None:
        self.step = self.positions.shape[1] ** -0.25

    def run(
        self, draws: int, description: str, thin: int = 1, target_accept: float = 0.0, effects: bool = True
    ) -> Trace:
        """Move every chain on."""
        (chains, total), size, native = (
            self.positions.shape,
            len(self.metric),
            self.target.native(self.transport),
        )
        widths = size, size, (total - size) * effects, RECORDS
        free, gradients, kept, records = (np.zeros((chains, draws, width)) for width in widths)
        trace, metric = (
            Trace(free, gradients, kept, records, np.zeros((chains, total - size))),
            np.ascontiguousarray(self.metric),
        )

        def run_chain(k: int, signals: Array) -> None:
            own = Trace(*(part[k] for part in trace))
            _iterate(
                native.handle,
                metric,
                self.step,
                target_accept,
                thin,
                self.positions[k],
                self.streams[k],
                signals,
                own,
            )

        threads = self.settings.threads
        side_by_side(run_chain, chains, draws * thin, threads, description, self.settings.progressbar)
        return trace

    def reanchor(self, free: Array, effects: Array) -> None:
        """Fit the transport to draws of the coefficients and of the effects in the data's units."""
        problem, some = self.target.problem, slice(None, None, max(len(effects) // _ANCHOR_DRAWS, 1))
        rows = anchor.on_average(problem, self.target.internal(free[some]), effects[some])
        self.transport = anchor.transport_at(problem, self.target.internal(free.mean(axis=0)), rows)

    def _rescale(self, trace: Trace) -> None:
        """As for the metric: the geometric mean of the draws' variance and the inverse of their gradients'."""
        spread = trace.effects.var(axis=(0, 1)) * trace.free[..., 0].size
        scales = ((spread + _SCALE_PRIOR) / (trace.squares.sum(axis=0) + _SCALE_PRIOR)) ** 0.25
        self.transport = self.transport._replace(scales=self.transport.scales * scales)
        self.positions[:, len(self.metric) :] /= scales

    def window(self, iterations: int, target_accept: float, reanchor: bool = False) -> None:
        """Run the chains, and refit what they move by."""
        trace, late = (
            self.run(iterations, "Warming up", target_accept=target_accept),
            slice(iterations // 2, None),
        )
        self.warm_up_iterations += iterations
        self.step = float(np.exp(np.log(trace.records[:, late, STEP]).mean()))
        self.metric = improved_metric(self.metric, trace.free, trace.gradients)
        if not reanchor:
            self._rescale(trace)
            return
        free, effects = (np.concatenate(own[:, late]) for own in (trace.free, trace.effects))
        self.target.to_effects(self.transport, free, effects)
        self.reanchor(free, effects)

    def warm_up(self, tune: int, target_accept: float) -> None:
        """For half of `tune`; a run that fails gets more."""
        for k, share in enumerate(_WINDOWS):
            self.window(max(round(share * tune), 2), target_accept, reanchor=k < len(_WINDOWS) - 2)
