"""The COM-Poisson by its mean, against mpmath."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from helpers import assert_kernel_derivatives
from zibayes.families.base_distributions.com_poisson import COMPoisson
from zibayes.families.base_distributions.truncated import TruncatedCounts

BASE = COMPoisson()
GRID = list(itertools.product([0.01, 0.7, 1.0, 3.3, 40.0, 1000.0], [0.1, 0.6, 2.5, 20.0]))


def exact_pmf(mean, nu):
    """The pmf from 0 until nothing is left, with lambda solved for in 40 digits."""
    with mp.workdps(40):
        count = int(mean + 14 * np.sqrt(mean / nu) + 40 / nu + 5)
        weights, log_rate = [-nu * mp.loggamma(j + 1) for j in range(count)], mp.mpf(nu * np.log(mean + 0.5))
        for _ in range(100):
            terms = [mp.exp(j * log_rate + weight) for j, weight in enumerate(weights)]
            total, first, second = (mp.fdot(terms, [j**k for j in range(count)]) for k in range(3))
            step = (mp.log(mean) - mp.log(first / total)) * first / (second - first**2 / total)
            if abs(step) < 1e-20:
                return np.array([float(term / total) for term in terms])
            log_rate += max(min(step, 2), -2)
    raise AssertionError


def eta_of(mean, nu, rows=1):
    return np.log([[mean], [nu]]).repeat(rows, axis=1)


@pytest.mark.parametrize(("mean", "nu"), GRID)
def test_pmf_moments_and_distribution_function_match_mpmath(mean, nu):
    expected = exact_pmf(mean, nu)
    counts, eta = np.arange(len(expected), dtype=float), eta_of(mean, nu, len(expected))
    found = BASE.pmf(eta, np.ones(len(counts)), counts)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-100)
    assert found @ counts == pytest.approx(mean, rel=1e-11)
    variance = BASE.moments(eta[:, :1], np.ones(1))[1].item()
    assert variance == pytest.approx(expected @ (counts - mean) ** 2, rel=1e-9)
    below = BASE.cdf(eta, np.ones(len(counts)), counts[:, None])[:, 0]
    np.testing.assert_allclose(below, expected.cumsum(), rtol=1e-7, atol=1e-100)


@pytest.mark.parametrize("mean", [1e-12, 0.3, 250.0, 3e4, 1e8])
def test_its_limits_are_the_poisson_and_the_geometric(mean):
    counts = np.floor(mean + np.sqrt(mean) * np.array([0.0, 1, 3])) + np.arange(3)
    geometric = -np.log1p(mean) - counts * np.log1p(1 / mean)
    for nu, expected in ((1.0, stats.poisson.logpmf(counts, mean)), (1e-30, geometric)):
        found = BASE.log_pmf(eta_of(mean, nu, 3), np.ones(3), counts)[:, 0]
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-15)


@pytest.mark.parametrize("base", [BASE, TruncatedCounts(BASE)], ids=["whole", "truncated"])
@pytest.mark.slow
def test_derivatives_match_differences(base):
    means, nus = np.array([*GRID, (1e-9, 2.0), (300.0, 1e-3)]).T
    counts = np.floor(means + np.sqrt(means / nus)) + 1
    kept = (means != 1.0) | (nus < 20)  # there the curvature changes within the step of a difference
    assert_kernel_derivatives(base.kernel, np.log([means, nus])[:, kept], np.array([counts, counts])[:, kept])


@pytest.mark.parametrize(("mean", "nu"), [(0.05, 1.0), (2.4, 9.0), (6.0, 0.01), (900.0, 0.4), (1e9, 2.0)])
def test_draws_follow_the_distribution_function(mean, nu):
    drawn = BASE.draw(eta_of(mean, nu, 40_000), np.ones(1), np.random.default_rng(1)).ravel()
    counts = np.unique(np.quantile(drawn, special.ndtr(np.arange(-3, 3.1, 0.5)), method="lower"))
    expected = BASE.cdf(eta_of(mean, nu, len(counts)), np.ones(len(counts)), counts[:, None])[:, 0]
    # By the Dvoretzky-Kiefer-Wolfowitz inequality, this gap is passed once in 130,000 times.
    np.testing.assert_allclose((drawn[:, None] <= counts).mean(axis=0), expected, atol=0.0125)
