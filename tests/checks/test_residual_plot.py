"""Residuals along any column of the data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import zibayes as zb


@cache
def fitted():
    """A model that omits `w`, which the counts depend on, and leaves out the first ten rows."""
    rng, row = np.random.default_rng(1), np.arange(1200)
    w = rng.normal(size=1200)
    data = pd.DataFrame(
        {"w": w, "site": row % 6, "plot": row % 24 // 6, "x": rng.normal(size=1200)}, row[::-1]
    )
    data = data.assign(
        y=rng.poisson(np.exp(1 + 0.4 * w + 0.4 * rng.normal(size=24)[row % 24])),
        gaps=np.where(row % 4 > 0, w, np.nan),
        sign=np.where(row % 4 > 0, np.where(w > 0, "$high$", "low"), None),
        day=pd.Timestamp("2020-06-01", tz="UTC") + pd.to_timedelta(np.round(60 * w), "D"),
        flag=w > 0,
        many=[f"id{k}" for k in np.round(30 * w).astype(int)],
        empty=np.nan,
        copies=1 * (row >= 10),
    )
    with pytest.warns(zb.DataWarning):
        model = zb.ZIP("y ~ x + (1 | site:plot)", data, zero=None, weights="copies")
    fit = model.mle()
    return data, fit, fit.check(20, seed=1)


def labels(ax):
    return [text.get_text() for text in ax.get_xticklabels()]


@pytest.mark.parametrize("name", ["w", "gaps", "day", "flag"])
def test_an_omitted_covariate_shows(name):
    means = fitted()[2].plot_residuals(name).lines[1].get_ydata()
    assert means[0] < -0.4 and means[-1] > 0.4 and np.isfinite(means).all()


def test_missing_values_are_a_level_or_are_counted():
    data, _, checks = fitted()
    ax = checks.plot_residuals("sign")
    high, low, missing = ax.lines[1].get_ydata()
    assert labels(ax) == ["$high$", "low", "(missing)"] and low < missing < high
    assert f"without {data.gaps.iloc[10:].isna().sum()} rows" in checks.plot_residuals("gaps").get_xlabel()
    for by in ("gaps", "sign"):
        assert checks.plot_residuals("x", by=by).lines[-1].get_label() == f"{by} = (missing)"
    with pytest.raises(zb.ZibayesError, match="'empty' has no finite value"):
        checks.plot_residuals("empty")


def test_a_grouping_factor_has_a_point_for_each_level():
    checks = fitted()[2]
    assert labels(checks.plot_residuals("site")) == list("012345")
    assert labels(checks.plot_residuals("site:plot")) == [f"{a}:{b}" for a in range(6) for b in range(4)]


def test_many_levels_stay_legible():
    data, _, checks = fitted()
    ax = checks.plot_residuals("many")
    means = ax.lines[1].get_ydata()[np.argsort(ax.lines[1].get_xdata())]
    assert (
        len(means) == data.many.iloc[10:].nunique() and (np.diff(means) >= 0).all() and len(labels(ax)) < 20
    )
    assert len(checks.plot_residuals("x", by="many").lines) == 1 + 8
    assert len(checks.plot_residuals("x", by="day").lines) == 1 + 2


def test_a_loaded_fit_says_why_it_lacks_a_column(tmp_path):
    fitted()[1].save(tmp_path / "fit")
    checks = zb.load(tmp_path / "fit").check(20, seed=1)
    assert len(labels(checks.plot_residuals("site"))) == 6
    with pytest.raises(zb.ZibayesError, match=r"'w'.*a saved fit keeps only the columns that it uses"):
        checks.plot_residuals("w")
    with pytest.raises(zb.ZibayesError, match=r"not a column of the data\. Did you mean 'gaps'"):
        fitted()[2].plot_residuals("gap")
