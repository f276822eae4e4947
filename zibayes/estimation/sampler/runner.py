"""Run chains side by side in threads, with the same draws however many threads there are."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from zibayes.estimation.progress import progress_bar
from zibayes.estimation.sampler.moves import LOG_DENSITY, RECORDS, STEP, Moves, iterate
from zibayes.estimation.sampler.target import Target
from zibayes.numerics.rows import Array

_PROPOSALS_AT_ONCE = 2048
_PROPOSALS_BETWEEN_SIGNALS = 112
_REFRESH = 0.1  # seconds


def side_by_side(
    run_chain: Callable[[int, Array], None],
    chains: int,
    iterations: int,
    threads: int,
    description: str,
    shown: bool,
) -> None:
    """Each chain gets its number and two signals: a request to stop, and its own count of iterations."""
    signals, reported = np.zeros((chains, 2), dtype=np.int64), 0
    # Even one chain gets a thread, which leaves this one free to hear Ctrl-C.
    with (
        progress_bar(description, chains * iterations, shown, transient=True) as advance,
        ThreadPoolExecutor(threads) as pool,
    ):
        try:
            running = {pool.submit(run_chain, k, signals[k]) for k in range(chains)}
            while running:
                finished, running = wait(running, _REFRESH)
                for future in finished:
                    future.result()
                done = int(signals[:, 1].sum())
                advance(done - reported)
                reported = done
        finally:
            signals[:, 0] = 1


@dataclass(frozen=True, eq=False)
class Trace:
    """What the chains did. Arrays are (chain, iteration, ...)."""

    positions: Array
    gradients: Array  # in the metric's whitened coordinates; only while the step size adapts
    records: Array
    log_weights: Array  # (chain, iteration, Metropolis step): the log of target over mixture at each proposal
    proposals: Array  # the same by coefficient; only while the step size adapts


@dataclass(eq=False)
class Runner:
    """Chains, each at its latest position and with its own random numbers."""

    target: Target
    positions: Array  # (chain, coefficient)
    streams: Sequence[np.random.Generator]
    threads: int
    progressbar: bool

    def values(self, positions: Array) -> Array:
        """The target at many positions, which the threads share."""
        pieces = np.array_split(
            positions, range(_PROPOSALS_BETWEEN_SIGNALS, len(positions), _PROPOSALS_BETWEEN_SIGNALS)
        )
        with ThreadPoolExecutor(self.threads) as pool:
            return np.concatenate(list(pool.map(self.target.values, pieces)))

    def _run_chain(self, chain: int, moves: Moves, trace: Trace, signals: Array) -> None:
        rng, position, step = self.streams[chain], self.positions[chain], moves.step
        current, (_, iterations, size) = self.target.values(position[None])[0], trace.positions.shape
        at_once = max(_PROPOSALS_AT_ONCE // max(moves.proposals, 1), 1)
        for start in range(0, iterations, at_once):
            count = min(at_once, iterations - start)
            own = chain, slice(start, start + count)
            proposals, log_proposed = moves.propose(count * moves.proposals, rng)
            values = np.empty(len(proposals))
            for first in range(0, len(proposals), _PROPOSALS_BETWEEN_SIGNALS):
                if signals[0]:
                    return
                some = slice(first, first + _PROPOSALS_BETWEEN_SIGNALS)
                values[some] = self.target.values(proposals[some])
            shape = count, moves.proposals
            trace.log_weights[own] = (values - log_proposed).reshape(shape)
            if moves.target_accept:
                trace.proposals[own] = proposals.reshape(*shape, size)
            iterate(
                self.target.native.handle,
                moves.mixture.density,
                moves.tilt,
                np.ascontiguousarray(moves.metric),
                step,
                moves.target_accept,
                moves.nuts_every,
                start,
                position,
                current,
                proposals.reshape(*shape, size),
                values.reshape(shape),
                trace.log_weights[own],
                rng,
                signals,
                trace.positions[own],
                trace.gradients[own],
                trace.records[own],
            )
            position = trace.positions[own][-1]
            current, step = trace.records[own][-1, [LOG_DENSITY, STEP]]

    def run(self, moves: Moves, iterations: int, description: str) -> Trace:
        """Move every chain on."""
        chains, size = self.positions.shape
        adapting = iterations if moves.target_accept else 0
        trace = Trace(
            np.empty((chains, iterations, size)),
            np.empty((chains, adapting, size)),
            np.zeros((chains, iterations, RECORDS)),
            np.empty((chains, iterations, moves.proposals)),
            np.empty((chains, adapting, moves.proposals, size)),
        )
        side_by_side(
            lambda chain, signals: self._run_chain(chain, moves, trace, signals),
            chains,
            iterations,
            self.threads,
            description,
            self.progressbar,
        )
        self.positions = trace.positions[:, -1].copy()
        return trace
