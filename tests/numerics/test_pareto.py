"""Pareto smoothing, against ArviZ and against tails whose shape is known."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from zibayes import _compat
from zibayes.numerics.special.pareto import leave_out

az = _compat.load("arviz")


def by_arviz(log_likelihood, efficiency):
    if az.__version__.startswith("0."):
        log_weights, shapes = az.psislw(-log_likelihood, reff=efficiency)
    else:
        smooth = _compat.load("arviz_stats.base").array_stats.psislw
        log_weights, shapes = smooth(log_likelihood, r_eff=efficiency)
    in_sample = logsumexp(log_likelihood, axis=1, b=1 / log_likelihood.shape[1])
    return np.array([logsumexp(log_weights + log_likelihood, axis=1), in_sample, shapes])


def ours(log_likelihood, efficiency=1.0):
    return leave_out(log_likelihood.copy(), *_compat.pareto_tail(log_likelihood.shape[1], efficiency))


def light_to_heavy(draws):
    rng = np.random.default_rng(1)
    scales = np.geomspace(1e-3, 30, 12)[:, None]
    shapes = [rng.normal(size=(12, draws)), -rng.exponential(size=(12, draws)), rng.random((12, draws))]
    return np.vstack([scales * own - 3 for own in shapes])


@pytest.mark.parametrize(
    ("draws", "efficiency"), [(50, 1.0), (203, 0.5), (1000, 1.7), (4000, 1.0), (9000, 0.05)]
)
def test_it_is_what_arviz_gives(draws, efficiency):
    values = light_to_heavy(draws)
    np.testing.assert_allclose(ours(values, efficiency), by_arviz(values, efficiency), rtol=1e-9, atol=1e-9)


def test_short_ties_are_treated_as_arviz_treats_them():
    moved = np.random.default_rng(2).random(4000) < 0.6
    values = light_to_heavy(4000)[:, np.maximum.accumulate(moved * np.arange(4000))]
    np.testing.assert_allclose(ours(values, 0.4), by_arviz(values, 0.4), rtol=1e-9, atol=1e-9)


def test_a_draw_that_fits_far_better_than_the_others_does_not_overflow():
    values = np.random.default_rng(1).normal(-2000, 1, (3, 1000))
    values[:, 0] = -1.0
    np.testing.assert_allclose(ours(values), by_arviz(values, 1.0), rtol=1e-9)


@pytest.mark.parametrize("run", [30, 45, 60, 190, 600], ids="run={}".format)
def test_a_long_tie_anywhere_in_the_tail_leaves_k_and_the_estimate_sound(run):
    distinct = 0.3 * stats.norm.ppf((np.arange(4001 - run) + 0.5) / (4001 - run))
    ranks = range(max(190 - run, 1))
    values = np.array([np.r_[distinct, np.full(run - 1, distinct[rank])] for rank in ranks])
    elpd, _, shapes = ours(values)
    np.testing.assert_allclose(shapes, ours(distinct[None])[2, 0], atol=0.02)
    np.testing.assert_allclose(elpd, -logsumexp(-values, axis=1, b=1 / 4000), atol=0.01)


def test_without_a_tail_to_fit_the_weights_stay_raw():
    rng = np.random.default_rng(1)
    few, stuck = rng.normal(size=(2, 20)), np.repeat(rng.normal(size=(2, 8)), 100, axis=1)
    for values in (few, stuck, 1e4 * rng.normal(size=(2, 1000))):
        elpd, _, shapes = ours(values)
        np.testing.assert_allclose(elpd, -logsumexp(-values, axis=1, b=1 / values.shape[1]))
        assert (shapes == np.inf).all()
    np.testing.assert_allclose(ours(np.full((1, 500), -2.0))[:, 0], [-2, -2, 0])


@pytest.mark.parametrize("shape", [-0.5, 0.0, 0.3, 0.7, 1.5], ids="k={}".format)
def test_k_is_the_shape_of_a_generalised_pareto(shape):
    log_weights = np.log(stats.genpareto.ppf((np.arange(40_000) + 0.5) / 40_000, shape))
    assert ours(-log_weights[None])[2, 0] == pytest.approx(shape, abs=0.03)
