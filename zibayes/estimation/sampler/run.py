"""A whole run of the sampler: warm up, sample, and try again more thoroughly if the draws fail their checks."""

from dataclasses import dataclass

import numpy as np

from zibayes.estimation.sampler.attempts import Attempts
from zibayes.estimation.sampler.chains import Chains, diagnose, sampler_statistics
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.moves import ACCEPTED
from zibayes.estimation.sampler.runner import Runner, Trace
from zibayes.estimation.sampler.settings import Settings
from zibayes.estimation.sampler.warm_up import WarmUp
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem

_DIAGNOSED_EFFECTS = 4


def _worst_mixing(effects: Array) -> Array:
    """Select the few effects (chain, draw, effect) whose half-chains differ most in their means, for their spread."""
    halves = [half for chain in effects for half in np.array_split(chain, 2)]
    between = np.var([half.mean(axis=0) for half in halves], axis=0)
    within = np.mean([half.var(axis=0) for half in halves], axis=0)
    return effects[..., np.argsort(between / np.maximum(within, 1e-300))[-_DIAGNOSED_EFFECTS:]]


@dataclass(frozen=True, eq=False)
class Sampler:
    """Chains at their starting positions, with a warm-up that has yet to run."""

    problem: Problem
    scale: FreeScale
    runner: Runner
    warm_up: WarmUp
    settings: Settings

    def _diagnosed(self, trace: Trace) -> Chains:
        """Return the draws on the data's scale. The diagnostics cover the reported parameters and the worst effects."""
        points, log_jacobians = self.scale.internal(trace.coefficients)
        draws = reported = points @ self.problem.coordinates.data_from_internal.T
        if random := self.scale.random:
            fixed, covariances = self.scale.split(draws)
            reported = np.dstack([fixed, random.components(covariances), _worst_mixing(trace.latent)])
        statistics = sampler_statistics(trace.records, self.problem.likelihood.constant - log_jacobians)
        return Chains(draws, statistics, diagnose(reported), trace.latent)

    def run(self, keep_effects: bool = True) -> tuple[Chains, tuple[str, ...]]:
        """Return the draws, and lines that say how they were made. A run that fails becomes warm-up for the next."""
        settings, warm_up, adaptation = self.settings, self.warm_up, self.warm_up.adaptation
        attempts, windows = Attempts(settings), adaptation.windows(settings)
        while True:
            for iterations in windows:
                moves = warm_up.start(iterations, attempts.target_accept)
                warm_up.update(self.runner.run(moves, iterations, "Warming up"))
            moves = warm_up.end()
            trace = self.runner.run(moves, settings.draws, attempts.description, attempts.thin, keep_effects)
            adaptation.to_effects(trace)
            chains = self._diagnosed(trace)
            if not (faults := [*attempts.faults(chains), *adaptation.faults(moves, trace)]):
                steps = adaptation.describe(moves, trace.records[..., ACCEPTED].mean() / attempts.thin)
                return chains, attempts.facts(steps, warm_up.iterations)
            warm_up.update_from_failure(trace, attempts.thin)
            attempts.record_failure(chains, faults, may_thin=moves.nuts_every == 1)
            windows = iter([max(int(adaptation.rerun_window * settings.tune), 10)] * 2)
