"""Warm-up: rounds of doubling length, each of which refits the mixture, the metric and the step size.

It ends early once another round would cost more than it could save, provided that the mixture covers the tails.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from zibayes.estimation.sampler.evidence import Evidence
from zibayes.estimation.sampler.moves import GRADIENTS, LOG_DENSITY, STEP, Moves
from zibayes.estimation.sampler.rays import with_rays
from zibayes.estimation.sampler.ridges import Piece
from zibayes.estimation.sampler.runner import Runner, Trace
from zibayes.numerics.rows import Array

_ROUNDS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 17 / 32)  # as shares of `tune`
_PROPOSALS = 6  # in each iteration, which then cost about half as much as its NUTS transition
_LEAST_PROPOSED = 800  # in a round
_SEARCHES = 3  # for a mixture, after each round
_SCOUTS, _SCOUTED_ROWS = (400, 4000), 2e6  # the fewest and most in a search; and their number times the rows
_NEGLIGIBLE = 0.001  # a share of the posterior
_MOST_REMEMBERED = 4000  # states of one run
_METRIC_PRIOR = 5.0  # draws' worth of faith in the metric so far
_DEAR = 2000  # rows, from which a tilt saves more than it costs
_REPEATS = 0.15  # the share of draws that may repeat the one before
_MOST_PROPOSALS = 30
_USELESS, _GOOD = 0.03, 0.55  # rates of acceptance
_NUTS_IF_EASY, _NUTS_IF_HARD = 50, 10  # a transition in so many iterations


def _power(matrix: Array, power: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-12 * values[-1]) ** power) @ axes.T


def improved_metric(metric: Array, positions: Array, gradients: Array) -> Array:
    """The geometric mean of the draws' covariance and the inverse of their gradients', as in nutpie.

    For a normal posterior it is exact from few draws; for others it lies between the bulk's scale and the tails'.
    """
    size, late = len(metric), slice(positions.shape[1] // 5, None)
    positions = np.linalg.solve(metric, positions[:, late].reshape(-1, size).T)
    gradients = gradients[:, late].reshape(-1, size).T
    spread, stiffness = (
        np.atleast_2d(np.cov(own)) * own.shape[1] + _METRIC_PRIOR * np.eye(size)
        for own in (positions, gradients)
    )
    half, inverse_half = _power(stiffness, 0.5), _power(stiffness, -0.5)
    return metric @ _power(inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half, 0.5)


def _proposals_needed(acceptance: float) -> int:
    return math.ceil(math.log(_REPEATS) / math.log1p(-min(max(acceptance, 1e-6), 0.99)))


@dataclass(eq=False)
class WarmUp:
    """What has been learnt of the posterior so far."""

    runner: Runner
    moves: Moves
    rng: np.random.Generator
    evidence: Evidence
    ridges: list[Piece]
    iterations: int = 0  # of each chain
    _acceptance: float = 0.0
    _gradients: float = 0.0  # of a NUTS transition
    _covered: bool = False
    _misses: int = 0  # searches that found a neglected tail

    @property
    def _is_dear(self) -> bool:
        """Small data get more scrutiny: their likelihood is cheap, and their posterior the least normal."""
        return self.runner.target.cost >= _DEAR

    def _remember_states(self, trace: Trace, first: int) -> None:
        some = slice(first, None, math.ceil(trace.records[..., 0].size / _MOST_REMEMBERED))
        states = trace.positions[:, some].reshape(-1, self.moves.mixture.size)
        log_densities = trace.records[:, some, LOG_DENSITY].ravel()
        self.evidence.add(states, log_densities, None)

    def remember(self, trace: Trace) -> None:
        """Count a run as warm-up, so that the next mixture learns from it."""
        self._remember_states(trace, 0)
        self.iterations += trace.records.shape[1]

    def round(self, iterations: int, target_accept: float) -> None:
        """Run the chains, and refit all that they move by."""
        each = max(_PROPOSALS, math.ceil(_LEAST_PROPOSED / (iterations * len(self.runner.streams))))
        moves = replace(self.moves, proposals=each, nuts_every=1, target_accept=target_accept)
        trace, late = self.runner.run(moves, iterations, "Warming up"), slice(iterations // 2, None)
        proposals = trace.proposals.reshape(-1, moves.mixture.size)
        self.evidence.add(
            proposals, trace.log_weights.ravel() + moves.mixture.log_density(proposals), moves.mixture
        )
        self._remember_states(trace, iterations // 5)
        self._gradients = float(trace.records[:, late, GRADIENTS].mean())
        self.iterations += iterations

        step = float(np.exp(np.log(trace.records[:, late, STEP]).mean()))
        self.moves = Moves(
            moves.mixture, each, improved_metric(moves.metric, trace.positions, trace.gradients), step
        )
        for _ in range(_SEARCHES):
            self._refit()
            if self._covered or self._acceptance < _GOOD:
                break

    def _refit(self) -> None:
        """Fit a new mixture, and send scouts around it to look for what it neglects."""
        last = self.moves.mixture
        fitted = self.evidence.fit(last, self.moves.metric, self.rng)
        mixture = with_rays(fitted, self.runner.target.values, self.ridges)
        around = mixture.widened()
        count = max(_SCOUTED_ROWS / self.runner.target.cost, _SCOUTS[0]) * 2 ** min(self._misses, 3)
        scouts = around.draw(int(min(count, _SCOUTS[1])), self.rng)
        self.evidence.add(scouts, self.runner.values(scouts), around)
        old, new = self.evidence.judge(last), self.evidence.judge(mixture)
        # With many coefficients, a fit to few draws is worse than the normal approximation.
        if old[0] > new[0] and old[1] <= new[1]:
            mixture, new = last, old
        self._acceptance, self._covered = new[0], new[1] < _NEGLIGIBLE
        self._misses += not self._covered
        self.moves = replace(self.moves, mixture=mixture)

    def run(self, tune: int, draws: int, target_accept: float) -> Moves:
        """Warm up for at most `tune` iterations, and plan the moves for so many `draws`."""
        ends = np.unique(np.clip(np.round(np.cumsum(_ROUNDS) * tune), 10, tune).astype(int))
        for iterations in np.diff(ends, prepend=0).tolist():
            cost = iterations * (_PROPOSALS + 2 * self._gradients)
            saving = draws * (_proposals_needed(self._acceptance) - 2)  # two are the fewest that do
            if self._covered and self._acceptance > _GOOD and cost > saving:
                return self.plan(_NUTS_IF_EASY if self._misses < 4 and self._is_dear else _NUTS_IF_HARD)
            self.round(max(iterations, 4), target_accept)
        return self.plan(_NUTS_IF_HARD if self._covered else 1)

    def plan(self, nuts_every: int = 1) -> Moves:
        """Enough Metropolis steps for nearly independent draws. If those cost more than NUTS, it does the work."""
        moves, acceptance = self.moves, self._acceptance
        if self._is_dear and acceptance > _GOOD:
            tilt, tilted = self.evidence.tilt(moves.mixture, self.rng)
            if tilted > acceptance:
                moves, acceptance = replace(moves, tilt=tilt), tilted
        needed = _proposals_needed(acceptance) if self._is_dear else max(_proposals_needed(acceptance), 2)
        if needed <= min(_MOST_PROPOSALS, 2 * self._gradients):
            return replace(moves, proposals=needed, nuts_every=nuts_every)
        affordable = min(_MOST_PROPOSALS, math.ceil(self._gradients / 2)) if acceptance > _USELESS else 0
        return replace(moves, proposals=affordable, nuts_every=1)
