"""Distribution functions where a sum over the outcomes would be too long."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import oracles
from zibayes.families.base_distributions.beta_binomial import BetaBinomial
from zibayes.families.base_distributions.cluster_binomial import ClusterBinomial
from zibayes.families.base_distributions.fractional import Fractional
from zibayes.families.base_distributions.negative_binomial import NegativeBinomial
from zibayes.families.clustered import InterceptFamily
from zibayes.families.family import Family
from zibayes.numerics.special.links import PROBABILITY_LINKS


def cdf(family, eta, trials, counts):
    rows = np.ones(len(counts))
    return family.cdf(np.outer(eta, rows), trials * rows, np.array(counts, dtype=float)[:, None])[:, 0]


@pytest.mark.parametrize(("p", "phi"), [(0.3, 0.05), (0.3, 4.0), (0.9, 300.0), (0.5, 1e5), (0.01, 1e4)])
def test_the_beta_binomial_distribution_function_for_many_trials(p, phi):
    counts = [0, 5, 31, 32, 40, 1500, 2500, 4500, 4967, 4968, 4999]
    expected = stats.betabinom.pmf(np.arange(5001), 5000, p * phi, (1 - p) * phi).cumsum()[counts]
    np.testing.assert_allclose(
        cdf(Family(BetaBinomial()), [special.logit(p), np.log(phi)], 5000, counts), expected, atol=1e-7
    )


@pytest.mark.parametrize("link", PROBABILITY_LINKS)
@pytest.mark.parametrize("sigma", [0.01, 0.06, 1.5])
def test_the_clustered_distribution_function_for_many_trials(link, sigma):
    counts, u = np.array([0, 31, 32, 300, 400, 500, 960, 999]), np.linspace(-9, 9, 20_001)[:, None]
    given_u = stats.binom.cdf(counts, 1000, oracles.INVERSE[link](-0.3 + sigma * u))
    expected = integrate.trapezoid(given_u * stats.norm.pdf(u), u, axis=0)
    family = InterceptFamily(ClusterBinomial(PROBABILITY_LINKS[link]))
    np.testing.assert_allclose(cdf(family, [-0.3, np.log(sigma)], 1000, counts), expected, atol=1e-7)


def test_the_fractional_distribution_function_for_many_trials():
    family, eta = Family(Fractional()), np.array([-0.5, 1.0, 1.0])
    pmf = np.exp(family.log_pmf(np.outer(eta, np.ones(501)), np.full(501, 500.0), np.arange(501.0)))
    np.testing.assert_allclose(cdf(family, eta, 500, range(0, 500, 37)), pmf.cumsum()[::37], atol=1e-10)


def test_the_negative_binomial_distribution_function_reaches_the_poisson():
    counts = [0, 199_000, 200_000, 201_000]
    np.testing.assert_allclose(
        cdf(Family(NegativeBinomial()), [np.log(2e5), 80], 1, counts),
        stats.poisson.cdf(counts, 2e5),
        atol=1e-8,
    )
