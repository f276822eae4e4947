"""Average marginal effects."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import zibayes as zb
from cases import BY_NAME, every_model

ZIB = BY_NAME["zib"]


def counts(x, eta):
    rng = np.random.default_rng(1)
    return pd.DataFrame({"x": x, "z": rng.normal(size=len(x)), "y": rng.poisson(np.exp(eta))})


def poisson(terms, data, **keywords):
    return zb.ZIP(f"y ~ {terms}", data, zero=None, **keywords).mle()


def test_effects_are_those_of_statsmodels():
    data = ZIB.data.assign(y=(ZIB.data.y > 2).astype(int), flag=(ZIB.data.f == "u").astype(int))
    theirs = smf.logit("y ~ x + z + flag", data).fit(disp=0).get_margeff(dummy=True)
    ours = zb.ZIB("y ~ x + z + flag", data, zero=None).mle().effects()
    assert list(ours.index) == [("x", "slope"), ("z", "slope"), ("flag", "1 - 0")]
    np.testing.assert_allclose(ours.estimate, theirs.margeff, rtol=1e-5)
    np.testing.assert_allclose(ours.se, theirs.margeff_se, rtol=1e-4)


@every_model
def test_effects_take_in_every_part(case):
    fit, data = case.model(terms="x + z + f").mle(), case.data

    def average(**changes):
        return np.atleast_1d(fit.predict(data.assign(**changes))["estimate"].mean())

    table = fit.effects().estimate
    np.testing.assert_allclose(
        table["z"], (average(z=data.z + 1e-4) - average(z=data.z - 1e-4)) / 2e-4, rtol=1e-3
    )
    np.testing.assert_allclose(table["f"]["w - u"], average(f="w") - average(f="u"), rtol=1e-8)
    between = {"z" if case.model_class is zb.Hurdle else "x": (1, -1)}
    wald, posterior = (own.effects("any_zero", between=between) for own in (case.mle, case.posterior))
    np.testing.assert_allclose(posterior.se, wald.se, rtol=0.2)
    assert ((posterior.estimate - wald.estimate).abs() < 0.5 * wald.se).all()


def test_a_step_has_a_contrast_and_no_slope():
    fit = ZIB.model(terms="I(n >= 6)", zero="~ 1").mle()
    effects, ends = fit.effects("probability"), fit.predict({"n": [9, 3]}, "probability").estimate
    assert effects.estimate.to_dict() == {("n", "9 - 3"): pytest.approx(ends[0] - ends[1])}


RNG = np.random.default_rng(2)


SALES = (RNG.random(500) > 0.3) * RNG.lognormal(9, 3, 500)


DOSE = RNG.choice([0.0, 1, 2, 4, 8], 500)


YEAR = RNG.integers(1990, 2021, 500).astype(float)


@pytest.mark.parametrize(
    ("x", "terms", "derivatives"),
    [
        (SALES, "log1p(x)", lambda x: [1 / (1 + x)]),
        (SALES + 1e-9, "log(x) + sqrt(x)", lambda x: [1 / x, 0.5 / np.sqrt(x)]),
        (1e9 - SALES.clip(max=1e8), "log(1e9 + 1 - x)", lambda x: [-1 / (1e9 + 1 - x)]),
        (DOSE, "I(x**1.5) + exp(-50 * x)", lambda x: [1.5 * np.sqrt(x), -50 * np.exp(-50 * x)]),
        (DOSE, "x + maximum(x - 2, 0)", lambda x: [1 + 0 * x, np.heaviside(x - 2, 0.5)]),
        (DOSE, "I(x**1.1)", lambda x: [1.1 * x**0.1]),
        (DOSE, "I(3 + x**2)", lambda x: [2 * x]),
        (YEAR, "x + I(x**2) + I(x**3)", lambda x: [1 + 0 * x, 2 * x, 3 * x**2]),
    ],
    ids=["log1p", "tiny values", "at the top", "steep", "kink", "slow", "level at 0", "calendar years"],
)
def test_slopes_are_the_true_derivatives(x, terms, derivatives):
    fit = poisson(terms, counts(x, 0.5 + pd.Series(x).rank(pct=True)))
    expected = (fit.predict().estimate * (fit.coef.to_numpy()[1:] @ derivatives(x))).mean()
    assert fit.effects().estimate.to_dict() == {("x", "slope"): pytest.approx(expected, rel=1e-4)}


def test_slopes_of_splines_dates_and_offsets():
    data = counts(YEAR, 1 + np.sin(YEAR / 5)).assign(day=pd.to_datetime(YEAR * 10, unit="D"))
    for fit in (
        poisson("bs(x, df=5, extrapolation='extend') * z", data),
        poisson("x", data, offset="log(x)"),
    ):
        ahead, behind = (fit.predict(data.assign(x=data.x + own)).estimate.mean() for own in (1e-4, -1e-4))
        assert fit.effects().estimate["x", "slope"] == pytest.approx((ahead - behind) / 2e-4, rel=1e-5)
    by_year, by_day = (poisson(f"bs({name}, df=4)", data).effects().estimate for name in ("x", "day"))
    assert by_day["day", "slope per day"] == pytest.approx(by_year["x", "slope"] / 10, rel=1e-6)


@pytest.mark.parametrize(
    ("x", "terms", "highs"),
    [
        (DOSE, "sqrt(x)", [8]),
        (DOSE, "I(5 + sqrt(abs(x - 2)))", [8]),
        (DOSE, "I(x**0.9) * z", [8]),
        (YEAR, "I((x >= 2000) & (x < 2010))", [2009]),
        (YEAR, "I(x >= 2000) + I(x >= 2010)", [2009, 2020]),
        (YEAR, "x + I((x >= 2000) & (x < 2010))", [2009, 2020]),
        (YEAR, "C(floor(x / 10))", [2009, 2019, 2020]),
        (YEAR, "I(x % 2)", [2019]),
        (YEAR, "I(abs(x - 2005 - z) < 3)", [2005]),
    ],
    ids=[
        "root",
        "cusp",
        "power",
        "window",
        "two steps",
        "line and window",
        "decades",
        "parity",
        "moving window",
    ],
)
def test_what_has_no_slope_gets_contrasts(x, terms, highs):
    data = counts(x, 0.5 + np.sin(x / 3))
    fit, low = poisson(terms, data), int(x.min())
    means = {value: fit.predict(data.assign(x=value)).estimate.mean() for value in (*highs, low)}
    table = fit.effects().loc["x"]
    assert table.estimate.to_dict() == {
        f"{high} - {low}": pytest.approx(means[high] - means[low]) for high in highs
    }
    assert (table.se > 0).all()


def test_a_window_that_moves_with_another_column():
    data = counts(YEAR, 1 + 0 * YEAR)
    table = poisson("I(abs(x - 2014 - z / 4) < 1)", data).effects()
    assert table.se["x", "2014 - 1990"] > 0


def test_a_few_extreme_draws_do_not_decide_an_estimate():
    data = counts(np.linspace(-2, 2, 120), np.ones(120)).assign(g=list("abc") * 40)
    data["y"] *= (data.g != "c") & (data.z > -0.5)
    absent = data.query("g == 'c'").head(2)
    for seed in (1, 2):
        with warnings.catch_warnings(action="ignore", category=zb.ConvergenceWarning):
            fit = zb.ZIP("y ~ x + g", data, zero="~ g").sample(seed=seed, progressbar=False)
        with pytest.warns(zb.ApproximationWarning, match="given as medians"):
            tables = (
                fit.effects(),
                fit.predict(absent, "conditional_mean"),
                fit.band("x", by="g", level=0.8).table,
            )
        assert all(own.estimate.between(own.lower, own.upper).all() for own in tables)
        gap = tables[0].loc["g", "c - a"]
        assert gap.estimate == pytest.approx((gap.lower + gap.upper) / 2, abs=0.1)
        assert set(tables[1].statistic) == {"median"}


def test_a_probability_is_averaged_over_trials():
    grouped = pd.DataFrame(
        {
            "t": [0, 1] * 3,
            "g": list("aabbcc"),
            "n": [1000, 1000, 20, 20, 20, 20],
            "y": [300, 340, 10, 6, 10, 7],
        }
    )
    single = grouped.loc[grouped.index.repeat(grouped.n)].assign(
        y=lambda d: d.groupby(level=0).cumcount() < d.y
    )
    first, second = (
        zb.ZIB("y ~ t * g", data, trials=trials, zero=None).mle().effects("probability")
        for data, trials in [(grouped, "n"), (single, None)]
    )
    assert first.estimate["t", "1 - 0"] == pytest.approx(0.032, abs=5e-4)
    pd.testing.assert_frame_equal(first, second, rtol=1e-6)


def test_a_structural_zero_is_averaged_over_clusters():
    case = BY_NAME["occupancy"]
    data = case.data[(case.data.z > 0) | ~case.data.duplicated("g")]
    fit = case.model(data).mle()
    zero = fit.predict(data.drop_duplicates("g"), "structural_zero").estimate
    expected = (zero * (1 - zero)).mean() * fit.coef["zero", "z"]
    assert fit.effects("structural_zero").estimate["z", "slope"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("resampled", [False, True])
def test_what_runs_off_has_no_standard_error(resampled):
    data = ZIB.data.assign(y=ZIB.data.y * (ZIB.data.f != "w"))
    with pytest.warns(zb.BoundaryWarning):
        fit = mle = ZIB.model(data, "x + f").mle()
    if resampled:
        with pytest.warns(zb.BoundaryWarning, match=r"\[main: f\[T.w\]\] have no finite estimate"):
            fit = mle.bootstrap(200, seed=1, progressbar=False)
        lost = fit.summary().drop(columns="estimate").isna()
        assert list(lost.any(axis=1)) == list(lost.all(axis=1)) == list(mle.summary().se.isna())
        assert fit.refits["main", "f[T.w]"].isna().all() and fit.cov["main", "f[T.w]"].isna().all()
        np.testing.assert_allclose(fit.summary().se, mle.summary().se, rtol=0.25)
        assert fit.predict(data.query("f == 'w'"), "conditional_probability").upper.min() > 0.99
        with pytest.warns(zb.ApproximationWarning, match="on the boundary"):
            assert fit.band("x", at={"f": "w"}, seed=1).table.upper.min() > 0.99
    with pytest.warns(zb.BoundaryWarning, match=r"effects \[f: w - u\] rest on"):
        table = fit.effects(method=None if resampled else "wald")
    assert table.estimate.notna().all()
    assert list(table.se.isna()) == list(table.upper.isna()) == [False, False, True, False]


def test_a_vanishing_inflation_leaves_the_other_effects():
    with pytest.warns(zb.BoundaryWarning):
        fit = ZIB.model(ZIB.data.query("y > 0")).mle()
    with pytest.warns(zb.BoundaryWarning, match=r"effects \[z: slope\]"):
        assert list(fit.effects(method="wald").se.isna()) == [False, True]
    assert fit.effects().eval("lower < estimate < upper").all()
    assert fit.effects("conditional_mean").se.notna().all()
