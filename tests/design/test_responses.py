"""Responses and trials: what is accepted, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME, CASES, CONTINUOUS, VARIANTS, every_model, over
from helpers import changed, refused, same_fit

ZIB = BY_NAME["zib"]
MODELS = [case for case in CASES if case.name not in VARIANTS]
with_trials = over([case for case in MODELS if "trials" in case.keywords])


@pytest.mark.parametrize("codes", [(-9, -9), (-1, -1), (-9, -1), (-2, -1)])
def test_a_negative_code_among_ordinal_levels_warns(codes):
    case = BY_NAME["ordinal"]
    with pytest.warns(zb.DataWarning, match=f"{codes[1]} as its lowest"):
        case.model(case.data.assign(y=np.r_[codes * 5, case.data.y[10:]]))


@over([case for case in MODELS if case.top is None])
@pytest.mark.parametrize("value", [0.3, -1, np.inf])
def test_responses_that_are_not_counts(case, value):
    column, rule = case.response[0], "counts"
    if case.name == "ordinal":  # its levels may be negative
        rule, value = "whole numbers", -1.5 if value == -1 else value
    with refused(rf"'{column}' must hold {rule}.*2 rows of 600 do not: index 3, 7 \(value {float(value)}"):
        case.model(changed(case.data, column, value))


@over(CONTINUOUS)
@pytest.mark.parametrize(
    ("value", "rule"),
    [
        (-0.5, "be 0 or more"),
        (-np.inf, "be 0 or more"),
        (np.inf, "be finite"),
        (1e200, "be at most|hold proportions"),
    ],
)
def test_responses_that_are_not_amounts_or_proportions(case, value, rule):
    with refused(rf"'y' must ({rule}).*2 rows of 600 do not: index 3, 7"):
        case.model(changed(case.data, "y", value))


@over([case for case in CONTINUOUS if case.top == 1])
def test_percentages_are_named_and_dust_above_one_is_forgiven(case):
    with refused("percentages: divide them by 100"):
        case.model(case.data.eval("y = 100 * y"))
    with refused("from 0 to 1.*Correct those rows"):
        case.model(changed(case.data, "y", 1.2))
    same_fit(case.model(case.data.assign(y=case.data.y.mask(case.data.y == 1, 1 + 1e-15))).mle(), case.mle)


def test_a_count_model_names_the_models_for_amounts_and_proportions():
    with refused('must hold counts.*zb.Tweedie, or zb.Hurdle with family="gamma"'):
        zb.ZINB("y ~ x", BY_NAME["tweedie"].data)
    with refused('must hold counts.*zb.OrderedBeta, or zb.Hurdle with family="beta"'):
        ZIB.model(BY_NAME["ordered-beta"].data)


@every_model
def test_whole_floats_are_counts(case):
    same_fit(case.model(case.data.astype(dict.fromkeys([case.response[0], "n"], float))).mle(), case.mle)


@with_trials
def test_bad_trials(case):
    with refused("'y' must stay within its trials.*index 3, 7"):
        case.model(changed(case.data, "y", 99))
    with refused("never guessed|needs trials"):
        case.model(trials=None)
    for value in (2.5, -3):
        with refused("trials column 'n' must hold counts"):
            case.model(changed(case.data, "n", value))
        with refused("trials column 'n' must hold counts"):
            case.mle.predict(changed(case.data, "n", value))
        with refused("trials must be a whole number"):
            case.model(trials=value)


@every_model
def test_rows_without_trials_or_weight_change_nothing(case):
    empty = case.data.head(5).assign(x=50.0, f="ghost", w=0)
    if "trials" in case.keywords or case.name == "zim":
        empty = pd.concat([empty, empty.assign(w=1, n=0, **dict.fromkeys(case.response.split(" + "), 0))])
    with pytest.warns(zb.DataWarning, match="dropped 5 rows with weight 0"):
        model = case.model(pd.concat([case.data.assign(w=1), empty]), terms="scale(x) + f", weights="w")
    same_fit(model.mle(), case.model(terms="scale(x) + f").mle())
    assert len(model.pymc_model().coords.get("row", range(600))) == 600


def test_left_out_rows_stay_out_of_loo():
    with pytest.warns(zb.DataWarning, match="2 rows with 0 trials"):
        model = ZIB.model(changed(changed(ZIB.data, "y", 0), "n", 0))
    assert len(model.sample(seed=1, progressbar=False).loo().pointwise) == 598


@pytest.mark.parametrize("cluster", [{}, {"cluster": "g"}])
@pytest.mark.parametrize(
    ("convert", "event", "words"),
    [
        (lambda y: y, None, "y = True"),
        (lambda y: y.astype("boolean"), None, "y = True"),
        (lambda y: y.map({True: "YES", False: "No"}), None, "y = yes"),
        (lambda y: y.map({True: "True", False: "FALSE"}).astype("category"), None, "y = true"),
        (lambda y: y.map({True: "alive", False: "dead"}), "alive", "y = alive"),
        (lambda y: 2 - y, 1, "y = 1"),
    ],
)
def test_binary_responses(cluster, convert, event, words):
    data, kind = BY_NAME["clustered"].data, zb.ClusteredZIB if cluster else zb.ZIB
    fit = kind("y ~ x", data.assign(y=convert(data.y > 1)), event=event, zero=None, **cluster).mle()
    same_fit(fit, kind("y ~ x", data.assign(y=(data.y > 1).astype(int)), zero=None, **cluster).mle())
    assert f"probability of {words}" in repr(fit)


def test_labels_need_an_event():
    data = ZIB.data.assign(y=np.where(ZIB.data.y > 0, "alive", "dead"))
    with refused("'alive', 'dead'.*event="):
        zb.ZIB("y ~ x", data)
    with refused("event must be a value of 'y'"):
        zb.ZIB("y ~ x", data, event="Alive")


def test_an_unused_lowest_level_and_a_stray_answer():
    case = BY_NAME["ordinal"]
    with pytest.warns(zb.DataWarning, match="lowest level, -1"):
        case.model(case.data.assign(y=pd.Categorical(case.data.y, range(-1, 4), ordered=True)))
    with refused("yes and no, but also 'unknown'"):
        zb.ZIB("y ~ x", changed(case.data.assign(y=np.where(case.data.y > 0, "yes", "no")), "y", "unknown"))


def test_trials_as_an_expression():
    data = ZIB.data.assign(**{"no's": ZIB.data.n - ZIB.data.y}).drop(columns="n")
    fit = ZIB.model(data, trials="y + `no's`").mle()
    same_fit(fit, ZIB.mle)
    np.testing.assert_allclose(fit.predict(data.head()), ZIB.mle.predict().head())
    found, expected = (own.check(100, seed=1).covariates for own in (fit, ZIB.mle))
    pd.testing.assert_frame_equal(found, expected.rename({"n": "y + no's"}), rtol=1e-5)
    for trials, message in {
        "y + m": "trials names 'm'",
        "y / 2": "trials 'y / 2' must",
        "no's - 99": "backticks",
    }.items():
        with refused(message):
            ZIB.model(data, trials=trials)


def test_an_offset_of_zero_needs_that_part_and_describes_whole_clusters():
    with refused("with zero=None there is none"):
        ZIB.model(zero=None, zero_offset="z")
    with refused("'x' must be constant within a cluster"):
        BY_NAME["clustered"].model(zero_offset="x")
