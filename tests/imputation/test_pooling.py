"""Pooling against mice and against Rubin's rules by hand, and what it refuses."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import grouped
import zibayes as zb
from helpers import refused
from zibayes.inference.rubin import barnard_rubin

HERE = Path(__file__).parent
MICE = json.loads((HERE / "mice.json").read_text())
SETS = [data.reset_index(drop=True) for _, data in pd.read_csv(HERE / "mice.csv").groupby(".imp")]


def models(formula="y ~ x + f", **keywords):
    return [zb.ZIP(formula, data, **{"zero": None} | keywords) for data in SETS]


@cache
def fits():
    return [model.mle() for model in models()]


def rubin(tables):
    estimates, ses = (np.array([table[name] for table in tables]) for name in ("estimate", "se"))
    return estimates.mean(axis=0), np.sqrt(
        (ses**2).mean(axis=0) + (1 + 1 / len(ses)) * estimates.var(axis=0, ddof=1)
    )


def test_the_degrees_of_freedom_of_the_worked_example():
    assert barnard_rubin(0.024 / 0.124, 5, 30) == pytest.approx(18.74, abs=0.005)


@pytest.mark.parametrize("method", [None, "wald"])
def test_the_summary_is_that_of_mice(method):
    found = zb.pool(fits()).summary(method=method)[
        ["estimate", "se", "df", "p_value", "lower", "missing_information"]
    ]
    expected = [MICE[name] for name in ("estimate", "std.error", "df", "p.value", "2.5 %", "fmi")]
    np.testing.assert_allclose(found.T, expected, rtol=1e-6)


def test_joint_tests_are_those_of_mice_and_of_the_summary():
    pooled = zb.pool(fits())
    anova, (f, df), residual = pooled.anova().loc["main"], MICE["D1"], 60 - 4
    assert anova.at["f", "f"] == pytest.approx(f, rel=1e-6)
    assert 1 / (1 / df + 1 / residual) > anova.at["f", "denominator_df"] > 0.7 / (1 / df + 1 / residual)
    assert anova.at["x", "p_value"] == pytest.approx(pooled.summary().at[("main", "x"), "p_value"])


def test_a_term_in_two_parts_keeps_each_its_own():
    rng = np.random.default_rng(1)
    zeros = rng.random(60) < 0.3
    each = [zb.ZIP("y ~ x", data.assign(y=data.y * ~zeros), zero="~ x").map() for data in SETS]
    found = zb.pool(each).summary()
    np.testing.assert_allclose(found[["estimate", "se"]].T, rubin([fit.summary() for fit in each]))


def test_predictions_and_bands_pool_on_the_link_scale():
    new, pooled = pd.DataFrame({"x": [-1.0, 2.0], "f": "b"}), zb.pool(fits())
    logs = [
        np.log(fit.predict(new, method="wald")).eval("se = (upper - lower) / 2 / 1.959964") for fit in fits()
    ]
    (mean, se), found = rubin(logs), np.log(pooled.predict(new))
    np.testing.assert_allclose(found.estimate, mean)
    assert ((found.upper - mean) / se).between(stats.t.ppf(0.975, 56), stats.t.ppf(0.975, 5)).all()
    band = pooled.band(new, seed=1).table
    np.testing.assert_allclose(np.log(band.pointwise_upper), found.upper, rtol=1e-6)
    assert (band.upper > band.pointwise_upper).all()


def test_means_average_over_all_the_data_sets_and_imputed_rows_get_no_prediction():
    pooled, stacked = zb.pool(fits()), pd.concat(SETS)
    expected = pooled.predict(stacked).estimate.groupby(stacked.f.to_numpy()).mean()
    np.testing.assert_allclose(pooled.means(by="f").estimate, expected)
    differs = stacked.groupby(level=0)[["x", "f"]].nunique().max(axis=1) > 1
    assert pooled.predict().estimate.isna().equals(differs) and 0 < differs.sum() < 60


def test_random_effects_and_smooths_are_pooled_with_the_coefficients():
    data, rng = grouped.counts(), np.random.default_rng(1)
    data["t"] = rng.random(len(data))
    sets = [data.assign(x=data.x + (data.index % 2) * rng.normal(size=len(data))) for _ in range(3)]
    each = [zb.ZIP("y ~ x + s(t, k=5) + (1 | site)", it, zero=None).map() for it in sets]
    pooled, new = zb.pool(each), data.head(3)
    np.testing.assert_allclose(
        pooled.random_effects()[["estimate", "se"]].T, rubin([fit.random_effects() for fit in each])
    )
    logs = [
        np.log(fit.predict(new, method="wald")).eval("se = (upper - lower) / 2 / 1.959964") for fit in each
    ]
    (mean, se), found = rubin(logs), np.log(pooled.predict(new, method="wald"))
    np.testing.assert_allclose(found.estimate, mean)
    assert ((found.upper - mean) / se).between(1.96, 4.31).all()
    sds = np.array([fit.variance_components() for fit in each])[:, 0]
    estimate, lower, upper = pooled.variance_components().iloc[0]
    assert (
        estimate == pytest.approx(sds[:, 0].mean()) and lower < sds[:, 1].mean() and upper > sds[:, 2].mean()
    )


def test_posteriors_are_joined_with_r_hat_taken_within_each():
    each = [model.sample(300, seed=k, progressbar=False) for k, model in enumerate(models()[:3])]
    pooled, draws = zb.pool(each), [fit.idata.posterior["main"].to_numpy().reshape(-1, 4) for fit in each]
    summary = pooled.summary()
    np.testing.assert_allclose(
        summary[["lower", "upper"]].T, np.quantile(np.vstack(draws), [0.025, 0.975], axis=0)
    )
    np.testing.assert_allclose(summary.r_hat, np.max([fit.summary().r_hat for fit in each], axis=0))
    assert pooled.converged and summary.missing_information.between(0, 1).all()
    for ask in (lambda fit: fit.draws.means(by="f"), lambda fit: fit.draws.effects()):
        np.testing.assert_allclose(ask(pooled), np.concatenate(list(map(ask, each))), rtol=1e-6)
    for task in (
        pooled.loo,
        pooled.kfold,
        pooled.bootstrap,
        pooled.sensitivity,
        lambda: zb.bayes_factor(pooled, pooled),
    ):
        with refused("A fit to imputed data cannot"):
            task()


def test_a_pooled_fit_is_saved_whole(tmp_path):
    pooled = zb.pool([model.map() for model in models()])
    pooled.save(tmp_path / "fit")
    loaded = zb.load(tmp_path / "fit")
    assert str(loaded) == str(pooled)
    pd.testing.assert_frame_equal(loaded.effects(), pooled.effects())


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: fits()[:1], "two or more fits"),
        (lambda: models(), "got a ZIP in it"),
        (lambda: [fits()[0], fits()[0]], "the same data"),
        (lambda: [fits()[0], models("y ~ x")[1].mle()], "differ in their formula"),
        (lambda: [fits()[0], models()[1].map()], "differ in their method"),
        (lambda: [fits()[0], zb.ZINB("y ~ x + f", SETS[1], zero=None).map()], "differ in their model"),
        (lambda: [fits()[0], zb.ZIP("y ~ x + f", SETS[1].head(50), zero=None).mle()], "the same rows"),
        (
            lambda: [fits()[0], zb.ZIP("y ~ x + f", SETS[1].replace("c", "d"), zero=None).mle()],
            "the same levels",
        ),
        (lambda: [model.mle() for model in models("y ~ scale(x)")], "mean different things"),
        (lambda: [zb.pool(fits())] * 2, "got a pooled fit"),
    ],
    ids=range(10),
)
def test_fits_that_cannot_be_pooled_are_named(build, cause):
    with refused(cause):
        zb.pool(build())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "sample"])
def test_random_slopes_are_pooled_in_the_units_of_the_data(method):
    """The data sets differ in the mean and spread of x, by which a fit scales its covariance parameters."""
    rng, site = np.random.default_rng(1), np.arange(300) // 12
    x, effects = rng.normal(size=300), 0.5 * rng.normal(size=(2, 25))[:, site]
    data = pd.DataFrame({"site": site, "y": rng.poisson(np.exp(2 + effects[0] + effects[1] * x))})
    options = {"draws": 200, "chains": 2, "seed": 1, "progressbar": False} if method == "sample" else {}
    with warnings.catch_warnings(action="ignore", category=zb.ConvergenceWarning):
        each = [
            getattr(zb.ZIP("y ~ x + (1 + x | site)", data.assign(x=it), zero=None), method)(**options)
            for it in (x, 1.5 * x + 0.3)
        ]
    quick = {"method": "wald"} if method == "map" else {}
    expected = np.mean([fit.variance_components(**quick).estimate for fit in each], axis=0)
    np.testing.assert_allclose(
        zb.pool(each).derive(lambda _, sds: sds, **quick).estimate, expected, atol=0.03
    )


def test_the_limits_of_an_average_allow_for_the_imputed_values_in_its_rows():
    """A few rows whose x differs between the data sets have a far less certain mean than the coefficients suggest."""
    differs = pd.concat(SETS).groupby(level=0).x.nunique() > 1
    each = [zb.ZIP("y ~ x + f", it.assign(few=differs & (it.index < 20)), zero=None).mle() for it in SETS]
    for ask in (
        lambda fit: fit.means(by="few", method="wald"),
        lambda fit: fit.effects(by="few", method="wald"),
    ):
        np.testing.assert_allclose(ask(zb.pool(each)).se, rubin(list(map(ask, each)))[1], rtol=0.05)


def test_a_pooled_fit_names_each_boundary_and_advises_nothing_that_it_refuses():
    data = pd.DataFrame({"y": np.tile([0, 0, 0, 0, 0, 1, 9, 14], 6)})
    # Rows 0 and 8 are zeros, so a level that has only one of them runs off.
    sets = [
        data.assign(a=data.index.isin(a) * 1, b=data.index.isin(b) * 1)
        for a, b in (([0], [8, 13]), ([0, 5], [8]), ([0, 5], [8, 13]))
    ]
    with warnings.catch_warnings(action="ignore"):
        pooled = zb.pool([zb.ZIP("y ~ a + b", it, zero=None).mle() for it in sets])
    text = " ".join(str(pooled).split())
    assert "[main: a]" in text and "[main: b]" in text and text.count("In 1 of 3 data sets") == 2
    assert "is arbitrary" in text and "overdispersed" in text
    assert "profile" not in text and "bootstrap" not in text
    assert "zero_inflation_test" not in str(zb.pool([model.map() for model in models(zero="~ 1")]))


def test_a_groups_own_mean_pairs_each_imputed_value_with_the_effect_that_makes_up_for_it():
    rng, site = np.random.default_rng(1), np.arange(200) // 20
    w = rng.normal(size=10)[site]
    data = pd.DataFrame({"site": site, "y": rng.poisson(np.exp(2 + w + 0.5 * rng.normal(size=10)[site]))})
    each = [
        zb.ZIP("y ~ w + (1 | site)", data.assign(w=w + shift * (site == 0)), zero=None).map()
        for shift in (-1, 0, 1)
    ]
    found, *tables = (fit.means(by="site", groups="own", method="wald") for fit in (zb.pool(each), *each))
    estimates, ses = rubin(tables)
    np.testing.assert_allclose(found.estimate, estimates, rtol=1e-3)
    # The slope's error counts for the imputed group, though each data set's effect makes up for that too.
    np.testing.assert_allclose(found.se[1:], ses[1:], rtol=1e-2)
    assert found.se.iloc[0] > ses[0]
