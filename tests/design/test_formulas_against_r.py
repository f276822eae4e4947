"""A formula that R accepts means what it means in R, or is refused."""

import collections
import json

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from formulas_in_r.compare import DATA, HERE, verdict
from zibayes.terms.model_frame import ModelFrame

ANSWERS = dict(map(json.loads, (HERE / "answers.jsonl").read_text().splitlines()))


def design(terms, data=DATA):
    return zb.ZIP(f"y ~ {terms}", data)._specification.design


@pytest.mark.slow
def test_generated_formulas_have_the_spans_of_model_matrix_and_lme4():
    verdicts = collections.defaultdict(list)
    for text, answer in ANSWERS.items():
        verdicts[verdict(text, answer)].append(text)
    assert verdicts["different"] == []
    assert len(verdicts["same"]) > 0.85 * len(ANSWERS)  # the others are mostly nonsense, such as 0:x


def test_another_span_is_noticed():
    text, answer = next(
        (text, own) for text, own in ANSWERS.items() if "k" not in text and verdict(text, own) == "same"
    )
    assert verdict(f"{text} + k", answer) == verdict(f"{text} + (1 | k)", answer) == "different"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("(x - 1) + z", "0 + x + z"),
        ("x + ((0 + x) | a)", "x + (0 + x | a)"),
        ("bs(x, knots=[5, 3, 8])", "bs(x, knots=[3, 5, 8])"),
        ("bs(log(x), None, (log(5), log(3)))", "bs(log(x), knots=[log(3), log(5)])"),
        ("flag/z", "flag + C(flag):z"),
        ("z %in% a", "z:a"),
        ("0 + I(x > 4)", "0 + C(x > 4)"),
        ("I(~flag):z", "C(flag == 0):z"),
        ("I(flag & ~wet)", "I(flag * (1 - wet))"),
        ("I(flag | (x > 4))", "I(maximum(flag, x > 4))"),
    ],
)
def test_two_spellings_of_one_model(typed, meant):
    found, expected = (design(own).all_matrices[-1].values for own in (typed, meant))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("flag * z", "Intercept flag z flag:z"),
        ("flag/z", "Intercept flag flag[False]:z flag[True]:z"),
        ("0 + flag", "flag[False] flag[True]"),
        ("flag + flag:dose", "Intercept flag flag:dose"),
        ("0 + flag + other", "flag other"),
        ("flag/dose + wet/z", "Intercept flag wet flag:dose wet[False]:z wet[True]:z"),
        ("0 + flag + b + wet:z", "flag[False] flag[True] b[T.v] wet[False]:z wet[True]:z"),
    ],
)
def test_a_boolean_has_a_column_for_false_only_where_that_adds_to_the_span(terms, names):
    data = DATA.assign(dose=DATA.x * DATA.flag, other=~DATA.flag)
    assert design(terms, data).matrices["main"].names == names.split()


def test_a_sum_of_truths_is_refused_where_one_has_a_boolean_column():
    with pytest.raises(zb.ZibayesError, match=r"True \+ True"):
        design("I(((x > 4) & flag) + (z > 0))")


def test_new_rows_may_hold_a_share_of_a_boolean():
    fit = zb.ZIP("y ~ flag/z", DATA, zero=None).mle()
    logs = np.log(fit.predict(pd.DataFrame({"flag": [0, 1, 0.25], "z": 1.5})).estimate)
    assert logs[2] == pytest.approx(0.75 * logs[0] + 0.25 * logs[1])


def test_ns_has_the_columns_of_r_and_is_linear_beyond_its_data():
    """predict(ns(x, df=3), c(-2, 2.5, 7, 14)), in R 4.2."""
    new = pd.DataFrame({"x": [-2, 2.5, 7, 14]})
    expected = [
        [0.23518635, -0.7816739, 0.54648755],
        [-0.08431659, 0.35611434, -0.24896834],
        [0.54544966, 0.3340138, -0.048638],
        [-1.549245, 0.77458157, 1.77466343],
    ]
    frame = ModelFrame("new", dict(new.items()), new.index, np.ones(4), ["main"])
    found = design("ns(x, df=3)").matrices["main"].columns(frame)
    np.testing.assert_allclose(found[1:].T, expected, atol=1e-7)
