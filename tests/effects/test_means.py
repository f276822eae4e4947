"""Adjusted and post-stratified means, their contrasts, and the tests of effects."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import grouped
import zibayes as zb
from cases import BY_NAME
from helpers import changed, refused

ZIP, ZIB = BY_NAME["zip"], BY_NAME["zib"]
SALAMANDERS = zb.datasets.load("salamanders")
MINED, PLAIN, LIMITS = {"mined": ["yes", "no"]}, ["estimate", "se"], ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def inflated():
    return zb.ZIP("count ~ spp + mined + C(sample)", SALAMANDERS, zero="~ mined").mle()


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        (
            {"by": "sample", "at": MINED},
            """0.2713369 0.04382546 2.0226377 0.16846334 0.2479033 0.04022557 1.8479553 0.15769372
            0.2892537 0.04691643 2.1561959 0.17892464 0.3711796 0.05971897 2.7668991 0.21098635""",
        ),
        (
            {
                "by": "sample",
                "at": MINED,
                "contrast": lambda m: m[1, "yes"] - m[1, "no"] - m[2, "yes"] + m[2, "no"],
            },
            "-0.15124868 0.17940551",
        ),
        ({"quantity": "any_zero", "at": MINED}, "0.8404866 0.020672618 0.3642890 0.025793551"),
        (
            {
                "at": MINED | {"sample": 1},
                "newdata": {"spp": SALAMANDERS.spp.unique()},
                "weights": range(1, 8),
            },
            "0.3056944 0.04948727 2.2787504 0.19393302",
        ),
    ],
    ids=["by and at", "difference in differences", "zeros", "post-stratified"],
)
def test_means_are_those_of_emmeans(inflated, keywords, expected):
    """benchmarks/emmeans.R gives these, with emmeans 1.8.4 and pscl; the zeros' SEs are from pscl's predictions."""
    expected = np.array(expected.split(), dtype=float).reshape(-1, 2)
    np.testing.assert_allclose(inflated.means(**keywords)[PLAIN], expected, atol=1e-5)


def test_so_are_those_of_a_hurdle_and_of_a_continuous_covariate():
    hurdle = zb.Hurdle("count ~ spp + mined", SALAMANDERS, zero="~ spp + mined").mle()
    expected = [[0.2972280, 0.04447204], [2.2593634, 0.11376767]]
    np.testing.assert_allclose(hurdle.means(at=MINED)[PLAIN], expected, atol=1e-5)
    poisson = zb.ZIP("count ~ mined * cover + spp", SALAMANDERS, zero=None).mle()
    expected = [[0.3808450, 0.05918221], [2.6715537, 0.11994618]]
    np.testing.assert_allclose(poisson.means(at=MINED)[PLAIN], expected, atol=1e-5)


def test_the_index_has_by_and_then_at_as_given(inflated):
    table = inflated.means(by="sample", at={"spp": ["PR", "GP"], "mined": "no"})
    assert table.index.names == ["sample", "spp", "mined"] and list(table) == [*PLAIN, "lower", "upper"]
    assert table.index[:3].tolist() == [(1, "PR", "no"), (1, "GP", "no"), (2, "PR", "no")]
    assert inflated.means(at={"mined": ["no", "yes"]}).index.equals(pd.Index(["no", "yes"], name="mined"))
    assert inflated.means("susceptible").index.tolist() == ["susceptible"]


def test_a_contrast_has_the_limits_of_its_scale(inflated):
    found = inflated.means(
        at=MINED, contrast=lambda means: {"no": means["no"], "ratio": means["no"] / means["yes"]}
    )
    np.testing.assert_allclose(found.loc["no"], inflated.means(at=MINED).loc["no"], rtol=1e-4)
    np.testing.assert_allclose(
        found.loc["ratio"], inflated.effects(ratio=True).loc["mined"].iloc[0, :4], rtol=1e-4
    )


def test_a_wald_contrast_is_symmetric(inflated):
    estimate, se, *limits = inflated.means(
        at=MINED, contrast=lambda m: m["no"] / m["yes"], method="wald"
    ).iloc[0]
    assert limits == pytest.approx(stats.norm.interval(0.95, estimate, se))


def test_weights_are_repeated_rows_and_a_series_is_aligned():
    fit, rows = ZIP.mle, ZIP.data.head(30).assign(w=lambda data: data.g % 3)
    repeated = rows.loc[rows.index.repeat(rows.w)]
    for method in (fit.means, fit.effects):
        expected = method(by="f", newdata=repeated)
        for weights in ("w", rows.w[::-1], rows.w.to_numpy() / 7):
            pd.testing.assert_frame_equal(method(by="f", newdata=rows, weights=weights), expected, rtol=1e-4)
    treated = ZIP.data.f == "u"
    np.testing.assert_allclose(
        fit.effects(weights=treated), fit.effects(by="f").xs("u", level="f"), rtol=1e-4
    )


def test_sampling_weights_count_unless_weights_replace_them():
    data = ZIP.data.assign(w=np.exp(ZIP.data.z))
    fit = ZIP.model(data).robust(sampling_weights="w")
    assert fit.means().estimate.item() == pytest.approx(np.average(fit.predict().estimate, weights=data.w))
    assert fit.means(weights=np.ones(600)).estimate.item() == pytest.approx(fit.predict().estimate.mean())


def test_new_rows_need_only_what_is_not_set_and_say_what_is_left_out():
    fit, rows = ZIP.mle, ZIP.data.head(10)
    for columns, keywords in {"z": {"between": {"x": (1, 0)}}, "x": {"quantity": "conditional_mean"}}.items():
        found, expected = (
            fit.effects(newdata=frame, method="wald", **keywords) for frame in (rows[[columns]], rows)
        )
        pd.testing.assert_frame_equal(found, expected)
    with pytest.warns(zb.DataWarning, match="leaves out 2 rows of newdata"):
        found = fit.means(newdata=changed(rows, "x", np.nan))
    pd.testing.assert_frame_equal(found, fit.means(newdata=rows.drop([3, 7])))


def test_a_mean_that_needs_an_empty_cell_is_missing():
    data = ZIP.data.assign(h=np.where(ZIP.data.g % 2, "a", "b")).query("f != 'w' or h == 'a'")
    with pytest.warns(zb.DataWarning):
        fit = ZIP.model(data, "f * h").mle()
    with pytest.warns(zb.DataWarning, match=r"no estimate of the means at \('b', 'w'\)"):
        table = fit.means(by="h", at={"f": ["u", "w"]})
    assert table.estimate.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (
            {"weights": changed(ZIP.data, "n", -1.0).n},
            r"not negative, but 2 rows of 600 do not: index 3, 7 \(value -1",
        ),
        ({"weights": changed(ZIP.data, "n", np.nan).n}, "weights must have a value in every row, but 2 rows"),
        ({"weights": np.zeros(600)}, "all 0"),
        ({"weights": [1, 2]}, r"each of the 600 rows of the data; got a list of shape \(2,\)"),
        ({"weights": "f"}, "weights must hold numbers"),
        ({"weights": "size", "newdata": ZIP.data}, "'size', which is not a column of newdata"),
        ({"newdata": ZIP.data[["x"]]}, "'z', which is not a column of newdata"),
        ({"newdata": ZIP.data.head(0)}, "nothing to average over"),
        ({"contrast": "pairwise"}, "contrast takes a function of the means"),
        ({"contrast": lambda m: m["a"], "by": "f"}, "'a', but the means are labelled 'u', 'v', 'w'"),
        ({"contrast": pd.Series.to_frame}, r"got a DataFrame, which .stack\(\)"),
        ({"method": "scheffe"}, "method must be one of"),
        ({"groups": "all"}, "'fitted'; got 'all'"),
    ],
    ids=[
        "negative",
        "missing",
        "zero",
        "too few",
        "text",
        "no column",
        "no covariate",
        "no rows",
        "contrast",
        "label",
        "table",
        "method",
        "groups",
    ],
)
def test_what_is_refused(keywords, message):
    with refused(message):
        ZIP.mle.means(**keywords)


@pytest.mark.parametrize("method", [None, "wald", "profile"])
def test_the_p_value_of_an_effect_is_that_of_its_coefficient(method):
    """An effect through one slope is 0 just where that slope is, so a likelihood ratio tests both alike."""
    fit = ZIP.model(ZIP.data.head(40), "x + f", zero="~ 1").mle()
    expected = fit.summary(method=method).p_value["main"].iloc[1:]
    found = fit.effects(ratio=method != "profile", method=method).p_value
    np.testing.assert_allclose(found, expected, rtol=0.01)


@pytest.mark.parametrize("method", ["mle", "robust", "bootstrap"])
def test_the_limits_at_the_level_of_a_p_value_touch_zero(method):
    model = ZIP.model(ZIP.data.head(40), "x + f", zero="~ 1")
    fit = model.robust() if method == "robust" else model.mle()
    fit = (
        ZIP.model(terms="x + f").mle().bootstrap(200, seed=1, progressbar=False)
        if method == "bootstrap"
        else fit
    )
    between = {"f": ("w", "u")}
    table = fit.effects(level=1 - fit.effects(between=between).p_value.item(), between=between)
    assert table[["lower", "upper"]].abs().min(axis=None) < 0.01 * table.se.item()


def test_the_p_values_of_all_pairs_are_tukeys():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"y": rng.poisson(np.repeat([90, 91, 92, 93], 200)), "f": np.repeat(list("abcd"), 200)}
    )
    table = zb.ZIP("y ~ f", data, zero=None).mle().effects(pairwise=True)
    expected = stats.studentized_range.sf(np.sqrt(2) * np.abs(table.estimate / table.se), 4, np.inf)
    np.testing.assert_allclose(table.p_value, expected, atol=0.004)


def test_an_effect_that_cannot_be_has_no_test():
    assert ZIP.mle.effects("conditional_mean").p_value.isna().tolist() == [False, True]


def test_at_puts_every_row_in_one_group():
    fit, at = grouped.fitted("mle"), {"site": grouped.DATA.site.unique()[:2]}
    expected = [fit.predict(grouped.DATA.assign(site=site)).estimate.mean() for site in at["site"]]
    np.testing.assert_allclose(fit.means(at=at, groups="own").estimate, expected)
    with refused('grouping factor.*add groups="own"'):
        fit.effects(at=at)


def icc(coef, components):
    variance = components["main", "site", "sd(Intercept)"] ** 2
    return variance / (variance + np.pi**2 / 3)


@pytest.mark.parametrize("method", ["mle", "map", "sample", "bootstrap"])
def test_an_icc_has_about_the_limits_of_its_sd(method):
    """The limits of a point estimate's SD have Bartlett's correction besides."""
    fit = grouped.fitted(method)
    variances = fit.variance_components()[["lower", "upper"]].to_numpy() ** 2
    np.testing.assert_allclose(
        fit.derive(icc)[["lower", "upper"]], variances / (variances + np.pi**2 / 3), rtol=0.015
    )


def test_the_components_are_labelled_as_in_their_table():
    for fit in (grouped.fitted("mle", "(x | site)"), BY_NAME["clustered"].mle):
        found = fit.derive(lambda coef, components: components, method="wald").estimate
        pd.testing.assert_series_equal(found, fit.variance_components(method="wald").estimate)
    with refused("no random term"):
        ZIP.mle.derive(icc)


def test_an_icc_of_zero_has_an_upper_limit_and_no_se():
    with pytest.warns(zb.BoundaryWarning):
        fit = zb.ZIP("y ~ x + (1 | site)", grouped.counts(2, groups=8, sd=0.05)).mle()
    estimate, se, lower, upper = fit.derive(icc).iloc[0]
    assert estimate == lower == 0 and np.isnan(se) and 0.02 < upper < 0.04


@pytest.mark.parametrize(
    ("call", "keywords"), [("means", {"at": {"z": [0, 1]}}), ("effects", {})], ids=["means", "effects"]
)
def test_a_subgroup_without_weight_keeps_its_row(call, keywords):
    tabulate, is_kept = getattr(ZIP.mle, call), ZIP.data.f != "v"
    with pytest.warns(zb.DataWarning, match="NaN for 'v', where every row has a weight of 0"):
        table = tabulate(by="f", weights=1.0 * is_kept, **keywords)
    assert len(table) == 6 and table.xs("v", level="f").isna().all(axis=None)
    pd.testing.assert_frame_equal(
        table.drop("v", level="f"), tabulate(by="f", newdata=ZIP.data[is_kept], **keywords)
    )
