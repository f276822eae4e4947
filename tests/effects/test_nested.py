"""Effects in nested designs, against emmeans 1.8.4 after `regrid`; and the names of levels."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb

pytestmark = pytest.mark.filterwarnings("ignore:.*interaction with no rows:zibayes.DataWarning")

CELL, ROW = np.repeat(np.arange(6), [4, 6, 8, 5, 9, 7]), np.arange(39)
DATA = pd.DataFrame(
    {
        "sp": np.array(list("AAABBC"))[CELL],
        "pop": [f"p{k + 1}" for k in CELL],
        "number": np.array(list("123121"))[CELL],
        "family": [f"p{k + 1}-{row % 2 * (k in (0, 3))}" for row, k in enumerate(CELL)],
        "x": np.sin(ROW),
        "y": ROW * 7 % 5 + 2 * np.array([0, 1, 4, 2, 0, 3])[CELL],
    }
)
SPECIES = [[-1.4166667, 0.78360904], [2.8373016, 1.19495846]]


def fitted(terms, data=DATA):
    return zb.ZIP(f"y ~ {terms}", data, zero=None).mle()


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        pytest.param("sp/pop", SPECIES, id="own names"),
        pytest.param("0 + sp:pop", SPECIES, id="cell means"),
        pytest.param("sp/number", SPECIES, id="numbered within species"),
        pytest.param("sp/pop/family", [[-1.375, 0.79700848], [2.8373016, 1.19495798]], id="three levels"),
    ],
)
def test_an_outer_factor_is_averaged_equally_over_the_levels_within_it(terms, expected):
    fit = fitted(terms)
    found = [fit.effects(between={"sp": (level, "A")}).iloc[0, :2] for level in "BC"]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_an_inner_level_takes_its_own_outer_level():
    table, means = fitted("sp/pop").effects(), DATA.groupby("pop").y.mean()
    np.testing.assert_allclose(table.estimate["sp"], np.array(SPECIES)[:, 0], rtol=1e-5)
    np.testing.assert_allclose(table.estimate["pop"], means.iloc[1:] - means.iloc[0], rtol=1e-4)


def test_an_outer_level_that_is_held_is_averaged_in_the_same_way():
    fit = fitted("sp/pop + x")
    mean = np.mean([fit.predict(DATA.assign(sp="B", pop=own)).estimate for own in ("p4", "p5")])
    with pytest.warns(zb.DataWarning, match="no estimate of 'pop: p2 - p1'"):
        table = fit.effects(at={"sp": "B"})
    assert table.estimate["x", "slope"] == pytest.approx(fit.coef["main", "x"] * mean, rel=1e-5)


@pytest.mark.parametrize(
    ("levels", "words"),
    [
        pytest.param(np.float32([0.1, 0.2, 0.7]), ["0.2 - 0.1", "0.7 - 0.1"], id="single precision"),
        pytest.param(np.float32([0.1, 0.2, 0.7]).astype(float), ["0.2 - 0.1", "0.7 - 0.1"], id="widened"),
        pytest.param(
            pd.to_timedelta([60, 90, 2880], "min"), ["90 minutes - 1 hour", "2 days - 1 hour"], id="durations"
        ),
        pytest.param(
            pd.date_range("2024-01-01", periods=3), [f"2024-01-0{k} - 2024-01-01" for k in (2, 3)], id="dates"
        ),
    ],
)
def test_levels_are_named_as_they_would_be_typed(levels, words):
    table = fitted("C(level)", DATA.assign(level=levels[ROW % 3])).effects()
    assert table.loc["level"].index.tolist() == words


@pytest.mark.parametrize("kind", ["float32", "Float32", "category"])
def test_single_precision_levels_are_short_everywhere_and_can_be_typed(kind):
    data = DATA.assign(dose=pd.Series(np.float32([0.1, 0.2, 0.7])[ROW % 3]).astype(kind))
    fit = fitted("C(dose) + x", data)
    assert "C(dose)[T.0.2]" in fit.coef["main"]
    assert fit.effects(by="dose").loc["x", "slope"].index.tolist() == [0.1, 0.2, 0.7]
    pd.testing.assert_frame_equal(fit.effects(between={"dose": (0.2, 0.1)}), fit.effects().head(1))
    pd.testing.assert_frame_equal(fit.predict(data.astype({"dose": float})), fit.predict())
