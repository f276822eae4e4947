"""Models and fits as Python objects."""

import pickle

import pandas as pd
import pytest

import zibayes as zb
from cases import every_model


@every_model
def test_a_fit_survives_pickling(case):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(case.mle)).predict(), case.mle.predict())


def test_models_and_fits_cannot_be_changed(visitors):
    data = visitors.copy()
    model = zb.ZIB("nvisits ~ age", data, trials="office_visits")
    fit = model.mle()
    before = fit.summary()
    data.loc[:, "age"] = 0.0
    coef = fit.coef
    coef.iloc[0] = 99.0
    for target in (model, fit):
        with pytest.raises(AttributeError, match="cannot be changed"):
            target.converged = False
    pd.testing.assert_frame_equal(fit.summary(), before)
    pd.testing.assert_frame_equal(model.mle().summary(), before)
