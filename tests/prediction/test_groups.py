"""Predictions, bands and effects for a group, a new group and the population."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zibayes as zb
from grouped import DATA, counts, fitted
from helpers import refused

# With few sites the SDs have so long a tail that a few draws would decide the population's mean.
MANY_SITES = counts(2, groups=60, size=10, slope_sd=0.4)
NEW = pd.DataFrame({"x": [-1.0, 0.5, 2.0], "site": ["s03", "s03", "s11"]})
every_fit = pytest.mark.parametrize("method", ["mle", "sample"])


@cache
def with_slopes(method):
    model = zb.ZIP("y ~ x + (x | site)", MANY_SITES)
    return model.sample(seed=1, progressbar=False) if method == "sample" else model.mle()


def by_hand(method, x, site, groups):
    """The mean (draw, row), from what the fit reports."""
    fit, design = with_slopes(method), np.array([np.ones(len(x)), x])
    if method == "sample":
        draws = (
            fit.idata.posterior.to_dataset()
            if hasattr(fit.idata.posterior, "to_dataset")
            else fit.idata.posterior
        )
        draws = draws.stack(sample=("chain", "draw")).transpose("sample", ...)
        main, zero, sds, cor = (
            draws[own].to_numpy() for own in ("main", "zero", "main_site_sd", "main_site_cor")
        )
        effects = draws["main_site"].sel(site=list(site)).to_numpy()
    else:
        table = fit.variance_components().estimate.to_numpy()[None]
        main, zero, sds, cor = (
            fit.coef["main"].to_numpy()[None],
            fit.coef["zero"].to_numpy()[None],
            table[:, :2],
            table[:, 2:],
        )
        effects = fit.random_effects().estimate["main", "site"].unstack().loc[list(site)].to_numpy()[None]
    variance = sds**2 @ design**2 + 2 * cor * sds.prod(axis=1, keepdims=True) * design[1]
    more = {"own": (effects * design.T).sum(axis=2), "average": variance / 2, "typical": 0.0}[groups]
    return special.expit(-zero) * np.exp(main @ design + more)


@every_fit
@pytest.mark.parametrize("groups", ["own", "average", "typical"])
def test_each_choice_is_what_it_says(method, groups):
    fit, expected = with_slopes(method), by_hand(method, NEW.x, NEW.site, groups)
    found = fit.predict(NEW, groups=groups)
    np.testing.assert_allclose(found.estimate, expected.mean(axis=0), rtol=1e-4)
    if method == "sample":
        np.testing.assert_allclose(
            found[["lower", "upper"]].T, np.quantile(expected, [0.025, 0.975], axis=0), rtol=1e-4
        )
    band = fit.band(NEW if groups == "own" else NEW[["x"]], groups=groups, level=0.8, seed=1).table
    pointwise = fit.predict(NEW, level=0.8, groups=groups)
    np.testing.assert_allclose(band[["estimate", "pointwise_lower", "pointwise_upper"]], pointwise, rtol=1e-3)
    pmf = fit.pmf(NEW[:2], groups=groups)
    np.testing.assert_allclose(pmf[0], fit.predict(NEW[:2], "any_zero", groups=groups).estimate, rtol=1e-4)
    np.testing.assert_allclose(pmf @ pmf.columns.to_numpy(), found.estimate[:2], rtol=1e-4)
    np.testing.assert_allclose(
        fit.simulate(NEW[:2], 20_000, seed=1, groups=groups).mean(axis=1), found.estimate[:2], rtol=0.04
    )

    ahead, behind = (by_hand(method, MANY_SITES.x + h, MANY_SITES.site, groups).mean() for h in (1e-4, -1e-4))
    slope = fit.effects(groups=groups).estimate.iloc[0]
    assert slope == pytest.approx((ahead - behind) / 2e-4, rel=1e-4 if method == "mle" else 0.03)


def test_a_population_mean_that_a_few_draws_would_decide_is_a_median():
    with (
        pytest.warns(zb.ApproximationWarning, match="more extreme than any"),
        pytest.warns(zb.ApproximationWarning, match="given as medians"),
    ):
        found = fitted("sample", "(x | site)").predict({"x": [6.0]}, groups="average").iloc[0]
    assert found.lower < found.estimate < found.upper


def test_the_population_curve_has_the_uncertainty_of_the_sd():
    fit = fitted("mle")
    point, covariance = fit._result.on_data_scale.point, fit._result.on_data_scale.covariance
    slopes = np.array([1, 0.5, -special.expit(point[2]), point[3]])  # of the log mean at x = 0.5
    found = fit.predict({"x": [0.5]}, groups="average", method="wald").iloc[0]
    assert np.log(found.upper / found.estimate) == pytest.approx(
        1.959964 * np.sqrt(slopes @ covariance @ slopes), rel=1e-4
    )


@every_fit
def test_a_new_group_is_a_draw(method):
    fit, row = fitted(method), {"x": [0.5], "site": ["elsewhere"]}
    found, sd = fit.predict(row).iloc[0], fit.variance_components().estimate.iloc[0]
    assert (
        1.0
        < np.log(found.upper / found.lower) / (2 * stats.t.ppf(0.975, 14 if method == "mle" else np.inf) * sd)
        < 1.2
    )
    band = fit.band(pd.DataFrame({"x": [0.5]}), groups="own", seed=1)
    np.testing.assert_allclose(band.table.iloc[0, -2:], found[1:], rtol=0.1)
    assert "in a new site" in repr(band)
    drawn = (
        fit.simulate({"x": [0.5] * 3, "site": ["a", "a", "b"]}, 4000, seed=1).T.corr("spearman").to_numpy()
    )
    assert drawn[0, 1] > 0.1 and abs(drawn[0, 2]) < 0.06


def test_crossed_levels_that_never_met_have_their_joint_interval():
    data = DATA.query("not (site == 's00' and observer == 1)")
    fit, rows = (
        zb.ZIP("y ~ x + (1 | site)", data, zero="~ (1 | observer)").map(),
        NEW.assign(site="s00", observer=[0, 1, 99]),
    )
    joint = fit.band(rows, groups="own").table
    np.testing.assert_allclose(
        fit.predict(rows), joint[["estimate", "pointwise_lower", "pointwise_upper"]], rtol=1e-5
    )


def test_a_row_changes_its_group_with_a_covariate_that_names_it():
    fit = zb.ZIP("y ~ x + plot + (1 | region:plot)", DATA).mle()
    high, low = (fit.predict(DATA.assign(plot=k)).estimate.groupby(DATA.region).mean() for k in (1, 0))
    found = fit.effects(groups="own", by="region").estimate["plot", "1 - 0"]
    np.testing.assert_allclose(found, high - low, rtol=1e-6)
    assert found.min() < 0 < found.max()


def test_the_cells_of_a_new_site_are_different_groups():
    """Were they one, the gap between two plots that the fixed terms do not tell apart would be exactly 0."""
    fit, point = zb.ZIP("y ~ x + (1 | region:plot)", DATA).mle(), pd.DataFrame({"x": [0.0]})
    gaps = [
        fit.difference_band(point, {"plot": (1, 0)}, at=at, groups="own", seed=1).table.iloc[0]
        for at in (None, {"region": 99})
    ]
    pd.testing.assert_series_equal(*gaps)
    assert gaps[0].estimate == pytest.approx(0) and gaps[0].pointwise_upper > 1


def test_groups_must_be_given_to_be_used():
    fit = fitted("mle")
    assert fit.predict({"x": [0.0, 0.0], "site": ["s01", None]}).estimate.isna().tolist() == [False, True]
    assert len(fit.band("x", by="site", groups="own").table) == 1600
    with refused("newdata has no column 'site'.*groups=\"average\""):
        fit.predict({"x": [0.0]})
    with refused('add groups="own"'):
        fit.band("x", at={"site": "s01"})
    with refused("groups must be"):
        fit.effects(groups="all")
    plain = zb.ZIP("y ~ x", DATA).mle()
    pd.testing.assert_frame_equal(plain.predict(groups="average"), plain.predict())


def test_an_id_that_nearly_matches_is_warned_of_and_a_missing_one_is_new():
    fit = fitted("mle")
    with pytest.warns(zb.DataWarning, match="leading zeros: 'S03 ' and 's03'"):
        fit.predict({"x": [0.0], "site": ["S03 "]})
    assert "in a new site" in repr(fit.band("x", at={"site": "elsewhere"}, groups="own"))
    assert fit.simulate({"x": [0.0, 0.0], "site": [None, "s01"]}, groups="average").notna().all(axis=None)


def test_one_row_s_small_chance_of_a_count_is_right_under_a_large_sd():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), 30)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g))})
    data["y"] = rng.poisson(np.exp(data.x + 3 * rng.normal(size=40)[g])) * (rng.random(len(g)) < 0.1)
    fit, x, u = zb.ZIP("y ~ x + (1 | g)", data).map(), np.linspace(-3, 3, 61), np.linspace(-9, 9, 2001)
    (intercept, slope, zero), sd = fit.coef, fit.variance_components().estimate.item()
    positive = -np.expm1(-np.exp(intercept + slope * x[:, None] + sd * u))
    exact = special.expit(-zero) * np.average(positive, axis=1, weights=stats.norm.pdf(u))
    found = [1 - fit.predict({"x": [own]}, "any_zero", groups="average")["estimate"].item() for own in x]
    np.testing.assert_allclose(found, exact, rtol=1e-3)


def test_the_chance_of_a_structural_zero_averages_over_the_effects():
    data = pd.concat([DATA, DATA[:3].assign(site="empty", y=0)], ignore_index=True)
    fit, u, x = (
        zb.ZIP("y ~ x + (1 | site)", data).mle(),
        np.linspace(-8, 8, 801)[:, None],
        DATA.x[:3].to_numpy(),
    )
    (intercept, slope, zero), sd = fit.coef, fit.variance_components().estimate.item()
    each = special.expit(zero) + special.expit(-zero) * np.exp(-np.exp(intercept + slope * x + sd * u))
    weights = each.prod(axis=1) * stats.norm.pdf(u[:, 0])
    np.testing.assert_allclose(
        fit.structural_zero_probability()[-3:],
        weights @ (special.expit(zero) / each) / weights.sum(),
        atol=0.03,
    )


@pytest.mark.parametrize(
    ("terms", "kind"), [("t + (1 | site:t)", bool), ("(1 | site:t)", bool), ("(1 | site:t)", int)]
)
def test_true_and_false_name_their_groups_in_new_rows(terms, kind):
    data = DATA.assign(t=(DATA.x > 0).astype(kind))
    fit = zb.ZIP(f"y ~ {terms}", data).map()
    for other in (bool, int):
        pd.testing.assert_frame_equal(fit.predict(data.head(8).astype({"t": other})), fit.predict().head(8))
