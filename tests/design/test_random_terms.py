"""The syntax of random terms, and the causes that bad ones are given."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from grouped import DATA, SLOPES, fitted
from helpers import refused, same_fit
from zibayes import limits
from zibayes.terms.grouped import design as random_design


def components(terms, data=DATA, model=zb.ZIP, **keywords):
    return [" ".join(own) for own in model(f"y ~ {terms}", data, **keywords)._specification.random.labels]


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("(1|site)", ["site sd(Intercept)"]),
        ("(x | site) + x - 1", ["site sd(Intercept)", "site cor(Intercept, x)", "site sd(x)"]),
        ("x + (0 + x | site)", ["site sd(x)"]),
        ("x + (1 + x || site)", ["site sd(Intercept)", "site sd(x)"]),
        ("x + (1 | region/plot)", ["region:plot sd(Intercept)", "region sd(Intercept)"]),
        ("(1 | C(observer) + `site`)", ["site sd(Intercept)", "observer sd(Intercept)"]),
        ("I((x > 0) | wet) + (0 + I(x**2) | region:plot)", ["region:plot sd(I(x ** 2))"]),
        ("(0 + C(plot) || site)", ["site sd(C(plot)[0])", "site sd(C(plot)[1])"]),
    ],
)
def test_each_form(terms, expected):
    assert components(terms) == [f"main {own}" for own in expected]


def test_a_label_correlates_parts_and_nothing_else_does():
    apart = ["main site sd(Intercept)", "zero site sd(Intercept)"]
    assert (
        components("(1 |a| site)", zero="~ (1 |b| site)")
        == components("(1 | site)", zero="~ (1 | site)")
        == apart
    )
    assert components("(1 |a| site)", zero="~ (1 |a| site)") == [
        apart[0],
        "main, zero site cor(main: Intercept, zero: Intercept)",
        apart[1],
    ]


@pytest.mark.parametrize(
    ("terms", "keywords", "cause"),
    [
        ("x * (1 | site)", {}, "must stand alone"),
        ("x + (1 | )", {}, "cannot be read"),
        ("x + (1 ||| site)", {}, "cannot be read"),
        ("x + 1 | site", {}, "stands in brackets"),
        ("(1 | stie)", {}, "Did you mean 'site'"),
        ("diag(1 + x | site)", {}, r"\|\| g\) for none"),
        ("(1 | y)", {}, "would explain itself"),
        ("C(region) + (1 | region)", {}, "fixed effects already give each of its levels"),
        (
            "C(region) * x + (0 + x | region)",
            {"model": zb.ZIOrdinal},
            "'x' of 'region'.*fixed effects already",
        ),
        ("(1 | log(x))", {}, "must be a column"),
        ("(1 | one)", {}, "'one' has only one level"),
        (
            "(1 + wet | site)",
            {},
            "'wet' of 'site' in part 'main' cannot be estimated: that covariate is constant within",
        ),
        ("(0 + region | site)", {}, "constant within each level of 'site'"),
        ("(1 + one | site)", {}, "'one' of 'site' in part 'main' is constant"),
        ("(1 | site) + (x | site)", {}, "stands twice"),
        ("(1 | site) + (1 | region:plot)", {}, "the same groups"),
        ("(1 |p| site)", {"zero": "~ (1 |p| region)"}, "different groups"),
        ("x", {"zero": "~ (1 | row)"}, "in part 'zero' is not identified: each level has one row"),
        ("(1 | row)", {"model": zb.ZINB}, "'precision' already says"),
        ("(1 + x | pair)", {"model": zb.ZIOrdinal}, "no level has more rows than its 2 effects"),
        ("(1 | row)", {"model": zb.ZIOrdinal}, "each level has one row"),
        (
            "(1 | site)",
            {"model": zb.ClusteredZIB, "cluster": "site", "trials": 99},
            "a random intercept already",
        ),
        (
            "x",
            {"model": zb.ClusteredZIB, "cluster": "site", "trials": 99, "zero": "~ (1 | observer)"},
            "constant within a cluster",
        ),
        ("(1 | site)", {"priors": {"main": {"sd(plot)": "flat"}}}, r"its SDs are 'sd\(site\)'"),
    ],
)
def test_a_bad_term_is_given_its_cause(terms, keywords, cause):
    with refused(cause):
        components(terms, DATA.assign(one=1, row=range(len(DATA)), pair=DATA.index // 2), **keywords)


def test_a_level_for_each_row_needs_more_than_one_outcome():
    data = DATA.assign(row=range(len(DATA)))
    assert components("(1 | row)", data) == ["main row sd(Intercept)"]
    with refused("each level has one row"):
        components("(1 | row)", data.assign(y=data.y > 0), zb.ZIB, zero=None)


@pytest.mark.parametrize(
    ("limit", "terms", "cause"),
    [
        ("GROUPS", "(1 | site)", "levels of 'site'"),
        ("FACTOR_ENTRIES", "(1 | site) + (1 | observer)", "pairs of crossed or correlated effects"),
        ("EFFECTS_A_ROW", "(1 + bs(x, df=5) | site)", "random effects in each row"),
    ],
)
def test_limits(limit, terms, cause, monkeypatch):
    monkeypatch.setattr(limits, limit, 5)
    with refused(f"Too many .*{cause}"):
        components(terms)


def test_a_parent_is_not_crossed_though_a_crossing_factor_is_larger(monkeypatch):
    rng = np.random.default_rng(0)
    pupil = np.arange(600) // 10
    data = pd.DataFrame({"pupil": pupil, "room": pupil // 10, "item": np.arange(600) % 11})
    data["y"] = rng.poisson(np.exp(sum(rng.normal(0, 0.5, 60)[data[own]] for own in list(data))))
    monkeypatch.setattr(limits, "FACTOR_ENTRIES", 11**2)
    fit = zb.ZIP("y ~ (1 | item) + (1 | room) + (1 | pupil)", data, zero=None).mle()
    assert fit._specification.random.smallest.name == "room"
    monkeypatch.undo()
    monkeypatch.setattr(random_design, "_in_order", lambda own, _: sorted(own, key=len, reverse=True))
    same_fit(fit, zb.ZIP("y ~ (1 | item) + (1 | room) + (1 | pupil)", data, zero=None).mle())


def test_ids_of_any_kind_give_the_same_fit():
    number = DATA.site.str[1:].astype(int)
    kinds = [
        2**62 + number,
        "a" * 5000 + DATA.site,
        number / 2,
        pd.to_datetime(number, unit="D"),
        DATA.site.astype("category"),
    ]
    for ids in kinds:
        data = DATA.assign(site=ids)
        fit = zb.ZIP("y ~ x + (1 | site)", data.sample(frac=1, random_state=1)).mle()
        same_fit(fit, fitted("mle"))
        np.testing.assert_allclose(
            fit.predict(data.tail(30)), fitted("mle").predict(DATA.tail(30)), rtol=1e-4
        )


def test_doubtful_ids_are_warned_of():
    with pytest.warns(zb.DataWarning, match="3 rows with missing values in 'site'"):
        fit = zb.ZIP("y ~ x + (1 | site)", DATA.assign(site=DATA.site.where(DATA.index > 2))).mle()
    same_fit(fit, zb.ZIP("y ~ x + (1 | site)", DATA[3:]).mle())
    with pytest.warns(zb.DataWarning, match="may have been rounded"):
        components("(1 | site)", DATA.assign(site=1e20 * (1 + DATA.region)))
    with pytest.warns(zb.DataWarning, match="'S00', 's00'.*spell them alike"):
        components("(1 | site)", DATA.assign(site=DATA.site.where(DATA.index > 0, "S00")))


def test_independent_categories_are_pointed_out():
    data = DATA.assign(a=DATA.y + 1, b=DATA.observer)
    assert "depends on the reference" in repr(zb.ZIM("y + a + b ~ (1 | site)", data))
    assert "depends on the reference" not in repr(zb.ZIM("y + a + b ~ (1 |p| site)", data))


def test_a_weight_repeats_a_row_within_its_group():
    data = DATA.assign(w=1 + DATA.index % 3)
    with pytest.warns(zb.DataWarning, match="copies share one effect"):
        components("(1 | row)", data.assign(row=data.index), weights="w")
    same_fit(
        zb.ZIP("y ~ x + (1 | site)", data, weights="w").mle(),
        zb.ZIP("y ~ x + (1 | site)", data.loc[data.index.repeat(data.w)]).mle(),
    )


@pytest.mark.parametrize("method", ["mle", "map"])
def test_the_units_and_origin_of_a_slope_change_nothing(method):
    moved = SLOPES.assign(x=2000 + 30 * SLOPES.x)
    fit, other = fitted(method, "(x | site)"), getattr(zb.ZIP("y ~ x + (x | site)", moved), method)()
    np.testing.assert_allclose(other.predict(), fit.predict(), rtol=1e-4)
    np.testing.assert_allclose(
        30 * other.variance_components().iloc[1], fit.variance_components().iloc[1], rtol=1e-3
    )
