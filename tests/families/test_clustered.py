"""Rows in clusters."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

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


def test_the_intercepts_are_those_of_the_same_model_with_a_random_term():
    data = CASE.data.query("g < 60")
    fit = CASE.model(data).mle()
    twin = zb.ZIB("y ~ x + (1 | g)", data, trials="n", zero="~ z", zero_by="g", link="probit").mle()
    assert fit.loglik == pytest.approx(twin.loglik, abs=1e-3)
    pd.testing.assert_frame_equal(fit.random_effects(), twin.random_effects(), atol=3e-3)
    pd.testing.assert_frame_equal(fit.variance_components(), twin.variance_components(), atol=3e-3)
    copies = CASE.model(data.assign(w=2), weights="w").mle().random_effects()
    np.testing.assert_allclose(copies.estimate, fit.random_effects().estimate, atol=1e-5)


def test_the_intercepts_beside_further_terms_are_those_of_that_model_too():
    data = CASE.data.query("g < 60").eval("school = g % 6").eval("x = x + school / 3")
    fit = CASE.model(data, "x + (1 | school)", zero=None).mle()
    twin = zb.ZIB("y ~ x + (1 | g) + (1 | school)", data, trials="n", zero=None, link="probit").mle(
        "quadrature"
    )
    assert fit.loglik == pytest.approx(twin.loglik, abs=0.01)
    columns = ["estimate", "se"]
    pd.testing.assert_frame_equal(fit.random_effects()[columns], twin.random_effects()[columns], atol=0.02)


def test_a_posterior_has_the_exact_distribution_of_each_intercept():
    table, draws = CASE.posterior.random_effects(0.9).loc["main", "g"], CASE.posterior._result.plug_ins[::8]
    totals, b = CASE.data.groupby("g").y.sum(), np.linspace(-4, 4, 801)[:, None]
    for cluster in (totals.idxmin(), totals.idxmax()):
        rows, (main, slope, zero, of_z, log_sigma) = CASE.data[CASE.data.g == cluster], draws.T
        pmfs = [
            stats.binom.pmf(row.y, row.n, special.ndtr(main + slope * row.x + b)) for row in rows.itertuples()
        ]
        chance = special.expit(zero + of_z * rows.z.iloc[0])
        density = oracles.inflated(np.prod(pmfs, axis=0), not rows.y.any(), chance) * stats.norm.pdf(
            b, 0, np.exp(log_sigma)
        )
        mass = (density / density.sum(axis=0)).mean(axis=1)
        mean, limits = mass @ b[:, 0], np.interp([0.05, 0.95], mass.cumsum() - mass / 2, b[:, 0])
        expected = [mean, np.sqrt(mass @ (b[:, 0] - mean) ** 2), *limits]
        np.testing.assert_allclose(table.loc[cluster].iloc[0], expected, atol=0.015)


def test_a_slope_that_varies_within_clusters():
    rng, data = np.random.default_rng(3), CASE.data.query("g < 50")
    eta = 0.5 * data.x + 0.6 * rng.normal(size=50)[data.g] + 0.6 * rng.normal(size=50)[data.g] * data.x
    data = data.assign(y=(data.g % 3 > 0) * rng.binomial(data.n, special.ndtr(eta)))
    fit = CASE.model(data, "x + (0 + x | g)").mle()
    sd, u = fit.variance_components(method="wald").estimate["main", "g", "sd(x)"], np.linspace(-6, 6, 41)
    parts = {part: values.to_numpy() for part, values in fit.coef.groupby("part")}
    given = [CASE.likelihood(data, parts | {"main": parts["main"] + [0, sd * node]}) for node in u]
    assert sd > 0.3
    assert fit.loglik == pytest.approx(np.log(special.softmax(-(u**2) / 2) @ np.array(given)).sum(), abs=1e-3)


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
