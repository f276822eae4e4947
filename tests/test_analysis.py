"""Comparisons and tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import zibayes as zb
from cases import BY_NAME, CASES, VARIANTS, over

ZIB = BY_NAME["zib"]


def test_compare_by_information_criteria_and_by_loo():
    plain = ZIB.model(zero=None)
    table = zb.compare({"plain": plain.mle(), "zib": ZIB.mle, "zip": zb.ZIP("y ~ x", ZIB.data).mle()})
    assert list(table.index) == ["zib", "zip", "plain"]
    assert table.loc["plain", "delta_bic"] == pytest.approx(plain.mle().bic - ZIB.mle.bic)
    shuffled = ZIB.model(ZIB.data.sample(frac=1, random_state=1), zero=None).sample(seed=1, progressbar=False)
    table = zb.compare({"plain": shuffled, "zib": ZIB.posterior})
    gaps = shuffled.loo().pointwise - ZIB.posterior.loo().pointwise
    assert list(table.index) == ["zib", "plain"]
    assert tuple(table.loc["plain", ["elpd_diff", "diff_se"]]) == pytest.approx(
        (gaps.sum(), gaps.std() * 600**0.5)
    )


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: ZIB.model(d.iloc[1:]).mle(), "different rows: 600 and 599"),
        (lambda d: ZIB.model(d.assign(y=d.y // 2)).mle(), "different responses"),
        (lambda d: ZIB.model(d.assign(n=d.n + 1)).mle(), "different responses, trials"),
        (lambda d: ZIB.model(trials=12).mle(), "different responses, trials"),
        (lambda d: ZIB.posterior, "all from mle"),
    ],
)
def test_compare_refuses_unlike_fits(other, message):
    with pytest.raises(zb.ZibayesError, match=message):
        zb.compare({"a": ZIB.mle, "b": other(ZIB.data)})


def test_vuong():
    poisson = zb.ZIP("y ~ x", ZIB.data).mle()
    gaps = np.subtract(
        *(np.log(fit.pmf().to_numpy()[np.arange(600), ZIB.data.y]) for fit in (ZIB.mle, poisson))
    )
    for correction, penalty in {None: 0, "aic": 1, "bic": np.log(600) / 2}.items():
        found, expected = (
            zb.vuong(ZIB.mle, poisson, correction),
            (gaps.sum() - penalty) / (600**0.5 * gaps.std(ddof=1)),
        )
        assert (found.statistic, found.p_value) == pytest.approx(
            (expected, stats.norm.sf(expected)), rel=1e-9, abs=0
        )
    with pytest.raises(zb.ZibayesError, match="same likelihood"):
        zb.vuong(ZIB.mle, ZIB.mle)
    with pytest.raises(zb.ZibayesError, match="different independent units"):
        zb.vuong(BY_NAME["clustered"].mle, ZIB.model(BY_NAME["clustered"].data).mle())


def test_likelihood_ratio_test():
    large = ZIB.model(terms="x + f").mle()
    found = zb.lr_test(ZIB.mle, large)
    statistic = 2 * (large.loglik - ZIB.mle.loglik)
    assert (found.statistic, found.p_value) == pytest.approx((statistic, stats.chi2.sf(statistic, 2)))
    counts = BY_NAME["zinb"].data.head(60)
    found = zb.lr_test(zb.ZIP("y ~ x", counts).mle(), zb.ZINB("y ~ x", counts).mle())
    assert found.p_value == pytest.approx(stats.chi2.sf(found.statistic, 1) / 2)
    for small, big, message in [
        (large, ZIB.mle, "smaller model, then"),
        (ZIB.model(terms="z").mle(), large, "not nested"),
        (ZIB.model(link="probit").mle(), large, "not nested"),
        (ZIB.model(zero=None).mle(), ZIB.mle, "zero_inflation_test"),
        (ZIB.model().map(), large, "from mle"),
    ]:
        with pytest.raises(zb.ZibayesError, match=message):
            zb.lr_test(small, big)


@over([case for case in CASES if case.name not in (*VARIANTS, "fractional")])
def test_inflation_is_found_where_it_is(case):
    constant = case.model(**{"zero" if "zero" in case.keywords else "susceptibility": "~ 1"}).mle()
    null = (
        case.model(zero=None)
        if "zero" in case.keywords
        else zb.ZIB("y ~ x", case.data, trials="n", zero=None)
    ).mle()
    found = constant.zero_inflation_test()
    assert found.statistic == pytest.approx(2 * (constant.loglik - null.loglik))
    assert found.p_value == pytest.approx(stats.chi2.sf(found.statistic, 1) / 2, rel=1e-9, abs=0)
    assert case.mle.zero_inflation_test(9, seed=1, progressbar=False).p_value == 0.1


def test_inflation_is_not_found_where_it_is_not():
    data = ZIB.data.assign(y=np.random.default_rng(1).binomial(ZIB.data.n, expit(0.7 * ZIB.data.x)))
    found = ZIB.model(data).map().zero_inflation_test(49, seed=1, progressbar=False)
    assert found.p_value > 0.05 and "49 data sets simulated" in repr(found)
    with pytest.raises(zb.ZibayesError, match="no structural zeros"):
        BY_NAME["fractional"].mle.zero_inflation_test()


def test_backward_selection():
    rng = np.random.default_rng(1)
    data = ZIB.data.assign(
        **{"a b": rng.normal(size=600), "noise": np.where(ZIB.data.index < 30, np.nan, rng.normal(size=600))}
    )
    data["y"] = np.where(data.y > 0, rng.binomial(data.n, expit(1 + data.x * data["a b"])), 0)
    with pytest.warns(zb.DataWarning):
        full = ZIB.model(
            data,
            terms="x * `a b` + f + noise",
            zero="~ z + f + log(n)",
            priors={"main": {"f": zb.Prior("Normal")}},
        )
    fit = zb.backward_select(full, level=0.001).mle()
    assert list(fit.coef.index.get_level_values("term")) == [
        "Intercept",
        "x",
        "a b",
        "x:a b",
        "Intercept",
        "z",
    ]
    assert fit.nobs == 570
    selected = zb.backward_select(BY_NAME["zim"].model(terms="x + f"), level=0.001).mle()
    pd.testing.assert_series_equal(selected.coef, BY_NAME["zim"].mle.coef)


def test_ordinal_levels_keep_their_names():
    case, names = BY_NAME["ordinal"], ["none", "mild", "bad", "awful"]
    text = np.array(names)[case.data.y]
    fit = case.model(case.data.assign(y=pd.Categorical(text, names, ordered=True))).mle()
    assert list(fit.coef["cutpoints"].index) == ["none|mild", "mild|bad", "bad|awful"]
    np.testing.assert_allclose(fit.coef, case.mle.coef)
    np.testing.assert_allclose(
        fit.predict(quantity="probability")["estimate"][names], fit.pmf()[names], atol=1e-12
    )
    assert set(fit.simulate(seed=1)[0]) == set(names)
    shares = case.model(terms="1", zero=None).mle().pmf().iloc[0]
    np.testing.assert_allclose(shares, np.bincount(case.data.y) / 600, atol=1e-7)
    with pytest.raises(zb.ZibayesError, match="order of the levels"):
        case.model(case.data.assign(y=text))


@pytest.mark.parametrize("levels", [[5, 4, 2, 1], [2, 9, 0, 4], [-2, -1, 1, 2]])
def test_ordinal_means_are_of_the_levels_values(levels):
    case = BY_NAME["ordinal"]
    y = np.array(levels)[case.data.y]
    fit = case.model(
        case.data.assign(y=y if levels == sorted(levels) else pd.Categorical(y, levels, True))
    ).mle()
    np.testing.assert_allclose(fit.coef, case.mle.coef)
    mean = fit.predict()
    np.testing.assert_allclose(mean.estimate, case.mle.pmf() @ levels, atol=1e-9)
    assert ((mean.lower < mean.estimate) & (mean.estimate < mean.upper)).all() and set(
        fit.simulate(seed=1)[0]
    ) == set(levels)


@pytest.mark.parametrize("codes", [(-9, -9), (-1, -1), (-9, -1), (-2, -1)])
def test_a_negative_code_among_ordinal_levels_is_doubted(codes):
    case = BY_NAME["ordinal"]
    with pytest.warns(zb.DataWarning, match=f"{codes[1]} as its lowest"):
        case.model(case.data.assign(y=np.r_[codes * 5, case.data.y[10:]]))


@pytest.mark.parametrize(
    ("name", "changes", "untested", "pointer"),
    [
        ("zib", {}, [], "z  p_value"),
        ("zib", {"zero": "~ 1"}, ["zero"], "zero_inflation_test"),
        ("zib", {"zero": "~ 0 + f"}, ["zero"] * 3, "zero_inflation_test"),
        ("marginal", {"susceptibility": "~ 1"}, ["susceptibility"], "zero_inflation_test"),
        ("clustered", {}, ["sigma"], "random_intercept=False"),
        ("fractional", {}, ["hurst", "dependence"], "zb.compare"),
        ("zinb", {}, ["precision"], "lr_test against the ZIP"),
        ("beta-binomial", {"precision": "~ 0 + f"}, ["precision"] * 3, "lr_test against the ZIB"),
    ],
)
def test_no_p_value_where_zero_is_no_null(name, changes, untested, pointer):
    mle = BY_NAME[name].model(**changes).mle()
    summary = mle.summary()
    assert [part for part, _ in summary.index[summary.p_value.isna()]] == untested
    assert summary.z.isna().equals(summary.p_value.isna()) and summary.se.notna().all()
    assert pointer in repr(mle) and ("no p-value" in repr(mle)) == bool(untested)
