"""A whole run of the sampler: from warm-up to draws that pass their checks, and an account of it."""

from dataclasses import dataclass

from zibayes import limits
from zibayes.estimation.sampler import moves as recorded
from zibayes.estimation.sampler.attempts import Attempts
from zibayes.estimation.sampler.chains import Chains, diagnose, sampler_statistics
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.moves import Moves
from zibayes.estimation.sampler.runner import Trace
from zibayes.estimation.sampler.settings import Settings
from zibayes.estimation.sampler.warm_up import WarmUp
from zibayes.estimation.sampler.weights import Weights
from zibayes.exceptions import plural
from zibayes.specification.problem import Problem

_NEGLECTED_TAIL = "a tail that the proposals neglected"


@dataclass(frozen=True, eq=False)
class Run:
    """The draws that are kept, and lines that say how they were made."""

    chains: Chains
    facts: tuple[str, ...]


def _thinned(problem: Problem, scale: FreeScale, trace: Trace, thin: int) -> Chains:
    """The last of every `thin` iterations."""
    blocks = trace.records.reshape(len(trace.records), -1, thin, recorded.RECORDS)
    points, log_jacobians = scale.internal(trace.positions[:, thin - 1 :: thin])
    statistics = sampler_statistics(blocks, problem.likelihood.constant - log_jacobians)
    draws = points @ problem.coordinates.data_from_internal.T
    return Chains(draws, statistics, diagnose(draws))


def _described(moves: Moves, trace: Trace) -> str:
    steps = "NUTS" if moves.nuts_every == 1 else f"NUTS at 1 iteration in {moves.nuts_every}"
    if moves.proposals:
        accepted = trace.records[..., recorded.ACCEPTED].mean() / moves.proposals
        steps = f"independence Metropolis ({plural(moves.proposals, 'step')} an iteration, {accepted:.0%} accepted) and {steps}"
    return steps


def run_chains(problem: Problem, scale: FreeScale, warm_up: WarmUp, settings: Settings) -> Run:
    """Warm up and sample. A run that fails becomes warm-up for a more thorough one, which so knows all it found."""
    room = max(limits.TABLE_CELLS // (settings.draws * settings.chains * (len(problem.names) + 40)), 1)
    attempts = Attempts(settings, room)
    moves = warm_up.run(settings.tune, settings.draws, attempts.target_accept)
    while True:
        trace = warm_up.runner.run(moves, settings.draws * attempts.thin, attempts.description)
        chains = _thinned(problem, scale, trace, attempts.thin)
        faults = attempts.faults(chains)
        # With little NUTS the chains go only where the mixture does, and R-hat cannot see what they all miss.
        if moves.nuts_every > 1 and not Weights.of(trace).cover_the_tails:
            faults = [*faults, _NEGLECTED_TAIL]
        if not faults:
            return Run(chains, attempts.facts(_described(moves, trace), warm_up.iterations))

        attempts.failed(chains, faults, may_thin=moves.nuts_every == 1)
        warm_up.remember(trace)
        for _ in range(2):
            warm_up.round(max(settings.tune // 4, 10), attempts.target_accept)
        moves = warm_up.plan()
