"""Start the chains, from the posterior's modes or from earlier draws, and choose what their warm-up adapts."""

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.maximum import mixed_problem
from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.metropolis.adaptation import ProposalAdaptation
from zibayes.estimation.sampler.random_terms.adaptation import EffectsAdaptation
from zibayes.estimation.sampler.random_terms.anchor import transport_at_draws
from zibayes.estimation.sampler.run import run_chains
from zibayes.estimation.sampler.settings import Settings
from zibayes.estimation.sampler.warm_up import Adaptation
from zibayes.numerics.rows import Array
from zibayes.specification.specification import Specification

_MOST_EARLIER_DRAWS = 2000


def sample_from_modes(
    specification: Specification, modes: list[Gaussian], settings: Settings
) -> tuple[Chains, tuple[str, ...]]:
    """Scatter the chains by the normal approximation at the best mode, which is the first, and run them."""
    scale, rng = FreeScale.of(specification.problem), np.random.default_rng(settings.seed)
    adaptation: Adaptation
    if specification.random:
        # NUTS cannot cross between modes, so the chains take turns at them, and R-hat shows if they differ.
        adaptation = EffectsAdaptation.at_mode(mixed_problem(specification), scale, modes[0].point)
        centres, root = scale.free(np.array([mode.point for mode in modes])), scale.normal_at(modes[0])[1]
    else:
        adaptation = ProposalAdaptation(specification.problem, scale, settings, rng)
        adaptation.begin_at_modes(modes)
        centres, root = adaptation.mixture.centres[:1], adaptation.mixture.roots[0]
    size, positions = len(root), rng.standard_normal((settings.chains, len(root) + scale.effects))
    positions[:, :size] = np.resize(centres, (settings.chains, size)) + positions[:, :size] @ root.T
    positions[~np.isfinite(adaptation.target.values(positions))] = np.pad(centres[0], (0, scale.effects))
    return run_chains(adaptation, positions, root, settings, rng)


def sample_from_draws(
    specification: Specification, draws: Array, effects: Array, settings: Settings, keep_effects: bool
) -> Chains:
    """Continue from a converged run's draws (draw, ...) of the internal coefficients and of any random effects."""
    scale, rng = FreeScale.of(specification.problem), np.random.default_rng(settings.seed)
    free = scale.free(rng.permutation(draws)[:_MOST_EARLIER_DRAWS])
    root = np.linalg.cholesky(np.atleast_2d(np.cov(free, rowvar=False)) + 1e-12 * np.eye(draws.shape[1]))
    adaptation: Adaptation
    if specification.random:
        problem = mixed_problem(specification)
        adaptation = EffectsAdaptation(
            problem, scale, transport_at_draws(problem, scale, scale.free(draws), effects)
        )
    else:
        adaptation = ProposalAdaptation(specification.problem, scale, settings, rng)
        adaptation.begin_at_draws(free, root)
    positions = np.hstack([free[: settings.chains], rng.standard_normal((settings.chains, scale.effects))])
    return run_chains(adaptation, positions, root, settings, rng, keep_effects)[0]
