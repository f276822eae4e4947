"""Start the chains, from the posterior's modes or from earlier draws, and choose what their warm-up adapts."""

import numpy as np
from scipy import linalg

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.maximum import mixed_problem
from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.horseshoe.adaptation import HorseshoeAdaptation
from zibayes.estimation.sampler.metropolis.adaptation import ProposalAdaptation
from zibayes.estimation.sampler.random_terms.adaptation import EffectsAdaptation
from zibayes.estimation.sampler.random_terms.anchor import transport_at_draws
from zibayes.estimation.sampler.run import run_chains
from zibayes.estimation.sampler.settings import Settings
from zibayes.estimation.sampler.warm_up import Adaptation
from zibayes.numerics.rows import Array
from zibayes.priors.horseshoe import SLAB_SCALE
from zibayes.specification.specification import Specification

_MOST_EARLIER_DRAWS = 2000
_SCATTER = 0.5  # around a ridge estimate, in its SEs
_LOG_SCALE_SD = 0.5  # a first guess, for a horseshoe's τ and c


def _run_with_horseshoes(
    specification: Specification,
    scale: FreeScale,
    of_effects: EffectsAdaptation | None,
    typical: Array,
    scales: Array,
    root: Array,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Chains, tuple[str, ...]]:
    """Run chains from the first of some `typical` coefficients (draw, coefficient) on the free scale, with their scales."""
    points = np.hstack([typical, rng.standard_normal((len(typical), scale.effects))])
    starts = points[: settings.chains], scales[: settings.chains]
    adaptation = HorseshoeAdaptation(specification.problem, scale, of_effects, points, *starts)
    of_others = np.linalg.qr(root[adaptation.others].T, mode="r").T
    root = linalg.block_diag(
        of_others, _LOG_SCALE_SD * np.eye(specification.problem.priors.horseshoes.shared)
    )
    return run_chains(adaptation, adaptation.positions, root, settings, rng)


def _from_ridge(
    specification: Specification,
    scale: FreeScale,
    ridge: Gaussian,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Chains, tuple[str, ...]]:
    """Scatter the chains of a model with horseshoes around a ridge estimate, with scales that suit it, and run them."""
    horseshoes, (centre, root) = specification.problem.priors.horseshoes, scale.normal_at(ridge)
    typical = centre + _SCATTER * rng.standard_normal((settings.chains, len(root))) @ root.T
    sizes = np.log(np.abs(typical[:, horseshoes.members]))
    log_tau = np.column_stack(
        [sizes[:, horseshoes.part_of == k].mean(axis=1) for k in range(len(horseshoes.parts))]
    )
    scales = np.hstack(
        [log_tau, np.full_like(log_tau, np.log(SLAB_SCALE)), sizes - log_tau[:, horseshoes.part_of]]
    )
    of_effects = (
        EffectsAdaptation.at_mode(mixed_problem(specification), scale, ridge.point)
        if specification.random
        else None
    )
    return _run_with_horseshoes(specification, scale, of_effects, typical, scales, root, settings, rng)


def sample_from_modes(
    specification: Specification, modes: list[Gaussian], settings: Settings
) -> tuple[Chains, tuple[str, ...]]:
    """Scatter the chains by the normal approximation at the best mode, which is the first, and run them."""
    scale, rng = FreeScale.of(specification.problem), np.random.default_rng(settings.seed)
    if specification.problem.priors.horseshoes:
        return _from_ridge(specification, scale, modes[0], settings, rng)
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
    specification: Specification, draws: Array, earlier: Chains, settings: Settings, keep_effects: bool
) -> Chains:
    """Continue from a converged run's `earlier` chains, whose coefficients on the internal scale are `draws`."""
    scale, rng = FreeScale.of(specification.problem), np.random.default_rng(settings.seed)
    chosen = rng.permutation(len(draws))[:_MOST_EARLIER_DRAWS]
    free, of_effects = scale.free(draws[chosen]), None
    root = np.linalg.cholesky(np.atleast_2d(np.cov(free, rowvar=False)) + 1e-12 * np.eye(draws.shape[1]))
    if specification.random:
        problem = mixed_problem(specification)
        transport = transport_at_draws(problem, scale, scale.free(draws), earlier.all_effects)
        of_effects = EffectsAdaptation(problem, scale, transport)
    if specification.problem.priors.horseshoes:
        scales = earlier.all_scales[chosen]
        return _run_with_horseshoes(specification, scale, of_effects, free, scales, root, settings, rng)[0]
    adaptation: Adaptation
    if of_effects:
        adaptation = of_effects
    else:
        adaptation = ProposalAdaptation(specification.problem, scale, settings, rng)
        adaptation.begin_at_draws(free, root)
    positions = np.hstack([free[: settings.chains], rng.standard_normal((settings.chains, scale.effects))])
    return run_chains(adaptation, positions, root, settings, rng, keep_effects)[0]
