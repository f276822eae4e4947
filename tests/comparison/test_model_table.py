"""zb.table."""

import html
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME, every_model
from curved import fitted
from helpers import refused
from zibayes.context import quietly
from zibayes.display.markup import plain
from zibayes.display.numbers import interval_text

ZIP = BY_NAME["zip"]
HOSTILE = r"<b>a|b & 50% $x_1$ \input{f} *c* [d](e) #~^` β"


def numbers(cell):
    return [float(own) for own in re.findall(r"-?[\d.]+(?:e[-+]\d+)?", cell)]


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
        *("Income ($)", "f: v vs u", "f: w vs u", "Income ($) x (f: v vs u)", "Income ($) x (f: w vs u)"),
        *("f: u vs v", "f: w vs v", "s(x)"),
    ]
    assert 1 < min(numbers(frame.loc["main", "Income ($)"].iloc[0])) < 1.0001
    assert frame.loc["model"]["Model 1"].tolist() == ["y", "Zero-inflated Poisson", "600", "140", "", "", ""]
    assert frame.loc["random effects"].index.tolist() == ["SD of Intercept by site"]
    for words in (
        "(clustered by g, t on Bell-McCaffrey df) [Model 1]",
        "Counts: mean of y",
        "probability of a zero [Model 2]",
    ):
        assert words in text


@pytest.mark.parametrize("exponentiate", [False, True])
def test_an_intercept_that_lacks_a_bend_does_not_pass_for_a_baseline(exponentiate):
    fit = fitted("mle", "s(x) + arm")
    table = zb.table(fit, exponentiate, digits=4)
    cell = table.to_frame().loc["main", "Intercept"].iloc[0]
    assert cell.endswith("[b]") and "[b] On the link scale" in repr(table) and "[a]" not in repr(table)
    assert "‡ On the link scale" in html.unescape(table.to_html())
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
    assert cells["main"].str.endswith("[a]").to_dict() == {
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


@pytest.mark.parametrize(
    ("values", "digits", "is_ratio", "text"),
    [
        ((5.1e-10, 2e-19, 1.3), None, True, "5.10e-10 (2.00e-19, 1.30)"),
        ((5.1e-10, 2e-19, 0.9996), None, True, "5.10e-10 (2.00e-19, 0.9996)"),
        ((5.1e-10, 2e-19, 0.0034), None, True, "5.10e-10 (2.00e-19, 0.0034)"),
        ((5.1e-10, 2e-19, 1.3), 3, True, "5.10e-10 (2.00e-19, 1.300)"),
        ((5.1e-10, 2e-19, 0.0003), 2, True, "5.10e-10 (2.00e-19, 3.00e-4)"),
        ((0.02, 0.003, 0.4), 2, True, "0.02 (3.00e-3, 0.40)"),
        ((1.2345e-7, 1.2301e-7, 1.2389e-7), None, True, "1.2345e-7 (1.2301e-7, 1.2389e-7)"),
        ((0.5, 1e-9, 2.5e8), None, True, "0.50 (1.00e-9, 2.50e8)"),
        ((2e9, 0.77, np.inf), None, True, "2.00e9 (0.77, inf)"),
        ((1.000032, 1.000012, 1.000052), None, True, "1.000032 (1.000012, 1.000052)"),
        ((-5.1e-7, -9e-7, 0.0), None, False, "-5.10e-7 (-9.00e-7, 0.00)"),
        ((3e-7, -0.5, 0.5), None, False, "0.00 (-0.50, 0.50)"),
    ],
)
def test_tiny_and_huge_numbers(values, digits, is_ratio, text):
    assert plain(interval_text(*values, digits, is_ratio)) == text


def test_a_tiny_ratio_in_each_form():
    fit = ZIP.model(ZIP.data.assign(x=-ZIP.data.x / 50)).mle()
    table, (mantissa, power) = zb.table(fit, True), f"{np.exp(fit.coef['main', 'x']):.2e}".split("e-")
    assert int(power) > 4
    assert f"{mantissa}e-{int(power)} (" in repr(table)
    assert rf"{mantissa}$\times$10$^{{-{int(power)}}}$" in table.to_latex()
    assert unicodedata.normalize("NFKC", f"{mantissa}×10−{int(power)} (") in unicodedata.normalize(
        "NFKC", html.unescape(table.to_html())
    )


def test_only_our_own_signs_are_respelt():
    table = zb.table(ZIP.model(terms="x * f").mle(), labels={"x": "cells ×10³ †"})
    assert "cells ×10³ † x (f: v vs u)" in repr(table)
    assert "cells ×10³ † × (f: v vs u)" in html.unescape(table.to_html())


@pytest.mark.parametrize("labels", [None, {"f[T.v]:x": "Slope in v", "arm:site": "plot"}])
def test_an_interaction_has_one_row_whichever_way_round_it_is_written(labels):
    data = ZIP.data.assign(site=ZIP.data.g % 10, arm=ZIP.data.g // 70)
    with quietly():
        fits = [ZIP.model(data, own).mle() for own in ("x * f + (1 | site:arm)", "f * x + (1 | arm:site)")]
    frame = zb.table(fits, labels=labels).to_frame()
    assert frame["Model 1"].tolist() == frame["Model 2"].tolist()
    assert ("Slope in v" in frame.loc["main"].index) == bool(labels)


def test_what_has_no_estimate_is_not_given_one():
    with pytest.warns(zb.BoundaryWarning):
        table = zb.table(ZIP.model(ZIP.data.query("y > 0")).mle())
    intercept, slope = table.to_frame().loc["zero"].iloc[1:, 0]
    assert intercept.startswith("n/e (-inf, -") and slope == "n/e (-inf, inf)"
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
