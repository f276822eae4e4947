"""Families whose structural zeros are whole clusters of rows (Fulton, Liu, Haynie and Albert 2015).

One row taken alone has the same distribution as in the ordinary family, so predictions need nothing new.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from zibayes.families.base_distributions.binomial import Binomial
from zibayes.families.base_distributions.cluster_binomial import ClusterBinomial
from zibayes.families.family import Family
from zibayes.numerics.graphs.codegen import compile_kernel
from zibayes.numerics.graphs.kernel_ops import cluster_log_integral, row_log_kernel
from zibayes.numerics.integration.clusters.cluster_likelihood import ClusterLikelihood
from zibayes.numerics.integration.clusters.intercept_likelihood import InterceptLikelihood
from zibayes.numerics.kernels.kernel import Kernel
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special.ops import Tensor


@dataclass(frozen=True)
class ClusteredFamily(Family):
    """A unit is a cluster, whose rows are independent if it is susceptible.

    In a PyMC model the last axis of the base predictors and of the data runs over a cluster's rows, and short
    clusters are padded with rows of no trials.
    """

    is_clustered = True

    @property
    def name(self) -> str:
        return super().name.replace(self.base.name, f"clustered {self.base.name}")

    @property
    def _zero(self) -> int | None:
        """Return the index of the linear predictor for structural zeros, or None if there is none."""
        return next((k for k, part in enumerate(self.predictor_parts) if part.inflation), None)

    def _mixture(self, eta: Sequence[Tensor], is_nonzero: Sequence[Tensor]) -> Tensor:
        """Return a cluster's log density graph, mixing `eta[0]`, its value if susceptible, with structural zeros."""
        return self.zeros.unit_log_kernel(eta[0], pt.eq(is_nonzero[0], 0.0), eta[1:])

    @cached_property
    def _mixture_kernel(self) -> Kernel:
        """Return the compiled function that mixes a susceptible cluster's log density with the structural zeros."""
        return compile_kernel(f"cluster {self.zeros!r}", self._mixture, 1 + self.has_structural_zeros, 1)

    def likelihood(self, rows: Rows) -> Likelihood:
        kernels = self.base.kernel, self._mixture_kernel
        is_binomial = type(self.base) is Binomial
        return ClusterLikelihood(
            rows, self._constants(rows), *kernels, self._zero, self.looks_structural, is_binomial
        )

    # ---- In a PyMC model

    @property
    def unit_dims(self) -> tuple[str, ...]:
        return ("cluster", "member", *super().unit_dims[1:])

    @property
    def vector_inputs(self) -> list[bool]:
        return [*(not part.inflation for part in self.predictor_parts), True]

    def observed(self, rows: Rows, responses: Array) -> Array:
        row, present = rows.padded()
        return super().observed(rows, responses[..., row, :] * present[..., None])

    def by_unit(self, rows: Rows, eta: Sequence[Tensor]) -> tuple[list[Tensor], Array]:
        row, present = rows.padded()
        inputs = zip(eta, self.vector_inputs, strict=False)
        return [x[row if is_vector else row[:, 0]] for x, is_vector in inputs], np.where(
            present, rows.trials[row], 0.0
        )

    def _susceptible_log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        """Return a susceptible cluster's log density less its constant, from the base predictors, as a graph."""
        return pt.switch(data[-1] > 0, row_log_kernel(self.base.kernel, eta, data), 0.0).sum(axis=-1)

    def log_density(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        base = list(eta)
        zero = [] if self._zero is None else [base.pop(self._zero)]
        is_nonzero = pt.cast(~self.base.is_zero(data, pt.eq).all(axis=-1), "float64")
        outer = row_log_kernel(
            self._mixture_kernel, [self._susceptible_log_kernel(base, data), *zero], [is_nonzero]
        )
        return outer + self.base.log_constant(data, pt.gammaln).sum(axis=-1)

    def in_support(self, data: Sequence[Tensor]) -> Tensor:
        return super().in_support(data).all(axis=-1)


@dataclass(frozen=True)
class InterceptFamily(ClusteredFamily):
    """Binomial clusters with a random intercept, which the specialised kernel integrates out. Its log SD is a part."""

    base: ClusterBinomial

    def without_random_intercept(self) -> ClusteredFamily:
        return ClusteredFamily(self.base.given_intercept, self.zeros)

    def likelihood(self, rows: Rows) -> Likelihood:
        rule = self.base.integrator
        kernels = rule.row_kernel, self._mixture_kernel
        return InterceptLikelihood(
            rows, self._constants(rows), *kernels, self._zero, self.looks_structural, True, rule
        )

    def _draw_susceptible(
        self, eta: Array, trials: Array, rng: np.random.Generator, starts: Array | None
    ) -> Array:
        """Draw the responses of susceptible clusters, each with a new intercept."""
        return self.base.draw(eta, trials, rng, starts)

    def log_pmf(self, eta: Array, trials: Array, count: Array | float) -> Array:
        return self._marginal_log_pmf(eta, trials, count)

    @property
    def vector_inputs(self) -> list[bool]:
        return [*(part.formula == "main" for part in self.predictor_parts), True]

    def _susceptible_log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        """Return the log of each cluster's integral over its intercept, as a graph."""
        return cluster_log_integral(self.base.integrator, eta[0], eta[1], data)
