"""Amounts that are too few, or too much alike, to show any scatter."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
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
