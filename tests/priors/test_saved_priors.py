"""A saved fit keeps the priors that it had."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import zibayes as zb

OLD = Path(__file__).parent / "format4"
EXPECTED = json.loads((OLD / "expected.json").read_text())
MAKE = runpy.run_path(str(OLD / "make.py"))
log_priors = MAKE["log_priors"]

pytestmark = pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")


@pytest.mark.parametrize("name", EXPECTED)
def test_a_fit_of_format_4_keeps_its_priors(name, tmp_path):
    fit, expected = zb.load(OLD / f"{name}.zibayes"), EXPECTED[name]
    fit.save(tmp_path / "again")
    for model in (fit.model, zb.load(tmp_path / "again").model):
        np.testing.assert_allclose(log_priors(model), expected["log_priors"], rtol=1e-10)
        assert [line for line in repr(model).splitlines() if "prior of" in line] == expected["printed"]
    np.testing.assert_allclose(model.map().coef, fit.coef, atol=1e-5)
    assert not np.allclose(log_priors(MAKE["models"]()[name]), expected["log_priors"], rtol=1e-3)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_new_fit_needs_none_of_the_code_that_resolved_its_priors(name, tmp_path, monkeypatch):
    model = MAKE["models"]()[name]
    model.map().save(tmp_path / "fit")
    expected = log_priors(model), repr(model)
    monkeypatch.delattr("zibayes.priors.defaults.CoefficientPriors.resolve")
    monkeypatch.setattr("zibayes.terms.grouped.design._balanced_sd", lambda effect: np.nan)
    loaded = zb.load(tmp_path / "fit").model
    assert (log_priors(loaded), repr(loaded)) == expected


def test_selection_from_a_loaded_model_resolves_its_priors_afresh(tmp_path):
    model = MAKE["models"]()["defaults"]
    model.map().save(tmp_path / "fit")
    selected, expected = map(zb.backward_select, (zb.load(tmp_path / "fit").model, model))
    assert len(expected.map().coef) < len(model.map().coef)
    assert log_priors(selected) == log_priors(expected)
