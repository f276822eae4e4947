"""Published values and independent refits: log-likelihoods and estimates to 1e-3, SEs to 1%.

docs/validation.md gives the source of each.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import zibayes as zb


def numbers(text):
    return np.array(text.split(), dtype=float)


def check(fit, loglik=None, estimates=None, ses=None):
    assert fit.converged
    if loglik is not None:
        assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    for part, values in (estimates or {}).items():
        np.testing.assert_allclose(fit.coef[part], numbers(values), atol=1e-3)
    for part, values in (ses or {}).items():
        np.testing.assert_allclose(fit.summary().se[part], numbers(values), rtol=0.01)


def test_nmes_zib(nmes_zib):
    fit = nmes_zib.mle()
    assert fit.nobs == 3227
    estimates = {
        "main": "-0.2098 -0.3459 0.2642 -0.0939 -0.0566 0.0687 0.1372 -0.0031 -0.0069 -0.0911",
        "zero": "1.1095 0.3337 -0.3220 -0.0746 0.4519",
    }
    ses = {
        "main": "0.2953 0.0751 0.0822 0.0167 0.0357 0.0487 0.0477 0.0067 0.0064 0.0933",
        "zero": "0.1551 0.1306 0.0874 0.0124 0.1644",
    }
    check(fit, -4834.8623, estimates, ses)


@pytest.mark.outside
def test_salamanders(outside):
    fit = zb.ZIB("y ~ 1", pd.read_csv(outside / "salamanders_blueridge.csv"), trials="n").mle()
    np.testing.assert_allclose(expit(fit.coef * [1, -1]), [0.2587, 0.5946], atol=1e-4)


@pytest.mark.outside
def test_ovenbird(outside):
    data = pd.read_csv(outside / "ovenbird.csv")
    fit = zb.ZIB("count > 0 ~ scale(julian) + scale(timeday)", data, zero="~ scale(pforest)").mle()
    check(fit, -418.2405, {"main": "0.3869 -0.2480 0.0900", "zero": "-0.4705 -2.7580"})
