"""Reading s(x), and its knots."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from curved import DATA, fitted
from helpers import refused
from zibayes.context import quietly

MORE = DATA.assign(
    s=DATA.z, few=DATA.site % 4, two=DATA.site % 2, month=1 + np.arange(400) % 12, **{"a b": DATA.x}
)


def specification(terms, data=MORE, **keywords):
    return zb.ZIP(f"y ~ {terms}", data, **keywords)._specification


@pytest.mark.parametrize(
    ("terms", "fixed", "curves"),
    [
        ("s(x) + s", "Intercept s x", "s(x)"),
        ("x + s(s, k=4) + s (x)", "Intercept x s", "s(s) s(x)"),
        ("s(log(x)) + arm - 1", "arm[a] arm[b] log(x)", "s(log(x))"),
        ("0 + s(x, by=z)", "z z:x", "s(x):z"),
        ("s(x, cyclic=(0, 0.5)) + s(x)", "Intercept x", "s(x,cyclic=(0,0.5)) s(x)"),
        ("s(x, cyclic=(0, 0.5)) + s(x, bs='cc')", "Intercept", "s(x,cyclic=(0,0.5)) s(x,cyclic=True)"),
        ("center(x) + s(x)", "Intercept center(x)", "s(x)"),
        ("s(scale(x))", "Intercept scale(x)", "s(scale(x))"),
        ("s(x, cyclic=True)", "Intercept", "s(x)"),
        ("arm * x + s(x, by=z)", "Intercept arm[T.b] x z arm[T.b]:x z:x", "s(x):z"),
        ("x:few + s(x / 2, by=z)", "Intercept z x:few z:I(x/2)", "s(x/2):z"),
        ("s(x, by=arm)", "Intercept arm[T.b] arm[a]:x arm[b]:x", "s(x):arm[a] s(x):arm[b]"),
        ("C(arm) + s(x, by='arm', cyclic=(0, 1))", "Intercept C(arm)[T.b]", "s(x):arm[a] s(x):arm[b]"),
        (
            "(1 | arm) + s(x, by=arm)",
            "Intercept arm[a]:x arm[b]:x",
            "s(x):arm[a] s(x):arm[b]",
        ),
        (
            "s(x, by=C(two))",
            "Intercept C(two)[T.1] C(two)[0]:x C(two)[1]:x",
            "s(x):C(two)[0] s(x):C(two)[1]",
        ),
        ("C(arm) * x + s(x, by=arm)", "Intercept C(arm)[T.b] x C(arm)[T.b]:x", "s(x):arm[a] s(x):arm[b]"),
        ("x + x:C(two) + s(x, by=z)", "Intercept x z x:C(two)[T.1] z:x", "s(x):z"),
        ("s(x) + s(x, by=two)", "Intercept x two two:x", "s(x) s(x):two"),
        (
            "arm * x + s(x, by=arm)",
            "Intercept arm[T.b] x arm[T.b]:x",
            "s(x):arm[a] s(x):arm[b]",
        ),
    ],
)
def test_a_smooth_brings_its_line(terms, fixed, curves):
    found = specification(terms)
    assert [term.replace(" ", "") for part, term in found.names if part == "main"] == fixed.split()
    assert [own.name.replace(" ", "") for own in found.random.smooths] == curves.split()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, z, x)", "one or two covariates"),
        ("te(x, z)", "tensor product of mgcv"),
        ("s(x, bs='re')", r"random term, \(1 \| g\)"),
        ("0 + s(x)", "nothing gives s.x. its height"),
        ("s(x, by=arm) + (1 | arm) - 1", "its height"),
        ("s(scale(x), cyclic=(0, 1))", "the data's units"),
        ("s(x, df=4)", "no argument df="),
        ("s(x, k=2)", "3 or more for k"),
        ("s(x, k=z)", "3 or more for k"),
        ("s(x, k=5000)", "Too many knots"),
        ("s(x, k=300) + s(z, k=300)", "Too many basis columns"),
        ("s(x, cyclic=TRUE)", "True or False for cyclic"),
        ("s(x, cyclic=(1, 0))", "two ends of the cycle"),
        ("s(x):arm", "must stand alone"),
        ("arm * s(x)", "must stand alone"),
        ("I(s(x))", "not allowed there"),
        ("z - s(x)", "must stand alone"),
        ("s(x", "never closed"),
        ("(s(x) | site)", "cannot stand in a random term"),
        ("s(x) + s(x, k=5)", "the same smooth"),
        ("s(x / 10) + s(x)", "the same smooth"),
        ("s(a b)", "backticks"),
        ("s(w)", "'w'"),
        ("s(y)", "explain itself"),
        ("s(arm)", "'arm' is a factor"),
        ("s(two)", "cannot bend: 'two' has only 2 distinct values"),
        ("s(few, by=C(two))", r"s\(few\):C\(two\)\[0\] cannot bend"),
        ("s(log(few))", "must be finite.*log1p"),
        ("few + s(x, by=C(few))", r"Write C\(few\) there too"),
        ("x:few + s(x, by=C(few))", r"Write C\(few\) there too"),
    ],
)
def test_what_is_refused(terms, message):
    with refused(message):
        specification(terms)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(few, k=6)", "k is lowered from 6 to 4, as 'few' has only 4 distinct values"),
        ("s(month, cyclic=True)", r"write cyclic=\(1, 13\)"),
        ("s(month, cyclic=(1, 12))", r"write cyclic=\(1, 13\)"),
        ("s(site, cyclic=True)", "give the whole cycle"),
        ("s(month, cyclic=(0, 365))", "97% of its range.*Check the ends"),
        ("s(10**few)", "90% of its range, between 100 and 1000"),
        ("s(2 + month / 2, cyclic=True)", "give the whole cycle"),
        ("s(x, by=C(x > 0.5))", "no stretch of 'x' in common"),
        ("s(x, by=two)", r"write by=C\(two\)"),
    ],
)
def test_what_may_be_a_mistake(terms, message):
    with pytest.warns(zb.DataWarning, match=message):
        specification(terms)


@pytest.mark.parametrize(
    ("terms", "k"),
    [
        ("s(few)", 4),
        ("s(few + 1e-14 * z)", 4),
        ("s(few, cyclic=(0, 4))", 5),
        ("s(few, cyclic=(-0.5, 3.5))", 5),
    ],
)
def test_few_values_lower_the_default_k(terms, k):
    (basis,) = specification(terms).sample.rows.smooths
    assert np.linalg.matrix_rank(basis.columns) == len(basis.columns) == k - 2


def test_units_dates_names_and_weights_do_not_matter():
    expected, date = fitted("mle"), pd.Timestamp("2020-01-01") + pd.to_timedelta(1000 * DATA.x, "D")
    for terms, data in (("s(`a b`)", MORE), ("s(1e9 - 1e6 * x)", MORE), ("s(date)", MORE.assign(date=date))):
        fit = zb.ZIP(f"y ~ {terms}", data).mle()
        assert fit.loglik == pytest.approx(expected.loglik)
        np.testing.assert_allclose(fit.predict(data), expected.predict(), rtol=1e-4)
    weighted = zb.ZIP("y ~ s(`a b` / 2, by=arm)", MORE.eval("w = 1 + (x > 0.7)"), weights="w").mle()
    copied = zb.ZIP("y ~ s(x / 2, by=arm)", pd.concat([MORE, MORE.query("x > 0.7")])).mle()
    np.testing.assert_allclose(weighted.predict(MORE), copied.predict(MORE), rtol=1e-4)
    np.testing.assert_allclose(weighted.coef, copied.coef, atol=1e-5)


@pytest.mark.parametrize(
    "by",
    [
        DATA.arm == "a",
        DATA.site % 2,
        pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA.site % 2, "D"),
        DATA.arm,
    ],
)
@pytest.mark.parametrize(
    "terms", ["s(x, by=C(g))", "x * g + s(x, by=C(g))", "C(g) * x + s(x) + s(x, by=C(g))"]
)
def test_new_rows_get_the_columns_of_the_fitted_ones(terms, by):
    found = specification(terms, DATA.assign(g=by))
    some = np.flatnonzero(by == by[0])
    new = found.rows_of(DATA.assign(g=by).iloc[some], trials=False).rows
    np.testing.assert_allclose(new.stacked, found.sample.rows.take(some).stacked, atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "plain"),
    [
        ("center(x) + s(x)", "s(x)"),
        ("s(scale(x))", "s(x)"),
        ("x + s(x / 10)", "s(x)"),
        ("s(x, bs='cr')", "s(x)"),
        ("I((x - 1) / 2) * arm + s(x, by=arm)", "s(x, by=arm)"),
        ("scale(x) + s(center(x), by=arm)", "s(x, by=arm)"),
    ],
)
def test_other_spellings_give_the_same_curve(terms, plain):
    fit, expected = zb.ZIP(f"y ~ {terms}", DATA).mle(), fitted("mle", plain)
    assert fit.loglik == pytest.approx(expected.loglik)
    np.testing.assert_allclose(fit.predict(DATA.head(9)), expected.predict().head(9), rtol=1e-4)
    assert fit.coef.get(("main", "arm[T.b]")) == pytest.approx(
        expected.coef.get(("main", "arm[T.b]")), abs=1e-4
    )


def test_a_season_and_a_trend_in_one_covariate():
    t = np.arange(0, 1461, 3.0)
    y = np.random.default_rng(1).poisson(np.exp(1 + 0.7 * np.sin(t / 58.13) + 0.6 * np.sin(t / 450)))
    fit, expected = (
        zb.ZIP(f"y ~ s(t, cyclic=(0, 365.25)) + s({trend})", {"t": t, "copy": t, "y": y}, zero=None).mle()
        for trend in ("t", "copy")
    )
    assert fit.loglik == pytest.approx(expected.loglik)
    assert fit.smooths().loc["main"].index.tolist() == ["s(t, cyclic=(0, 365.25))", "s(t)"]
    np.testing.assert_allclose(
        fit.band("t").table.estimate.iloc[[0, -1]], expected.predict().estimate.iloc[[0, -1]]
    )


def test_new_rows():
    fit = fitted("mle", "s(x, by=arm)")
    found = fit.predict({"x": [0.2, np.nan, 2, 3, 4], "arm": "a"}, "conditional_mean").estimate
    assert found.isna().tolist() == [False, True, False, False, False]
    assert np.diff(np.log(found[2:]), 2) == pytest.approx(0, abs=1e-9)
    assert fit.predict({"x": [np.nan], "arm": "a"}).isna().all(axis=None)
    assert fit.predict({"z": [0.0]}, "structural_zero").notna().all(axis=None)
    with refused("levels that the model has seen"):
        fit.predict({"x": [0.2], "arm": "c"})


def test_a_season_does_not_silence_the_warning_of_a_trend_by_codes():
    with pytest.warns(zb.DataWarning, match=r"write by=C\(two\)"):
        specification("s(x, cyclic=(0, 0.5)) + s(x, by=two)")


def test_a_weighted_smooth_of_a_number_and_a_true_or_false_column():
    data = MORE.assign(flag=MORE.two == 1, total=MORE.x + MORE.two, w=1 + MORE.few % 2)
    fit, expected = (zb.ZIP(f"y ~ s({x})", data, weights="w") for x in ("I(x + flag)", "total"))
    with quietly():
        assert fit.mle().loglik == pytest.approx(expected.mle().loglik)
