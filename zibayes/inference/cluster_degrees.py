"""The degrees of freedom of a bias-reduced sandwich, for one function or for several together.

They are those of the Wishart distribution whose entries vary as much in all as the sandwich's do under a working model
(Pustejovsky and Tipton 2018). For one function that is Satterthwaite's rule, as Bell and McCaffrey (2002) use it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibayes.estimation.equations.leverages import Leverages
from zibayes.estimation.gaussian import Gaussian
from zibayes.numerics.arrays import absolute_power, safe_divide
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread


def _wishart_variance(covariances: Array) -> Array:
    """Return the summed variances of the entries of zz', where z is normal with these covariances (..., q, q)."""
    return np.einsum("...ss", covariances) ** 2 + np.einsum("...st,...st", covariances, covariances)


def _multiply(contrasts: Array, matrices: Array) -> Array:
    """Multiply contrasts (set, q, axis) by symmetric matrices (cluster, axis, axis), as (set, q, cluster, axis)."""
    size = contrasts.shape[2]
    product = contrasts.reshape(-1, size) @ matrices.reshape(-1, size).T
    return product.reshape(*contrasts.shape[:2], -1, size)


def _covariances(contrasts: Array, matrices: Array) -> Array:
    """Return the covariances (set, cluster, q, q) of contrasts of scores that have these variances."""
    return (_multiply(contrasts, matrices) @ contrasts[:, None].swapaxes(2, 3)).swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class ClusterDegrees:
    """Gives the degrees of freedom of functions from their loadings on the axes of `gaussian`."""

    clusters: Leverages
    gaussian: Gaussian  # on the data's scale
    internal_from_data: Array

    def _contrasts(self, loadings: Array) -> tuple[Array, Array]:
        """Return functions' gradients (function, axis) in the leverages' coordinates, and their pooled concentration.

        That measures how few of the low-leverage clusters supply the variance. It is known for the coefficients, and a
        function takes their average, weighted by the variance that each brings.
        """
        gaussian, regular = self.gaussian, ~self.gaussian.flat
        slopes = np.nan_to_num(loadings[regular].T / gaussian.sds[regular], posinf=0.0, neginf=0.0)
        internal = slopes @ (self.internal_from_data @ gaussian.axes[:, regular]).T
        contributions = (internal @ self.internal_from_data) ** 2 * (gaussian.root**2).sum(axis=1)
        concentration = safe_divide(
            contributions @ self.clusters.pooled_concentration, contributions.sum(axis=1)
        )
        return internal @ self.clusters.root, concentration

    def _between_clusters(self, contrasts: Array, of_clusters: Array) -> Array:
        """Return the part of the sandwich estimator's sampling variance due to correlation between clusters' scores."""
        clusters, copies = self.clusters, self.clusters.survey.copies[self.clusters.kept]
        # Each cluster's part is scaled from the variance that the information gives to that of the working model.
        by_model = np.einsum("mgss->mg", _covariances(contrasts, clusters.leverages))
        scale = np.sqrt(copies * safe_divide(np.maximum(np.einsum("mgss->mg", of_clusters), 0), by_model))
        influences = _multiply(contrasts, clusters.feedback) * scale[:, None, :, None]
        total = -_wishart_variance(np.einsum("msga,mtga->mgst", influences, influences)) @ (1 / copies)
        for s in range(contrasts.shape[1]):
            products = influences[:, s, None].swapaxes(2, 3) @ influences
            total += np.einsum("mtab,mtab->m", products, products + products.swapaxes(2, 3))
        return total

    def _within_strata(self, of_clusters: Array) -> Array:
        """Return the sandwich estimator's sampling variance for scores centred within strata, ignoring leverage."""
        survey, kept = self.clusters.survey, self.clusters.kept
        copies, sizes, strata = survey.copies[kept], survey.peers[kept], survey.stratum_of_cluster[kept]
        sums = (strata == np.unique(strata)[:, None]) * copies / (sizes - 1)
        within = _wishart_variance(of_clusters) @ (copies * sizes * (sizes - 2) / (sizes - 1) ** 2)
        return within + _wishart_variance(np.tensordot(sums, of_clusters, (1, 1))).sum(axis=0)

    @cached_property
    def _total_variance(self) -> Array:
        """The variance of the total score under the working model."""
        clusters = self.clusters
        return (
            np.tensordot(clusters.survey.copies[clusters.kept], clusters.variances, 1)
            + clusters.pooled_variance
        )

    def _df_of_sets(self, contrasts: Array, concentration: Array) -> Array:
        """Return the degrees of freedom of each set of contrasts (set, q, axis)."""
        clusters, count = self.clusters, contrasts.shape[1]
        copies = clusters.survey.copies[clusters.kept]
        total = _covariances(contrasts, self._total_variance[None])[:, 0]
        contrasts = absolute_power(total, -0.5, 1e-200) @ contrasts
        variance = concentration * _wishart_variance(
            _covariances(contrasts, clusters.pooled_variance[None])[:, 0]
        )
        if len(copies):
            of_clusters = _covariances(contrasts, clusters.variances)
            unstratified = _wishart_variance(of_clusters) @ copies + self._between_clusters(
                contrasts, of_clusters
            )
            variance += np.maximum(unstratified, self._within_strata(of_clusters))
        return np.maximum(1 / np.maximum(variance / (count * (count + 1)), 1 / clusters.survey.df), 1.0)

    @one_blas_thread()
    def __call__(self, loadings: Array) -> Array:
        """Return the degrees of freedom of each function with loadings (axis, ...)."""
        contrasts, concentration = self._contrasts(loadings.reshape(len(loadings), -1))
        size, found = contrasts.shape[1], np.empty(len(contrasts))
        for some in chunks(len(found), size * (size + len(self.clusters.kept))):
            found[some] = self._df_of_sets(contrasts[some, None], concentration[some])
        return found.reshape(loadings.shape[1:])

    @one_blas_thread()
    def together(self, loadings: Array) -> float:
        """Return the degrees of freedom of the joint covariance of functions with loadings (axis, function)."""
        contrasts, concentration = self._contrasts(loadings)
        return float(self._df_of_sets(contrasts[None], concentration.mean(keepdims=True))[0])
