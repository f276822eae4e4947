"""Backward elimination of terms."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import zibayes as zb
from cases import BY_NAME

ZIB = BY_NAME["zib"]


def test_backward_selection():
    rng = np.random.default_rng(1)
    data = ZIB.data.assign(
        **{"a b": rng.normal(size=600), "noise": np.where(ZIB.data.index < 30, np.nan, rng.normal(size=600))}
    )
    data["y"] = np.where(data.y > 0, rng.binomial(data.n, expit(1 + data.x * data["a b"])), 0)
    with pytest.warns(zb.DataWarning):
        full = ZIB.model(
            data,
            terms="x * `a b` + f + noise",
            zero="~ z + f + log(n)",
            priors={"main": {"f": zb.Prior("Normal")}},
        )
    fit = zb.backward_select(full, level=0.001).mle()
    assert list(fit.coef.index.get_level_values("term")) == [
        "Intercept",
        "x",
        "a b",
        "x:a b",
        "Intercept",
        "z",
    ]
    assert fit.nobs == 570
    selected = zb.backward_select(BY_NAME["zim"].model(terms="x + f"), level=0.001).mle()
    pd.testing.assert_series_equal(selected.coef, BY_NAME["zim"].mle.coef)
