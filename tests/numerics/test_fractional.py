"""The fractional binomial kernel against mpmath and against its definition."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oracles
from zibayes.families.base_distributions.fractional import Fractional


def ours(eta, n, y):
    y = np.atleast_1d(y).astype(float)
    return Fractional().kernel.slope(
        np.tile(np.array(eta, float)[:, None], len(y)), np.stack([y, np.full(len(y), n)])
    )


def exact(eta, n, y):
    # Enough digits for the worst cancellation in the textbook form.
    with mp.workdps(int(60 + n / 2 + 2 * np.abs(eta).sum())):
        return mp.log(oracles.fractional_pmf(y, n, *oracles.fractional_parameters(eta)))


@pytest.mark.parametrize(("n", "sizes"), [(1, [0, 1]), (2, [0, 1, 2]), (17, [0, 1, 2, 9, 16, 17])])
def test_corners_match_mpmath(n, sizes):
    for eta in itertools.product([-40, -3, 2.2, 40], repeat=3):
        np.testing.assert_allclose(
            ours(eta, n, sizes)[0], [float(exact(eta, n, y)) for y in sizes], rtol=0, atol=1e-9
        )


@pytest.mark.slow
def test_predictors_of_800_match_mpmath():
    for eta in itertools.product([-800, 0.3, 800], repeat=3):
        np.testing.assert_allclose(
            ours(eta, 5, [0, 1, 3])[0], [float(exact(eta, 5, y)) for y in (0, 1, 3)], rtol=0, atol=1e-9
        )


@pytest.mark.parametrize(
    ("eta", "n", "y"),
    [
        ((2.2, 0, -32), 60, 3),
        ((-30, -30, -30), 500, 250),
        ((12, 30, 30), 500, 2),
        ((-3, -8, 30), 500, 0),
        ((0, 1, 1), 300, 130),
    ],
)
@pytest.mark.slow
def test_many_trials_match_mpmath(eta, n, y):
    assert ours(eta, n, y)[0][0] == pytest.approx(float(exact(eta, n, y)), abs=1e-9)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.tuples(*[st.floats(-25, 25)] * 3), st.integers(1, 25), st.floats(0, 1))
def test_gradient_matches_mpmath(eta, n, share):
    y, step = round(share * n), 2.0**-17
    differences = [
        float((exact(eta + d, n, y) - exact(eta - d, n, y)) / (2 * step)) for d in step * np.eye(3)
    ]
    np.testing.assert_allclose(ours(eta, n, y)[1][:, 0], differences, atol=1e-7)


@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(st.tuples(*[st.floats(-60, 60)] * 3), st.sampled_from([40, 200, 500]))
def test_total_and_mean(eta, n):
    pmf = np.exp(ours(eta, n, np.arange(n + 1))[0])
    assert pmf.sum() == pytest.approx(1, abs=1e-10)
    assert pmf @ np.arange(n + 1) == pytest.approx(n / (1 + np.exp(-eta[0])), rel=1e-9)


def test_inclusion_exclusion_over_subsets():
    eta, n = (-0.4, 0.8, 1.1), 7
    p, hurst, c = map(float, oracles.fractional_parameters(eta))
    pmf = np.zeros(n + 1)
    for size in range(n + 1):
        for subset in itertools.combinations(range(n), size):
            all_succeed = p * np.prod(p + c * np.diff(subset) ** (2 * hurst - 2)) if size else 1.0
            pmf[: size + 1] += [
                (-1) ** (size - y) * float(mp.binomial(size, y)) * all_succeed for y in range(size + 1)
            ]
    np.testing.assert_allclose(np.exp(ours(eta, n, np.arange(n + 1))[0]), pmf, rtol=1e-10)
