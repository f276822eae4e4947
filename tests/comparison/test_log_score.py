"""The log score of new data, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import curved
import zibayes as zb
from cases import BY_NAME, every_case
from grouped import DATA, SLOPES, counts, fitted, site_logliks
from helpers import changed, refused

ZIP = BY_NAME["zip"]


@every_case
def test_each_units_score_is_its_likelihood(case):
    parts = {part: values.to_numpy() for part, values in case.mle.coef.groupby("part")}
    found = case.mle.log_score(case.data)
    np.testing.assert_allclose(found, np.log(case.likelihood(case.data, parts)), atol=1e-5)
    assert found.index.tolist() == list(range(140 if case.cluster else 600))


def test_a_posterior_averages_the_probability_and_integrates_new_groups_out():
    fit, new = (
        fitted("sample"),
        counts(5).iloc[:24:4].assign(site=["s03", "new", "new", "s07", "near", "far"]),
    )
    draws = {
        name: np.concatenate(values.to_numpy()) for name, values in fit.idata.posterior.data_vars.items()
    }
    u, expected = np.linspace(-6, 6, 61), []
    for row in new.itertuples():
        effects = draws["main_site_sd"].reshape(-1, 1) * u
        if row.site in set(DATA.site):
            effects = 0 * u + draws["main_site"][:, int(row.site[1:])].reshape(-1, 1)
        mean, zero = (
            np.exp((draws["main"] @ [1, row.x])[:, None] + effects),
            special.expit(draws["zero"]),
        )
        chances = zero * (row.y == 0) + (1 - zero) * stats.poisson.pmf(row.y, mean)
        expected.append(np.log(chances.mean(axis=0) @ special.softmax(-(u**2) / 2)))
    np.testing.assert_allclose(fit.log_score(new), expected, atol=1e-3)


def test_without_its_column_each_row_is_in_a_new_group():
    new = counts(5).assign(site=np.arange(192))
    found = fitted("mle").log_score(new.drop(columns="site"))
    np.testing.assert_allclose(found, site_logliks(new, fitted("mle")._result.point), atol=1e-3)


@pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")
@pytest.mark.parametrize(
    ("fit", "data"),
    [
        (lambda: fitted("mle", "(x | site)"), SLOPES),
        (lambda: fitted("map", "(1 | site) + (1 | observer)"), DATA),
        (lambda: fitted("bootstrap"), DATA),
        (lambda: curved.fitted("mle", "s(x) + (1 | site)"), curved.DATA),
        (lambda: ZIP.model().robust(), ZIP.data),
    ],
    ids=["slopes", "crossed", "bootstrap", "smooth", "robust"],
)
def test_the_score_is_the_log_of_the_pmf_for_any_mix_of_new_and_fitted_groups(fit, data):
    fit, new = fit(), data.iloc[:48:4].copy()
    for name, every in {"site": 2, "observer": 3}.items():
        if name in new:
            new[name] = new[name].where(np.arange(12) % every > 0, new[name].max() * 2)
    expected = fit.pmf(new, groups="own") if "site" in new else fit.pmf(new)
    np.testing.assert_allclose(
        np.exp(fit.log_score(new)), expected.to_numpy()[np.arange(12), new.y], rtol=2e-3
    )


def test_the_scores_of_clusters_with_effects_add_up_to_the_log_likelihood():
    fit = zb.ZIP("y ~ x + (1 | site)", data := DATA.assign(y=DATA.y * ~DATA.wet), zero_by="site").mle()
    found = fit.log_score(data.sample(frac=1, random_state=1))
    assert found.sum() == pytest.approx(fit.loglik, abs=2e-3) and found.index.tolist() == sorted(
        set(DATA.site)
    )


def test_incomplete_rows_get_nan_and_weights_are_not_applied():
    data = ZIP.data.assign(w=1 + ZIP.data.g % 3)
    fit, new = ZIP.model(data, weights="w").mle(), data.head(9).set_axis([*"aabcdefgh"])
    assert fit.log_score(data) @ data.w == pytest.approx(fit.loglik)
    found = fit.log_score(changed(changed(new, "y", np.nan, [1]), "x", np.nan, [4]))
    pd.testing.assert_series_equal(found, fit.log_score(new).mask(np.isin(np.arange(9), [1, 4])))


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (lambda d: d.drop(columns="y"), "'y'"),
        (lambda d: d.drop(columns="x"), "'x'"),
        (lambda d: d.assign(y=np.nan), "no row with a response"),
        (lambda d: d.assign(x=np.nan), "no row with a response"),
        (lambda d: d.assign(y=-1), "negative|whole"),
        (lambda d: None, "newdata"),
    ],
)
def test_rows_that_cannot_be_scored_are_refused(new, message):
    with refused(message):
        ZIP.mle.log_score(new(ZIP.data.head()))


def test_a_gee_has_no_score():
    data = BY_NAME["clustered"].data.assign(y=lambda d: d.y.clip(0, 1))
    with refused("a GEE has only a mean"):
        zb.ClusteredZIB("y ~ x", data, cluster="g").gee().log_score(data)
