"""Summaries of draws, against NumPy's."""

import numpy as np
import pytest

from zibayes.estimation.intervals import summarise_draws
from zibayes.families.quantities import Curve
from zibayes.numerics.links import IDENTITY


def by_numpy(values, level):
    lower, upper, low, median, high = np.quantile(
        values, [0.5 - level / 2, 0.5 + level / 2, 0.1587, 0.5, 0.8413], axis=0
    )
    mean, sd, spread = values.mean(axis=0), values.std(axis=0, ddof=1), (high - low) / 2
    wild = sd > 5 * spread + 1e-12 * np.abs(median)
    return np.array([np.where(wild, median, mean), np.where(wild, spread, sd), lower, upper]), wild


@pytest.mark.parametrize("draws", [2, 3, 41, 1000, 4001])
@pytest.mark.parametrize("level", [0.01, 0.5, 0.8, 0.95, 0.9999])
def test_any_shape_of_distribution(draws, level):
    normal = np.random.default_rng(1).normal(size=(draws, 30))
    skewed = np.exp(normal * np.linspace(0.1, 3, 30))
    kinds = [normal, np.sort(normal, axis=0), skewed, -skewed, skewed**10, normal.round(), normal.round(2)]
    values = np.stack([*kinds, 1.0 * (normal > 2), 0 * normal + 3, 1e3 + normal], axis=-1)
    (found, warnings), (expected, wild) = (
        summarise_draws(Curve(values, IDENTITY), level),
        by_numpy(values, level),
    )
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-14)
    assert len(warnings) == wild.any()


def test_the_screen_misses_no_wild_mean_near_its_edge():
    values = np.tile(np.linspace(-1, 1, 1000)[:, None], 400)
    values[0], values[-1] = -np.linspace(70, 82, 400), np.linspace(70, 82, 400)
    expected, wild = by_numpy(values, 0.95)
    assert 100 < wild.sum() < 300
    np.testing.assert_allclose(summarise_draws(Curve(values, IDENTITY), 0.95)[0], expected, atol=1e-12)


def test_draws_that_overflow_give_the_median_and_an_open_limit():
    values = np.tile(np.arange(1001.0)[:, None], 2)
    values[-1:, 0], values[-25:, 1] = np.inf, np.inf
    found, warnings = summarise_draws(Curve(values, IDENTITY), 0.951)
    np.testing.assert_allclose(found.T, [[500, 341.3, 24.5, 975.5], [500, 341.3, 24.5, np.inf]])
    assert len(warnings) == 1
