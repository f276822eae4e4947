"""What the fractional binomial refuses, and what it saves."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from zibayes.families.base_distributions.fractional import Fractional
from zibayes.families.family import Family
from zibayes.families.zero_mechanisms.inflation import Inflation


@pytest.mark.slow
def test_the_limit_on_trials():
    data = pd.DataFrame({"y": [0, 100, 250, 300, 410, 500], "n": 500})
    fit = zb.FractionalBinomial("y ~ 1", data, trials="n").map()
    with pytest.raises(zb.ZibayesError, match="501, and the limit is 500"):
        zb.FractionalBinomial("y ~ 1", data, trials=501)
    with pytest.raises(zb.ZibayesError, match="limit is 500"):
        fit.pmf(pd.DataFrame({"n": [900]}))


def test_identical_rows_are_computed_once():
    data = pd.DataFrame({"y": np.tile([0, 1, 5], 1000), "x": np.tile([0, 1], 1500)})
    assert len(zb.FractionalBinomial("y ~ x", data, trials=5)._specification.problem.likelihood.rows) == 6


def test_inflating_it_does_not_fall_back_on_the_binomial():
    with pytest.raises(TypeError, match="no graph"):
        Family(Fractional(), Inflation()).log_pmf(np.zeros((4, 1)), np.array([5.0]), 2.0)
