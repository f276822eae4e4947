"""The vectorisable functions, against mpmath over their whole range and under every backend."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zibayes.numerics.graphs.codegen import compile_kernel
from zibayes.numerics.special import elementary, ops
from zibayes.numerics.special.links import PROBABILITY_LINKS

MAGNITUDES = np.concatenate([np.logspace(-300, -3, 25), np.linspace(0.01, 40, 331), np.linspace(40, 800, 77)])
POINTS = np.concatenate([-MAGNITUDES, [0.0], MAGNITUDES])
INF, NAN = np.inf, np.nan


def gompertz_slope(x):
    return mp.exp(x) / mp.expm1(mp.exp(x)) if x < 8 else mp.mpf(0)


EXACT = {
    "exp": mp.exp,
    "softplus": lambda x: mp.log1p(mp.exp(x)),
    "sigmoid": lambda x: 1 / (1 + mp.exp(-x)),
    "log_ndtr": lambda x: mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x)),
    "log_ndtr_slope": lambda x: mp.npdf(x) / mp.ncdf(x),
    "log_gompertz": lambda x: (
        mp.log(-mp.expm1(-mp.exp(x))) if x < 0 else mp.log1p(-mp.exp(-mp.exp(min(x, 8))))
    ),
    "log_gompertz_slope": gompertz_slope,
}


# A tail like exp(-t) inherits the rounding of t, which reaches 700 before it underflows.
TOLERANCE = dict.fromkeys(EXACT, 3e-13) | {"exp": 5e-16, "softplus": 1e-15, "sigmoid": 1e-15}


def exact(name, points=POINTS):
    with mp.workdps(50):
        return np.array([float(EXACT[name](mp.mpf(x))) for x in points])


@pytest.mark.parametrize("name", EXACT)
def test_function_matches_mpmath(name):
    ours = [getattr(elementary, name)(x) for x in POINTS]
    np.testing.assert_allclose(ours, exact(name), rtol=TOLERANCE[name], atol=1e-320)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.floats(min_value=5e-324, allow_infinity=False))
def test_log_matches_mpmath(x):
    assert elementary.log(x) == pytest.approx(float(mp.log(mp.mpf(x))), rel=1e-15, abs=0)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.floats(-1e4, 1e4), st.floats(-1e4, 1e4))
def test_logaddexp_matches_mpmath(a, b):
    with mp.workdps(50):
        expected = float(mp.log(mp.exp(a) + mp.exp(b)))
    assert elementary.logaddexp(a, b) == pytest.approx(expected, rel=1e-15, abs=3e-16)


@pytest.mark.parametrize(
    ("name", "at_minus_infinity", "at_infinity"),
    [
        ("exp", 0, INF),
        ("log", NAN, INF),
        ("softplus", 0, INF),
        ("sigmoid", 0, 1),
        ("log_ndtr", -INF, 0),
        ("log_ndtr_slope", INF, 0),
        ("log_gompertz", -INF, 0),
        ("log_gompertz_slope", 1, 0),
    ],
)
def test_infinities_and_nan(name, at_minus_infinity, at_infinity):
    values = [getattr(elementary, name)(x) for x in (-INF, INF, NAN)]
    np.testing.assert_array_equal(values, [at_minus_infinity, at_infinity, NAN])


def test_special_arguments_of_log_and_logaddexp():
    np.testing.assert_array_equal([elementary.log(x) for x in (0.0, -1.0)], [-INF, NAN])
    for a, b in [(-INF, -INF), (-INF, 1.0), (INF, INF), (INF, -INF), (NAN, 1.0), (1.0, NAN)]:
        with np.errstate(invalid="ignore"):
            np.testing.assert_array_equal(elementary.logaddexp(a, b), np.logaddexp(a, b))


@pytest.mark.parametrize(
    ("name", "slope"),
    [("softplus", "sigmoid"), ("log_ndtr", "log_ndtr_slope"), ("log_gompertz", "log_gompertz_slope")],
)
def test_ops_and_their_gradients_in_a_vectorised_kernel(name, slope):
    kernel = compile_kernel(f"test {name}", lambda eta, data: getattr(ops, name)(eta[0]), 1, 1)
    points = np.r_[POINTS, -INF, INF, NAN]
    values, slopes = kernel.slope(points[None], np.zeros((1, len(points))))
    for function, ours in {name: values, slope: slopes[0]}.items():
        np.testing.assert_allclose(ours[:-3], exact(function), rtol=TOLERANCE[function], atol=1e-320)
        np.testing.assert_array_equal(ours[-3:], [getattr(elementary, function)(x) for x in points[-3:]])


@pytest.mark.parametrize("link", PROBABILITY_LINKS.values(), ids=PROBABILITY_LINKS)
def test_links_go_there_and_back_in_logs(link):
    eta = np.linspace(-35, 35, 141)
    np.testing.assert_allclose(link.from_logs(*link.logs(eta)), eta, atol=1e-10)
    np.testing.assert_allclose(np.exp(link.logs(eta)[0]), link.inverse(eta), rtol=1e-12)


def test_rising_factorial_and_its_derivatives():
    kernel = compile_kernel("test rising", lambda eta, data: ops.log_rising(eta[0], data[0]), 1, 1)
    points = np.array(
        [(a, b) for a in (-800, -40, -2, 0, 1.5, 4, 9, 20, 40, 800) for b in (0, 1, 2, 8, 9, 50, 3000)], float
    )
    expected = []
    with mp.workdps(40):
        for a, b in points:
            x, b = mp.exp(a), int(b)
            harmonic = sum(x / (x + j) for j in range(b))
            bend = float(sum(j / (x + j) * x / (x + j) for j in range(b)))
            expected.append([float(mp.log(mp.fprod(1 + j / x for j in range(b)))), float(harmonic - b), bend])
    log_x, k = points.T[:, None]
    np.testing.assert_allclose(
        np.vstack([*kernel.slope(log_x, k), *kernel.curvatures(log_x, k)]).T, expected, rtol=1e-12, atol=2e-12
    )
