"""A mixture of multivariate t densities, fitted to a posterior, from which to propose independent draws.

Each component has a light-tailed core and a small, wide, heavy-tailed halo, which keeps the tails covered.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from zibayes.numerics.elementary import exp, log
from zibayes.numerics.kernel import compiled
from zibayes.numerics.rows import Array

_HALO_SHARE, _HALO_SCALE, _HALO_FREEDOM = 0.04, 1.5, 3.0
_ITERATIONS, _TAIL_ITERATIONS = 8, 5
_MOST_EMPHASIS = 20.0
_WIDENING = 1.2
_MOST_COMPONENTS = 12
_DRAWS_A_PARAMETER = 2  # effective ones


class Density(NamedTuple):
    """A mixture as compiled code takes it."""

    centres: Array  # (component, coefficient)
    whiteners: Array  # (component, coefficient, coefficient): inverses of the lower Cholesky factors
    log_peaks: Array  # (component, 2): of the core and of the halo, with their shares
    freedom: float  # of the cores


@compiled
def _distances(density: Density, positions: Array) -> Array:
    """Squared and whitened, (component, position), for positions (coefficient, position)."""
    size, count = positions.shape
    distances, whitened = np.zeros((len(density.centres), count)), np.empty(count)
    for k in range(len(distances)):
        for i in range(size):
            for n in range(count):
                whitened[n] = 0.0
            for j in range(i + 1):
                factor, centre = density.whiteners[k, i, j], density.centres[k, j]
                for n in range(count):
                    whitened[n] += factor * (positions[j, n] - centre)
            for n in range(count):
                distances[k, n] += whitened[n] * whitened[n]
    return distances


@compiled
def _log_terms(distances: Array, log_peaks: Array, freedom: float, scale: float, size: int) -> Array:
    """The log densities of t components, from their squared distances."""
    terms, power, unit = np.empty(distances.shape), 0.5 * (freedom + size), 1.0 / (freedom * scale * scale)
    for k in range(len(terms)):
        for n in range(terms.shape[1]):
            terms[k, n] = log_peaks[k] - power * log(1.0 + distances[k, n] * unit)
    return terms


@compiled
def log_density(density: Density, positions: Array) -> Array:
    """At positions (coefficient, position)."""
    size, count = positions.shape
    distances = _distances(density, positions)
    cores = _log_terms(distances, density.log_peaks[:, 0], density.freedom, 1.0, size)
    halos = _log_terms(distances, density.log_peaks[:, 1], _HALO_FREEDOM, _HALO_SCALE, size)
    peaks, totals = np.full(count, -np.inf), np.zeros(count)
    for k in range(len(cores)):
        for n in range(count):
            peaks[n] = max(peaks[n], cores[k, n], halos[k, n])
    for k in range(len(cores)):
        for n in range(count):
            totals[n] += exp(cores[k, n] - peaks[n]) + exp(halos[k, n] - peaks[n])
    for n in range(count):
        totals[n] = peaks[n] + log(totals[n])
    return totals


def _log_peak(freedom: float, scale: float, size: int) -> float:
    ratio = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
    return ratio - size / 2 * math.log(freedom * math.pi * scale**2)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Components with their shares, centres and scale matrices."""

    shares: Array
    centres: Array  # (component, coefficient)
    roots: Array  # (component, coefficient, coefficient): lower Cholesky factors

    @property
    def size(self) -> int:
        return self.centres.shape[1]

    @property
    def freedom(self) -> float:
        """Of the cores. The more coefficients, the more a t differs from the normal that most posteriors are near."""
        return 4.0 + 3.0 * self.size

    @cached_property
    def density(self) -> Density:
        own = np.log(self.shares) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        core = math.log(1 - _HALO_SHARE) + _log_peak(self.freedom, 1.0, self.size)
        halo = math.log(_HALO_SHARE) + _log_peak(_HALO_FREEDOM, _HALO_SCALE, self.size)
        whiteners = np.ascontiguousarray(np.linalg.inv(self.roots))
        return Density(
            np.ascontiguousarray(self.centres), whiteners, own[:, None] + [core, halo], self.freedom
        )

    def log_density(self, positions: Array) -> Array:
        """At positions (position, coefficient)."""
        return log_density(self.density, np.ascontiguousarray(positions.T))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent positions (position, coefficient)."""
        components, in_halo = (
            rng.choice(len(self.shares), count, p=self.shares),
            rng.random(count) < _HALO_SHARE,
        )
        freedom = np.where(in_halo, _HALO_FREEDOM, self.freedom)
        radii = np.where(in_halo, _HALO_SCALE, 1.0) * np.sqrt(freedom / rng.chisquare(freedom))
        positions = rng.standard_normal((count, self.size)) * radii[:, None]
        for k, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            own = np.flatnonzero(components == k)
            positions[own] = centre + positions[own] @ root.T
        return positions

    def widened(self) -> Self:
        """With its small components, which lie in the tails, made likelier and wider."""
        shares, growth = np.sqrt(self.shares), 1.0 + _WIDENING / math.sqrt(self.size) * (1.0 - self.shares)
        return type(self)(shares / shares.sum(), self.centres, self.roots * growth[:, None, None])

    def _improved(self, columns: Array, weights: Array, prior: Array) -> Self:
        """One step of the EM algorithm. Each scale matrix is drawn towards `prior`, as if by a few more draws."""
        distances = _distances(self.density, columns)
        terms = _log_terms(distances, self.density.log_peaks[:, 0], self.freedom, 1.0, self.size)
        memberships = special.softmax(terms, axis=0) * weights
        counts = memberships.sum(axis=1)
        kept = counts >= min(2.0, counts.max())
        pulls = (memberships * (self.freedom + self.size) / (self.freedom + distances))[kept]
        centres = pulls @ columns.T / pulls.sum(axis=1)[:, None]
        scales = []
        for pull, centre in zip(pulls, centres, strict=True):
            deviations = columns - centre[:, None]
            scales.append(((deviations * pull) @ deviations.T + self.size * prior) / (pull.sum() + self.size))
        return type(self)(counts[kept] / counts[kept].sum(), centres, np.linalg.cholesky(scales))

    @classmethod
    def fit(
        cls, positions: Array, weights: Array, log_densities: Array, root: Array, rng: np.random.Generator
    ) -> Self:
        """To weighted positions, with as many components as they can determine.

        The weights add up to the effective number of positions. `root` @ `root`.T is a guess at a component's scale.
        """
        size, shares = positions.shape[1], weights / weights.sum()
        parameters = (size + 1) * (size + 2) / 2
        components = int(np.clip(weights.sum() / (_DRAWS_A_PARAMETER * parameters), 1, _MOST_COMPONENTS))
        # Seeds are spread out as in k-means++, which gives the tails components of their own.
        whitened, seeds, chances = np.linalg.solve(root, positions.T).T, [], shares
        nearest = np.full(len(positions), np.inf)
        for _ in range(components):
            seeds.append(rng.choice(len(positions), p=chances))
            nearest = np.minimum(nearest, ((whitened - whitened[seeds[-1]]) ** 2).sum(axis=1) + 1e-12)
            chances = shares * nearest / (shares @ nearest)
        prior, columns = root @ root.T, np.ascontiguousarray(positions.T)
        mixture = cls(
            np.full(components, 1 / components),
            positions[seeds],
            np.tile(np.linalg.cholesky(prior), (components, 1, 1)),
        )
        for _ in range(_ITERATIONS if components > 1 else 4):
            mixture = mixture._improved(columns, weights, prior)
        # EM follows the bulk. Weighting by target over mixture makes it lessen the variance of that ratio instead,
        # which comes from the tails. Some of each emphasis is kept, or the next step would undo it.
        emphasis = np.ones(len(weights))
        for _ in range(_TAIL_ITERATIONS):
            ratios = log_densities - mixture.log_density(positions)
            ratios = np.exp(np.minimum(ratios - shares @ ratios, math.log(_MOST_EMPHASIS)))
            emphasis = np.minimum(np.sqrt(emphasis) * ratios, _MOST_EMPHASIS)
            mixture = mixture._improved(columns, weights * emphasis / (shares @ emphasis), prior)
        return mixture
