"""Imputed values against their exact distribution, every family and term, and bad input."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zibayes as zb
from cases import BY_NAME, FAMILIES, over
from helpers import refused
from zibayes.estimation.imputation.chains import convergence

QUIET = {"seed": 1, "progressbar": False}


def trials(count, seed=1, size=8):
    """A ZIB in which x is missing far more often where y is high."""
    rng = np.random.default_rng(seed)
    x, f = rng.normal(size=count), rng.choice(["a", "b", "c"], count)
    y = rng.binomial(size, special.expit(x + (f == "b"))) * (rng.random(count) > special.expit(x - 1))
    return pd.DataFrame({"y": y, "x": x, "f": f}), rng.random(count) < np.where(y > size / 2, 0.7, 0.15)


def zib(data, formula="y ~ x + f", size=8, **keywords):
    with warnings.catch_warnings(action="ignore", category=zb.DataWarning):
        return zb.ZIB(formula, data, trials=size, zero="~ x", **keywords)


@cache
def imputed():
    data, lost = trials(300)
    return zib(data.assign(x=data.x.mask(lost), f=data.f.mask(data.index % 7 == 0))).impute(3, **QUIET)


@pytest.mark.parametrize("size", [8, 400])
def test_imputed_numbers_have_their_distribution_given_the_response(size):
    """With 400 trials, the response leaves x so little room that only local steps can move it."""
    data, lost = trials(1500, size=size)
    found, rows = zib(data.assign(x=data.x.mask(lost)), size=size).impute(2, **QUIET), data[lost]
    grid, y = np.linspace(-5, 5, 4001)[:, None], rows.y.to_numpy()
    density = special.expit(1 - grid) * stats.binom.pmf(
        y, size, special.expit(grid + (rows.f == "b").to_numpy())
    )
    density = (density + special.expit(grid - 1) * (y == 0)) * stats.norm.pdf(grid)
    for each in found.datasets:
        ranks = (density * (grid < each.x[lost].to_numpy())).sum(axis=0) / density.sum(axis=0)
        assert stats.kstest(ranks, "uniform").statistic < 0.09
    assert found.converged


def test_imputed_levels_have_their_distribution_given_the_response():
    data, lost = trials(3000)
    found, rows = zib(data.assign(f=data.f.mask(lost))).impute(3, **QUIET), data[lost & (data.y > 0)]
    other, of_b = (stats.binom.pmf(rows.y, 8, special.expit(rows.x + shift)) for shift in (0, 1))
    chances, are_b = (
        of_b / (of_b + 2 * other),
        np.mean([it.f[rows.index] == "b" for it in found.datasets], axis=0),
    )
    np.testing.assert_allclose(np.polyfit(chances, are_b, 1), [1, 0], atol=0.15)


@pytest.mark.slow
def test_an_auxiliary_column_sharpens_the_values_and_biases_nothing():
    """It follows the response too, which would bias an imputation that took it for a mere predictor of x."""
    (data, lost), rng = trials(2000), np.random.default_rng(2)
    proxy = (data.x + 0.3 * rng.normal(size=2000) + (data.y == 0)).mask(rng.random(2000) < 0.1)
    found = zib(data.assign(x=data.x.mask(lost), proxy=proxy)).impute(3, "proxy", **QUIET)
    assert (found.datasets[0].x - data.x)[lost & proxy.notna()].std() < 0.5
    assert found.datasets[0].notna().all(axis=None)
    whole = zib(data).mle().summary()
    assert ((found.mle(progressbar=False).coef - whole.estimate) / whole.se).abs().max() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["number", "level"])
def test_a_covariate_of_large_groups_gets_one_value_that_follows_their_responses(kind):
    rng, site = np.random.default_rng(1), np.arange(60).repeat(30)
    w = rng.normal(size=60) if kind == "number" else rng.choice([-1.0, 1.0], 60)
    data = pd.DataFrame(
        {"site": site, "y": rng.poisson(np.exp(1.5 + w + 0.4 * rng.normal(size=60))[site]), "w": w[site]}
    )
    with pytest.warns(zb.DataWarning):
        model = zb.ZIP(
            "y ~ w + (1 | site)", data.assign(w=data.w.mask((site < 20) | (data.index % 30 == 0))), zero=None
        )
    found = model.impute(3, **QUIET)
    for each in found.datasets:
        assert each.groupby("site").w.nunique().max() == 1 and each.w[site >= 20].equals(data.w[site >= 20])
        assert np.corrcoef(each.w[:600:30], w[:20])[0, 1] > 0.7
    assert found.converged


@pytest.mark.slow
def test_a_smooth_and_an_interaction_survive_the_imputation():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(1200, 2)), columns=["x", "w"])
    data["y"] = rng.poisson(np.exp(1 + np.cos(1.5 * data.x) + 0.4 * data.x * data.w))
    formula, grid = "y ~ s(x) + w + x:w", pd.DataFrame({"x": np.linspace(-2, 2, 9), "w": 1.0})
    with pytest.warns(zb.DataWarning):
        model = zb.ZIP(
            formula, data.assign(x=data.x.mask(rng.random(1200) < np.where(data.y > 4, 0.7, 0.2))), zero=None
        )
    band = model.impute(5, **QUIET).mle(progressbar=False).band(grid, seed=1).table
    assert np.exp(1 + np.cos(1.5 * grid.x) + 0.4 * grid.x).between(band.lower, band.upper).all()
    assert (band.upper / band.lower).max() < 2.5


@over([*FAMILIES, BY_NAME["occupancy"]])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
def test_every_family_is_imputed_to_near_its_complete_fit(case):
    data = case.data.assign(
        x=case.data.x.mask(case.data.index % 10 == 0), z=case.data.z.mask(case.data.g < 10)
    )
    fit, whole = case.model(data).impute(3, **QUIET).map(progressbar=False), case.model().map()
    assert fit.nobs == whole.nobs and ((fit.coef - whole.coef).abs() < 2 * np.sqrt(np.diag(whole.cov))).all()


@pytest.mark.parametrize("method", ["mle", "robust", pytest.param("sample", marks=pytest.mark.slow)])
def test_a_pooled_fit_offers_everything_and_is_saved_whole(method, tmp_path):
    options = {"draws": 300, "seed": 1} if method == "sample" else {}
    fit = getattr(imputed(), method)(progressbar=False, **options)
    fit.save(tmp_path / "fit")
    loaded = zb.load(tmp_path / "fit")
    assert str(loaded) == str(fit) and "converged in" in str(fit) and "missing_information" in str(fit)
    assert fit.model is imputed().model and str(loaded.model) == str(fit.model)
    for ask in (
        lambda it: it.effects(),
        lambda it: it.means(by="f"),
        lambda it: it.band("x", seed=1).table,
        lambda it: it.predict(),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))
    assert "pooled over 3 imputations" in str(zb.table(fit))
    assert fit.derive(lambda coef: 2 * coef["main", "x"]).estimate.item() == pytest.approx(
        2 * fit.coef["main", "x"]
    )
    if method == "mle":
        assert "one of 3 imputed data sets" in str(fit.check(50, seed=1))


def test_the_data_sets_keep_all_that_was_observed_with_its_kinds():
    data, lost = trials(200)
    data = data.assign(
        f=pd.Categorical(data.f, ["c", "b", "a"]), k=pd.array(data.index % 20, "Int64"), note="kept"
    )
    data = data.assign(b=pd.array(data.x > 0.3, "boolean"), y=data.y.mask(data.index < 5)).set_axis(
        data.index[::-1] + 7
    )
    data[["f", "k", "b"]] = data[["f", "k", "b"]].mask(pd.Series(lost, data.index), axis=0)
    with pytest.warns(zb.DataWarning, match="never the response.*5 rows with missing values in 'y'"):
        found = zib(data, "y ~ x + f + log(k + 1) + b").impute(2, **QUIET).datasets[0]
    pd.testing.assert_frame_equal(found.mask(data.isna()), data)
    assert found.iloc[5:].notna().all(axis=None) and found.y.isna().sum() == 5


def test_the_seed_decides_the_data_sets():
    again = imputed().model.impute(3, **QUIET).datasets
    pd.testing.assert_frame_equal(pd.concat(again), pd.concat(imputed().datasets))
    assert not again[0].equals(again[1])


def test_the_diagnostic_tells_chains_that_drift_or_stick_from_those_that_mix():
    noise = np.random.default_rng(1).normal(size=(100, 20, 10, 8))
    mixing = np.array([convergence(it) for it in noise])
    assert mixing[:, 0].max() < 1.4 and mixing[:, 1].mean() < 0.03
    assert all(convergence(it + 0.5 * np.arange(10)[:, None])[1] for it in noise)
    assert all(convergence(it + 2 * it[:, :1])[0] > 1.4 for it in noise)


def test_dropping_rows_points_to_imputation():
    data, lost = trials(100)
    with pytest.warns(zb.DataWarning, match=r"model\.impute\(\) keeps those rows"):
        zb.ZIB("y ~ x", data.assign(x=data.x.mask(lost)), trials=8)


def incomplete(**more):
    data, lost = trials(100)
    return data.assign(x=data.x.mask(lost), **more)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: zib(trials(100)[0]).impute(), "nothing to impute"),
        (lambda: zib(trials(100)[0].assign(y=lambda d: d.y.mask(d.x > 1))).impute(), "never the response"),
        (lambda: zib(incomplete(f=np.nan)), "'f' has no value at all"),
        (lambda: zib(incomplete(a=np.nan)).impute(auxiliary="a"), "'a' has no value at all"),
        (lambda: zib(incomplete()).impute(auxiliary="f"), "in the model"),
        (lambda: zib(incomplete()).impute(auxiliary=["age"]), "'age'"),
        (lambda: zib(incomplete()).impute(1), "imputations"),
        (lambda: zib(incomplete(w=2), weights="w").impute(), "Repeat the rows"),
        (lambda: imputed().mle(progressbar=False).summary(method="profile"), "cannot be profiled"),
        (lambda: imputed().mle(progressbar=False).bootstrap(), "imputed anew"),
        (lambda: imputed().mle(progressbar=False).zero_inflation_test(), "assume the inflation"),
        (lambda: imputed().mle(progressbar=False).aic, "pooled over imputed data sets, and has no 'aic'"),
    ],
    ids=range(12),
)
def test_bad_input_is_named(call, cause):
    with refused(cause):
        call()


@pytest.mark.parametrize("values", [2, 6])
def test_a_row_informs_the_imputation_as_often_as_its_weight_says(values):
    rng = np.random.default_rng(1)
    x = np.minimum(rng.geometric(0.7, 3000), values)
    data, lost = pd.DataFrame({"x": x, "y": rng.binomial(8, special.expit(0.2 * x))}), rng.random(3000) < 0.2
    rows = [data[~lost].value_counts().reset_index(name="w"), data[lost].assign(x=np.nan, w=1)]
    rows.append(data.head(3).assign(x=np.nan, w=0))
    found = zib(pd.concat(rows), "y ~ x", weights="w").impute(2, **QUIET)
    assert f"x in {lost.sum()} rows" in str(found)
    for each in found.datasets:
        assert each.x.iloc[len(rows[0]) :].mean() == pytest.approx(x[lost].mean(), abs=0.12)


@pytest.mark.slow
def test_values_that_a_whole_pair_lacks_are_as_alike_as_the_observed():
    rng, pair = np.random.default_rng(1), np.arange(1000) // 2
    x, lost = 0.9 * rng.normal(size=500)[pair] + 0.436 * rng.normal(size=1000), pair < 170
    data = pd.DataFrame({"y": rng.poisson(np.exp(0.2 * x)), "x": np.where(lost, np.nan, x), "pair": pair})
    with pytest.warns(zb.DataWarning):
        model = zb.ZIP("y ~ x + (1 | pair)", data, zero=None)
    found = np.concatenate([each.x[lost] for each in model.impute(3, **QUIET).datasets])
    assert np.corrcoef(found[::2], found[1::2])[0, 1] == pytest.approx(0.81, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("zero_by", [None, "g"])
def test_a_model_without_a_complete_row_can_only_be_imputed(zero_by, tmp_path):
    data = BY_NAME["zip"].data.head(300).assign(g=np.arange(300) // 2, z=lambda d: np.sin(d.g))
    data["y"] *= data.g % 4 > 0
    gaps = data.assign(z=data.z.mask(data.g % 2 == 0), f=data.f.mask(data.g % 2 == 1))
    model, whole = (zb.ZIP("y ~ x + f", it, zero="~ z", zero_by=zero_by) for it in (gaps, data))
    assert "none of 300 rows is complete" in str(model)
    with refused(r"Fit model\.impute\(\) instead or"):
        model.mle()
    with pytest.warns(zb.DataWarning, match="No row has both"):
        warnings.simplefilter("ignore", zb.ConvergenceWarning)
        fit = model.impute(5, **QUIET).map(progressbar=False)
    assert fit.nobs == 300 and ((fit.coef - whole.map().coef).abs() < 2 * fit.summary().se).all()
    fit.save(tmp_path / "fit")
    assert str(zb.load(tmp_path / "fit").model) == str(model)


def test_a_model_without_a_complete_row_has_the_priors_that_it_prints():
    data = BY_NAME["zip"].data.head(60)
    odd = np.arange(60) % 2 == 1
    model = zb.ZIP("y ~ x + z", data.assign(x=data.x.mask(odd), z=data.z.mask(~odd)))
    assert list(model.priors.loc["main"].index) == ["Intercept", "x", "z"]


@pytest.mark.filterwarnings("ignore::zibayes.ConvergenceWarning", "ignore:Only covariates are imputed")
def test_covariates_that_are_never_observed_together_are_named():
    data, form = BY_NAME["zip"].data.head(90), np.arange(90) % 3
    data = data.assign(y=data.y.mask(np.arange(90) == 0), x=data.x.mask(form == 0))
    with pytest.warns(zb.DataWarning, match="No row has both '[xz]' and '[xz]', so"):
        zb.ZIP("y ~ x + z", data.assign(z=data.z.mask(form > 0)), zero=None).impute(2, **QUIET)
    three_forms = data.assign(z=data.z.mask(form == 1), f=data.f.mask(form == 2))
    assert "No row has both" not in str(zb.ZIP("y ~ x + z + f", three_forms, zero=None).impute(2, **QUIET))
