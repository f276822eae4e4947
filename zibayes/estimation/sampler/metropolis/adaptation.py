"""Fit the proposals during warm-up, and decide how to share the work between Metropolis steps and NUTS.

The windows double in length. They end once another would cost more than it could save, if the mixture covers the tails.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from scipy import special

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.sampler.free_scale import WIDEST_SD, FreeScale
from zibayes.estimation.sampler.metropolis.mixture import Mixture
from zibayes.estimation.sampler.metropolis.pool import Pool
from zibayes.estimation.sampler.metropolis.proposal import metropolis_steps
from zibayes.estimation.sampler.metropolis.rays import with_rays
from zibayes.estimation.sampler.metropolis.ridges import Segment, follow_ridges
from zibayes.estimation.sampler.metropolis.tilt import NO_TILT
from zibayes.estimation.sampler.moves import Moves, Trace
from zibayes.estimation.sampler.runner import EVALUATED_AT_ONCE
from zibayes.estimation.sampler.settings import Settings
from zibayes.estimation.sampler.target import batched_log_posterior, log_posterior
from zibayes.estimation.sampler.warm_up import Adaptation
from zibayes.numerics.rows import Array
from zibayes.priors.log_prior import LogPrior
from zibayes.specification.problem import Problem

_WINDOWS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 17 / 32)  # as shares of `tune`
_WARM_UP_STEPS = 6  # Metropolis steps in an iteration; they cost about half as much as its NUTS transition
_FEWEST_PROPOSALS = 800  # in a window
_MOST_REFITS = 3  # of the mixture, after each window
_FEWEST_PROBES, _MOST_PROBES = 400, 4000  # of the tails, after each refit
_PROBED_ROWS = 2e6  # the number of probes times the rows, within those bounds
_NEGLIGIBLE = 0.001  # a share of the posterior
_LEAST_MASS, _LEAST_SHARE = 1e-5, 0.1  # of a mode: in the posterior, and then in the mixture
_MOST_POOLED_STATES = 4000  # from one window or run
_EXPENSIVE = 2000  # rows, from which a tilt saves more than it costs
_REPEATS = 0.15  # the share of draws that may repeat the one before
_MOST_STEPS = 30
_USELESS, _GOOD = 0.03, 0.55  # rates of acceptance
_NUTS_IF_EASY, _NUTS_IF_HARD = 50, 10  # NUTS runs at one iteration in so many


def _steps_needed(acceptance: float) -> int:
    """Return how many Metropolis steps an iteration needs, at this acceptance rate, for few draws to be repeats."""
    return math.ceil(math.log(_REPEATS) / math.log1p(-min(max(acceptance, 1e-6), 0.99)))


class ProposalAdaptation(Adaptation):
    """The mixture so far, with the positions that it was fitted to and what they say of its quality."""

    rerun_window = 0.25
    mixture: Mixture
    _ridges: list[Segment]

    def __init__(
        self, problem: Problem, scale: FreeScale, settings: Settings, rng: np.random.Generator
    ) -> None:
        self.problem, self.scale, likelihood = problem, scale, problem.likelihood
        prior = problem.priors.log_density or LogPrior.flat(len(problem.names))
        self.target = log_posterior(likelihood.native(), prior, scale)
        self._log_target = batched_log_posterior(likelihood.batched(), prior, scale)
        self._cost, self._settings, self._rng = likelihood.cost, settings, rng
        self._pool = Pool(len(problem.names))
        self._acceptance, self._gradients = 0.0, 0.0  # of a proposal, and in a NUTS transition
        self._covers_tails, self._neglectful_refits = False, 0
        self._ended_early = self._has_failed = False

    def begin_at_modes(self, modes: list[Gaussian]) -> None:
        """Begin with a component at the best mode, and one at any other that may hold some of the posterior."""
        objective = self.problem.objective(with_prior=True)
        centres, roots = map(np.array, zip(*map(self.scale.normal_at, modes), strict=True))
        peaks = np.array([objective.value_and_gradient(mode.point)[0] for mode in modes])
        log_volumes = np.log(np.minimum([mode.sds for mode in modes], WIDEST_SD)).sum(axis=1)
        masses = special.softmax(peaks + log_volumes)
        kept = (masses > _LEAST_MASS) | (np.arange(len(modes)) == 0)
        shares, covariances = np.maximum(masses[kept], _LEAST_SHARE), [root @ root.T for root in roots[kept]]
        mixture = Mixture(shares / shares.sum(), centres[kept], np.linalg.cholesky(covariances))
        self._ridges = follow_ridges(self.problem, self.scale, modes[0].point)
        self.mixture = with_rays(mixture, self._log_target, self._ridges)

    def begin_at_draws(self, draws: Array, root: Array) -> None:
        """Begin with a mixture fitted to draws on the free scale, whose covariance has this square root."""
        log_densities = self._log_target(draws)
        mixture = Mixture.fit(draws, np.ones(len(draws)), log_densities, root, self._rng)
        highest = self.scale.internal(draws[log_densities.argmax()])[0]
        self._ridges = follow_ridges(self.problem, self.scale, highest)
        self.mixture = with_rays(mixture, self._log_target, self._ridges)
        self._pool.add(draws, log_densities, None)

    def windows(self, tune: int) -> Iterator[int]:
        ends = np.unique(np.clip(np.round(np.cumsum(_WINDOWS) * tune), 10, tune).astype(int))
        for iterations in np.diff(ends, prepend=0).tolist():
            cost = iterations * (_WARM_UP_STEPS + 2 * self._gradients)
            # Two steps are the fewest that do.
            saving = self._settings.draws * (_steps_needed(self._acceptance) - 2)
            if self._covers_tails and self._acceptance > _GOOD and cost > saving:
                self._ended_early = True
                return
            yield max(iterations, 4)

    def start(self, moves: Moves, iterations: int) -> Moves:
        steps = max(_WARM_UP_STEPS, math.ceil(_FEWEST_PROPOSALS / (iterations * self._settings.chains)))
        return replace(moves, metropolis=metropolis_steps(self.mixture, self._log_target, steps))

    def _pool_states(self, trace: Trace, first: int) -> None:
        """Add evenly spaced states of the chains, from the `first` iteration on, to the pool."""
        spaced = slice(first, None, math.ceil(trace.records.size / _MOST_POOLED_STATES))
        states = trace.coefficients[:, spaced].reshape(-1, self.mixture.size)
        self._pool.add(states, trace.records["lp"][:, spaced].ravel(), None)

    def _probe_tails(self, mixture: Mixture) -> None:
        """Evaluate the posterior at draws from a wider copy of a mixture, and add them to the pool."""
        wider = mixture.widened()
        count = max(_PROBED_ROWS / self._cost, _FEWEST_PROBES) * 2 ** min(self._neglectful_refits, 3)
        probes = wider.draw(int(min(count, _MOST_PROBES)), self._rng)
        batches = np.array_split(probes, range(EVALUATED_AT_ONCE, len(probes), EVALUATED_AT_ONCE))
        with ThreadPoolExecutor(self._settings.threads) as threads:
            self._pool.add(probes, np.concatenate(list(threads.map(self._log_target, batches))), wider)

    def _refit(self, root: Array) -> None:
        """Fit a new proposal mixture to the pool. Keep the old if it accepts more and covers the tails no worse."""
        mixture = with_rays(self._pool.fit(self.mixture, root, self._rng), self._log_target, self._ridges)
        self._probe_tails(mixture)
        old, new = self._pool.quality(self.mixture), self._pool.quality(mixture)
        # With many coefficients, a fit to few draws is worse than the normal approximation.
        if old.acceptance > new.acceptance and old.neglected <= new.neglected:
            mixture, new = self.mixture, old
        self.mixture, self._acceptance = mixture, new.acceptance
        self._covers_tails = new.neglected < _NEGLIGIBLE
        self._neglectful_refits += not self._covers_tails

    def update(self, moves: Moves, trace: Trace) -> Moves:
        iterations, proposals = trace.records.shape[1], trace.proposals.reshape(-1, self.mixture.size)
        self._pool.add(proposals, trace.log_targets.ravel(), self.mixture)
        self._pool_states(trace, iterations // 5)
        self._gradients = float(trace.records["n_steps"][:, iterations // 2 :].mean())
        for _ in range(_MOST_REFITS):
            self._refit(moves.metric.dense)
            if self._covers_tails or self._acceptance < _GOOD:
                break
        return moves

    def update_from_failure(self, moves: Moves, trace: Trace) -> Moves:
        self._pool_states(trace, 0)
        self._has_failed = True
        return moves

    def end(self, moves: Moves) -> Moves:
        """Take enough Metropolis steps for nearly independent draws. If those cost more than NUTS, it does the work."""
        # Small data get more steps and more NUTS: their likelihood is cheap, and their posterior the least normal.
        is_expensive, tilt, acceptance = self._cost >= _EXPENSIVE, NO_TILT, self._acceptance
        if is_expensive and acceptance > _GOOD:
            candidate, if_tilted = self._pool.tilt(self.mixture, self._rng)
            if if_tilted > acceptance:
                tilt, acceptance = candidate, if_tilted
        steps, nuts_every = max(_steps_needed(acceptance), 1 if is_expensive else 2), 1
        if steps > min(_MOST_STEPS, 2 * self._gradients):
            if acceptance <= _USELESS:
                return moves
            steps = min(_MOST_STEPS, math.ceil(self._gradients / 2))
        elif self._covers_tails and not self._has_failed:
            is_easy = is_expensive and self._ended_early and self._neglectful_refits < 4
            nuts_every = _NUTS_IF_EASY if is_easy else _NUTS_IF_HARD
        metropolis = metropolis_steps(self.mixture, self._log_target, steps, tilt)
        return replace(moves, metropolis=metropolis, nuts_every=nuts_every)
