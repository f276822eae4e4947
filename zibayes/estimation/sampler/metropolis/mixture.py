"""A mixture of multivariate t densities, fitted to a posterior, from which to propose independent draws.

Each component is a light-tailed core plus a small share of a wider, heavy-tailed t, which keeps the tails covered.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array
from zibayes.numerics.special.elementary import exp, log

_WIDE_SHARE, _WIDE_SCALE, _WIDE_DF = 0.04, 1.5, 3.0
_ITERATIONS, _TAIL_ITERATIONS = 8, 5
_MOST_EMPHASIS = 20.0  # the largest factor by which a neglected position's weight is raised
_WIDENING = 1.2
_MOST_COMPONENTS = 12
_DRAWS_A_PARAMETER = 2  # the effective draws that each parameter of the mixture needs


class Density(NamedTuple):
    """A mixture as compiled code takes it."""

    centres: Array  # (component, coefficient)
    whiteners: Array  # the inverses of the lower Cholesky factors, one below another
    log_peaks: Array  # (component, 2): of the core and of the wide t, with their shares
    df: float  # of the cores


@compiled
def _distances(density: Density, positions: Array) -> Array:
    """Return the squared Mahalanobis distances (component, position) of positions (coefficient, position)."""
    size, count = positions.shape
    distances, whitened = np.zeros((len(density.centres), count)), np.empty(count)
    for k in range(len(distances)):
        for i in range(size):
            for n in range(count):
                whitened[n] = 0.0
            for j in range(i + 1):
                factor, centre = density.whiteners[k * size + i, j], density.centres[k, j]
                for n in range(count):
                    whitened[n] += factor * (positions[j, n] - centre)
            for n in range(count):
                distances[k, n] += whitened[n] * whitened[n]
    return distances


@compiled
def _log_t_densities(distances: Array, log_peaks: Array, df: float, scale: float, size: int) -> Array:
    """Return the log densities of t components, from their squared distances."""
    terms, power, unit = np.empty(distances.shape), 0.5 * (df + size), 1.0 / (df * scale * scale)
    for k in range(len(terms)):
        for n in range(terms.shape[1]):
            terms[k, n] = log_peaks[k] - power * log(1.0 + distances[k, n] * unit)
    return terms


@compiled
def log_density(density: Density, positions: Array) -> Array:
    """Return the mixture's log density at positions (coefficient, position)."""
    size, count = positions.shape
    distances = _distances(density, positions)
    cores = _log_t_densities(distances, density.log_peaks[:, 0], density.df, 1.0, size)
    wides = _log_t_densities(distances, density.log_peaks[:, 1], _WIDE_DF, _WIDE_SCALE, size)
    peaks, totals = np.full(count, -np.inf), np.zeros(count)
    for k in range(len(cores)):
        for n in range(count):
            peaks[n] = max(peaks[n], cores[k, n], wides[k, n])
    for k in range(len(cores)):
        for n in range(count):
            totals[n] += exp(cores[k, n] - peaks[n]) + exp(wides[k, n] - peaks[n])
    for n in range(count):
        totals[n] = peaks[n] + log(totals[n])
    return totals


def _log_peak(df: float, scale: float, size: int) -> float:
    """Return the log density at the centre of a spherical t distribution in `size` dimensions."""
    ratio = math.lgamma((df + size) / 2) - math.lgamma(df / 2)
    return ratio - size / 2 * math.log(df * math.pi * scale**2)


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
    def df(self) -> float:
        """The cores' degrees of freedom. They grow with the dimension, to keep the cores near a normal density."""
        return 4.0 + 3.0 * self.size

    @cached_property
    def density(self) -> Density:
        """The mixture in the form that compiled code takes."""
        log_heights = np.log(self.shares) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        core = math.log(1 - _WIDE_SHARE) + _log_peak(self.df, 1.0, self.size)
        wide = math.log(_WIDE_SHARE) + _log_peak(_WIDE_DF, _WIDE_SCALE, self.size)
        whiteners = np.ascontiguousarray(np.linalg.inv(self.roots).reshape(-1, self.size))
        return Density(
            np.ascontiguousarray(self.centres), whiteners, log_heights[:, None] + [core, wide], self.df
        )

    def log_density(self, positions: Array) -> Array:
        """Return the log density at positions (position, coefficient)."""
        return log_density(self.density, np.ascontiguousarray(positions.T))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw independent positions (position, coefficient)."""
        components = rng.choice(len(self.shares), count, p=self.shares)
        is_wide = rng.random(count) < _WIDE_SHARE
        df = np.where(is_wide, _WIDE_DF, self.df)
        radii = np.where(is_wide, _WIDE_SCALE, 1.0) * np.sqrt(df / rng.chisquare(df))
        positions = rng.standard_normal((count, self.size)) * radii[:, None]
        for k, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            members = np.flatnonzero(components == k)
            positions[members] = centre + positions[members] @ root.T
        return positions

    def widened(self) -> Self:
        """Return a copy whose small components, which lie in the tails, are likelier and wider."""
        shares, growth = np.sqrt(self.shares), 1.0 + _WIDENING / math.sqrt(self.size) * (1.0 - self.shares)
        return type(self)(shares / shares.sum(), self.centres, self.roots * growth[:, None, None])

    def _em_step(self, columns: Array, weights: Array, prior: Array) -> Self:
        """Take one step of the EM algorithm. Each scale matrix is drawn towards `prior`, as if by a few more draws."""
        distances = _distances(self.density, columns)
        terms = _log_t_densities(distances, self.density.log_peaks[:, 0], self.df, 1.0, self.size)
        memberships = special.softmax(terms, axis=0) * weights
        counts = memberships.sum(axis=1)
        kept = counts >= min(2.0, counts.max())
        t_weights = (memberships * (self.df + self.size) / (self.df + distances))[kept]
        centres = t_weights @ columns.T / t_weights.sum(axis=1)[:, None]
        scales = []
        for weight, centre in zip(t_weights, centres, strict=True):
            deviations = columns - centre[:, None]
            scales.append(
                ((deviations * weight) @ deviations.T + self.size * prior) / (weight.sum() + self.size)
            )
        return type(self)(counts[kept] / counts[kept].sum(), centres, np.linalg.cholesky(scales))

    @classmethod
    def fit(
        cls, positions: Array, weights: Array, log_densities: Array, root: Array, rng: np.random.Generator
    ) -> Self:
        """Fit a mixture to weighted positions, with as many components as they can determine.

        The weights add up to the effective number of positions. `root` @ `root`.T is a guess at a component's scale.
        """
        size, shares = positions.shape[1], weights / weights.sum()
        parameters = (size + 1) * (size + 2) / 2
        components = int(np.clip(weights.sum() / (_DRAWS_A_PARAMETER * parameters), 1, _MOST_COMPONENTS))
        # Seeds are spread out as in k-means++, so that the tails get components too.
        whitened, seeds, probabilities = np.linalg.solve(root, positions.T).T, [], shares
        nearest = np.full(len(positions), np.inf)
        for _ in range(components):
            seeds.append(rng.choice(len(positions), p=probabilities))
            nearest = np.minimum(nearest, ((whitened - whitened[seeds[-1]]) ** 2).sum(axis=1) + 1e-12)
            probabilities = shares * nearest / (shares @ nearest)
        prior, columns = root @ root.T, np.ascontiguousarray(positions.T)
        mixture = cls(
            np.full(components, 1 / components),
            positions[seeds],
            np.tile(np.linalg.cholesky(prior), (components, 1, 1)),
        )
        for _ in range(_ITERATIONS if components > 1 else 4):
            mixture = mixture._em_step(columns, weights, prior)
        # EM follows the bulk. Weighting by target over mixture makes it reduce the variance of that ratio instead,
        # which comes from the tails. Some of each emphasis is kept, or the next step would undo it.
        emphasis = np.ones(len(weights))
        for _ in range(_TAIL_ITERATIONS):
            ratios = log_densities - mixture.log_density(positions)
            ratios = np.exp(np.minimum(ratios - shares @ ratios, math.log(_MOST_EMPHASIS)))
            emphasis = np.minimum(np.sqrt(emphasis) * ratios, _MOST_EMPHASIS)
            mixture = mixture._em_step(columns, weights * emphasis / (shares @ emphasis), prior)
        return mixture
