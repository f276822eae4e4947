"""A whole run of the sampler: warm up, sample, and try again more thoroughly if the draws fail their checks."""

import math
from dataclasses import replace

import numpy as np

from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.moves import Moves
from zibayes.estimation.sampler.nuts import Metric
from zibayes.estimation.sampler.runner import Runner
from zibayes.estimation.sampler.settings import Settings
from zibayes.estimation.sampler.warm_up import Adaptation, tuned
from zibayes.exceptions import plural
from zibayes.numerics.rows import Array

_FIRST_TARGET, _CAUTIOUS_TARGET = 0.8, 0.95
_WORTH_ANOTHER_RUN = 2000  # draws in all; a shorter run is a trial, and is expected to fall short
_MOST_THINNING = (4, 12)  # in the second run, and in the third
_WANTED_ESS = 1600  # an effective sample size at which R-hat seldom fails by chance
_HOPELESS_ESS = 30  # an effective sample size after the second run


def _method(adaptation: Adaptation, moves: Moves, acceptances: float) -> str:
    """Describe the sampling algorithm for the printed fit, given the mean number of acceptances in an iteration."""
    latent = ["horseshoe's scales"] if adaptation.problem.priors.horseshoes else []
    if random := adaptation.scale.random:
        latent.append("random effects" if random.factors else "smooths")
    if latent:
        return f"NUTS, with the {' and the '.join(latent)}"
    if not (metropolis := moves.metropolis):
        return "NUTS"
    by_nuts = "NUTS" if moves.nuts_every == 1 else f"NUTS at 1 iteration in {moves.nuts_every}"
    each = f"{plural(metropolis.steps, 'step')} an iteration, {acceptances / metropolis.steps:.0%} accepted"
    return f"independence Metropolis ({each}) and {by_nuts}"


def run_chains(
    adaptation: Adaptation,
    positions: Array,
    root: Array,
    settings: Settings,
    rng: np.random.Generator,
    keep_effects: bool = True,
) -> tuple[Chains, tuple[str, ...]]:
    """Return the draws of chains that start at the positions, and lines that say how they were made.

    `root` is a square root of a first guess at the coefficients' covariance. A run that fails becomes warm-up for the
    next, which takes smaller steps after divergences, and is thinned more after poor mixing.
    """
    runner = Runner(positions, rng.spawn(settings.chains), settings.threads, settings.progressbar)
    metric = Metric(np.ascontiguousarray(root), np.ones(positions.shape[1] - len(root)))
    nuts = Moves(adaptation.target, metric, step=positions.shape[1] ** -0.25)
    may_rerun = settings.target_accept is None and settings.draws * settings.chains >= _WORTH_ANOTHER_RUN
    target_accept, windows = settings.target_accept or _FIRST_TARGET, adaptation.windows(settings.tune)
    thin, warm_up, failures = adaptation.first_thinning, 0, list[str]()
    while True:
        for iterations in windows:
            moves = adaptation.start(replace(nuts, target_accept=target_accept), iterations)
            trace = runner.run(moves, iterations, "Warming up")
            nuts = adaptation.update(tuned(nuts, trace), trace)
            warm_up += iterations
        moves, number = adaptation.end(nuts), len(failures) + 1
        description = f"Sampling, run {number}" if failures else "Sampling"
        trace = runner.run(moves, settings.draws, description, thin, keep_effects)
        adaptation.to_effects(trace)
        chains = adaptation.diagnosed(trace)
        least_ess = float(np.nan_to_num(chains.diagnostics[:, :2].min()))
        gives_up = len(failures) == len(_MOST_THINNING) or (failures and least_ess < _HOPELESS_ESS)
        if not chains.faults or not may_rerun or gives_up:
            break
        nuts = adaptation.update_from_failure(nuts, trace)
        warm_up += settings.draws * thin
        windows = iter([max(int(adaptation.rerun_window * settings.tune), 10)] * 2)
        if chains.divergences:
            target_accept = _CAUTIOUS_TARGET
        if not chains.mixed and moves.nuts_every == 1:
            wanted = max(math.ceil(thin * _WANTED_ESS / max(least_ess, 1)), thin + 1)
            thin = min(wanted, _MOST_THINNING[len(failures)] * adaptation.first_thinning)
        failures.append(f"run {number} became warm-up, for {'; '.join(chains.faults)}")
    method = _method(adaptation, moves, trace.records["accepted"].mean() / thin)
    thinned = f", thinned by {thin}" if thin > 1 else ""
    return chains, (f"sampled by {method}, after {warm_up:,} warm-up iterations{thinned}", *failures)
