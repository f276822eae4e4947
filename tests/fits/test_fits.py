"""Models and fits as Python objects."""

import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME, every_model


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


def test_fits_in_threads_leave_the_warning_filters_alone():
    case = BY_NAME["zib"]

    def work(_):
        fit = case.model(terms="bs(x, df=4) + C(f)").mle()
        return fit.predict(case.data.head(3)).estimate.sum()

    expected, before, interval = work(0), list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            assert set(pool.map(work, range(48))) == {expected}
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before
