"""Run chains side by side in threads, with the same draws however many threads there are."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from zibayes.estimation.progress import progress_bar
from zibayes.estimation.sampler.moves import ITERATIONS_DONE, RECORDS, STOP, Metropolis, Moves, iterate
from zibayes.numerics.native import ABSENT
from zibayes.numerics.rows import Array

EVALUATED_AT_ONCE = 112  # proposals, between two chances to stop
_DRAWN_AT_ONCE = 2048  # proposals
_REFRESH = 0.1  # seconds


@dataclass(frozen=True, eq=False)
class Trace:
    """What the chains did. Arrays are (chain, draw, ...), and have no draws or no columns where nothing was kept."""

    coefficients: Array  # on the free scale
    latent: Array
    records: Array
    gradients: Array  # in the whitened coefficients; kept while the step size adapts
    squared_gradients: Array  # (chain, latent variable): sums over the same draws
    proposals: Array  # (chain, draw, Metropolis step, coefficient); kept while the step size adapts
    log_weights: Array  # the log of target over proposal at each; also kept if some iterations have no NUTS


def _propose(
    metropolis: Metropolis, iterations: int, rng: np.random.Generator, signals: Array
) -> tuple[Array, Array, Array]:
    """Return proposals (iteration, step, coefficient), with the target's log density and the log weight of each."""
    proposals, log_proposal = metropolis.proposal.draw(iterations * metropolis.steps, rng)
    log_densities, shape = np.zeros(len(proposals)), (iterations, metropolis.steps)
    for first in range(0, len(proposals), EVALUATED_AT_ONCE):
        if not signals[STOP]:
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

    def _run_chain(self, chain: int, moves: Moves, thin: int, trace: Trace, signals: Array) -> None:
        """Fill in one chain's part of the trace, in batches whose proposals are drawn beforehand."""
        rng, step, metropolis = self.streams[chain], moves.step, moves.metropolis
        draws = trace.records.shape[1]
        at_once = max(_DRAWN_AT_ONCE // (metropolis.steps * thin), 1) if metropolis else draws
        proposal, proposed = (ABSENT, 0), (np.empty((0, 0, 0)), np.empty((0, 0)), np.empty((0, 0)))
        for first in range(0, draws, at_once):
            if signals[STOP]:
                return
            batch = chain, slice(first, first + at_once)
            if metropolis:
                proposal = metropolis.proposal.native.handle
                proposed = _propose(metropolis, len(trace.records[batch]) * thin, rng, signals)
                if trace.proposals.size:
                    trace.proposals[batch] = proposed[0]
                if trace.log_weights.size:
                    trace.log_weights[batch] = proposed[2]
            step = iterate(
                *(moves.target.handle, moves.metric, step, moves.target_accept, moves.nuts_every),
                *(thin, first * thin, proposal, *proposed, self.positions[chain], rng, signals),
                *(trace.coefficients[batch], trace.latent[batch], trace.gradients[batch]),
                *(trace.squared_gradients[chain], trace.records[batch]),
            )

    def run(
        self, moves: Moves, draws: int, description: str, thin: int = 1, keep_latent: bool = True
    ) -> Trace:
        """Advance every chain by `draws` times `thin` iterations. Only NUTS at every iteration can be thinned."""
        chains, size, latent = len(self.positions), len(moves.metric.dense), len(moves.metric.diagonal)
        adapting, steps = draws * bool(moves.target_accept), moves.metropolis.steps if moves.metropolis else 0
        trace = Trace(
            np.zeros((chains, draws, size)),
            np.zeros((chains, draws, latent * keep_latent)),
            np.zeros((chains, draws, RECORDS)),
            np.zeros((chains, adapting, size)),
            np.zeros((chains, latent)),
            np.zeros((chains, adapting, steps, size)),
            np.zeros((chains, draws if moves.nuts_every > 1 else adapting, steps)),
        )
        signals, reported = np.zeros((chains, 2), dtype=np.int64), 0
        # Even one chain gets a thread, which leaves this one free to hear Ctrl-C.
        with (
            progress_bar(description, chains * draws * thin, self.progressbar, transient=True) as advance,
            ThreadPoolExecutor(self.threads) as pool,
        ):
            try:
                running = {
                    pool.submit(self._run_chain, k, moves, thin, trace, signals[k]) for k in range(chains)
                }
                while running:
                    finished, running = wait(running, _REFRESH)
                    for future in finished:
                        future.result()
                    done = int(signals[:, ITERATIONS_DONE].sum())
                    advance(done - reported)
                    reported = done
            finally:
                signals[:, STOP] = 1
        return trace
