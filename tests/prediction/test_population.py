"""The population of groups, against dense integrals of SciPy's distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zibayes as zb
from grouped import DATA, counts, fitted
from helpers import refused

NODES = np.linspace(-8, 8, 161)


def draws_of(fit, *names):
    return [np.vstack(fit.idata.posterior[name].to_numpy()) for name in names]


def test_a_conditional_mean_counts_each_group_by_its_chance_of_being_above_zero():
    rng, data = np.random.default_rng(21), pd.DataFrame({"id": np.repeat(range(150), 10)})
    effects = rng.multivariate_normal([0, 0], [[0.8, -1], [-1, 2]], 150)[data.id]
    mean = np.exp(0.8 + effects[:, 0])
    data["y"] = stats.poisson.ppf(rng.uniform(np.exp(-mean), 1), mean)
    data["y"] *= rng.random(1500) > special.expit(0.5 + effects[:, 1])
    data["z"] = rng.normal(size=1500)
    fit = zb.Hurdle("y ~ 1 + (1 |p| id)", data, zero="~ z + (1 |p| id)").mle()
    table = fit.variance_components().estimate
    (main, zero), cor, (u, v) = (
        (table[own].item() for own in ("main", "zero")),
        table["main, zero"].item(),
        np.meshgrid(NODES, NODES),
    )
    mean = np.exp(fit.coef["main", "Intercept"] + main * u)
    above = special.expit(-fit.coef["zero"] @ [1, 2] - zero * (cor * u + np.sqrt(1 - cor**2) * v))
    expected = np.average(mean / -np.expm1(-mean), weights=above * np.exp(-(u**2 + v**2) / 2))
    for groups in ("average", "own"):
        found = fit.predict({"z": [2.0], "id": [-1]}, "conditional_mean", groups=groups).estimate.item()
        assert found == pytest.approx(expected, rel=1e-5)
    with refused("'z', which is not a column of newdata"):
        fit.predict({"id": [-1]}, "conditional_mean")
    assert fit.predict({"id": [0]}, "conditional_mean").notna().all(axis=None)


def test_a_new_group_has_the_population_s_mean_and_the_limits_of_one_group():
    fit = fitted("mle")
    sd, row = fit.variance_components().estimate.item(), {"x": [0.0], "site": ["elsewhere"]}
    typical = special.expit(-fit.coef["zero"].item()) * np.exp(fit.coef["main", "Intercept"])
    found = fit.predict(row).iloc[0]
    assert found.estimate == pytest.approx(typical * np.exp(sd**2 / 2), rel=1e-5)
    assert np.sqrt(found.lower * found.upper) == pytest.approx(typical)


def test_a_posterior_s_pmf_is_the_integral_over_draws_and_groups():
    data = counts(3, groups=30, size=3, sd=1.3)
    fit = zb.ZIP("y ~ x + (1 | site)", data).sample(seed=1, progressbar=False)
    main, zero, sd = draws_of(fit, "main", "zero", "main_site_sd")
    pmf, eta = fit.pmf(groups="average"), main[:, :1] + main[:, 1:] * data.x.to_numpy()
    means = special.expit(-zero) * np.exp(eta + sd**2 / 2)
    np.testing.assert_allclose(pmf.sum(axis=1), 1, atol=1e-8)
    np.testing.assert_allclose(pmf @ pmf.columns.to_numpy(), means.mean(axis=0), rtol=1e-4)
    for count in (0, 1, 3, 10, 30):
        above = special.pdtrc(count, np.exp(eta[:, :1] + sd * NODES)) @ special.softmax(-(NODES**2) / 2)
        expected = (special.expit(-zero[:, 0]) * above).mean()
        assert pmf.iloc[0, count + 1 :].sum() == pytest.approx(expected, rel=0.03)


def test_thinned_draws_keep_the_mean_of_all(monkeypatch):
    fit = fitted("sample")
    exact = fit.pmf(DATA.head(20)).iloc[:, :30]
    monkeypatch.setattr("zibayes.prediction.distribution._PMF_EVALUATIONS", 1)
    pmf = fit.pmf(DATA.head(20))
    np.testing.assert_allclose(pmf @ pmf.columns.to_numpy(), fit.predict(DATA.head(20)).estimate, rtol=1e-6)
    assert 1e-6 < (pmf.iloc[:, :30] - exact).abs().max(axis=None) < 0.01


def test_a_pmf_too_narrow_for_its_mean_says_so():
    fit = fitted("sample", "(x | site)")
    with pytest.warns(zb.ApproximationWarning, match="a mean that is worked out from them does not"):
        pmf = fit.pmf({"x": [6.0]}, groups="average")
    assert pmf.sum(axis=1).item() == pytest.approx(1)
