"""Bands whose held columns have no one commonest level."""

import itertools

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from helpers import refused
from zibayes.context import quietly

POINTS = pd.DataFrame({"x": [-1.0, 0.0, 1.5]})


def balanced():
    """Each of a, b, flag and effort has equally common values; of c, two of three are."""
    rng = np.random.default_rng(1)
    cells = itertools.product("pqr", "uv", [1, 2], [10, 40], "kkllm", range(2))
    data = pd.DataFrame(cells, columns=["a", "b", "flag", "effort", "c", "copy"])
    data = data.assign(x=rng.normal(size=len(data)), site=rng.permutation(len(data)) % 12)
    slope = 0.3 + 0.3 * (data.b == "u") + rng.normal(0, 0.2, 12)[data.site]
    eta = slope * data.x + (data.a == "p") * (1 + (data.b == "v")) - 0.4 * data.flag + (data.c == "k")
    return data.assign(y=rng.poisson(data.effort * np.exp(eta - 2 + rng.normal(0, 0.4, 12)[data.site])))


DATA = balanced()
LEVELS = {"a": "pqr", "b": "uv", "flag": [1, 2], "effort": [10, 40], "c": "kl"}


def fitted(terms, data=DATA):
    with quietly():
        return zb.ZIP(f"y ~ {terms}", data, zero=None, offset="log(effort)").mle()


@pytest.mark.parametrize(
    "terms",
    [
        "x + a + b + flag + c",
        "x * b + a * b + c:flag + I(flag * effort)",
        "s(x, by=b) + a + (1 + flag | site)",
    ],
)
def test_the_linear_predictor_is_averaged_over_the_commonest_levels(terms):
    fit, cells = fitted(terms), pd.DataFrame(itertools.product(*LEVELS.values()), columns=list(LEVELS))
    each = fit.predict(POINTS.merge(cells, how="cross"), groups="typical").estimate.to_numpy()
    band = fit.band(POINTS, groups="typical", seed=1)
    np.testing.assert_allclose(band.table.estimate, np.exp(np.log(each).reshape(3, -1).mean(axis=1)))
    assert band.at["a"] == ("p", "q", "r") and "a = average of p, q and r" in repr(band)
    assert "effort = average of 10 and 40" in " ".join(band.plot().get_title("left").split())
    assert fit.band(POINTS, at=band.at, groups="typical", seed=1).table.equals(band.table)


@pytest.mark.parametrize("method", ["scheffe", "profile"])
def test_neither_order_nor_coding_matters(method):
    recoded = DATA[::-1].assign(
        a=lambda d: pd.Categorical(d.a, list("rpq")),
        b=lambda d: d.b == "u",
        flag=lambda d: d.flag.map({1: "yes", 2: "no"}),
        c=lambda d: d.c.map({"k": "z", "l": "y", "m": "x"}),
    )
    first, other = (
        fitted("x + a * b + flag + c", own).band(POINTS, method=method).table for own in (DATA, recoded)
    )
    pd.testing.assert_frame_equal(first, other, rtol=1e-4)


def test_the_salamanders_band_is_the_same_for_species_as_text():
    data = zb.datasets.load("salamanders")
    first, other = (
        zb.ZINB("count ~ spp + mined", own, zero=None).mle().band("mined", method="scheffe")
        for own in (data, data.astype({"spp": str}))
    )
    pd.testing.assert_frame_equal(first.table, other.table, rtol=1e-5)
    assert "spp = average of 7 levels" in repr(first)


@pytest.mark.parametrize("names", [("1", "2"), ("2", "1")], ids=["in order", "reversed"])
def test_nested_factors_are_averaged_over_the_cells_that_exist(names):
    data = DATA.assign(pop=DATA.b.map(dict(zip("uv", names, strict=True))) + DATA.a)
    for by in (None, "b"):
        nested, crossed = (
            fitted(terms, data).band(POINTS, by=by, method="scheffe")
            for terms in ("x + c + b / pop", "x + c + b * a")
        )
        pd.testing.assert_frame_equal(nested.table, crossed.table, rtol=1e-5)


def test_a_point_whose_average_needs_an_empty_cell_is_left_out():
    data = DATA[~((DATA.a + DATA.b).isin(["pu", "qv"]))]
    with pytest.warns(zb.DataWarning, match="leaves those points out"):
        assert fitted("a * b", data).band("a", seed=1).table.a.tolist() == ["r"]


def test_a_level_of_zeros_does_not_decide_the_average():
    with pytest.warns(zb.ApproximationWarning, match="on the boundary"):
        band = fitted("x + a", DATA.assign(y=DATA.y * (DATA.a != "p"))).band(POINTS, method="scheffe")
    expected = fitted("x + a", DATA[DATA.a != "p"]).band(POINTS, method="scheffe")
    assert band.at["a"] == ("q", "r")
    np.testing.assert_allclose(band.table.pointwise_upper, expected.table.pointwise_upper, rtol=1e-4)


@pytest.mark.parametrize("model", [zb.ZIB, zb.ZIOrdinal])
def test_nor_does_a_level_with_only_the_largest_response(model):
    top = 1 if model is zb.ZIB else 2
    data = DATA.assign(y=DATA.y.clip(upper=top).mask(DATA.a == "p", top))
    with quietly():
        band, expected = (
            model("y ~ x + a", own, zero=None).mle().band(POINTS, method="scheffe")
            for own in (data, data[data.a != "p"])
        )
    assert band.at["a"] == ("q", "r") and "decides" not in repr(band)
    np.testing.assert_allclose(band.table.pointwise_upper, expected.table.pointwise_upper, rtol=1e-4)


@pytest.mark.parametrize("cell", ["pu", "rv"])
def test_a_level_whose_estimate_runs_off_is_left_out(cell):
    fit = fitted("x + a * b", DATA.assign(y=DATA.y * (DATA.a + DATA.b != cell)))
    kept = tuple(own for own in "pqr" if own != cell[0])
    with quietly():
        band = fit.band(POINTS, seed=1)
        gap = fit.difference_band(POINTS, between={"a": ("q", cell[0])}, seed=1)
        cells = [fit.band(POINTS, at={"a": a, "b": b}, seed=1).table.estimate for a in kept for b in "uv"]
    assert (band.at["a"], band.at["b"], gap.at["b"]) == (kept, ("u", "v"), "uv".replace(cell[1], ""))
    np.testing.assert_allclose(band.table.estimate, np.exp(np.log(cells).mean(axis=0)))
    assert "decides that average" not in str([band.warnings, gap.warnings])


def test_an_average_that_runs_off_at_every_level_is_named():
    fit = fitted("x + a * b", DATA.assign(y=DATA.y * ~(DATA.a + DATA.b).isin(["pu", "qv"])).query("a != 'r'"))
    with quietly():
        assert "decides that average" in str(fit.band(POINTS, seed=1).warnings)


def test_many_tied_factors_need_not_be_crossed():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({f"v{k}": rng.permutation(200) % 2 for k in range(30)})
    fit = zb.ZIP(
        f"y ~ x + {' + '.join(data)}", data.assign(x=rng.normal(size=200), y=rng.poisson(3, 200)), zero=None
    ).mle()
    expected = fit.predict(POINTS.assign(**dict.fromkeys(data, 0.5))).estimate
    np.testing.assert_allclose(fit.band(POINTS, seed=1).table.estimate, expected)


def test_tied_trials_stay_a_number_that_was_seen():
    fit = zb.ZIB("minimum(y, effort) ~ x", DATA, trials="effort", zero=None).mle()
    assert fit.band("x", quantity="mean", seed=1).at == {"effort": 10}


def test_a_tie_does_not_choose_a_group():
    fit = fitted("x + b + (1 | site:b)")
    with refused("'b' has no one commonest level.*Name it in at="):
        fit.band("x", at={"site": 3}, groups="own")
    assert "in a new site:b" in repr(fit.band("x", groups="own", seed=1))
