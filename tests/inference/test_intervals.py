"""Summaries of draws, against NumPy's."""

import numpy as np
import pytest

from zibayes.families.quantities import Curve
from zibayes.inference.intervals import summarise_draws
from zibayes.numerics.special.links import IDENTITY


def summarised(values, level=0.95):
    return summarise_draws(Curve(values, IDENTITY), level)


@pytest.mark.parametrize("draws", [2, 3, 41, 1000, 4001])
@pytest.mark.parametrize("level", [0.01, 0.5, 0.8, 0.95, 0.9999])
def test_any_shape_of_distribution_gets_the_statistic_that_is_named(draws, level):
    normal = np.random.default_rng(1).normal(size=(draws, 30))
    skewed = np.exp(normal * np.linspace(0.1, 3, 30))
    kinds = [normal, np.sort(normal, axis=0), skewed, -skewed, skewed**10, normal.round(), normal.round(2)]
    values = np.stack([*kinds, 1.0 * (normal > 2), 0 * normal + 3, 1e3 + normal], axis=-1)
    found, is_median = summarised(values, level)
    *limits, low, median, high = np.quantile(
        values, [0.5 - level / 2, 0.5 + level / 2, 0.1587, 0.5, 0.8413], axis=0
    )
    centre = np.where(
        is_median, [median, (high - low) / 2], [values.mean(axis=0), values.std(axis=0, ddof=1)]
    )
    np.testing.assert_allclose(found, [*centre, *limits], rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("draws", [50, 400, 4000])
def test_indicators_and_hinges_keep_their_means_however_rare(draws):
    normal = np.random.default_rng(2).normal(size=(draws, 1))
    beyond = normal - np.quantile(normal, np.linspace(0, 1, 2001))
    values = np.hstack([beyond > 0, beyond < 0, np.maximum(beyond, 0), 7 + np.minimum(beyond, 0)])
    found, is_median = summarised(values)
    np.testing.assert_allclose(found[0], values.mean(axis=0), atol=1e-12)
    assert not is_median.any()


def test_a_skewed_mean_that_the_draws_determine_is_kept():
    rng, shape = np.random.default_rng(3), (4000, 100)
    rare_cost = rng.normal(size=shape) - 1000 * (rng.random(shape) < 0.01)
    assert not summarised(np.hstack([rng.gamma(0.05, size=shape), rng.lognormal(size=shape), rare_cost]))[
        1
    ].any()


def test_the_exponential_of_a_heavy_tail_gets_its_median():
    found, is_median = summarised(np.exp(np.random.default_rng(4).standard_t(3, size=(4000, 200))))
    assert is_median.mean() > 0.95
    np.testing.assert_allclose(found[0, is_median], 1, atol=0.1)


def test_a_chain_that_sticks_at_one_extreme_draw_does_not_make_it_a_mean():
    values = np.random.default_rng(5).lognormal(size=(4000, 1))
    values[100:130] = 1e9
    assert summarised(values)[1].all()


def test_draws_that_overflow_give_the_median_and_an_open_limit():
    values = np.tile(np.arange(1001.0)[:, None], 2)
    values[-1:, 0], values[-25:, 1] = np.inf, np.inf
    found, is_median = summarised(values, 0.951)
    np.testing.assert_allclose(found.T, [[500, 341.3, 24.5, 975.5], [500, 341.3, 24.5, np.inf]])
    assert is_median.all()
