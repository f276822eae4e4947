"""Binomial rows in clusters (Fulton, Liu, Haynie and Albert 2015).

A whole cluster is a structural zero, or else its rows share a normal random intercept.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from scipy import special

from zibayes.exceptions import ApproximationWarning, ZibayesError, warn
from zibayes.families.base import Part, inflate
from zibayes.families.binomial import Binomial
from zibayes.families.cluster_dispersion import row_deviations, total_deviations
from zibayes.families.dispersion import Deviations, Dispersion
from zibayes.numerics.cluster_likelihood import ClusterLikelihood, Integrator
from zibayes.numerics.codegen import compile_kernel
from zibayes.numerics.distribution_functions import mixed_binomial_cdf, normal_binomial_middle
from zibayes.numerics.kernel import Kernel
from zibayes.numerics.kernel_ops import cluster_log_integral, row_log_kernel
from zibayes.numerics.likelihood import Likelihood
from zibayes.numerics.links import LOG, LOGIT, PROBIT, ProbabilityLink, capped_exp, log_add
from zibayes.numerics.ops import Tensor
from zibayes.numerics.quadrature import SHARPNESS
from zibayes.numerics.rows import Array, Rows

# The SD of the latent error that each link stands for.
_LATENT_SD = {"probit": 1.0, "logit": math.pi / math.sqrt(3), "cloglog": math.pi / math.sqrt(6)}
_LOGIT_AS_PROBIT = 16 * math.sqrt(3) / (15 * math.pi)  # Zeger, Liang and Albert (1988)
_SIGMA_TEST = "To test the random intercept, use zb.lr_test against random_intercept=False."


@dataclass(frozen=True)
class _Inflation:
    """A cluster's log density, from that of a susceptible one and the `zero` predictor."""

    link: ProbabilityLink | None

    def log_kernel(self, eta: Sequence[Tensor], successes: Sequence[Tensor]) -> Tensor:
        if self.link is None:
            return eta[0]
        return inflate(eta[0], pt.eq(successes[0], 0.0), self.link.graph_logs(eta[1]))

    @property
    def kernel(self) -> Kernel:
        return compile_kernel(repr(self), self.log_kernel, 1 + (self.link is not None), 1)


@dataclass(frozen=True)
class Clustered(Binomial):
    """In its graph, the last axis of `main` and of the data runs over a cluster's rows."""

    random_intercept: bool = True

    base_name = "clustered binomial"
    clustered = True

    @property
    def parts(self) -> tuple[Part, ...]:
        prior = (round(math.log(_LATENT_SD[self.link.name]), 2), 1.0)
        sigma = Part("sigma", LOG, "SD of the clusters' random intercept", prior, better_test=_SIGMA_TEST)
        zero = self.zero_parts("probability that a whole cluster is a structural zero")
        return (self.main, *zero, *([sigma] if self.random_intercept else []))

    @property
    def among(self) -> str:
        cluster = f"a {'susceptible ' if self.inflated else ''}cluster"
        return f", in {cluster}{' whose random intercept is 0' if self.random_intercept else ''}"

    @property
    def row_family(self) -> Binomial:
        """A row, given its cluster's random intercept."""
        return Binomial(zero_link=None, link=self.link)

    @property
    def integrator(self) -> Integrator:
        return Integrator(
            self.row_family.kernel, SHARPNESS[self.link.name] if self.random_intercept else None
        )

    def log_density(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        if self.random_intercept:
            inner = cluster_log_integral(self, eta[0], eta[-1], data)
        else:
            inner = row_log_kernel(self.row_family, eta[:1], data).sum(axis=-1)
        constant = self.log_constant(data, pt.gammaln).sum(axis=-1)
        return (
            row_log_kernel(
                _Inflation(self.zero_link), [inner, *eta[1 : 1 + self.inflated]], [data[0].sum(axis=-1)]
            )
            + constant
        )

    def in_support(self, data: Sequence[Tensor]) -> Tensor:
        return super().in_support(data).all(axis=-1)

    def likelihood(self, rows: Rows) -> Likelihood:
        constants = rows.per_unit(self.log_constant(rows.data, special.gammaln))
        return ClusterLikelihood(
            rows, constants, self.integrator, _Inflation(self.zero_link).kernel, self.inflated
        )

    def _log_marginal(self, eta: Array, trials: Array, count: Array | float) -> Array:
        """log P(Y = count) for a row of a susceptible cluster, averaged over the random intercept."""
        data = np.stack([count + np.zeros(len(trials)), trials])
        inner = self.integrator.over_draws(eta[0], eta[-1], data, np.arange(len(trials) + 1))
        return inner + self.log_constant(data, special.gammaln)

    def log_pmf(self, eta: Array, trials: Array, count: Array | float) -> Array:
        log_zero, log_susceptible = self.zero_logs(eta)
        susceptible = log_susceptible + self._log_marginal(eta, trials, count)
        return np.where(count == 0, log_add(log_zero, susceptible), susceptible)[..., None]

    def _sigma(self, eta: Array) -> Array:
        return capped_exp(eta[-1]) * self.random_intercept

    def base_cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        def middle(eta: Array, trials: Array, counts: Array) -> Array:
            return normal_binomial_middle(counts, trials, eta[0], self._sigma(eta), self.link)

        return mixed_binomial_cdf(eta, trials, counts[:, 0], self.susceptible_pmf, middle)[..., None]

    def base_moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        mean, variance = super().base_moments(eta, trials)
        both = np.exp(self._log_marginal(eta, np.full(len(trials), 2.0), 2.0))
        covariance = both - self.link.inverse(self.susceptible_predictor(eta)) ** 2
        return mean, variance + (trials * (trials - 1) * covariance)[..., None]

    @property
    def if_overdispersed(self) -> str:
        return "Try more covariates that differ within a cluster."

    def dispersions(self, rows: Rows) -> list[Dispersion]:
        def at(deviations: Callable[..., Deviations]) -> Callable[[Array], Deviations]:
            return lambda eta: deviations(rows, self.link, eta[0], float(self._sigma(eta)[0]))

        advice = (
            "Try more covariates that describe the clusters."
            if self.random_intercept
            else "Set random_intercept=True."
        )
        totals = Dispersion("dispersion", "totals of the non-zero clusters", advice, at(total_deviations))
        if rows.trials.max() <= 1:  # a single trial cannot be overdispersed
            return [totals]
        within = Dispersion(
            "dispersion", "rows within the non-zero clusters", self.if_overdispersed, at(row_deviations)
        )
        return [within, replace(totals, name="dispersion of clusters")]

    def susceptible_predictor(self, eta: Array) -> Array:
        if not self.random_intercept:
            return eta[0]
        if self.link == PROBIT:
            return eta[0] / np.hypot(1.0, capped_exp(eta[-1]))
        one = np.ones(eta.shape[-1])
        return self.link.from_logs(self._log_marginal(eta, one, 1.0), self._log_marginal(eta, one, 0.0))

    def attenuation(self, coefficients: Array) -> Array:
        if not self.random_intercept:
            return np.ones(len(coefficients))
        if self.link not in (PROBIT, LOGIT):
            raise ZibayesError(
                "Population-averaged coefficients need the probit or logit link. Use effects()."
            )
        return 1 / np.hypot(
            1.0, capped_exp(coefficients[:, -1]) * (1 if self.link == PROBIT else _LOGIT_AS_PROBIT)
        )

    def warn_of_attenuation(self) -> None:
        if self.random_intercept and self.link == LOGIT:
            formula = "Under the logit link, beta / sqrt(1 + 0.346 sigma²) only approximates the marginal coefficients."
            warn(
                ApproximationWarning(
                    f"{formula} It is exact with link='probit'; effects() is exact with any link."
                )
            )

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator, starts: Array | None = None) -> Array:
        sizes = np.ones(len(trials), dtype=int) if starts is None else np.diff(starts)
        shape = (*eta.shape[1:-1], len(sizes))
        structural = np.repeat(rng.random(shape), sizes, axis=-1) < np.exp(self.zero_logs(eta)[0])
        intercept = np.repeat(rng.standard_normal(shape), sizes, axis=-1) * self._sigma(eta)
        return np.where(
            structural, 0, rng.binomial(trials.astype(np.int64), self.link.inverse(eta[0] + intercept))
        )[..., None]

    def start(self, rows: Rows) -> list[float]:
        return super().start(rows) + [self.parts[-1].intercept_prior[0] - 0.3] * self.random_intercept
