"""Saved fits."""

import io
import json
import os
import zipfile

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME, SLOW, every_model
from saved.make import HERE, results
from zibayes.context import quietly
from zibayes.saving.archive import FORMAT

ZIB = BY_NAME["zib"]
KEPT = sorted(HERE.glob("format*/*.zibayes"))
FIRST_PRIORS = json.loads((HERE / "priors1" / "expected.json").read_text())
REFUSED = json.loads((HERE / "refused1" / "expected.json").read_text())


def reloaded(fit, tmp_path):
    fit.save(tmp_path / "fit")
    return zb.load(tmp_path / "fit")


def with_corrected_tests(fit, summary):
    """The first release gave p-values where 0 is no null, and took a bootstrap's from the normal distribution."""
    if fit.method == "bootstrap":
        summary[:, 5] = fit.summary().p_value
    no_null = [
        part in ("precision", "hurst", "dependence") and term == "Intercept" for part, term in fit.coef.index
    ]
    summary[no_null, 4:] = np.nan
    return summary


@pytest.mark.filterwarnings("ignore::zibayes.ApproximationWarning")
@pytest.mark.parametrize(
    "path",
    [pytest.param(path, marks=[pytest.mark.slow] * (path.stem in SLOW)) for path in KEPT],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_files_of_every_format_still_open(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    fit = zb.load(path)
    if path.parent.name == "format1" and fit.method != "posterior":
        expected["summary"] = with_corrected_tests(fit, np.array(expected["summary"]))
    for name, values in results(fit).items():
        values, kept = np.asarray(values), np.asarray(expected[name], dtype=float)
        if name in ("band", "effects") and fit.method not in ("posterior", "robust"):
            # These limits have no plain form, and have since been corrected for small samples.
            values, kept = (own[:, : 1 if name == "band" else 2] for own in (values, kept))
        if name == "components" and fit.method == "mle":  # a search finds these limits to its tolerance
            np.testing.assert_allclose(values[:, 1:], kept[:, 1:], rtol=1e-4, err_msg=name)
            values, kept = values[:, 0], kept[:, 0]
        np.testing.assert_allclose(values, kept, rtol=1e-7, err_msg=name)


@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
@pytest.mark.parametrize("name", FIRST_PRIORS)
def test_a_format_1_model_prints_and_refits_as_it_did(name, tmp_path):
    """These files, and what their models printed and gave, were written by commit e484fe7."""
    fit, expected = zb.load(HERE / "priors1" / f"{name}.zibayes"), FIRST_PRIORS[name]
    for model in (fit.model, reloaded(fit, tmp_path).model):
        assert repr(model).split("\n\n")[0] == expected["model"].replace(
            "[T.19001]", "[T.2022-01-09]"
        ).replace("²", "^2")
        np.testing.assert_allclose(model.map().coef, expected["map"], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", REFUSED)
def test_a_format_1_model_that_is_now_refused_opens_with_a_warning(name, tmp_path):
    """These files, and what they gave, were written by commit e484fe7."""
    with pytest.warns(zb.DataWarning, match="numbers may be wrong.*(called 'Intercept'|takes 2 arguments)"):
        fits = [fit := zb.load(HERE / "refused1" / f"{name}.zibayes"), reloaded(fit, tmp_path)]
        assert "numbers may be wrong" in fit.model.map().warnings[0]
    for own in fits:
        assert sum("numbers may be wrong" in text for text in own.warnings) == 1
        np.testing.assert_allclose(own.summary()[["estimate", "se"]], REFUSED[name]["summary"])
        np.testing.assert_allclose(own.predict().estimate.head(5), REFUSED[name]["predict"])
    with quietly():
        assert "numbers may be wrong" in repr(fit.bootstrap(5, seed=1, progressbar=False))
    with pytest.raises(zb.ZibayesError, match="takes 2 arguments"):
        ZIB.model(terms="maximum(x, z, g)")


def test_a_saved_fit_keeps_its_priors_when_the_defaults_change(tmp_path, monkeypatch):
    priors = {"main": {"f": "normal"}, "zero": {"z": zb.Prior("Normal", sigma=0.5, per_sd=True)}}
    fit = ZIB.model(ZIB.data.head(60), "x * f", priors=priors).map()
    fit.save(tmp_path / "fit")
    monkeypatch.setattr("zibayes.priors.defaults._DEGREES_OF_FREEDOM", 30)
    pd.testing.assert_series_equal(zb.load(tmp_path / "fit").model.map().coef, fit.coef)
    assert (ZIB.model(ZIB.data.head(60), "x * f", priors=priors).map().coef - fit.coef).abs().max() > 1e-3


def test_the_current_format_has_a_kept_file_for_every_model():
    kept = {type(zb.load(path).model).__name__ for path in KEPT if path.parent.name == f"format{FORMAT}"}
    assert kept == {name for name in zb.__all__ if hasattr(getattr(zb, name), "pymc_model")}


@every_model
def test_round_trip(case, tmp_path):
    for fit in (case.mle, case.posterior):
        again = reloaded(fit, tmp_path)
        assert (repr(again), repr(again.model)) == (repr(fit), repr(fit.model))
        pd.testing.assert_frame_equal(again.summary(), fit.summary(), check_exact=True)
        pd.testing.assert_frame_equal(again.simulate(seed=1), fit.simulate(seed=1))
        assert again.band("x", level=0.8, seed=1).table.equals(fit.band("x", level=0.8, seed=1).table)


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([range(300), ["a", "b"]], names=["pair", None]),
        pd.date_range("2024", periods=600, tz="Europe/Paris", name="when"),
        pd.Index([f"é{k % 9}" for k in range(600)]),
        pd.period_range("2024-01", periods=600, freq="M"),
        pd.Index(pd.date_range("2024", periods=600).date),
        pd.interval_range(0, 600),
    ],
    ids=["multi", "dates", "text", "periods", "days", "intervals"],
)
def test_awkward_data_survive(tmp_path, index):
    data = ZIB.data.assign(
        f=pd.Categorical(ZIB.data.f, ["w", "never", "v", "u"]),
        dose=pd.Categorical(ZIB.data.g % 3 * 10),
        flag=pd.array([None, *(ZIB.data.g[1:] % 2 == 0)], dtype="boolean"),
        day=pd.to_datetime(19_000 + ZIB.data.g, unit="D"),
        secret="not in the model",
    ).set_axis(index)
    priors = {"main": {"x": zb.Prior("Normal", mu=0, sigma=2)}, "zero": "flat"}
    with pytest.warns(zb.DataWarning):
        fit = ZIB.model(data, terms="x + f + dose + flag + day", priors=priors).map()
    again = reloaded(fit, tmp_path)
    assert repr(again) == repr(fit)
    pd.testing.assert_frame_equal(again.predict(), fit.predict(), check_freq=False)
    pd.testing.assert_series_equal(again.model.map().coef, fit.coef)
    assert b"secret" not in zipfile.ZipFile(tmp_path / "fit").read("fit.json")


def test_a_loaded_weighted_fit_can_be_bootstrapped():
    fit = zb.load(HERE / "format1" / "zip.zibayes")
    np.testing.assert_allclose(fit.model.ipw("~ y + z").coef, fit.coef, atol=1e-6)
    assert len(fit.bootstrap(10, seed=1, progressbar=False).refits) == 10


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch, failure):
    ZIB.mle.save(tmp_path / "fit")

    def fail(descriptor):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        ZIB.posterior.save(tmp_path / "fit")
    assert zb.load(tmp_path / "fit").method == "mle"
    assert os.listdir(tmp_path) == ["fit"]


def rewritten(content, member, change):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))
    return buffer.getvalue()


def edited(old, new):
    return lambda content: rewritten(content, "fit.json", lambda text: text.replace(old, new))


def pickled(_):
    buffer = io.BytesIO()
    np.save(buffer, np.array([print], dtype=object))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[: len(content) // 2], "truncated"),
        (lambda content: content[:300] + bytes(40) + content[340:], "damaged"),
        (lambda content: b"y,x\n1,2\n", "not a fit saved by zibayes"),
        (edited(b"zibayes fit", b"other"), "not a fit saved by zibayes"),
        (edited(b'"format": %d' % FORMAT, b'"format": 99'), "format 99.*Upgrade"),
        (edited(b'"y"\n', b'"eval(y)"\n'), "not allowed"),
        (edited(b'"ZIB"', b'"Unknown"'), "damaged"),
        (edited(b'"scale": 1.0', b'"scale": 2.0'), "no longer give the design"),
        (lambda content: rewritten(content, "arrays/0.npy", pickled), "damaged"),
    ],
)
def test_bad_files(tmp_path, damage, message):
    ZIB.mle.save(tmp_path / "fit")
    (tmp_path / "fit").write_bytes(damage((tmp_path / "fit").read_bytes()))
    with pytest.raises(zb.ZibayesError, match=f"Cannot load .*{message}"):
        zb.load(tmp_path / "fit")


def test_durations_stay_durations(tmp_path):
    fit = ZIB.model(ZIB.data.assign(stay=pd.to_timedelta(1 + ZIB.data.g % 3, "h")), "C(stay)").mle()
    pd.testing.assert_frame_equal(reloaded(fit, tmp_path).effects(), fit.effects())
