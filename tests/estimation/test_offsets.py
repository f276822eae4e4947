"""An exposure that is given as an offset without its log."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import zibayes as zb
from cases import every_model
from zibayes.estimation.offsets import offset_warnings


def exposed(low, high, seed=0, power=1.0, sd=0.4, rows=600, of_groups=False):
    rng = np.random.default_rng(seed)
    g, x = np.arange(rows) % 20, rng.normal(size=rows)
    t = rng.uniform(low, high, 20)[g] if of_groups else rng.uniform(low, high, rows)
    mean = 4 * (t / t.mean()) ** power * np.exp(0.3 * x + sd * rng.normal(size=20)[g])
    y = rng.poisson(mean) * (rng.random(rows) > 0.3)
    return pd.DataFrame({"y": y, "x": x, "g": g, "t": t, "log_t": np.log(t)})


def doubts(model):
    return [str(own) for own in offset_warnings(model._specification)]


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1 | g)"])
@pytest.mark.parametrize("zero", ["~ 1", None])
@pytest.mark.parametrize(
    ("method", "span"), [("mle", (1, 900)), ("map", (1, 12))], ids=["mle to 900", "map to 12"]
)
def test_a_fit_names_the_offset_whether_it_fails_or_not(formula, zero, method, span):
    model = zb.ZIP(formula, exposed(*span), zero=zero, offset="t")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zb.ZibayesWarning)
        try:
            said = getattr(model, method)().warnings
        except zb.ZibayesError as error:
            said = [str(error)]
    assert 'write offset="log(t)"' in said[0]
    assert zero or not any("zeros" in own for own in said)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1 | g)"])
def test_a_posterior_names_the_offset(formula):
    model = zb.ZIP(formula, exposed(1, 12), offset="t")
    with pytest.warns(zb.ZibayesWarning):
        fit = model.sample(draws=20, tune=20, chains=1, seed=1, progressbar=False)
    assert 'write offset="log(t)"' in fit.warnings[0]


def test_a_robust_fit_names_the_offset():
    with pytest.warns(zb.DataWarning, match=r'write offset="log\(t\)"'):
        zb.ZIP("y ~ x", exposed(1, 12), zero=None, offset="t").robust("g", jackknife=True)


@pytest.mark.parametrize("span", [(0.02, 1), (1, 5), (365, 365)], ids=["under 1", "short", "constant"])
def test_short_and_constant_exposures_are_recognised(span):
    assert len(doubts(zb.ZIP("y ~ x", exposed(*span, rows=2000), offset="t"))) == 1


def test_the_offset_of_the_zeros_is_named():
    rng, data = np.random.default_rng(1), exposed(1, 30, power=0)
    data["y"] = rng.poisson(4, len(data)) * (rng.random(len(data)) > special.expit(2 - data["log_t"]))
    (doubt,) = doubts(zb.ZIP("y ~ x", data, zero_offset="t"))
    assert 'write zero_offset="-log(t)"' in doubt
    assert not doubts(zb.ZIP("y ~ x", data.assign(o=4 - data["log_t"]), zero_offset="o"))


@pytest.mark.parametrize("of_groups", [False, True])
@pytest.mark.parametrize(("low", "high", "power"), [(1, 30, 1.0), (1, 30, 0.75), (1, 2, 1.0)])
def test_a_column_of_logs_raises_no_doubt(low, high, power, of_groups):
    for seed in range(5):
        data = exposed(low, high, seed, power, sd=1.0, of_groups=of_groups)
        assert not doubts(zb.ZIP("y ~ x + (1 | g)", data, offset="log_t"))


def test_a_weak_slope_that_no_missing_log_explains_raises_no_doubt():
    assert not doubts(zb.ZIP("y ~ x + (1 | g)", exposed(1e3, 1e6, power=0.4), offset="log_t"))


def test_a_log_that_the_outcome_ignores_gets_advice_that_works():
    data = exposed(2, 100, power=0)
    assert "If it is a log already, add it" in doubts(zb.ZIP("y ~ x", data, offset="log_t"))[0]
    assert not doubts(zb.ZIP("y ~ x + log_t", data, offset="log_t"))
    assert "log already" not in doubts(zb.ZIP("y ~ x", data, offset="t"))[0]


def test_a_log_and_a_stated_or_free_slope_raise_no_doubt():
    data = exposed(1, 12, power=0)
    assert not doubts(zb.ZIP("y ~ x", data, offset="log(t)"))
    assert not doubts(zb.ZIP("y ~ x", data, offset="0.5 * t"))
    assert 'write offset="log(t / 2)"' in doubts(zb.ZIP("y ~ x", data, offset="t / 2"))[0]
    assert not doubts(zb.ZIP("y ~ x + t", data, offset="t"))


@every_model
def test_every_family_recognises_an_offset_that_its_data_contradict(case):
    data = case.data.assign(t=np.random.default_rng(0).uniform(1, 20, len(case.data)))
    assert len(doubts(case.model(data, offset="t"))) == 1
