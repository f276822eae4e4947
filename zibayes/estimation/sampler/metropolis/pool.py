"""Every position at which warm-up evaluated the posterior, pooled into one weighted sample of it.

All are taken as draws from one blend of the mixtures and, for the chains' states, of the posterior itself. So no
weight is large, and a region that only NUTS has reached counts in full.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from zibayes.estimation.sampler.metropolis.mixture import Mixture
from zibayes.estimation.sampler.metropolis.tilt import NO_TILT, Tilt, interpolate, log_keep_probabilities
from zibayes.numerics.rows import Array

_MOST_FITTED = 3000  # positions
_MOST_KNOTS, _DEPTH = 700, 8.0  # of a tilt; and how far below the bulk's log density they may lie
_NEGLECTED = 8.0  # a region is neglected if the posterior's density is so many times the mixture's


class Quality(NamedTuple):
    """How well a distribution of proposals suits the posterior."""

    acceptance: float  # the rate at which a chain would accept them
    neglected: float  # the share of the posterior that gets far too few of them


def _quality(shares: Array, log_ratios: Array) -> Quality:
    """Return a proposal's expected acceptance rate, and the posterior mass in regions that it seldom proposes.

    `shares` weight a sample of the posterior, and `log_ratios` are log(posterior / proposal) at its points.
    """
    ratios = np.exp(np.clip(log_ratios, -300, 300))
    order = np.argsort(ratios)
    below = np.cumsum(shares[order]) - shares[order] / 2
    acceptance = min(float(2 * below @ (shares / ratios)[order]), 1.0)
    return Quality(acceptance, float(shares @ (ratios > _NEGLECTED)))


class Pool:
    """Proposals and states, with their log densities."""

    def __init__(self, size: int) -> None:
        self._sources: list[tuple[Mixture, int]] = []  # each with its number of proposals
        self._positions, self._log_densities = np.empty((0, size)), np.empty(0)
        self._log_proposed = np.empty(0)  # the density of all proposals together, times their number
        self._is_state = np.empty(0, dtype=bool)

    def add(self, positions: Array, log_densities: Array, source: Mixture | None) -> None:
        """Add draws from the mixture `source`, or states of the chains if it is None."""
        if source is not None:
            self._sources.append((source, len(positions)))
            by_source = math.log(len(positions)) + source.log_density(self._positions)
            self._log_proposed = np.logaddexp(self._log_proposed, by_source)
        finite = np.isfinite(log_densities)
        positions, log_densities = positions[finite], log_densities[finite]
        log_proposed = np.full(len(positions), -np.inf)
        for mixture, count in self._sources:
            log_proposed = np.logaddexp(log_proposed, math.log(count) + mixture.log_density(positions))
        self._positions = np.vstack([self._positions, positions])
        self._log_densities = np.append(self._log_densities, log_densities)
        self._log_proposed = np.append(self._log_proposed, log_proposed)
        self._is_state = np.append(self._is_state, np.full(len(positions), source is None))

    def _normalised(self) -> tuple[Array, Array]:
        """Return each position's importance weight and log posterior density, normalised by bridge sampling."""
        ratios, states = self._log_densities - self._log_proposed, math.log(self._is_state.sum())
        log_total = np.median(ratios[self._is_state]) + math.log(sum(count for _, count in self._sources))
        for _ in range(8):
            log_weights = ratios - np.logaddexp(0.0, states + ratios - log_total)
            log_total = special.logsumexp(log_weights)
        return special.softmax(log_weights), self._log_densities - log_total

    def quality(self, mixture: Mixture) -> Quality:
        """Estimate how well a mixture's proposals would serve."""
        shares, log_densities = self._normalised()
        return _quality(shares, log_densities - mixture.log_density(self._positions))

    def tilt(self, mixture: Mixture, rng: np.random.Generator) -> tuple[Tilt, float]:
        """Fit a tilt for a mixture, and estimate the rate of acceptance with it from other positions than its knots."""
        shares, log_densities = self._normalised()
        near = log_densities > np.median(log_densities[self._is_state]) - _DEPTH - mixture.size / 2
        proposed = rng.permutation(np.flatnonzero(near & ~self._is_state))
        knots = proposed[: min(2 * len(proposed) // 3, _MOST_KNOTS)]
        if not len(knots):
            return NO_TILT, 0.0
        others = proposed[len(knots) :][:_MOST_FITTED]
        centre = shares @ self._positions
        deviations = self._positions - centre
        root = np.linalg.cholesky((deviations.T * shares) @ deviations)
        tilt = interpolate(self._positions[knots], log_densities[knots], centre, root)
        log_mixture = mixture.log_density(self._positions[others])
        log_kept = log_keep_probabilities(tilt, np.ascontiguousarray(self._positions[others].T), log_mixture)
        ratios, shares = log_densities[others] - log_mixture - log_kept, shares[others] / shares[others].sum()
        return tilt, _quality(shares, ratios + special.logsumexp(-ratios, b=shares)).acceptance

    def fit(self, last: Mixture, root: Array, rng: np.random.Generator) -> Mixture:
        """Fit a new mixture to a subsample that favours what the `last` one neglects."""
        shares, log_densities = self._normalised()
        priority = shares * np.exp(np.clip(log_densities - last.log_density(self._positions), 0.0, 3.0))
        probabilities = np.minimum(_MOST_FITTED * priority / priority.sum(), 1.0)
        kept = rng.random(len(shares)) < probabilities
        weights = shares[kept] / probabilities[kept]
        weights *= weights.sum() / (weights @ weights)
        return Mixture.fit(self._positions[kept], weights, log_densities[kept], root, rng)
