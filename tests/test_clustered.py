"""The quadrature, and what is particular to clusters."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import oracles
import zibayes as zb
from cases import BY_NAME
from zibayes.families.clustered import Clustered
from zibayes.numerics.links import PROBABILITY_LINKS

CASE = BY_NAME["clustered"]


@pytest.mark.parametrize("link", PROBABILITY_LINKS)
@pytest.mark.parametrize("sigma", [0.01, 0.6, 3.0])
@pytest.mark.parametrize("size", [1, 5, 100])
def test_integrals_match_adaptive_quadrature(link, sigma, size):
    rng, family = np.random.default_rng(size), Clustered(link=PROBABILITY_LINKS[link])
    eta, n = rng.normal(-0.5, 0.7, size), np.ones(size)
    typical = rng.random(size) < oracles.INVERSE[link](eta + 1.5 * sigma)
    for y in (0 * n, n, np.arange(size) == 0, typical):
        ours = family.integrator(eta, np.log([sigma]), np.stack([y, n]), np.array([0, size]))[0][0]
        assert ours == pytest.approx(oracles.cluster_log_integral(y, n, eta, sigma, link), abs=2e-7)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_total_error_with_large_sigma_and_large_clusters(link):
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(60), rng.integers(1, 101, 60))
    x = rng.normal(size=len(g))
    y = rng.random(len(g)) < oracles.INVERSE[link](0.5 * x + 3 * rng.normal(size=60)[g])
    fit = zb.ClusteredZIB(
        "y ~ x", pd.DataFrame({"y": y, "x": x, "g": g}), cluster="g", zero=None, link=link
    ).mle()
    intercept, slope, log_sigma = fit.coef
    exact = sum(
        oracles.cluster_log_integral(y[g == k], 1, intercept + slope * x[g == k], np.exp(log_sigma), link)
        for k in range(60)
    )
    assert np.exp(log_sigma) > 2
    assert fit.loglik == pytest.approx(exact, abs=1e-5)


def test_an_integral_out_of_reach_is_reported():
    data = pd.DataFrame({"y": np.repeat([0, 1] * 5, 4), "g": np.repeat(range(10), 4)})
    pinned = {"sigma": zb.Prior("Normal", mu=9, sigma=0.001)}
    with pytest.warns(zb.ZibayesWarning) as caught:
        zb.ClusteredZIB("y ~ 1", data, cluster="g", zero=None, priors=pinned).map()
    assert any("Numerical integration leaves an error" in str(warning.message) for warning in caught)


def test_order_and_names_of_clusters_do_not_matter():
    renamed = CASE.data.sort_values("g").assign(g=lambda d: "site " + d.g.astype(str))
    fit = CASE.model(renamed).mle()
    pd.testing.assert_frame_equal(fit.summary(), CASE.mle.summary(), rtol=1e-6)
    np.testing.assert_allclose(
        fit.structural_zero_probability().sort_index(), CASE.mle.structural_zero_probability(), rtol=1e-6
    )


def test_population_averaged_coefficients():
    beta, sigma = CASE.mle.coef["main"].to_numpy(), np.exp(CASE.mle.coef["sigma", "Intercept"])
    table, shrink = CASE.mle.population_averaged(), (1 + sigma**2) ** -0.5
    np.testing.assert_allclose(table.estimate, beta * shrink)
    jacobian = np.c_[shrink * np.eye(2), np.zeros((2, 2)), -beta * sigma**2 * shrink**3]
    np.testing.assert_allclose(
        table.se**2, np.diag(jacobian @ CASE.mle.cov.to_numpy() @ jacobian.T), rtol=1e-5
    )
    predicted = CASE.mle.predict(quantity="conditional_probability").estimate
    np.testing.assert_allclose(
        special.ndtr(table.estimate.iloc[0] + table.estimate.iloc[1] * CASE.data.x), predicted
    )
    posterior = CASE.posterior.population_averaged()
    assert list(posterior.columns) == list(CASE.posterior.summary().columns)
    np.testing.assert_allclose(posterior.estimate, table.estimate, atol=0.02)


def test_logit_predictions_average_over_the_intercept():
    fit = CASE.model(link="logit").mle()
    eta, sigma = fit.coef["main"] @ [1, 0.8], np.exp(fit.coef["sigma", "Intercept"])
    exact = np.exp(oracles.cluster_log_integral(1, 1, np.array([eta]), sigma, "logit"))
    assert fit.predict({"x": 0.8, "z": 0}, "conditional_probability").estimate.item() == pytest.approx(
        exact, abs=1e-7
    )
    with pytest.warns(zb.ApproximationWarning, match="only approximates"):
        assert special.expit(fit.population_averaged().estimate @ [1, 0.8]) == pytest.approx(exact, abs=0.01)
    with pytest.raises(zb.ZibayesError, match="is for ClusteredZIB"):
        BY_NAME["zib"].mle.population_averaged()


def test_simulated_clusters_are_zero_together():
    rows = CASE.data[CASE.data.g == 0]
    all_zero = (CASE.mle.simulate(rows, draws=20_000, seed=1) == 0).all().mean()
    parts = {part: values.to_numpy() for part, values in CASE.mle.coef.groupby("part")}
    assert all_zero == pytest.approx(CASE.likelihood(rows.assign(y=0), parts).item(), abs=0.014)
