"""Start the chains, from the posterior's modes or from earlier draws, and choose what their warm-up adapts."""

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.metropolis.adaptation import ProposalAdaptation
from zibayes.estimation.sampler.nuts import Metric
from zibayes.estimation.sampler.random_terms.adaptation import EffectsAdaptation
from zibayes.estimation.sampler.run import Sampler
from zibayes.estimation.sampler.runner import Runner
from zibayes.estimation.sampler.settings import Settings
from zibayes.estimation.sampler.warm_up import Adaptation, WarmUp
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.problem import Problem

_MOST_EARLIER_DRAWS = 2000


def _sampler(
    problem: Problem,
    scale: FreeScale,
    adaptation: Adaptation,
    root: Array,
    positions: Array,
    settings: Settings,
    rng: np.random.Generator,
) -> Sampler:
    """Put chains at the positions. `root` is a square root of a first guess at the coefficients' covariance."""
    metric = Metric(np.ascontiguousarray(root), np.ones(scale.effects))
    runner = Runner(positions, rng.spawn(settings.chains), settings.threads, settings.progressbar)
    return Sampler(problem, scale, runner, WarmUp(adaptation, metric, positions.shape[1] ** -0.25), settings)


def from_modes(problem: Problem, modes: list[Gaussian], settings: Settings) -> Sampler:
    """Scatter the chains by the normal approximation at the best mode, which is the first."""
    scale, rng = FreeScale.of(problem), np.random.default_rng(settings.seed)
    adaptation: Adaptation
    if isinstance(problem, MixedProblem):
        # NUTS cannot cross between modes, so the chains take turns at them, and R-hat shows if they differ.
        adaptation = EffectsAdaptation.at_mode(problem, scale, modes[0].point)
        centres, root = scale.free(np.array([mode.point for mode in modes])), scale.normal_at(modes[0])[1]
    else:
        adaptation = proposing = ProposalAdaptation.at_modes(problem, scale, modes, settings, rng)
        centres, root = proposing.mixture.centres[:1], proposing.mixture.roots[0]
    size, positions = len(root), rng.standard_normal((settings.chains, len(root) + scale.effects))
    positions[:, :size] = np.resize(centres, (settings.chains, size)) + positions[:, :size] @ root.T
    positions[~np.isfinite(adaptation.target.values(positions))] = np.pad(centres[0], (0, scale.effects))
    return _sampler(problem, scale, adaptation, root, positions, settings, rng)


def from_draws(problem: Problem, draws: Array, effects: Array, settings: Settings) -> Sampler:
    """Continue from a converged run's draws (draw, ...) of the internal coefficients and of any random effects."""
    scale, rng = FreeScale.of(problem), np.random.default_rng(settings.seed)
    free = scale.free(rng.permutation(draws)[:_MOST_EARLIER_DRAWS])
    root = np.linalg.cholesky(np.atleast_2d(np.cov(free, rowvar=False)) + 1e-12 * np.eye(draws.shape[1]))
    adaptation = (
        EffectsAdaptation.at_draws(problem, scale, scale.free(draws), effects)
        if isinstance(problem, MixedProblem)
        else ProposalAdaptation.at_draws(problem, scale, free, root, settings, rng)
    )
    positions = np.hstack([free[: settings.chains], rng.standard_normal((settings.chains, scale.effects))])
    return _sampler(problem, scale, adaptation, root, positions, settings, rng)
