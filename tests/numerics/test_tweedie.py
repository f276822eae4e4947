"""The Tweedie's density and derivatives, and Stirling's error, against mpmath."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special

from zibayes.families.base_distributions.tweedie import Tweedie
from zibayes.families.family import Family
from zibayes.numerics.special.stirling import stirling_errors
from zibayes.numerics.special.tweedie import log_series

POWERS = [1.05, 1.3, 1.5, 1.8, 1.95]


def log_density(y, log_mean, log_precision, logit):
    """The series as Dunn and Smyth (2005) write it, summed outwards from its peak."""
    y, mean, phi, p = mp.mpf(y), mp.exp(log_mean), mp.exp(-log_precision), 1 + 1 / (1 + mp.exp(-logit))
    rate, a, scale = mean ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1), phi * (p - 1) * mean ** (p - 1)
    if not y:
        return -rate
    t, peak = mp.log(rate) + a * mp.log(y / scale), max(int(y ** (2 - p) / (phi * (2 - p))), 1)
    reach = int(15 * (peak / (1 + a)) ** 0.5 + 40 / (1 + a) + 3)
    terms = range(max(peak - reach, 1), peak + reach)
    total = mp.fsum(mp.exp(j * t - mp.loggamma(j + 1) - mp.loggamma(j * a)) for j in terms)
    return mp.log(total) - rate - y / scale - mp.log(y)


def rows_with(p):
    """Responses whose series peak from 1e-5 to over 100 terms out, and their predictors (predictor, row)."""
    y, phi = np.array([0.0, 1e-6, 0.3, 40.0, 2.0, 3.0]), np.array([2.0, 1.0, 4.0, 3.0, 0.5, 0.03])
    return y, np.array([np.log(y + 0.2) + 0.1, -np.log(phi), np.full(len(y), special.logit(p - 1))])


@pytest.mark.parametrize("p", POWERS)
def test_the_density_and_its_derivatives_are_those_of_mpmath(p):
    (y, eta), kernel, direction = rows_with(p), Tweedie().kernel, np.array([0.5, -0.7, 1.0])
    data = np.array([y, np.ones(len(y))])
    values, slopes = kernel.slope(eta, data)
    curvatures = np.einsum("i,ijr,j->r", direction, np.array(list(kernel.curvatures(eta, data))), direction)
    with mp.workdps(40):
        step = mp.mpf(10) ** -9
        for row, point in enumerate(eta.T):

            def moved(way, row=row, point=point):
                return log_density(y[row], *(mp.mpf(x) + step * w for x, w in zip(point, way, strict=True)))

            here = moved([0, 0, 0])
            assert values[row] == pytest.approx(float(here), rel=1e-12, abs=1e-12)
            expected = [float((moved(axis) - moved(-axis)) / (2 * step)) for axis in np.eye(3)]
            np.testing.assert_allclose(slopes[:, row], expected, rtol=1e-10, atol=1e-10)
            expected = float((moved(direction) - 2 * here + moved(-direction)) / step**2)
            assert curvatures[row] == pytest.approx(expected, rel=1e-9, abs=1e-9)


def series(s, b):
    """log W and its nine derivatives, for rows that form one block."""
    block = np.zeros((13, len(s)))
    block[0], block[1], block[2] = s, b, 1.0
    log_series(block, len(s), 3)
    return block[3:]


@pytest.mark.parametrize("p", POWERS)
def test_a_shared_table_gives_what_a_row_s_own_does_and_third_derivatives_follow_the_second(p):
    s, b, step = np.linspace(-8, 7, 31), np.full(31, -special.logit(p - 1)), 1e-5
    found = series(s, b)
    own = series(np.append(0.0, s), np.append(9.0, b))[:, 1:]  # only the first row's power has a shared table
    np.testing.assert_allclose(found, own, rtol=1e-7, atol=1e-7)
    in_s = (series(s + step, b) - series(s - step, b))[3:6] / (2 * step)
    in_b = (series(s, b + step) - series(s, b - step))[3:6] / (2 * step)
    np.testing.assert_allclose([found[6:9], found[7:]], [in_s, in_b], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("b", [-20.0, -3.0, 0.0, 3.0])
def test_the_sum_and_laplace_s_approximation_meet(b):
    edge = np.log(1e8 / (1 + np.exp(b)))
    summed, approximate = series(edge + np.array([-1e-12, 1e-12]), b).T
    np.testing.assert_allclose(summed[:3], approximate[:3], atol=1e-8)
    np.testing.assert_allclose(summed[3:6], approximate[3:6], atol=1e-5)


def test_extreme_inputs_give_finite_derivatives():
    grid = itertools.product([0, 1e-300, 1e-8, 1, 1e8, 1e100], *[[-800, -30, -5, 0, 5, 30, 800]] * 3)
    y, *eta = np.array(list(grid), dtype=float).T
    kernel, arguments = Tweedie().kernel, (np.array(eta), np.array([y, np.ones(len(y))]))
    for found in (*kernel.slope(*arguments), *kernel.curvatures(*arguments)):
        assert np.isfinite(found).all()


@pytest.mark.parametrize("p", POWERS)
@pytest.mark.parametrize("phi", [1e-4, 0.1, 5.0], ids="phi={}".format)
def test_the_distribution_function_is_the_integral_of_the_density(p, phi):
    family, point = Family(Tweedie()), np.array([0.0, -np.log(phi), special.logit(p - 1)])
    logs = np.linspace(-1, 1, 4001) * min(9 * phi**0.5, 3.5)
    eta, ones, y = np.outer(point, np.ones(len(logs))), np.ones(len(logs)), np.exp(logs)
    expected = integrate.cumulative_simpson(np.exp(family.log_pmf(eta, ones, y)[:, 0] + logs), x=logs)
    found = family.cdf(eta[:, ::200], ones[::200], y[::200, None])[:, 0]
    np.testing.assert_allclose(found[1:] - found[0], expected[199::200], atol=1e-8)
    ends = family.cdf(eta[:, :3], ones[:3], np.array([[-1.0], [0.0], [1e9]]))[:, 0]
    np.testing.assert_allclose(ends, [0, np.exp(-1 / (phi * (2 - p))), 1], atol=1e-12)


@pytest.mark.parametrize("log_x", [-700.0, -20.0, -1.0, 0.0, 2.07, 2.09, 5.0, 40.0])
def test_stirling_s_error_is_that_of_mpmath(log_x):
    def error(t):
        return mp.loggamma(mp.exp(t)) - (mp.exp(t) - 0.5) * t + mp.exp(t) - mp.log(2 * mp.pi) / 2

    with mp.workdps(60):
        expected = [float(value) for value in mp.diffs(error, log_x, 3)]
    np.testing.assert_allclose(stirling_errors(log_x), expected, rtol=1e-12, atol=1e-12)
