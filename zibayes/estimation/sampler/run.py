"""A whole run of the sampler: from warm-up to draws that pass their checks, and an account of it."""

import math
from dataclasses import dataclass

import numpy as np

from zibayes import limits
from zibayes.estimation.sampler import moves as recorded
from zibayes.estimation.sampler.chains import Chains, diagnose
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.moves import Moves
from zibayes.estimation.sampler.runner import Trace
from zibayes.estimation.sampler.settings import Settings
from zibayes.estimation.sampler.warm_up import WarmUp
from zibayes.estimation.sampler.weights import Weights
from zibayes.exceptions import plural
from zibayes.specification.problem import Problem

_FIRST_TARGET, _CAUTIOUS_TARGET = 0.8, 0.95
_WORTH_ANOTHER_RUN = 2000  # draws in all; a shorter run is a trial, and is expected to fall short
_MOST_THINNING = (4, 12)  # in the second run, and in the third
_AIM = 1600  # an effective sample size at which R-hat seldom fails by chance
_HOPELESS = 30  # an effective sample size after the second run
_NEGLECTED_TAIL = "a tail that the proposals neglected"


@dataclass(frozen=True, eq=False)
class Run:
    """The draws that are kept, and lines that say how they were made."""

    chains: Chains
    facts: tuple[str, ...]


def _thinned(problem: Problem, scale: FreeScale, trace: Trace, thin: int) -> Chains:
    """The last of every `thin` iterations. A divergence in between counts for the draw kept, as does the work."""
    blocks = trace.records.reshape(len(trace.records), -1, thin, recorded.RECORDS)
    (points, log_jacobians), last = scale.internal(trace.positions[:, thin - 1 :: thin]), blocks[:, :, -1]
    statistics = {
        "diverging": blocks[..., recorded.DIVERGED].any(axis=2),
        "energy": last[..., recorded.ENERGY].copy(),
        "lp": last[..., recorded.LOG_DENSITY] - log_jacobians + problem.likelihood.constant,
        "tree_depth": blocks[..., recorded.DEPTH].max(axis=2).astype(np.int64),
        "n_steps": blocks[..., recorded.GRADIENTS].sum(axis=2).astype(np.int64),
        "step_size": last[..., recorded.STEP].copy(),
    }
    draws = points @ problem.coordinates.data_from_internal.T
    return Chains(draws, statistics, diagnose(draws))


def _described(moves: Moves, trace: Trace, thin: int, warm_up: int) -> str:
    steps = "NUTS" if moves.nuts_every == 1 else f"NUTS at 1 iteration in {moves.nuts_every}"
    if moves.proposals:
        accepted = trace.records[..., recorded.ACCEPTED].mean() / moves.proposals
        steps = f"independence Metropolis ({plural(moves.proposals, 'step')} an iteration, {accepted:.0%} accepted) and {steps}"
    return f"sampled by {steps}, after {warm_up:,} warm-up iterations" + (
        f", thinned by {thin}" if thin > 1 else ""
    )


def run_chains(problem: Problem, scale: FreeScale, warm_up: WarmUp, settings: Settings) -> Run:
    """Warm up and sample. A run that fails becomes warm-up for a more thorough one, which so knows all it found."""
    target = settings.target_accept or _FIRST_TARGET
    persists = settings.target_accept is None and settings.draws * settings.chains >= _WORTH_ANOTHER_RUN
    room = max(limits.TABLE_CELLS // (settings.draws * settings.chains * (len(problem.names) + 40)), 1)
    moves, thin, failures = warm_up.run(settings.tune, settings.draws, target), 1, list[str]()
    while True:
        trace = warm_up.runner.run(
            moves, settings.draws * thin, f"Sampling, run {len(failures) + 1}" if failures else "Sampling"
        )
        chains = _thinned(problem, scale, trace, thin)
        least_ess = np.nan_to_num(chains.diagnostics[:, :2].min())
        if persists and len(failures) < len(_MOST_THINNING) and not (failures and least_ess < _HOPELESS):
            faults = chains.faults
        else:
            faults = []
        # With little NUTS the chains go only where the mixture does, and R-hat cannot see what they all miss.
        if moves.nuts_every > 1 and not Weights.of(trace).cover_the_tails:
            faults = [*faults, _NEGLECTED_TAIL]
        if not faults:
            return Run(chains, (_described(moves, trace, thin, warm_up.iterations), *failures))

        if persists and chains.divergences:
            target = _CAUTIOUS_TARGET
        if persists and not chains.mixed and moves.nuts_every == 1:
            thin = min(
                max(math.ceil(thin * _AIM / max(least_ess, 1)), thin + 1), _MOST_THINNING[len(failures)], room
            )
        failures.append(f"run {len(failures) + 1} became warm-up, for {'; '.join(faults)}")
        warm_up.remember(trace)
        for _ in range(2):
            warm_up.round(max(settings.tune // 4, 10), target)
        moves = warm_up.plan()
