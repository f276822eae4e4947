"""A binomial row whose cluster has a normal random intercept, which is averaged over."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from zibayes.families.base_distributions.binomial import Binomial
from zibayes.families.parts import Part
from zibayes.numerics.integration.clusters.intercept_integral import SHARPNESS, InterceptRule
from zibayes.numerics.rows import Array, draw_by_unit
from zibayes.numerics.special import elementwise
from zibayes.numerics.special.distribution_functions import mixed_binomial_cdf, normal_binomial_middle
from zibayes.numerics.special.links import LOG, PROBIT, capped_exp

# The SD of the latent error that each link stands for.
_LATENT_SD = {"probit": 1.0, "logit": math.pi / math.sqrt(3), "cloglog": math.pi / math.sqrt(6)}


@dataclass(frozen=True)
class ClusterBinomial(Binomial):
    """One row, taken alone. `InterceptFamily` joins the rows of a cluster."""

    def location_parts(self, scope: str) -> tuple[Part, ...]:
        return super().location_parts(f"{scope or ', in a cluster'} whose random intercept is 0")

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        meaning, prior = (
            "SD of the clusters' random intercept",
            (round(math.log(_LATENT_SD[self.link.name]), 2), 1.0),
        )
        return (
            Part(
                "sigma",
                LOG,
                meaning,
                prior,
                is_dispersion=True,
                has_null=False,
                variance_power=2.0,
                measure="SD",
                start=prior[0] - 0.3,
            ),
        )

    @property
    def given_intercept(self) -> Binomial:
        """A row, given its cluster's random intercept."""
        return Binomial(self.link, event=self.event)

    @property
    def integrator(self) -> InterceptRule:
        return InterceptRule(self.given_intercept.kernel, SHARPNESS[self.link.name])

    def sigma(self, eta: Array) -> Array:
        """Return the SD of the random intercept."""
        return capped_exp(eta[-1])

    def _log_marginal(self, eta: Array, trials: Array, count: Array | float) -> Array:
        """Return log P(Y = count) for each row, averaged over the random intercept."""
        data = np.stack([count + np.zeros(len(trials)), trials])
        inner = self.integrator.over_draws(eta[0], eta[-1], data, np.arange(len(trials) + 1))
        return inner + self.log_constant(data, special.gammaln)

    def log_pmf(self, eta: Array, trials: Array, count: Array | float) -> Array:
        return self._log_marginal(eta, trials, count)[..., None]

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        def middle(eta: Array, trials: Array, counts: Array) -> Array:
            return normal_binomial_middle(counts, trials, eta[0], self.sigma(eta), self.link)

        return mixed_binomial_cdf(eta, trials, counts[:, 0], self.pmf, middle)[..., None]

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        mean, variance = super().moments(eta, trials)
        both = np.exp(self._log_marginal(eta, np.full(len(trials), 2.0), 2.0))
        covariance = both - self.link.inverse(self.predictor(eta)) ** 2
        return mean, variance + (trials * (trials - 1) * covariance)[..., None]

    def predictor(self, eta: Array) -> Array:
        if self.link == PROBIT:
            return eta[0] * np.sqrt(elementwise.sigmoid(-2 * eta[-1]))  # over the root of 1 + sigma²
        one = np.ones(eta.shape[-1])
        return self.link.from_logs(self._log_marginal(eta, one, 1.0), self._log_marginal(eta, one, 0.0))

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator, starts: Array | None = None) -> Array:
        """Draw responses. The rows of each cluster in `starts` share an intercept; by default no two rows do."""
        normal = draw_by_unit(rng.standard_normal, eta.shape[1:], starts)
        return self.given_intercept.draw((eta[0] + normal * self.sigma(eta))[None], trials, rng)
