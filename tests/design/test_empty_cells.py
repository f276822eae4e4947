"""Interactions with a combination of levels that has no rows."""

import numpy as np
import pytest

import zibayes as zb
from cases import BY_NAME
from helpers import refused

ZIP = BY_NAME["zip"]
FULL = ZIP.data.assign(k=ZIP.data.g % 2, h=np.array(["p", "q"])[ZIP.data.g % 2], m=ZIP.data.g // 2 % 2)


def fitted(terms, empty):
    with pytest.warns(zb.DataWarning, match="interaction with no rows for .*dropped"):
        return ZIP.model(FULL.query(f"not ({empty})"), terms).mle()


@pytest.mark.parametrize("empty", ["f == 'w' and h == 'q'", "f == 'u' and h == 'p'", "f == 'u' and h == 'q'"])
@pytest.mark.parametrize(
    ("terms", "by_cell"),
    [
        ("f * h + x", "cell + x"),
        ("0 + f:h", "cell"),
        ("C(f, contr.sum) * C(k)", "cell"),
        ("f * k", "cell"),
        ("f * I(k > 0)", "cell"),
        ("f / h", "cell"),
        ("f * h * x", "cell * x"),
        ("f * h * C(m)", "cell * C(m)"),
    ],
)
def test_the_fit_is_that_of_the_cells_that_have_rows(terms, by_cell, empty):
    fit, lost = fitted(terms, empty), FULL.eval(empty)
    expected = ZIP.model(FULL[~lost].assign(cell=FULL.f + FULL.h), by_cell).mle()
    assert (fit.loglik, fit.aic) == pytest.approx((expected.loglik, expected.aic))
    with pytest.warns(zb.DataWarning, match=f"no rows for .*f = .*{lost.sum()} rows of newdata"):
        found = fit.predict(FULL)
    assert found[lost].isna().all(axis=None)
    np.testing.assert_allclose(found[~lost], expected.predict(), rtol=1e-4)


def test_nothing_is_said_of_an_empty_cell():
    fit = fitted("f * h + x", "f == 'w' and h == 'q'")
    assert "no rows for f = w and h = q" in repr(fit) and fit.anova().df["main", "f:h"] == 1
    assert fit.predict(FULL, "structural_zero").notna().all(axis=None)
    with pytest.warns(zb.DataWarning, match="'f: w - u', 'h: q - p'"):
        table = fit.effects(by="h")
    assert table.index[table.estimate.isna()].tolist() == [
        ("f", "w - u", "q"),
        ("h", "q - p", "p"),
    ]
    with pytest.warns(zb.DataWarning, match="leaves those points out"):
        assert len(fit.band("x", by=["f", "h"], seed=1).table.groupby(["f", "h"])) == 5
    with pytest.warns(zb.DataWarning), refused("whole curve lies in an interaction's empty cell"):
        fit.difference_band("x", {"h": ("p", "q")}, at={"f": "w"})
    for ask in (fit.pmf, fit.simulate):
        with pytest.warns(zb.DataWarning, match="get NaN"):
            assert ask(FULL).isna().all(axis=1).equals(FULL.eval("f == 'w' and h == 'q'"))


def test_coefficients_that_change_their_meaning_are_said_to():
    for level, changes in {"u": True, "w": False}.items():
        with pytest.warns(zb.DataWarning) as caught:
            ZIP.model(FULL[(FULL.f != level) | (FULL.h != "q")], "f * h")
        assert ("no longer mean" in str(caught[0].message)) == changes


def test_selection_passes_over_a_term_that_has_no_column_left():
    model = fitted("x + h * C(m)", "h == 'q' and m == 1").model
    assert "main: y ~ x\n" in repr(zb.backward_select(model))


@pytest.mark.filterwarnings("ignore::zibayes.DataWarning")
@pytest.mark.parametrize("terms", ["h * C(k)", "f * h + k", "f * h + I(2 * x) + x", "f:h:I(x * (f != 'u'))"])
def test_other_collinear_columns_are_still_refused(terms):
    with refused("collinear|constant"):
        ZIP.model(FULL.query("f != 'w' or h != 'q'"), terms)
