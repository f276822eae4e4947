"""Where the chains start, and what they first move by: from the posterior's modes, or from earlier draws."""

import numpy as np
from scipy import special

from zibayes.estimation.gaussian import laplace
from zibayes.estimation.optimiser.estimate import Estimate
from zibayes.estimation.sampler.evidence import Evidence
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.mixture import Mixture
from zibayes.estimation.sampler.moves import Moves
from zibayes.estimation.sampler.rays import with_rays
from zibayes.estimation.sampler.ridges import WIDEST, Piece, follow_ridges
from zibayes.estimation.sampler.runner import Runner
from zibayes.estimation.sampler.settings import Settings
from zibayes.estimation.sampler.target import Target
from zibayes.estimation.sampler.warm_up import WarmUp
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective

_LEAST_MASS, _LEAST_SHARE = 1e-5, 0.1  # of a mode: in the posterior, and then in the mixture
_REMEMBERED = 2000  # earlier draws


def _at_modes(objective: Objective, found: Estimate, scale: FreeScale) -> Mixture:
    """The normal approximations at the best mode, and at any rival that may hold some of the posterior."""
    modes = [
        found.gaussian,
        *(laplace(objective, own.point, own.information) for own in found.rivals if own.converged),
    ]
    centres, covariances, log_masses = [], [], []
    for mode in modes:
        sds = np.minimum(mode.sds, WIDEST)
        centre, root = scale.normal(mode.point, mode.axes * sds)
        centres.append(centre)
        covariances.append(root @ root.T)
        log_masses.append(objective.value_and_gradient(mode.point)[0] + np.log(sds).sum())
    masses = special.softmax(log_masses)
    kept = (masses > _LEAST_MASS) | (np.arange(len(modes)) == 0)
    shares = np.maximum(masses[kept], _LEAST_SHARE)
    return Mixture(
        shares / shares.sum(), np.array(centres)[kept], np.linalg.cholesky(np.array(covariances)[kept])
    )


def _warm_up(
    target: Target,
    mixture: Mixture,
    ridges: list[Piece],
    metric: Array,
    starts: Array,
    settings: Settings,
    rng: np.random.Generator,
) -> WarmUp:
    runner = Runner(target, starts, rng.spawn(settings.chains), settings.threads, settings.progressbar)
    moves = Moves(with_rays(mixture, target.values, ridges), 0, metric, mixture.size**-0.25)
    return WarmUp(runner, moves, rng, Evidence(mixture.size), ridges)


def from_modes(objective: Objective, scale: FreeScale, found: Estimate, settings: Settings) -> WarmUp:
    """Chains that are scattered about the best mode."""
    target, mixture = Target.of(objective, scale), _at_modes(objective, found, scale)
    rng, centre, root = np.random.default_rng(settings.seed), mixture.centres[0], mixture.roots[0]
    starts = centre + rng.standard_normal((settings.chains, mixture.size)) @ root.T
    starts[~np.isfinite(target.values(starts))] = centre
    ridges = follow_ridges(objective, scale, found.gaussian.point)
    return _warm_up(target, mixture, ridges, root, starts, settings, rng)


def from_draws(objective: Objective, scale: FreeScale, draws: Array, settings: Settings) -> WarmUp:
    """Chains that go on from some of the (draw, coefficient) draws of a converged run, on the internal scale."""
    target, rng = Target.of(objective, scale), np.random.default_rng(settings.seed)
    positions = scale.free(rng.permutation(draws)[:_REMEMBERED])
    log_densities = target.values(positions)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(positions, rowvar=False)) + 1e-12 * np.eye(draws.shape[1]))
    mixture = Mixture.fit(positions, np.ones(len(positions)), log_densities, root, rng)
    ridges = follow_ridges(objective, scale, scale.internal(positions[log_densities.argmax()])[0])
    warm_up = _warm_up(target, mixture, ridges, root, positions[: settings.chains].copy(), settings, rng)
    warm_up.evidence.add(positions, log_densities, None)
    return warm_up
