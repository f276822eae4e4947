"""The degrees of freedom of a bias-reduced sandwich, for one function or for several together.

They are those of the Wishart distribution whose entries vary as much in all as the sandwich's do under a working model
(Pustejovsky and Tipton 2018). For one function that is Satterthwaite's rule, as Bell and McCaffrey (2002) use it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibayes.estimation.equations.leverages import Leverages, inverse_root, ratio
from zibayes.estimation.gaussian import Gaussian
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread

_CELLS = 500_000  # in the arrays for one batch of functions


def _noise(covariances: Array) -> Array:
    """Return the summed variances of the entries of zz', where z is normal with these covariances (..., q, q)."""
    return np.einsum("...ss", covariances) ** 2 + np.einsum("...st,...st", covariances, covariances)


def _times(contrasts: Array, matrices: Array) -> Array:
    """Multiply contrasts (set, q, axis) by symmetric matrices (cluster, axis, axis), as (set, q, cluster, axis)."""
    size = contrasts.shape[2]
    product = contrasts.reshape(-1, size) @ matrices.reshape(-1, size).T
    return product.reshape(*contrasts.shape[:2], -1, size)


def _covariances(contrasts: Array, matrices: Array) -> Array:
    """Return the covariances (set, cluster, q, q) of contrasts of scores that have these variances."""
    return (_times(contrasts, matrices) @ contrasts[:, None].swapaxes(2, 3)).swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class ClusterDegrees:
    """Gives the degrees of freedom of functions from their loadings on the axes of `gaussian`."""

    clusters: Leverages
    gaussian: Gaussian  # on the data's scale
    internal_from_data: Array

    def _contrasts(self, loadings: Array) -> tuple[Array, Array]:
        """Return the gradients (function, axis) in the leverages' coordinates, and their pooled concentration.

        That is known for the coefficients. A function takes their average, weighted by the variance that each brings.
        """
        gaussian, regular = self.gaussian, ~self.gaussian.flat
        slopes = np.nan_to_num(loadings[regular].T / gaussian.sds[regular], posinf=0.0, neginf=0.0)
        internal = slopes @ (self.internal_from_data @ gaussian.axes[:, regular]).T
        brought = (internal @ self.internal_from_data) ** 2 * (gaussian.root**2).sum(axis=1)
        concentration = ratio(brought @ self.clusters.pooled_concentration, brought.sum(axis=1))
        return internal @ self.clusters.root, concentration

    def _between_clusters(self, contrasts: Array, shares: Array) -> Array:
        """Return the noise that comes from the covariances of different clusters' scores, which share one estimate."""
        clusters, copies = self.clusters, self.clusters.survey.copies[self.clusters.kept]
        # Each cluster's part is scaled from the variance that the information gives to that of the working model.
        by_model = np.einsum("mgss->mg", _covariances(contrasts, clusters.leverages))
        scale = np.sqrt(copies * ratio(np.maximum(np.einsum("mgss->mg", shares), 0), by_model))
        pulls = _times(contrasts, clusters.feedback) * scale[:, None, :, None]
        total = -_noise(np.einsum("msga,mtga->mgst", pulls, pulls)) @ (1 / copies)
        for s in range(contrasts.shape[1]):
            products = pulls[:, s, None].swapaxes(2, 3) @ pulls
            total += np.einsum("mtab,mtab->m", products, products + products.swapaxes(2, 3))
        return total

    def _within_strata(self, shares: Array) -> Array:
        """Return the noise if the scores lost nothing to the estimate, but were centred within their strata."""
        survey, kept = self.clusters.survey, self.clusters.kept
        copies, sizes, strata = survey.copies[kept], survey.peers[kept], survey.stratum_of_cluster[kept]
        sums = (strata == np.unique(strata)[:, None]) * copies / (sizes - 1)
        own = _noise(shares) @ (copies * sizes * (sizes - 2) / (sizes - 1) ** 2)
        return own + _noise(np.tensordot(sums, shares, (1, 1))).sum(axis=0)

    @cached_property
    def _total_variance(self) -> Array:
        clusters = self.clusters
        return (
            np.tensordot(clusters.survey.copies[clusters.kept], clusters.variances, 1)
            + clusters.pooled_variance
        )

    def _of_sets(self, contrasts: Array, concentration: Array) -> Array:
        """Return the degrees of freedom of each set of contrasts (set, q, axis)."""
        clusters, count = self.clusters, contrasts.shape[1]
        copies = clusters.survey.copies[clusters.kept]
        total = _covariances(contrasts, self._total_variance[None])[:, 0]
        contrasts = inverse_root(total, 1e-200) @ contrasts
        noise = concentration * _noise(_covariances(contrasts, clusters.pooled_variance[None])[:, 0])
        if len(copies):
            shares = _covariances(contrasts, clusters.variances)
            unstratified = _noise(shares) @ copies + self._between_clusters(contrasts, shares)
            noise += np.maximum(unstratified, self._within_strata(shares))
        return np.maximum(1 / np.maximum(noise / (count * (count + 1)), 1 / clusters.survey.df), 1.0)

    @one_blas_thread()
    def __call__(self, loadings: Array) -> Array:
        contrasts, concentration = self._contrasts(loadings.reshape(len(loadings), -1))
        size, found = contrasts.shape[1], np.empty(len(contrasts))
        batch = max(_CELLS // (size * (size + len(self.clusters.kept))), 1)
        for start in range(0, len(found), batch):
            own = slice(start, start + batch)
            found[own] = self._of_sets(contrasts[own, None], concentration[own])
        return found.reshape(loadings.shape[1:])

    @one_blas_thread()
    def together(self, loadings: Array) -> float:
        """Return the degrees of freedom of the joint covariance of functions with loadings (axis, function)."""
        contrasts, concentration = self._contrasts(loadings)
        return float(self._of_sets(contrasts[None], concentration.mean(keepdims=True))[0])
