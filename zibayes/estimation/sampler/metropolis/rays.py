"""Add components to a mixture where the posterior reaches far along one coefficient's axis. Each is called a ray.

Where the likelihood levels off, one coefficient runs out along its prior while the others stay. Such a tail may
hold a few percent of the posterior and lie ten SDs away, where neither the mixture nor a short run of NUTS finds it.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from zibayes.estimation.sampler.metropolis.mixture import Mixture
from zibayes.estimation.sampler.metropolis.ridges import Segment
from zibayes.numerics.rows import Array

_DISTANCES = (3.0, 6.0, 12.0)  # in the mixture's SDs
_LENGTH = 0.45  # a ray's SD, as a share of its distance
_NEGLECTED = 4.0  # the ratio of posterior to mixture at a probe, relative to that at the largest component
_MOST_RAYS = 8
_LEAST_MASS, _SHARES = 1e-5, (0.008, 0.1)  # of a ray: in the posterior, and its bounds in the mixture
_SAFETY = 1.5  # a ray's share over its estimated mass


def with_rays(
    mixture: Mixture, log_target: Callable[[Array], Array], ridges: Sequence[Segment] = ()
) -> Mixture:
    """Return the mixture with a new component at each of the probes that it neglects most.

    The probes are the centres of the `ridges`, and points along each axis from the component that reaches furthest.
    """
    centres, size = mixture.centres, mixture.size
    component_sds = np.linalg.norm(mixture.roots, axis=2)
    sds = np.sqrt(mixture.shares @ (component_sds**2 + (centres - mixture.shares @ centres) ** 2))
    axes, signs, distances = map(
        np.array, zip(*itertools.product(range(size), (-1, 1), _DISTANCES), strict=True)
    )
    origins = (signs * centres[:, axes] + 2 * component_sds[:, axes]).argmax(axis=0)
    shifts = (signs * distances * sds[axes])[:, None] * np.eye(size)[axes]
    probes = np.vstack([centres[origins] + shifts, *(segment.centre for segment in ridges), centres])
    log_densities = log_target(probes)
    log_weights = log_densities - mixture.log_density(probes)
    log_total = log_weights[-len(centres) :][mixture.shares.argmax()]
    if not np.isfinite(log_total):
        return mixture
    neglected = np.flatnonzero(log_weights[: -len(centres)] > log_total + np.log(_NEGLECTED))
    masses, roots = {}, {}
    for k in neglected.tolist():
        if k < len(shifts):
            widened = np.column_stack([mixture.roots[origins[k]], _LENGTH * shifts[k]])
            roots[k] = np.linalg.cholesky(widened @ widened.T)
        else:
            roots[k] = ridges[k - len(shifts)].root
        peak = Mixture(np.ones(1), probes[k, None], roots[k][None]).log_density(probes[k, None])[0]
        masses[k] = np.exp(min(log_densities[k] - log_total - peak, 0.0))
    kept = [k for k in sorted(masses, key=masses.__getitem__)[-_MOST_RAYS:] if masses[k] > _LEAST_MASS]
    shares = np.append(mixture.shares, np.clip([_SAFETY * masses[k] for k in kept], *_SHARES))
    return Mixture(
        shares / shares.sum(),
        np.vstack([centres, probes[kept]]),
        np.array([*mixture.roots, *(roots[k] for k in kept)]),
    )
