"""Simulations and predictions from models whose structural zeros are whole clusters."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

import zibayes as zb
from helpers import refused

CLUSTERS, SIZE = 120, 5
unclear = pytest.mark.filterwarnings("ignore:.*no one clear mode")  # their limits are still normal ones


@cache
def visits():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(CLUSTERS), SIZE)
    x, is_susceptible = rng.normal(size=len(g)), (rng.random(CLUSTERS) > 0.25)[g]
    chance = special.expit(0.7 * x + 2 * rng.normal(size=CLUSTERS)[g])
    return pd.DataFrame({"g": g, "x": x, "y": is_susceptible * rng.binomial(1, chance)})


@cache
def fitted():
    return zb.ZIB("y ~ x + (1 | g)", visits(), zero_by="g").mle()


def on_a_grid():
    """Return the chance of a structural zero, p (effect, cluster, row), and the effects' weights given the data."""
    data, fit, u = visits(), fitted(), np.linspace(-7, 7, 281)[:, None, None]
    (intercept, slope, logit), sd = fit.coef, fit.variance_components(method="wald").estimate.item()
    x, y = (data[name].to_numpy().reshape(CLUSTERS, SIZE) for name in "xy")
    p, zero, is_empty = special.expit(intercept + slope * x + sd * u), special.expit(logit), ~y.any(axis=1)
    likelihood = zero * is_empty + (1 - zero) * np.where(y, p, 1 - p).prod(axis=2)
    return zero, p, likelihood * np.exp(-(u[..., 0] ** 2) / 2)


def test_clusters_of_zeros_are_as_common_as_a_brute_force_integral_says():
    data, fit, (zero, p, given_data) = visits(), fitted(), on_a_grid()
    is_empty = data.groupby("g").y.max().to_numpy() == 0
    exact = zero + (1 - zero) * np.average((1 - p).prod(axis=2), axis=0, weights=given_data)
    found = (fit.simulate(draws=2000, seed=1).groupby(data.g).sum() == 0).mean(axis=1)
    for some in (is_empty, ~is_empty):  # the Monte Carlo SE of each sum is about 0.15
        assert found[some].sum() == pytest.approx(exact[some].sum(), abs=0.6)


@unclear
def test_a_cluster_s_own_predictions_average_over_its_effect():
    data, fit, (zero, p, given_data) = visits(), fitted(), on_a_grid()
    exact = (1 - zero) * np.einsum("ug,ugr->gr", given_data / given_data.sum(axis=0), p).ravel()
    found = fit.predict().estimate
    np.testing.assert_allclose(found, exact, atol=0.05)  # the Monte Carlo SE is up to about 0.015
    assert found.mean() == pytest.approx(exact.mean(), abs=0.003)
    np.testing.assert_allclose(fit.pmf()[1], found)
    np.testing.assert_allclose(data.y - fit.residuals(kind="response"), found, atol=0.02)
    np.testing.assert_allclose(fit.simulate(draws=2000, seed=1).mean(axis=1), found, atol=0.05)
    assert fit.means(groups="own").estimate.item() == pytest.approx(found.mean())
    assert fit.band(data[["x", "g"]][:1], groups="own").table.estimate.item() == pytest.approx(found[0])
    ahead, behind = (fit.predict(data.assign(x=data.x + h)).estimate.mean() for h in (1e-4, -1e-4))
    assert fit.effects(groups="own").estimate.item() == pytest.approx((ahead - behind) / 2e-4, rel=1e-4)


@unclear
def test_so_does_the_mean_over_the_fitted_clusters():
    fit, row = fitted(), {"x": [0.0]}
    found = fit.predict(row, groups="fitted").estimate.item()
    assert found == pytest.approx(fit.pmf(row, groups="fitted")[1].item())
    assert found == pytest.approx(fit.means(at=row, groups="own").estimate.item(), abs=0.003)


@pytest.mark.parametrize("groups", ["own", "average", "typical"])
def test_new_rows_must_name_their_clusters(groups):
    with refused("no column 'g'. simulate.. draws whole clusters"):
        fitted().simulate({"x": [0.0]}, groups=groups)
    assert fitted().simulate({"x": [0.0, 0.0], "g": [0, -1]}, groups=groups).notna().all(axis=None)


def test_a_gee_says_why_it_has_no_effects():
    fit = zb.ClusteredZIB("y ~ x", visits(), cluster="g").gee()
    for method in (fit.random_effects, fit.variance_components):
        with refused("gee.. estimates no random effects"):
            method()
    assert len(fit.population_averaged()) == 2
