"""Rows in clusters."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import oracles
import zibayes as zb
from cases import BY_NAME

CASE = BY_NAME["clustered"]


def test_a_huge_sigma_is_integrated_exactly():
    """Each cluster is then a toss of a coin: all zeros, or all ones."""
    data = pd.DataFrame({"y": np.repeat([0, 1] * 5, 4), "g": np.repeat(range(10), 4)})
    pinned = {"sigma": zb.Prior("Normal", mu=9, sigma=0.001)}
    fit = zb.ClusteredZIB("y ~ 1", data, cluster="g", zero=None, priors=pinned).map()
    # The greatest of four standard normals has mean 1.02938, and moves the cliff by that over sigma.
    assert fit.loglik == pytest.approx(10 * np.log(special.ndtr(-1.029375 / np.exp(9))), abs=1e-6)
    assert not fit.warnings


def test_an_integral_out_of_reach_is_reported():
    """x decides the rows of each cluster, which leaves a plateau between two cliffs that are very far apart."""
    data = pd.DataFrame({"y": [0, 1] * 20, "x": [-1.0, 1.0] * 20, "g": np.repeat(range(10), 4)})
    pinned = {
        "main": {"x": zb.Prior("Normal", mu=1e4, sigma=1)},
        "sigma": zb.Prior("Normal", mu=9, sigma=0.001),
    }
    with pytest.warns(zb.ZibayesWarning) as caught:
        zb.ClusteredZIB("y ~ x", data, cluster="g", zero=None, priors=pinned).map()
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


def test_clusters_of_size_one():
    case = BY_NAME["clustered"]
    data = case.data.assign(g=np.where(case.data.index < 50, 1000 + case.data.index, case.data.g))
    fit = case.model(data).mle()
    parts = {part: values.to_numpy() for part, values in fit.coef.groupby("part")}
    assert fit.loglik == pytest.approx(np.log(case.likelihood(data, parts)).sum(), abs=1e-5)
