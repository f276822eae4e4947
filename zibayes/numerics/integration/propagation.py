"""The integral over correlated effects by expectation propagation (Minka 2001), where Laplace's method is not good enough.

Laplace's method replaces each unit's log density by its parabola at the mode. That fails for one yes/no row, whose
density is far from normal over the range of its effects. Here each parabola, a *site*, is fitted over that range: with
all other sites as the prior (the *cavity*), it must give the unit's predictors the same mean and covariance as the true
density does. Quadrature finds those moments. A unit is a row, or a cluster whose rows share their effects.

The value is stationary in the sites, so its gradient holds them fixed.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zibayes.numerics.arrays import positive_part
from zibayes.numerics.integration import cholesky
from zibayes.numerics.integration.gauss_hermite import inverse_transposes, quadrature
from zibayes.numerics.integration.integral import Integral, with_shape_slopes
from zibayes.numerics.integration.loadings import (
    Loadings,
    add_crossproduct,
    add_loading_slopes,
    add_transposed,
    crossproduct_slopes,
    shifted,
)
from zibayes.numerics.integration.modes import Mode, ModeFinder
from zibayes.numerics.integration.structure import Structure
from zibayes.numerics.rows import Array

_STALLED = 1e-6  # a site's change, in SDs of its predictors; rounding can keep it above the tolerance
_MOST_SWEEPS, _REMEMBERED, _DAMPING = 60, 5, 0.7
# A typical cavity's SD. Beyond it the effects alone decide each yes or no, and the likelihood is level out to infinity.
_WIDEST = 5.0
_LEAST_VARIANCE = 1e-8  # keeps a cavity's root invertible at an SD of 0


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("uab,ub->ua", matrices, vectors)


def _inverses(matrices: Array) -> Array:
    """Invert a stack of small matrices. LAPACK would cost far more than the division."""
    return 1 / matrices if matrices.shape[1] == 1 else np.linalg.inv(matrices)


class _Sweep(NamedTuple):
    """One update of all sites at once. A site (unit, predictor, 1 + predictor) is r and then W in exp(r'x - x'Wx / 2)."""

    sites: Array
    scales: Array  # take a change in the sites to SDs
    integral: Integral


class Propagation:
    """Integrates with `count` nodes along each predictor that has effects. Each search starts from the last one's sites."""

    def __init__(self, finder: ModeFinder, loadings: Loadings, count: int, tolerance: float) -> None:
        rows, moved = finder.derivatives.likelihood.rows, finder.derivatives.moved
        self._finder, self._count, self._tolerance = finder, count, tolerance
        self._moved, self._units, self._firsts = moved, rows.unit_of_row, rows.bounds[:-1]
        # Under its cavity, each unit is a group with one effect in each predictor, and a root as its loadings.
        alone = Structure((self._units,), [len(moved)], clusters=finder.structure.clusters)
        self._alone = replace(finder, structure=alone, _last_prior={})
        self._lower = effect, predictor = np.array(np.triu_indices(len(moved)))
        spans, places = (
            np.zeros(len(moved) + 1, dtype=np.int64),
            (alone.numbers, alone.slots, alone.pair, alone.tails),
        )
        empty = loadings.basis[:0]
        self._placed = Loadings(
            empty, moved[predictor], predictor, effect, empty, spans, *places, np.zeros(0)
        )
        self._start = np.zeros(alone.size)
        self._last: tuple[Array, Array] | None = None  # the sites, and the predictors without the effects

    def _tilted(self, eta: Array, means: Array, covariances: Array) -> tuple[Array, Array, Array]:
        """Return each unit's log-likelihood under its cavity, the slopes (predictor, row), and the site that fits."""
        (effect, predictor), identity = self._lower, np.eye(len(self._moved))
        roots, eta = np.linalg.cholesky(covariances + _LEAST_VARIANCE * identity), eta.copy()
        eta[self._moved] += means[self._units].T
        loadings = self._placed._replace(values=roots[:, predictor, effect].T.take(self._units, axis=1))
        if not (mode := self._alone.find(eta, loadings, self._start)).found:
            mode = self._alone.find(eta, loadings, 0 * self._start)
        self._start, integral = mode.u * mode.found, quadrature(self._alone, mode, self._count)
        slopes, in_roots = integral.slopes(), np.zeros(roots.shape)
        by_unit = np.add.reduceat(slopes, self._firsts, axis=1).T
        first, in_roots[:, predictor, effect] = by_unit[:, self._moved], by_unit[:, len(eta) :]
        # The second derivative in the cavity's mean follows from the first in its covariance.
        products, back = roots.mT @ in_roots, inverse_transposes(roots)
        symmetric = np.where(np.tri(len(identity), dtype=bool), products, products.mT)
        second = back @ symmetric @ back.mT - first[:, :, None] * first[:, None]
        w = -second @ _inverses(identity + covariances @ second)
        r = first + _times(w, means + _times(covariances, first))
        return integral.values, slopes[: len(eta)], np.dstack([r, w])

    def _sweep(self, eta: Array, loadings: Loadings, sites: Array) -> _Sweep:
        """Update the sites. Raise a `LinAlgError` if their normal distribution is improper, or too wide."""
        structure, prior, moved = self._finder.structure, self._finder.prior(loadings), self._moved
        r, w, firsts = sites[..., 0], sites[..., 1:], self._firsts

        def on_rows(values: Array) -> Array:
            """Put (unit, ..., predictor) on each unit's first row, as (..., all predictors, row)."""
            found = np.zeros((*values.shape[1:-1], *eta.shape))
            found[..., moved[:, None], firsts] = np.moveaxis(values, 0, -1)
            return found

        factor = add_crossproduct(loadings, curvatures := on_rows(w), prior.matrix.copy())
        if not np.isfinite(sites).all() or len(cholesky.factorise(structure.pattern, factor)):
            raise np.linalg.LinAlgError
        u = cholesky.solve(
            structure.pattern, factor, add_transposed(loadings, on_rows(r), np.zeros(structure.size))
        )
        inverse = cholesky.selected_inverse(structure.pattern, factor)
        variances, in_loadings = crossproduct_slopes(loadings, curvatures, inverse)
        variances = np.moveaxis(variances[..., firsts], -1, 0)
        means = shifted(loadings, np.zeros(eta.shape), u)[moved[:, None], firsts].T
        left, slopes = np.eye(len(moved)) - variances @ w, r - _times(w, means)
        cavities = _inverses(left) @ variances
        if np.median(np.diagonal(cavities, 0, 1, 2), axis=0).max() > _WIDEST**2:
            raise np.linalg.LinAlgError
        moves = _times(cavities, slopes)
        values, in_predictors, new = self._tilted(eta, means - moves, cavities)
        values += ((slopes * moves).sum(axis=1) - np.log(np.linalg.det(left))) / 2
        of_effects = prior.whitened(u) ** 2 / 2 + np.log(factor[structure.diagonal])
        values = np.bincount(structure.set_of_row[firsts], values) - np.bincount(
            structure.set_of_effect, of_effects
        )

        def all_slopes() -> Array:
            add_loading_slopes(loadings, on_rows(slopes), u, found := -in_loadings / 2)
            terms = prior.shape_slopes(u, 0 * u, -inverse / 2)
            return np.concatenate([in_predictors, with_shape_slopes(structure, found, terms)])

        sds = np.sqrt(np.abs(np.diagonal(variances, 0, 1, 2)))
        scales = sds[:, :, None] * np.column_stack([np.ones(len(sds)), sds])[:, None]
        return _Sweep(new, scales, Integral(values + prior.log_roots, all_slopes))

    def _settled(self, eta: Array, loadings: Loadings, sites: Array) -> Integral:
        """Sweep until the sites stay as they are, with Anderson's acceleration. Raise a `LinAlgError` if they do not."""
        steps, changes, last = list[Array](), list[Array](), np.inf
        for _ in range(_MOST_SWEEPS):
            try:
                found = self._sweep(eta, loadings, sites)
            except np.linalg.LinAlgError:
                if len(steps) < 2:
                    raise
                sites, steps, changes = steps[-1], [], []  # the acceleration overshot
                continue
            size = np.abs(change := ((found.sites - sites) * found.scales).ravel()).max()
            if size < self._tolerance or last < size < _STALLED:
                self._last = found.sites, eta[self._moved[:, None], self._firsts].T
                return found.integral
            if not np.isfinite(size):
                break
            steps = [*steps[-_REMEMBERED:], sites + _DAMPING * (found.sites - sites)]
            changes, last = [*changes[-_REMEMBERED:], change], size
            weights = np.linalg.lstsq(np.diff(changes, axis=0).T, change)[0]
            sites = steps[-1] - np.tensordot(weights, np.diff(steps, axis=0), 1)
        raise np.linalg.LinAlgError

    def integral(self, eta: Array, mode: Mode) -> Integral:
        """Integrate at the predictors without the effects, from the last sites or else from Laplace's. NaN if both fail."""

        def from_last() -> Array:
            assert self._last is not None
            sites, before = self._last[0].copy(), self._last[1]
            sites[..., 0] -= _times(sites[..., 1:], eta[self._moved[:, None], self._firsts].T - before)
            return sites

        def from_mode() -> Array:
            means = (mode.rows.eta - eta)[self._moved[:, None], self._firsts].T
            sites = self._tilted(eta, means, np.zeros((*means.shape, len(self._moved))))[2]
            lacking = positive_part(-np.nan_to_num(sites[..., 1:]))  # a zero's log density can be convex
            return sites + np.dstack([_times(lacking, means), lacking])

        starts: list[Callable[[], Array]] = [from_last, from_mode] if self._last else [from_mode]
        for start in starts:
            with suppress(np.linalg.LinAlgError):
                return self._settled(eta, mode.loadings, start())
        return Integral.failed(len(mode.heights), (len(eta) + len(mode.loadings.values), eta.shape[1]))
