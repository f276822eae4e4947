"""Simulations from models whose structural zeros are whole clusters."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

import zibayes as zb
from helpers import refused

CLUSTERS, SIZE = 120, 5


@cache
def visits():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(CLUSTERS), SIZE)
    x, is_susceptible = rng.normal(size=len(g)), (rng.random(CLUSTERS) > 0.25)[g]
    chance = special.expit(0.7 * x + 2 * rng.normal(size=CLUSTERS)[g])
    return pd.DataFrame({"g": g, "x": x, "y": is_susceptible * rng.binomial(1, chance)})


@cache
def fitted():
    return zb.ZIB("y ~ x + (1 | g)", visits(), zero_by="g").mle()


def test_clusters_of_zeros_are_as_common_as_a_brute_force_integral_says():
    data, fit, u = visits(), fitted(), np.linspace(-7, 7, 281)[:, None, None]
    (intercept, slope, logit), sd = fit.coef, fit.variance_components(method="wald").estimate.item()
    x, y = (data[name].to_numpy().reshape(CLUSTERS, SIZE) for name in "xy")
    p, zero, is_empty = special.expit(intercept + slope * x + sd * u), special.expit(logit), ~y.any(axis=1)
    likelihood = zero * is_empty + (1 - zero) * np.where(y, p, 1 - p).prod(axis=2)
    given_data = likelihood * np.exp(-(u[..., 0] ** 2) / 2)
    exact = zero + (1 - zero) * np.average((1 - p).prod(axis=2), axis=0, weights=given_data)
    found = (fit.simulate(draws=2000, seed=1).groupby(data.g).sum() == 0).mean(axis=1)
    for some in (is_empty, ~is_empty):  # the Monte Carlo SE of each sum is about 0.15
        assert found[some].sum() == pytest.approx(exact[some].sum(), abs=0.6)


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
