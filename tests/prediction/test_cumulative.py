"""`cdf` and `quantile`. The contract suite holds them against each family's likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from cases import BY_NAME
from helpers import refused

GAMMA = BY_NAME["gamma-hurdle"]


def test_quantiles_are_scipy_s_and_incomplete_rows_have_none():
    rows, coef = pd.DataFrame({"x": [0.0, np.nan], "z": 0.0}, ["a", "b"]), GAMMA.mle.coef
    zero, shape = special.expit(coef["zero", "Intercept"]), np.exp(coef["precision"].item())
    law = stats.gamma(shape, scale=np.exp(coef["main", "Intercept"]) / shape)
    found = GAMMA.mle.quantile([zero / 2, 0.9], rows)
    np.testing.assert_allclose(found, [[0, law.ppf((0.9 - zero) / (1 - zero))], [np.nan, np.nan]], rtol=1e-8)
    assert list(found.index) == ["a", "b"] and found.columns.name == "probability"


def test_named_levels_go_in_and_come_out():
    case, names = BY_NAME["ordinal"], ["none", "mild", "bad", "severe"]
    fit = case.model(case.data.assign(y=pd.Categorical.from_codes(case.data.y, names, ordered=True))).mle()
    np.testing.assert_allclose(fit.cdf("mild"), case.mle.cdf(1))
    assert fit.quantile(0.7)[0.7].to_list() == [names[int(k)] for k in case.mle.quantile(0.7)[0.7]]
    with refused("among the response's levels.*got 1"):
        fit.cdf(1)


@pytest.mark.parametrize(
    ("method", "values", "message"),
    [
        ("quantile", 95, "between 0 and 1"),
        ("quantile", [0.5, 1], "between 0 and 1"),
        ("cdf", [1, np.nan], "none missing"),
        ("cdf", "high", "must be numbers"),
        ("cdf", [], "one value or a flat list"),
        ("cdf", GAMMA.data.head(2), "one value or a flat list"),
    ],
    ids=["percent", "one", "missing", "text", "empty", "frame"],
)
def test_bad_values_are_refused(method, values, message):
    with refused(message):
        getattr(GAMMA.mle, method)(values)
