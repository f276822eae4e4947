"""Sandwich covariances of models with groups or smooths."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME
from grouped import counts, site_logliks
from helpers import refused

DATA = counts(3, groups=24, size=8, slope_sd=0.3).assign(
    stratum=lambda d: d.region % 2, w=lambda d: 1 + d.region % 3
)
CURVED = counts(4, groups=24).assign(y=lambda d: np.rint(d.y * np.exp(np.sin(2 * d.x) / 2)))
POINTS = {"x": [-1.5, 0.0, 1.0], "wet": False, "site": "s01"}


def log_ses(fit, points=POINTS):
    """Return the SEs of the log means, from their Wald limits."""
    found = np.log(fit.predict(points, "conditional_mean", method="wald"))
    return (found.upper - found.lower) / (2 * 1.959964)


def same_when_loaded(fit, path):
    fit.save(path / "fit")
    again = zb.load(path / "fit")
    assert repr(again) == repr(fit)
    pd.testing.assert_frame_equal(again.predict(POINTS), fit.predict(POINTS), rtol=1e-5)


def test_groups_have_the_sandwich_of_a_brute_force_integral(tmp_path):
    model, sites = zb.ZIP("y ~ x + (1 | site)", DATA), DATA.groupby("site").first()
    fit = model.robust("region", "stratum", "w", jackknife=False)
    point, steps = np.append(fit.coef, fit.variance_components().estimate), 1e-4 * np.eye(4)

    def scores(point):
        changes = [site_logliks(DATA, point + step) - site_logliks(DATA, point - step) for step in steps]
        return pd.concat(changes, axis=1).mul(sites.w / 2e-4, axis=0)

    bread = np.linalg.inv([(scores(point - step) - scores(point + step)).sum() / 2e-4 for step in steps])
    totals = scores(point).groupby([sites.stratum, sites.region]).sum()
    meat = sum(len(stratum) * stratum.cov().to_numpy() for _, stratum in totals.groupby("stratum"))
    np.testing.assert_allclose(bread @ totals.sum(), 0, atol=1e-3)
    np.testing.assert_allclose(fit.cov, (bread @ meat @ bread)[:3, :3], rtol=0.01, atol=2e-5)
    same_when_loaded(fit, tmp_path)


def test_zeros_by_group_with_an_intercept_give_the_clustered_models_answers():
    data = BY_NAME["clustered"].data.assign(psu=lambda d: d.g % 20, w=lambda d: 1 + d.g % 3)
    shared, design = (
        {"trials": "n", "link": "probit"},
        {"cluster": "psu", "sampling_weights": "w", "jackknife": False},
    )
    fit = zb.ZIB("y ~ x + (1 | g)", data, zero_by="g", **shared).robust(**design)
    clustered = zb.ClusteredZIB("y ~ x", data, cluster="g", **shared).robust(**design)
    np.testing.assert_allclose(fit.summary().se, clustered.summary().se.drop("sigma"), rtol=5e-3)
    np.testing.assert_allclose(
        *(each.population_averaged()[["estimate", "se"]] for each in (fit, clustered)), rtol=5e-3
    )


def test_the_default_is_the_cr2_of_a_linear_mixed_model():
    """Large counts are nearly lognormal. The figures are clubSandwich's, for `lmer(log(y) ~ ..., REML=FALSE)`."""
    rng, site = np.random.default_rng(0), np.arange(16).repeat(4)
    data = pd.DataFrame({"site": site, "region": site // 2, "arm": 1 * (site < 6)})
    eta = 6 + 0.3 * data.arm + rng.normal(0, 0.3, 16)[site] + rng.normal(0, 0.2, 8)[site // 2]
    fit = zb.ZIP("y ~ arm + (1 | site)", data.assign(y=rng.poisson(np.exp(eta))), zero=None).robust("region")
    np.testing.assert_allclose(fit.summary().se * np.sqrt(7 / 8), [0.191, 0.196], rtol=0.01)
    assert "(4.0 to 4.3 for the coefficients)" in repr(fit)
    assert fit.anova().p_value["main", "arm"] == pytest.approx(fit.summary().p_value["main", "arm"])


def test_the_largest_groups_are_the_default_clusters_and_a_jackknife_leaves_them_out():
    model = zb.ZIP("y ~ x + (1 | site)", DATA[DATA.region < 4], zero=None)
    fit = model.robust(jackknife=True)
    rest = (DATA[(DATA.region < 4) & (DATA.site != site)] for site in DATA.site.unique()[:8])
    moves = np.array([zb.ZIP("y ~ x + (1 | site)", rows, zero=None).mle().coef - fit.coef for rows in rest])
    np.testing.assert_allclose(fit.cov, moves.T @ moves * 7 / 8, rtol=0.01)
    pd.testing.assert_series_equal(fit.coef, model.mle().coef)


@pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")
def test_an_sd_of_zero_leaves_the_sandwich_of_the_plain_model():
    data = counts(1, sd=0.0)
    fit, plain = (zb.ZIP(f"y ~ x {term}", data).robust("site") for term in ("+ (1 | site)", ""))
    np.testing.assert_allclose(fit.cov, plain.cov, rtol=1e-3)
    estimate, lower, upper = fit.variance_components().iloc[0]
    assert estimate == lower == 0 < upper < 1 and (fit.random_effects().se > 0.01).all()


# By mgcv with bs="cr" and method="ML": `vcov(sandwich=TRUE)`, and the same with its scores summed by site.
@pytest.mark.parametrize(
    ("cluster", "of_wet", "of_curve"),
    [
        pytest.param(None, 0.1719, [0.2318, 0.1578, 0.1369], id="by row"),
        pytest.param("site", 0.3373, [0.2875, 0.2783, 0.1494], id="by site"),
    ],
)
def test_a_smooth_has_mgcvs_sandwich(cluster, of_wet, of_curve):
    fit = zb.ZIP("y ~ wet + s(x)", CURVED, zero=None).robust(cluster, jackknife=False)
    assert fit.summary().se["main", "wet"] == pytest.approx(of_wet, rel=0.02)
    np.testing.assert_allclose(log_ses(fit), of_curve, rtol=0.03)


def test_a_smooths_default_limits_and_bootstrap_follow_the_sandwich(tmp_path):
    fit = zb.ZIP("y ~ wet + s(x)", CURVED, zero=None).robust("site")
    for result in (fit, fit.bootstrap(100, seed=1, progressbar=False)):
        found = np.log(result.predict(POINTS))
        assert ((found.upper - found.lower) / log_ses(fit)).between(3.9, 5.5).all()
    same_when_loaded(fit, tmp_path)


def test_a_smooth_takes_sampling_weights_as_mgcv_takes_weights_of_mean_1():
    data = CURVED.assign(w=1 + 2 * (CURVED.y > 3))
    fit = zb.ZIP("y ~ wet + s(x)", data, zero=None).robust(sampling_weights="w")
    np.testing.assert_allclose(fit.predict(POINTS).estimate, [2.0295, 3.0324, 6.4856], rtol=0.01)


@pytest.mark.filterwarnings("ignore::zibayes.DataWarning")
def test_ipw_fits_a_smooth_as_its_weights_would_if_they_were_known():
    is_large = CURVED.y > 3
    data = CURVED.assign(large=is_large, x=CURVED.x.where(~is_large | (CURVED.index % 2 == 0)))
    model = zb.ZIP("y ~ wet + s(x)", data.assign(w=1 / data.x.notna().groupby(is_large).transform("mean")))
    estimated, known = model.ipw("~ large"), model.robust(sampling_weights="w", jackknife=False)
    # The weights of ipw() have a mean above 1, so its curve is a little less smooth.
    gaps = np.log(estimated.predict(POINTS).estimate / known.predict(POINTS).estimate)
    assert (gaps.abs() < 0.2 * log_ses(known)).all()
    assert estimated.summary().se.iloc[0] < known.summary().se.iloc[0]


def test_a_straight_smooth_beside_groups_is_the_line():
    data = counts(1)
    smooth, line = (zb.ZIP(f"y ~ {term} + (1 | site)", data).robust("region") for term in ("s(x)", "x"))
    assert smooth.smooths().edf.item() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(smooth.summary().se, line.summary().se, rtol=0.02)
    own_groups = (fit.predict(data.head(1), method="wald", groups="own") for fit in (smooth, line))
    np.testing.assert_allclose(*own_groups, rtol=0.02)


@pytest.mark.parametrize(
    ("terms", "design", "reason"),
    [
        pytest.param("(1 | site) + (1 | observer)", {}, "crossed", id="crossed"),
        pytest.param("(1 | region)", {"cluster": "site"}, "each cluster must hold whole groups", id="split"),
        pytest.param(
            "(1 | site)", {"strata": "observer"}, "each stratum must hold whole groups", id="strata"
        ),
        pytest.param("(1 | observer)", {"sampling_weights": "w"}, "'w' varies within groups", id="weights"),
        pytest.param(
            "s(x) + (1 | site)", {"sampling_weights": "w"}, "weights must be equal", id="weights and smooth"
        ),
    ],
)
def test_designs_that_split_an_integral_are_refused(terms, design, reason):
    with refused(reason):
        zb.ZIP(f"y ~ {terms}", DATA).robust(**design)
