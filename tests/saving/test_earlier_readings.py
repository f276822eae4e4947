"""A saved fit keeps its model, even where its formula is now read differently.

The files in formulas1 were written by commit e484fe7, and those in formulas4 and zones4 by 302e3a9.
"""

import datetime
import json
import pickle
import warnings

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from formulas_in_r.compare import DATA
from saved.make import HERE

NEW = DATA[120:].query("2 < x < 9").head(6)
FILES = sorted(HERE.glob("formulas*/*.zibayes"))
TIMES = pd.date_range("2020-06-01", periods=20, tz="UTC")
ZONES = {
    "tzutc": dateutil.tz.tzutc(),
    "tzfile": dateutil.tz.gettz("Europe/Paris"),
    "tzoffset": dateutil.tz.tzoffset("BRT", -10800),
    "abbreviation": datetime.timezone(datetime.timedelta(hours=2), "CEST"),
}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_fit_keeps_its_own_predictions_and_refits_to_its_own_estimates(path, tmp_path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zb.ZibayesWarning)
        zb.load(path).save(tmp_path / "fit")
        for fit in (zb.load(path), zb.load(tmp_path / "fit")):
            assert {"/".join(name): own for name, own in fit.coef.items()} == pytest.approx(expected["coef"])
            np.testing.assert_allclose(fit.predict().estimate.head(6).fillna(0), expected["fitted"])
            np.testing.assert_allclose(fit.predict(NEW).estimate, expected["new"])
            if fit.method == "ipw":
                again = fit._result.equations.estimate()[0].gaussian.point
                np.testing.assert_allclose(again, fit._result.internal.point, atol=1e-6)
            else:
                again = getattr(pickle.loads(pickle.dumps(fit.model)), fit.method)()
                np.testing.assert_allclose(again.coef, fit.coef, rtol=1e-4, atol=1e-6)
            assert any("zibayes now" in text for text in fit.warnings)


def test_the_warning_names_the_formula():
    with pytest.warns(zb.DataWarning, match=r"now reads '~ \(x - 1\) \+ z' as R does.*'Intercept', 'x', 'z'"):
        zb.load(HERE / "formulas4" / "brackets.zibayes")


def test_the_current_format_is_loaded_without_reading_any_formula(tmp_path, monkeypatch):
    gaps = DATA.assign(w=DATA.w.where(DATA.probe1 > -0.7))
    with pytest.warns(zb.DataWarning, match="missing values"):
        weighted = zb.ZIP("y ~ w", gaps, zero=None).ipw("~ y + flag:z")
    for fit in (weighted, zb.ZIP("y ~ flag/z + s(scale(x), k=4) + (0 + w | g:h)", DATA, zero=None).map()):
        fit.save(tmp_path / "fit")
        with monkeypatch.context() as patch:
            for name in ("_sides", "expand", "read_smooths", "read_random_term"):
                patch.delattr(f"zibayes.formulas.formula.{name}")
            patch.delattr("zibayes.terms.fixed.matrix.coded")
            pd.testing.assert_frame_equal(zb.load(tmp_path / "fit").predict(NEW), fit.predict(NEW))


@pytest.mark.parametrize("name", ZONES)
def test_an_index_with_any_time_zone(name, tmp_path):
    index = TIMES.tz_convert(ZONES[name])
    zb.ZIP("y ~ x", DATA[:20].set_axis(index), zero=None).mle().save(tmp_path / "fit")
    assert list(map(str, zb.load(tmp_path / "fit").predict().index)) == list(map(str, index))
    # 0.2 kept only the name CEST, which says nothing of the offset.
    earlier = zb.load(HERE / "zones4" / f"{name}.zibayes").predict().index
    assert list(map(str, earlier)) == list(map(str, TIMES if name == "abbreviation" else index))


def test_an_index_of_tuples_with_a_tuple_for_its_name(tmp_path):
    index = pd.Index([(k, "a") for k in range(20)], name=("plot", "side"), tupleize_cols=False)
    zb.ZIP("y ~ x", DATA[:20].set_axis(index), zero=None).mle().save(tmp_path / "fit")
    pd.testing.assert_index_equal(zb.load(tmp_path / "fit").predict().index, index)
