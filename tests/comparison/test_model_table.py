"""zb.table."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME, every_model
from curved import fitted
from helpers import refused

ZIP = BY_NAME["zip"]
HOSTILE = r"<b>a|b & 50% $x_1$ \input{f} *c* [d](e) #~^` β"


def numbers(cell):
    return [float(own) for own in re.findall(r"-?[\d.]+(?:e[-+]\d+)?", cell.replace("−", "-"))]


@every_model
@pytest.mark.parametrize("exponentiate", [False, True])
def test_the_cells_are_the_summaries(case, exponentiate):
    fits = {"MLE": case.mle, "posterior": case.posterior}
    frame = zb.table(fits, exponentiate, level=0.9, digits=4).to_frame()
    for label, fit in fits.items():
        expected = fit.summary(0.9, exponentiate=exponentiate)[["estimate", "lower", "upper"]]
        np.testing.assert_allclose(
            [numbers(frame[label][name]) for name in expected.index], expected, atol=5.1e-5
        )
    assert frame.loc["model", "AIC"].tolist() == [f"{case.mle.aic:.1f}", ""]


def test_it_says_what_each_number_is():
    data = ZIP.data.assign(income=1e4 * ZIP.data.x)
    fits = [
        ZIP.model(data, "income * f", zero_link="probit").robust("g"),
        zb.Hurdle("y ~ C(f, contr.treatment(base='v'))", data, zero="~ z").mle(),
        fitted("mle", "s(x) + (1 | site)"),
    ]
    table = zb.table(fits, exponentiate=True, labels={"income": "Income ($)", "main": "Counts"})
    frame, text = table.to_frame(), " ".join(repr(table).split())
    assert frame.loc["zero", "(scale)"].tolist() == ["probit scale", "odds ratio", "odds"]
    assert frame.loc["main"].index.tolist()[2:] == [
        *("Income ($)", "f: v vs u", "f: w vs u", "Income ($) × (f: v vs u)", "Income ($) × (f: w vs u)"),
        *("f: u vs v", "f: w vs v", "s(x)"),
    ]
    assert 1 < min(numbers(frame.loc["main", "Income ($)"].iloc[0])) < 1.0001
    assert frame.loc["model"]["Model 1"].tolist() == ["y", "Zero-inflated Poisson", "600", "140", "", "", ""]
    assert frame.loc["random effects"].index.tolist() == ["SD of Intercept by site"]
    for words in (
        "(clustered by g, t on 139 df) [Model 1]",
        "Counts: mean of y",
        "probability of a zero [Model 2]",
    ):
        assert words in text


@pytest.mark.parametrize("exponentiate", [False, True])
def test_an_intercept_that_lacks_a_bend_does_not_pass_for_a_baseline(exponentiate):
    fit = fitted("mle", "s(x) + arm")
    table = zb.table(fit, exponentiate, digits=4)
    cell = table.to_frame().loc["main", "Intercept"].iloc[0]
    assert cell.endswith("‡") and "‡ On the link scale" in repr(table) and "†" not in repr(table)
    assert numbers(cell)[0] == pytest.approx(fit.coef["main", "Intercept"], abs=5.1e-5)
    assert table.to_latex().isascii()


@pytest.mark.parametrize(
    ("levels", "words"),
    [
        ([60, 65], "65 vs 60"),
        ([0.5, 6.0], "6 vs 0.5"),
        ([25 / 1024, 0.5], "0.5 vs 0.0244140625"),  # exact in single precision, but typed in full
        ([False, True], "True vs False"),
        (["T.x", "x"], "x vs T.x"),
        (pd.to_datetime(["2024-01-01", "2024-03-01"]), "2024-03-01 vs 2024-01-01"),
    ],
)
def test_a_level_stands_against_its_reference(levels, words):
    fit = ZIP.model(ZIP.data.assign(h=pd.Index(levels)[ZIP.data.g % 2]), "C(h)").mle()
    assert zb.table(fit).to_frame().loc["main"].index[-1] == f"h: {words}"


def test_a_baseline_is_not_passed_off_as_a_ratio():
    table = zb.table(ZIP.model(terms="0 + f + log(n)", offset="0.1 * x").mle(), True, labels={"n": "size"})
    cells = table.to_frame().iloc[:, 0]
    assert cells["main"].str.endswith("†").to_dict() == {
        "(scale)": False,
        "f: u": True,
        "f: v": True,
        "f: w": True,
        "log(size)": False,
    }
    assert "not a ratio" in repr(table) and cells["model", "Offset"] == "0.1 * x"


def test_no_limit_is_rounded_onto_the_null():
    level = 1 - ZIP.mle.summary().p_value["zero", "Intercept"] * 1.01
    assert numbers(zb.table(ZIP.mle, True, level=level).to_frame().iloc[:, 0]["zero", "Intercept"])[2] < 1


def test_what_has_no_estimate_is_not_given_one():
    with pytest.warns(zb.BoundaryWarning):
        table = zb.table(ZIP.model(ZIP.data.query("y > 0")).mle())
    assert table.to_frame().loc["zero"].iloc[1:, 0].tolist() == ["n/e", "n/e"]
    assert "n/e: no finite estimate" in table.to_latex() and "BoundaryWarning" in table._repr_html_()


def test_labels_stay_text():
    data = ZIP.data.assign(f=ZIP.data.f.replace("w", f"w {HOSTILE}\nnext")).rename(columns={"x": "x <i>_"})
    table = zb.table({HOSTILE: ZIP.model(data, "f + `x <i>_`").mle()})
    page, latex, markdown = table.to_html(), table.to_latex(), table.to_markdown()
    assert set(re.findall(r"</?(\w+)", page)) <= {
        "table",
        "thead",
        "tbody",
        "tfoot",
        "tr",
        "th",
        "td",
        "strong",
        "em",
    }
    assert html.unescape(page).count(HOSTILE) == 2
    rows = [re.sub(r"\\.", "", line) for line in markdown.splitlines() if line.startswith("|")]
    assert {line.count("|") for line in rows} == {3} and not set("<[$`") & set("".join(rows))
    assert html.unescape(re.sub(r"\\(.)", r"\1", markdown)).count(HOSTILE) == 2
    rows = [
        re.sub(r"\\[&%$#_{}]|\$(-|\\beta)\$", "", line)
        for line in latex.splitlines()
        if line.endswith(r" \\")
    ]
    assert {line.count("&") for line in rows} == {1} and not set("%$#_~^<>|") & set("".join(rows))
    assert r"\input" not in latex and latex.isascii()


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ([], {}, "dict from label to fit"),
        ([ZIP.model], {}, "dict from label to fit"),
        (None, {"labels": {"x": 1}}, "labels must be"),
        (None, {"labels": {"x": "Intercept"}}, "both be called 'Intercept'"),
        (None, {"digits": -1}, "digits must be"),
    ],
)
def test_what_is_refused(arguments, keywords, message):
    with refused(message):
        zb.table(ZIP.mle if arguments is None else arguments, **keywords)
