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


def test_what_only_another_kind_of_fit_has_names_that_kind():
    case = BY_NAME["zib"]
    for fit, name, maker in [
        (case.mle, "draws", "sample"),
        (case.mle, "refits", "bootstrap"),
        (case.posterior, "aic", "mle"),
    ]:
        with pytest.raises(zb.ZibayesError, match=f"from {maker}.*'{name}'.*'{fit.method}'"):
            getattr(fit, name)
        assert not hasattr(fit, name)
    with pytest.raises(AttributeError, match="has no attribute 'drawn'"):
        _ = case.mle.drawn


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


def test_fits_in_threads_agree_and_leave_the_warning_filters_alone(monkeypatch):
    """catch_warnings is not safe in threads. Whether it leaks in one run is chance, so this looks for its use."""
    case, users = BY_NAME["zib"], set()

    def work(_):
        fit = case.model(terms="bs(x, df=4) + C(f)").mle()
        return fit.predict(case.data.head(3)).estimate.sum()

    def enter(self, usual=warnings.catch_warnings.__enter__):
        users.add(sys._getframe(1).f_globals["__name__"].partition(".")[0])
        return usual(self)

    expected = work(0)
    monkeypatch.setattr(warnings.catch_warnings, "__enter__", enter)
    with warnings.catch_warnings(), ThreadPoolExecutor(4) as pool:
        assert set(pool.map(work, range(12))) == {expected}
    assert __name__ in users and "zibayes" not in users
