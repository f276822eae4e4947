"""Amounts and proportions that are too few or too much alike, or that lack a point mass."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME
from helpers import refused


def hurdle(values, **keywords):
    data = pd.DataFrame({"y": np.pad(values, (0, 20 - len(values))), "x": np.cos(np.arange(20))})
    return zb.Hurdle("y ~ x", data, family="gamma", **keywords)


@pytest.mark.parametrize("method", ["mle", "map", "sample"])
@pytest.mark.parametrize(
    ("values", "message"),
    [([3.5], "only 1 response"), ([3.5, 2], "only 2 responses.*fits exactly"), ([2.5] * 5, "above 0 is 2.5")],
    ids=["one", "two", "equal"],
)
def test_they_are_refused_with_the_cause(method, values, message):
    with refused(message):
        getattr(hurdle(values), method)()


def test_a_normal_prior_holds_the_precision():
    """Each row that is fitted exactly adds about half the log precision to the log-likelihood."""
    with pytest.warns(zb.PriorWarning):
        fit = hurdle([3.5, 2], priors={"precision": zb.Prior("Normal", mu=4, sigma=0.1)}).map()
    assert fit.coef["precision"].item() == pytest.approx(4.01, abs=0.001)


@pytest.mark.parametrize(
    ("name", "rows", "advice"),
    [
        ("gamma-hurdle", "y > 0", "power goes to 2"),
        ("beta-hurdle", "y < 1", "leave out ceiling="),
        ("ordered-beta", "y < 1", "no ones"),
        ("ordered-beta", "y > 0", "no zeros"),
    ],
)
def test_a_point_mass_that_is_absent_is_named(name, rows, advice):
    case = BY_NAME["tweedie" if name == "gamma-hurdle" else name]
    with pytest.warns(zb.BoundaryWarning, match=advice):
        case.model(BY_NAME[name].data.query(rows)).mle()
