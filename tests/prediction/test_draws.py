"""The draws behind a posterior's predictions, means and effects."""

import numpy as np
import pandas as pd
import pytest

import grouped
from cases import BY_NAME
from helpers import changed, refused

ZIP = BY_NAME["zip"]


def test_draws_line_up_with_idata_and_with_the_rows():
    rows = changed(ZIP.data.head(8), "x", np.nan).set_axis(list("abcdefgh"))
    found, main = ZIP.posterior.draws.predict(rows, "conditional_mean"), ZIP.posterior.idata.posterior["main"]
    assert found.dims == ("chain", "draw", "row") and found.name == "conditional_mean"
    np.testing.assert_allclose(found.sel(row="b"), np.exp(main[..., 0] + main[..., 1] * rows.x["b"]))
    assert found.isnull().all(["chain", "draw"]).to_series().equals(rows.x.isna())


def test_the_levels_of_a_table_are_coordinates():
    draws, at = ZIP.posterior.draws, {"x": [1, 0]}
    means = draws.means(by="f", at=at)
    effects = draws.effects(between={"x": (1, 0)}, by="f")
    np.testing.assert_allclose(effects.sel(f="v").squeeze(), means.sel(f="v", x=1) - means.sel(f="v", x=0))
    plain, ratio = (
        draws.means(at=at),
        draws.means(at=at, contrast=lambda means: {"ratio": means[1] / means[0]}),
    )
    assert plain.dims == ("chain", "draw", "x")
    np.testing.assert_allclose(ratio.sel(row="ratio"), plain.sel(x=1) / plain.sel(x=0))
    with refused("has no keyword 'level'"):
        draws.means(level=0.9)


def test_the_rows_of_a_new_group_share_its_effects_however_many_they_are():
    fit = grouped.fitted("sample")
    rows = pd.DataFrame(
        {"x": np.linspace(-1, 1, 300), "site": np.resize([f"new {k}" for k in range(100)], 300)}
    )
    own, typical = (fit.draws.predict(rows, groups=groups) for groups in ("own", "typical"))
    effects = np.log(own / typical).to_numpy().reshape(-1, 3, 100)
    np.testing.assert_allclose(effects[:, 0], effects[:, 2], atol=1e-9)
    assert np.abs(np.corrcoef(effects[:, 0].T) - np.eye(100)).max() < 0.1
    assert effects.std() == pytest.approx(fit.variance_components().estimate.item(), rel=0.1)


def test_too_many_values_are_refused():
    with refused("Too many rows times draws: 240,000,000.*draws.means"):
        ZIP.posterior.draws.predict({"x": np.zeros(100_000), "z": np.zeros(100_000)})
