"""Run chains side by side in threads, with the same draws however many threads there are."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from zibayes.estimation.progress import progress_bar
from zibayes.estimation.sampler.moves import RECORD, Metropolis, Moves, Trace, iterate
from zibayes.numerics.kernels.native import ABSENT
from zibayes.numerics.rows import Array

EVALUATED_AT_ONCE = 112  # proposals, between two chances to stop
_DRAWN_AT_ONCE = 2048  # proposals
_REFRESH = 0.1  # seconds


def _propose(
    metropolis: Metropolis, iterations: int, rng: np.random.Generator, stop: Array
) -> tuple[Array, Array, Array]:
    """Return proposals (iteration, step, coefficient), with the target's log density and the log weight of each."""
    proposals, log_proposal = metropolis.draw(iterations * metropolis.steps, rng)
    log_densities, shape = np.zeros(len(proposals)), (iterations, metropolis.steps)
    for first in range(0, len(proposals), EVALUATED_AT_ONCE):
        if not stop[0]:
            batch = slice(first, first + EVALUATED_AT_ONCE)
            log_densities[batch] = metropolis.log_target(proposals[batch])
    log_weights = log_densities - log_proposal
    return proposals.reshape(*shape, -1), log_densities.reshape(shape), log_weights.reshape(shape)


@dataclass(frozen=True, eq=False)
class Runner:
    """The chains, each with its latest position and its stream of random numbers."""

    positions: Array  # (chain, coefficients and then latent variables); updated in place
    streams: Sequence[np.random.Generator]
    threads: int
    progressbar: bool

    def _run_chain(self, chain: int, moves: Moves, thin: int, trace: Trace, stop: Array) -> None:
        """Fill in one chain's part of the trace, in batches whose proposals are drawn beforehand."""
        rng, step, metropolis = self.streams[chain], moves.step, moves.metropolis
        draws = trace.records.shape[1]
        at_once = max(_DRAWN_AT_ONCE // (metropolis.steps * thin), 1) if metropolis else draws
        proposal, proposed = (ABSENT, 0), (np.empty((0, 0, 0)), np.empty((0, 0)), np.empty((0, 0)))
        for first in range(0, draws, at_once):
            if stop[0]:
                return
            batch = Trace(*(array[chain, first : first + at_once] for array in trace))
            if metropolis:
                proposal = metropolis.log_proposal.handle
                proposed = _propose(metropolis, len(batch.records) * thin, rng, stop)
                if moves.target_accept:
                    batch.proposals[:], batch.log_targets[:] = proposed[:2]
            step = iterate(
                *(moves.target.handle, moves.metric, step, moves.target_accept, moves.nuts_every),
                *(thin, first * thin, proposal, *proposed, self.positions[chain], rng, stop, batch),
            )

    def run(
        self, moves: Moves, draws: int, description: str, thin: int = 1, keep_latent: bool = True
    ) -> Trace:
        """Advance every chain by `draws` times `thin` iterations."""
        chains, size, latent = len(self.positions), len(moves.metric.dense), len(moves.metric.diagonal)
        adapting, steps = draws * bool(moves.target_accept), moves.metropolis.steps if moves.metropolis else 0
        trace = Trace(
            np.zeros((chains, draws, size)),
            np.zeros((chains, draws, latent * keep_latent)),
            np.zeros((chains, draws), RECORD),
            np.zeros((chains, adapting, size + latent)),
            np.zeros((chains, adapting, steps, size)),
            np.zeros((chains, adapting, steps)),
        )
        stop, reported = np.zeros(1, dtype=bool), 0
        # Even one chain gets a thread, which leaves this one free to hear Ctrl-C.
        with (
            progress_bar(description, chains * draws, self.progressbar, transient=True) as advance,
            ThreadPoolExecutor(self.threads) as pool,
        ):
            try:
                running = {pool.submit(self._run_chain, k, moves, thin, trace, stop) for k in range(chains)}
                while running:
                    finished, running = wait(running, _REFRESH)
                    for future in finished:
                        future.result()
                    done = int(np.count_nonzero(trace.records["step_size"]))
                    advance(done - reported)
                    reported = done
            finally:
                stop[0] = True
        return trace
