"""The log of the upper tail, which a censored kernel sums from the pmf or the density, against closed forms."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

import zibayes as zb
from helpers import assert_kernel_derivatives
from zibayes.families.base_distributions.censored import Censored
from zibayes.families.base_distributions.gamma import Gamma
from zibayes.families.base_distributions.lognormal import Lognormal
from zibayes.families.base_distributions.negative_binomial import NegativeBinomial
from zibayes.families.base_distributions.poisson import Poisson
from zibayes.families.base_distributions.tweedie import Tweedie
from zibayes.numerics.special.gauss_sums import NODES, WEIGHTS


def upper_gamma(shape, x):
    return mp.gammainc(shape, x, mp.inf, regularized=True)


def tweedie_tail(cap, mean, precision, odds):
    p = 1 + odds / (1 + odds)
    rate, shape, scale = (
        mean ** (2 - p) * precision / (2 - p),
        (2 - p) / (p - 1),
        (p - 1) * mean ** (p - 1) / precision,
    )
    j = np.arange(1, 5000)
    return stats.poisson.pmf(j, rate) @ special.gammaincc(j * shape, cap / scale)


# The distribution, the values of its cap and parameters, and P(Y >= cap).
TAILS = {
    "negative binomial": (
        NegativeBinomial(),
        ([1, 2, 10, 33, 500], [1e-4, 0.5, 9, 400, 1e5], [0.01, 0.7, 300]),
        lambda cap, mean, theta: mp.betainc(
            cap, theta, 0, mp.mpf(mean) / (mp.mpf(mean) + theta), regularized=True
        ),
    ),
    "gamma": (
        Gamma(),
        ([1e-3, 0.9, 40], [1e-2, 1, 50, 1e6], [0.01, 0.3, 2, 500]),
        lambda cap, mean, shape: upper_gamma(shape, mp.mpf(cap) * shape / mean),
    ),
    "Poisson": (
        Poisson(),
        ([1, 10, 100, 10**4], [1e-9, 0.5, 12, 95, 9900, 1e5]),
        lambda cap, mean: mp.gammainc(cap, 0, mean, regularized=True),
    ),
    "lognormal": (
        Lognormal(),
        ([1e-3, 0.9, 40], [1e-2, 1, 50, 1e6], [0.05, 1, 1e4]),
        lambda cap, mean, precision: mp.ncdf((mp.log(mean / cap) - 0.5 / precision) * mp.sqrt(precision)),
    ),
    "Tweedie": (Tweedie(), ([0.1, 3, 20], [0.01, 2, 30], [0.1, 2], [0.05, 1, 15]), tweedie_tail),
}
each_tail = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (k > 0)) for k, name in enumerate(TAILS)]
)


def grid_of(name):
    caps, *parameters = np.array(list(itertools.product(*TAILS[name][1])), dtype=float).T
    return np.log(parameters), np.array([caps, caps])


@pytest.mark.parametrize("level", [0, 1, 7])
def test_a_gauss_rule_sums_polynomials_exactly(level):
    size = 16 * 2**level
    for degree in (0, 5, 31):
        expected = ((np.arange(size) / size) ** degree).sum()
        assert WEIGHTS[level] @ (NODES[level] / size) ** degree == pytest.approx(expected, rel=1e-12)


@each_tail
def test_the_upper_tail_keeps_its_digits_on_both_sides(name):
    (whole, _, tail), (eta, data) = TAILS[name], grid_of(name)
    with mp.workdps(40):
        expected = np.array(
            [float(mp.log(tail(cap, *np.exp(own)))) for cap, own in zip(data[0], eta.T, strict=True)]
        )
    found, is_known = Censored(whole).kernel.value(eta, data), np.isfinite(expected)
    np.testing.assert_allclose(found[is_known], expected[is_known], rtol=1e-9, atol=1e-9)


@each_tail
@pytest.mark.slow
def test_derivatives_match_differences(name):
    kernel, (eta, data) = Censored(TAILS[name][0]).kernel, grid_of(name)
    kept = kernel.value(eta, data) > -100
    assert_kernel_derivatives(kernel, eta[:, kept], data[:, kept])


@pytest.mark.parametrize("cap", [1, 7, 90, 10**5, np.inf])
def test_the_moments_are_those_of_what_is_recorded(cap):
    counts = np.arange(5000)
    pmf, recorded = stats.nbinom.pmf(counts, 0.8, 0.8 / 20.8), np.minimum(counts, cap)
    found = Censored(NegativeBinomial()).moments(np.log([[20], [0.8]]), np.array([cap], dtype=float))
    np.testing.assert_allclose(
        np.ravel(found), [pmf @ recorded, pmf @ (recorded - pmf @ recorded) ** 2], rtol=1e-8
    )


@pytest.mark.slow
def test_so_are_those_of_an_amount():
    whole = stats.gamma(0.6, scale=5 / 0.6)
    mean, square = (integrate.quad(lambda y, k=k: k * y ** (k - 1) * whole.sf(y), 0, 4)[0] for k in (1, 2))
    found = Censored(Gamma()).moments(np.log([[5], [0.6]]), np.array([4.0]))
    np.testing.assert_allclose(np.ravel(found), [mean, square - mean**2], rtol=1e-7)


@pytest.mark.parametrize("log_theta", [-12.0, -20.0, -30.0, -300.0])
@pytest.mark.parametrize("log_mean", [30.0, 300.0, 800.0])
def test_a_thin_tail_that_is_too_long_to_sum_is_never_overrated(log_mean, log_theta):
    """With theta near 0, P(Y >= 6) is theta times log(mean / theta) less the fifth harmonic number."""
    kernel = zb.ZINB("y ~ 1", {"y": [0, 1, 2, 6]}, censor_at=6)._specification.family.base.kernel
    found = kernel.value(np.array([[log_mean], [log_theta]]), np.full((2, 1), 6.0))[0]
    exact = log_theta + np.log(log_mean - log_theta - 137 / 60)
    assert exact - (0.01 if log_theta > -30 else 5) < found < exact + 0.01
