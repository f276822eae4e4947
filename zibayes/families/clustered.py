"""Binomial rows in clusters (Fulton, Liu, Haynie and Albert 2015).

A whole cluster is a structural zero, or else its rows share a normal random intercept.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pytensor.tensor as pt
from scipy import special

from zibayes.exceptions import ApproximationWarning, ZibayesError, warn
from zibayes.families.base_distributions.cluster_binomial import ClusterBinomial
from zibayes.families.cluster_dispersion import row_deviations, total_deviations
from zibayes.families.dispersion import Deviations, Dispersion
from zibayes.families.family import Family
from zibayes.families.parts import Part
from zibayes.families.zero_mechanisms.mechanism import ZeroMechanism
from zibayes.numerics.cluster_likelihood import ClusterLikelihood
from zibayes.numerics.codegen import compile_kernel
from zibayes.numerics.kernel import Kernel
from zibayes.numerics.kernel_ops import cluster_log_integral, row_log_kernel
from zibayes.numerics.likelihood import Likelihood
from zibayes.numerics.links import LOGIT, PROBIT, capped_exp
from zibayes.numerics.mixed.structure import is_nested
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array, Rows

_LOGIT_AS_PROBIT = 16 * math.sqrt(3) / (15 * math.pi)  # Zeger, Liang and Albert (1988)


@dataclass(frozen=True)
class _WholeCluster:
    """A cluster's log density, from that of a susceptible one and the zero mechanism's predictors."""

    zeros: ZeroMechanism
    predictors: int

    def log_kernel(self, eta: Sequence[Tensor], successes: Sequence[Tensor]) -> Tensor:
        return self.zeros.unit_log_kernel(eta[0], pt.eq(successes[0], 0.0), eta[1:])

    @property
    def kernel(self) -> Kernel:
        return compile_kernel(repr(self), self.log_kernel, 1 + self.predictors, 1)


@dataclass(frozen=True)
class ClusteredFamily(Family):
    """A unit is a cluster. In its graph, the last axis of `main` and of the data runs over a cluster's rows."""

    base: ClusterBinomial

    def without_random_intercept(self) -> Self:
        return replace(self, base=replace(self.base, random_intercept=False))

    @property
    def _whole_cluster(self) -> _WholeCluster:
        return _WholeCluster(self.zeros, len(self.predictor_parts) - self.base.predictors)

    def likelihood(self, rows: Rows) -> Likelihood:
        constants = rows.per_unit(self.base.log_constant(rows.data, special.gammaln))
        return ClusterLikelihood(
            rows, constants, self.base.integrator, self._whole_cluster.kernel, self._has_structural_zeros
        )

    def obstacle_to_intercepts(self, part: Part, rows: Rows, codes: Array, effects: int) -> str | None:
        if part.inflation:
            alone = np.bincount(codes[rows.bounds[:-1]], rows.weights).max() <= 1
            return (
                "each level has one cluster, which is a structural zero or is not. Remove the term."
                if alone
                else None
            )
        same = codes.max() + 1 == len(rows.weights) and is_nested(
            rows.per_row(np.arange(len(rows.weights))), codes
        )
        if same and self.base.random_intercept:
            return "its levels are the clusters, which have a random intercept already. Remove the term."
        return Family(self.base.given_intercept).obstacle_to_intercepts(
            part, rows.ungrouped(), codes, effects
        )

    @property
    def unit_dims(self) -> tuple[str, ...]:
        return ("cluster", "member")

    @property
    def vector_inputs(self) -> list[bool]:
        return [*(part.formula == "main" for part in self.predictor_parts), True]

    def observed(self, rows: Rows, responses: Array) -> Array:
        row, present = rows.padded()
        return super().observed(rows, responses)[..., row] * present

    def by_unit(self, rows: Rows, eta: Sequence[Tensor]) -> tuple[list[Tensor], Array]:
        row, present = rows.padded()
        return [eta[0][row], *(own[row[:, 0]] for own in eta[1:])], rows.trials[row] * present

    def log_density(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        base, whole = self.base, self._whole_cluster
        if base.random_intercept:
            inner = cluster_log_integral(base, eta[0], eta[-1], data)
        else:
            inner = row_log_kernel(base.given_intercept, eta[:1], data).sum(axis=-1)
        outer = row_log_kernel(whole, [inner, *eta[1 : 1 + whole.predictors]], [data[0].sum(axis=-1)])
        return outer + base.log_constant(data, pt.gammaln).sum(axis=-1)

    def in_support(self, data: Sequence[Tensor]) -> Tensor:
        return super().in_support(data).all(axis=-1)

    def log_pmf(self, eta: Array, trials: Array, count: Array | float) -> Array:
        return self._marginal_log_pmf(eta, trials, count)

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator, starts: Array | None = None) -> Array:
        sizes = np.ones(len(trials), dtype=int) if starts is None else np.diff(starts)
        uniform = np.repeat(rng.random((*eta.shape[1:-1], len(sizes))), sizes, axis=-1)
        structural = uniform < np.exp(self.zero_logs(eta)[0])
        return np.where(
            structural[..., None], 0, self.base.draw(self.base_predictors(eta), trials, rng, sizes)
        )

    def attenuation(self, coefficients: Array) -> Array:
        if not self.base.random_intercept:
            return np.ones(len(coefficients))
        if self.base.link not in (PROBIT, LOGIT):
            raise ZibayesError(
                "Population-averaged coefficients need the probit or logit link. Use effects()."
            )
        return 1 / np.hypot(
            1.0, capped_exp(coefficients[:, -1]) * (1 if self.base.link == PROBIT else _LOGIT_AS_PROBIT)
        )

    def warn_of_attenuation(self) -> None:
        if self.base.random_intercept and self.base.link == LOGIT:
            formula = "Under the logit link, beta / sqrt(1 + 0.346 sigma^2) only approximates the marginal coefficients."
            warn(
                ApproximationWarning(
                    f"{formula} It is exact with link='probit'; effects() is exact with any link."
                )
            )

    @property
    def nonzero_units(self) -> str:
        return "non-zero clusters"

    @property
    def _structural_units(self) -> tuple[str, str]:
        return "all-zero clusters", "all-zero clusters"

    def dispersions(self, rows: Rows) -> list[Dispersion]:
        def at(deviations: Callable[..., Deviations]) -> Callable[[Array], Deviations]:
            return lambda eta: deviations(rows, self.base.link, eta[0], float(self.base.sigma(eta)[0]))

        advice = (
            "Try more covariates that describe the clusters."
            if self.base.random_intercept
            else "Set random_intercept=True."
        )
        totals = Dispersion("dispersion", "totals of the non-zero clusters", advice, at(total_deviations))
        if rows.trials.max() <= 1:  # a single trial cannot be overdispersed
            return [totals]
        within = Dispersion(
            "dispersion", "rows within the non-zero clusters", self.base.if_overdispersed, at(row_deviations)
        )
        return [within, replace(totals, name="dispersion of clusters")]
