"""Effective doses, and curves that are averaged over the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import curved
import zibayes as zb
from cases import BY_NAME
from helpers import refused

ZIB = BY_NAME["zib"]
# The budworms of Venables and Ripley (2002, section 7.2).
WORMS = pd.DataFrame(
    {
        "ldose": [*range(6)] * 2,
        "dead": [1, 4, 9, 13, 18, 20, 0, 2, 6, 10, 12, 16],
        "sex": np.repeat(["M", "F"], 6),
    }
).eval("dose = 2.0**ldose")
Z = stats.norm.ppf(0.975)
extrapolates = pytest.mark.filterwarnings("ignore:An effective dose lies outside")


def worms(terms="sex + ldose", data=WORMS, **keywords):
    return zb.ZIB(f"dead ~ {terms}", data, trials=20, zero=None, **keywords)


@extrapolates
@pytest.mark.parametrize(
    ("link", "doses", "errors"),
    [
        (
            "logit",
            "2.2312647 3.2635874 5.3282329 1.1969394 2.2292622 4.2939077",
            "0.24990896 0.22975389 0.36118354 0.26351005 0.22596495 0.33362756",
        ),
        (
            "cloglog",
            "2.3159321 3.5216808 5.1677786 1.1810230 2.3867717 4.0328695",
            "0.27183635 0.21750096 0.27113960 0.28800758 0.21932970 0.25109044",
        ),
    ],
    ids=["logit", "cloglog"],
)
def test_wald_doses_are_those_of_mass(link, doses, errors):
    """benchmarks/emmeans.R gives these, by MASS::dose.p with the observed information."""
    doses, errors = (np.array(text.split(), dtype=float) for text in (doses, errors))
    table = worms(link=link).mle().effective_dose("ldose", [0.25, 0.5, 0.9], by="sex", method="wald")
    assert table.index.tolist() == [(sex, target) for sex in "FM" for target in (0.25, 0.5, 0.9)]
    np.testing.assert_allclose(table.estimate, doses, atol=1e-5)
    np.testing.assert_allclose((table.upper - table.lower) / 2 / Z, errors, rtol=1e-5)


@pytest.mark.parametrize("method", [None, "wald"])
def test_a_logged_dose_gets_the_exponentials(method):
    linear, logged = (
        worms(f"sex + {terms}").mle().effective_dose(over, 0.5, by="sex", method=method)
        for terms, over in (("ldose", "ldose"), ("log(dose)", "dose"))
    )
    np.testing.assert_allclose(logged, 2**linear, rtol=1e-5)


@pytest.mark.parametrize("method", [None, "profile"])
def test_the_limits_are_those_of_the_ratio_even_beyond_the_data(method):
    fit = worms("ldose").mle()
    with pytest.warns(zb.ApproximationWarning, match="outside the data's range of ldose, 0 to 5"):
        found = fit.effective_dose("ldose", [0.5, 0.99], method=method)
    expected = fit.derive(lambda b: (special.logit([0.5, 0.99]) - b.iloc[0]) / b.iloc[1], method=method)
    np.testing.assert_allclose(found, expected[list(found)], rtol=2e-4)


def test_a_posterior_gives_the_quantiles_of_the_doses():
    draws = ZIB.posterior.idata.posterior["main"].to_numpy().reshape(-1, 2)
    found = ZIB.posterior.effective_dose("x", 0.5, quantity="conditional_probability").iloc[0]
    np.testing.assert_allclose(found, np.quantile(-draws[:, 0] / draws[:, 1], [0.5, 0.025, 0.975]), atol=1e-4)


def test_limits_are_open_where_the_data_rule_nothing_out():
    flat = WORMS.assign(dead=[9, 11, 8, 10, 12, 11] * 2)
    for average in (False, True):
        found = worms("ldose", flat).mle().effective_dose("ldose", 0.5, average=average)
        assert found.iloc[0, 1:].tolist() == [-np.inf, np.inf]
    assert worms("sqrt(ldose)", flat).mle().effective_dose("ldose", 0.5).iloc[0, 1:].tolist() == [0, np.inf]
    level = ZIB.mle.predict({"z": [0.0]}, "susceptible").iloc[0]
    near_the_top = ZIB.mle.effective_dose(pd.DataFrame({"x": [-3, 0, 3]}), 0.5, at={"z": 0.0}).iloc[0]
    assert np.isfinite(near_the_top).all()
    with pytest.warns(zb.ApproximationWarning, match="extrapolates"):
        found = ZIB.mle.effective_dose("x", (level.lower + level.estimate) / 2, at={"z": 0.0}).iloc[0]
    assert found.lower < found.estimate < found.upper == np.inf


def test_a_target_that_is_never_reached():
    with refused(r"curve of 'probability' never reaches 0.95. From x = .* further out between 0 and 0\.\d"):
        ZIB.mle.effective_dose("x", 0.95)
    with pytest.warns(zb.ApproximationWarning, match="1 of the 2 doses are NaN"):
        assert ZIB.mle.effective_dose("x", [0.4, 0.95]).estimate.isna().tolist() == [False, True]


def test_a_target_that_is_reached_twice():
    fit = curved.fitted("mle")
    with refused(r"reaches 4 more than once, at x = 0\.1\d+, 0\.[34]\d+\. To choose one"):
        fit.effective_dose("x", 4)
    found = fit.effective_dose(pd.DataFrame({"x": np.linspace(0.25, 0.75, 5)}), 4).iloc[0]
    assert 0.3 < found.lower < found.estimate < found.upper < 0.5
    np.testing.assert_allclose(np.diag(fit.predict({"x": found})), 4, rtol=2e-3)


def test_a_dose_may_be_a_date():
    start = pd.Timestamp("2024-03-01")
    fit = worms("day", WORMS.assign(day=start + pd.to_timedelta(WORMS.ldose, unit="D"))).mle()
    days = (fit.effective_dose("day", 0.5).iloc[0] - start) / pd.Timedelta(days=1)
    np.testing.assert_allclose(days, worms("ldose").mle().effective_dose("ldose", 0.5).iloc[0], atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (("sex", 0.5), {}, "one continuous covariate in over=; got 'sex'"),
        ((["ldose", "sex"], 0.5), {}, "one continuous covariate"),
        (({"ldose": [1.0]}, 0.5), {}, "at least two values"),
        (("ldose", np.nan), {}, "target must be a finite number"),
        (("ldose", "half"), {}, "target must be a finite number"),
        (("ldose", 1), {}, "never reaches 1"),
        (("ldose", 0.5), {"method": "scheffe"}, "method must be one of"),
        (("ldose", 0.5), {"average": "yes"}, "True or False"),
    ],
    ids=["factor", "two", "one point", "missing", "text", "certainty", "method", "average"],
)
def test_what_is_refused(arguments, keywords, message):
    with refused(message):
        worms().mle().effective_dose(*arguments, **keywords)


@pytest.mark.parametrize("kind", ["mle", "posterior"])
def test_an_averaged_gap_is_an_effect(kind):
    fit, points = getattr(ZIB, kind), pd.DataFrame({"x": [-1.0, 1.0]})
    band = fit.difference_band(points, {"z": (1, 0)}, average=True, seed=1)
    effects = fit.effects("probability", between={"z": (1, 0)}, at={"x": [-1.0, 1.0]})
    np.testing.assert_allclose(
        band.table[["estimate", "pointwise_lower", "pointwise_upper"]],
        effects[["estimate", "lower", "upper"]],
        atol=1e-3,
    )
    assert "averaged over rows" in repr(band) and band.at == {}


def test_an_averaged_curve_keeps_the_rows_trials_unless_they_are_set():
    for at in ({}, {"n": 20}):
        band = ZIB.mle.band({"x": [0.5]}, quantity="mean", at=at, average=True)
        assert band.table.estimate.item() == pytest.approx(
            ZIB.mle.predict(ZIB.data.assign(x=0.5, **at)).estimate.mean()
        )
