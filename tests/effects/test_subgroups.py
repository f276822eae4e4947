"""Effects within subgroups, at set values, as ratios and in pairs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import zibayes as zb
from cases import BY_NAME, every_model
from curved import DATA, fitted
from helpers import refused

ZIP = BY_NAME["zip"]


@every_model
def test_they_are_those_of_the_predictions(case):
    fit, data = case.model(terms="x + I(x**2) + f").mle(), case.data

    def average(**changes):
        return np.atleast_1d(fit.predict(data[data.f == "v"].assign(**changes))["estimate"].mean())

    table = fit.effects(by="f", at={"x": [0.5, 9.0]}, ratio=True, pairwise=True, method="wald").xs(
        (0.5, "v"), level=("x", "f")
    )
    np.testing.assert_allclose(table.estimate["f", "w / v"], average(x=0.5, f="w") / average(x=0.5, f="v"))
    np.testing.assert_allclose(
        np.log(table.estimate["x", "per unit"]),
        np.log(average(x=0.5001) / average(x=0.4999)) / 2e-4,
        rtol=1e-4,
    )


def test_a_ratio_of_a_log_linear_model_is_its_exponentiated_coefficient():
    fit = ZIP.model(terms="f + x").mle()
    expected = fit.summary(exponentiate=True).loc["main"].iloc[1:, :4]
    np.testing.assert_allclose(fit.effects(ratio=True).iloc[:3, :4], expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["mle", "sample", "bootstrap"])
def test_pairs_of_equal_groups_have_tukeys_multiple(method):
    data = pd.DataFrame(
        {"y": np.tile(np.random.default_rng(1).poisson(9, 200), 4), "f": np.repeat(list("abcd"), 200)}
    )
    model = zb.ZIP("y ~ f", data, zero=None)
    fit = model.sample(seed=1, progressbar=False) if method == "sample" else model.mle()
    table = (fit.bootstrap(seed=1, progressbar=False) if method == "bootstrap" else fit).effects(
        pairwise=True
    )
    assert table.loc["f"].index.tolist() == ["b - a", "c - a", "d - a", "c - b", "d - b", "d - c"]
    multiple = ((table.upper - table.lower) / 2 / table.se).mean()
    tukey = stats.studentized_range.ppf(0.95, 4, np.inf) / np.sqrt(2)
    assert multiple == pytest.approx(tukey, abs=0.015 if method == "mle" else 0.15)


@pytest.mark.parametrize("groups", ["own", "average"])
def test_with_smooths_and_random_terms(groups):
    fit = fitted("mle", "s(x) + (1 | site)")
    found = fit.effects(between={"x": (0.7, 0.2)}, by="arm", ratio=True, groups=groups).estimate
    high, low = (
        fit.predict(DATA.assign(x=x), groups=groups).estimate.groupby(DATA.arm).mean() for x in (0.7, 0.2)
    )
    np.testing.assert_allclose(found, high / low, rtol=1e-6)


def test_levels_taken_a_few_at_a_time_give_the_same(monkeypatch):
    fit = ZIP.model(terms="C(n)").mle()
    expected = fit.effects(by="f")
    monkeypatch.setattr("zibayes.effects.comparisons._CELLS_AT_ONCE", 4 * 600 * len(fit.coef))
    pd.testing.assert_frame_equal(fit.effects(by="f"), expected)


def test_a_mean_that_can_be_negative_has_no_ratio():
    case = BY_NAME["ordinal"]
    with refused("averages are above 0"):
        case.model(case.data.eval("y = 2 * y - 3"), zero=None).mle().effects(ratio=True)


def test_a_factor_that_is_held_has_no_contrast_and_a_missing_subgroup_is_left_out():
    fit = ZIP.model(ZIP.data.assign(h=(ZIP.data.g % 2).where(ZIP.data.g > 0)), "x * f").mle()
    with pytest.warns(zb.DataWarning, match="leaves out 5 rows"):
        table = fit.effects(at={"f": "v"}, by="h")
    assert table.index.tolist() == [(name, "slope", h) for name in "xz" for h in (0, 1)]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"by": "sex"}, "by names 'sex'"),
        ({"by": "x"}, "Too many subgroups.*at="),
        ({"at": {"n": 3}}, "at names 'n'"),
        ({"at": {"x": []}}, "needs a value"),
        ({"at": {"x": "high"}}, "must hold numbers"),
        ({"at": {"f": "t"}}, "levels that the model has seen"),
        ({"at": ["x"]}, "must be a dict"),
        ({"at": {"f": "u"}, "by": "f"}, "not in both"),
        ({"at": {"x": 0}, "between": {"x": (1, 0)}}, "not in both"),
        ({"pairwise": True, "between": {"x": (1, 0)}}, "one or the other"),
        ({"ratio": "yes"}, "True or False"),
    ],
    ids=[
        "unknown by",
        "continuous by",
        "trials in at",
        "no value",
        "text for a number",
        "unseen level",
        "no dict",
        "at and by",
        "at and between",
        "pairwise and between",
        "ratio",
    ],
)
def test_what_is_refused(keywords, message):
    with refused(message):
        ZIP.model(terms="x + f").mle().effects(**keywords)
