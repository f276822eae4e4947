"""Group ids that arrive as another type than was fitted."""

import itertools

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from grouped import DATA
from helpers import refused

NUMBER, FLAG = DATA.region, DATA["plot"] == 1
DATE, TENTHS = pd.Timestamp("2024-01-01") + pd.to_timedelta(NUMBER, "D"), (NUMBER + 1) / 10
HOURS = pd.to_timedelta(5 * NUMBER + 1, "h")
SPELLINGS = {
    "whole numbers": [
        NUMBER,
        NUMBER * 1.0,
        NUMBER.astype(str),
        (NUMBER * 1.0).astype(str),
        NUMBER.astype("category"),
    ],
    "padded": [NUMBER, NUMBER.map("{:03}".format)],
    "long": [NUMBER + 2**60, (NUMBER + 2**60).astype(str)],
    "fractions": [
        TENTHS,
        TENTHS.astype("float32"),
        TENTHS.astype("float32").astype(float),
        TENTHS.astype(str),
    ],
    "dates": [
        DATE,
        DATE.astype(str),
        DATE.dt.date,
        DATE.astype("category"),
        DATE.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    ],
    "durations": [HOURS, HOURS.astype(str), HOURS.astype("category")],
    "booleans": [FLAG, FLAG * 1, FLAG.astype(str), FLAG.astype(str).str.upper(), FLAG.astype("category")],
}


def fitted(ids, group="id"):
    return zb.ZIP(f"y ~ x + (1 | {group})", DATA.assign(id=ids), zero=None).map("laplace")


@pytest.mark.parametrize("kind", SPELLINGS)
def test_every_spelling_finds_the_fitted_groups(kind):
    fits = [fitted(ids, "id:observer") for ids in SPELLINGS[kind]]
    for fit, ids in itertools.product(fits, SPELLINGS[kind]):
        np.testing.assert_allclose(fit.predict(DATA.assign(id=ids)[::12]), fit.predict()[::12], rtol=1e-9)


@pytest.mark.parametrize(
    ("then", "now"),
    [
        pytest.param(DATA.site, NUMBER, id="codes for names"),
        pytest.param(NUMBER, DATA.site, id="names for codes"),
        pytest.param(NUMBER, DATE, id="dates for numbers"),
        pytest.param(DATE, NUMBER, id="numbers for dates"),
        pytest.param(DATE.dt.strftime("%d/%m/%Y"), DATE, id="dates for other text"),
    ],
)
def test_ids_of_another_type_that_match_nothing_are_refused(then, now):
    with refused("Column 'id' (held .* in the fit|must hold dates)"):
        fitted(then).predict(DATA.assign(id=now))


def test_one_name_among_numbers_is_a_new_group_with_a_warning():
    fit = fitted(NUMBER)
    with pytest.warns(zb.DataWarning, match="'id' held numbers in the fit.*taken as a new group"):
        found = fit.predict({"x": [0.0], "id": ["new"]})
    pd.testing.assert_frame_equal(found, fit.predict({"x": [0.0], "id": [99]}))


def test_texts_of_one_number_stay_apart_and_the_number_is_ambiguous():
    fit = fitted(NUMBER.map(dict(enumerate(["1.10", "1.2", "02", "002", "a", "b", "c", "d"]))))
    np.testing.assert_allclose(*(fit.predict({"x": [0.0], "id": [own]}) for own in ("1.1", "z")))
    with refused("Column 'id' holds 2, which could be any of the fitted levels '002', '02'"):
        fit.predict({"x": [0.0], "id": [2]})


@pytest.mark.parametrize("kind", ["float32", "Float32", "category"])
@pytest.mark.parametrize("term", ["C(dose)", "I(dose > 0.3)", "bs(dose, df=4)", "(1 | dose)"])
def test_single_precision_stands_for_the_fitted_number_that_rounds_to_it(term, kind):
    doses = pd.Series(np.float32([0.1, 0.2, 0.3, 1 / 3, 0.7, 0.9, 1.1, 1234567.125])[NUMBER], DATA.index)
    data = DATA.assign(dose=doses.clip(upper=1.1 if "bs" in term else None).astype(np.float32))
    fit = zb.ZIP(f"y ~ x + {term}", data.astype({"dose": float}), zero=None).map()
    np.testing.assert_allclose(fit.predict(data.astype({"dose": kind})), fit.predict(), rtol=1e-9)
