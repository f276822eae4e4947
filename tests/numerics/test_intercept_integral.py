"""The integral over a cluster's random intercept."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import oracles
import zibayes as zb
from zibayes.families.base_distributions.cluster_binomial import ClusterBinomial
from zibayes.numerics.special.links import PROBABILITY_LINKS


@pytest.mark.parametrize("link", PROBABILITY_LINKS)
@pytest.mark.parametrize("sigma", [0.01, 0.6, 3.0])
@pytest.mark.parametrize("size", [1, 5, 100])
def test_integrals_match_adaptive_quadrature(link, sigma, size):
    rng, base = np.random.default_rng(size), ClusterBinomial(PROBABILITY_LINKS[link])
    eta, n = rng.normal(-0.5, 0.7, size), np.ones(size)
    typical = rng.random(size) < oracles.INVERSE[link](eta + 1.5 * sigma)
    for y in (0 * n, n, np.arange(size) == 0, typical):
        ours = base.integrator(eta, np.log([sigma]), np.stack([y, n]), np.array([0, size]))[0][0]
        assert ours == pytest.approx(oracles.cluster_log_integral(y, n, eta, sigma, link), abs=2e-7)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_total_error_with_large_sigma_and_large_clusters(link):
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(60), rng.integers(1, 101, 60))
    x = rng.normal(size=len(g))
    y = rng.random(len(g)) < oracles.INVERSE[link](0.5 * x + 3 * rng.normal(size=60)[g])
    fit = zb.ClusteredZIB(
        "y ~ x", pd.DataFrame({"y": y, "x": x, "g": g}), cluster="g", zero=None, link=link
    ).mle()
    intercept, slope, log_sigma = fit.coef
    exact = sum(
        oracles.cluster_log_integral(y[g == k], 1, intercept + slope * x[g == k], np.exp(log_sigma), link)
        for k in range(60)
    )
    assert np.exp(log_sigma) > 2
    assert fit.loglik == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("link", PROBABILITY_LINKS)
@pytest.mark.parametrize("log_sigma", [2.0, 4.0, 8.0, 15.0, 40.0])
@pytest.mark.parametrize("centre, in_sds", [(-40, 0), (0.5, 0), (25, 0), (0, -4), (0, 1.6)])
def test_a_huge_sigma_is_exact_and_takes_few_nodes(link, log_sigma, centre, in_sds):
    # The posterior goes there when no cluster holds both outcomes.
    integrator = ClusterBinomial(PROBABILITY_LINKS[link]).integrator
    centre += in_sds * np.exp(min(log_sigma, 15))
    eta, n, sigma = centre + np.array([-0.8, 0.1, 0.9]), np.ones(3), np.exp(log_sigma)
    for y in (0 * n, n, np.array([1.0, 0.0, 1.0])):

        def ours(shift=0.0, change=0.0, y=y):
            return integrator(eta + shift, np.array([log_sigma + change]), np.stack([y, n]), np.array([0, 3]))

        def integrand(t, y=y):
            p = oracles.INVERSE[link](eta - centre + t)
            return np.where(y, p, 1 - p).prod() * stats.norm.pdf(t, centre, sigma)

        exact = integrate.quad(integrand, -60, 60, points=np.arange(-20, 21, 4), epsabs=0, epsrel=1e-10)[0]
        exact += y.all() * stats.norm.sf(60, centre, sigma) + (not y.any()) * stats.norm.cdf(
            -60, centre, sigma
        )
        (value,), slopes, (sigma_slope,), rules = ours()
        assert value == pytest.approx(np.log(exact), abs=2e-7)
        assert slopes.sum() == pytest.approx((ours(1e-2)[0] - ours(-1e-2)[0])[0] / 2e-2, abs=1e-5)
        assert sigma_slope == pytest.approx((ours(0, 1e-4)[0] - ours(0, -1e-4)[0])[0] / 2e-4, abs=1e-4)
        assert rules[0, 2] < 40
