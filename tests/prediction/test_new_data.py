"""Prediction for new rows."""

import numpy as np
import pandas as pd

from cases import every_model
from helpers import changed, refused


@every_model
def test_new_rows_bring_all_their_own_inputs(case):
    fit = case.model(case.data.assign(t=1.0), offset="log(t)").mle()
    new = pd.DataFrame({"x": [0.0, 0.0], "z": 0.0, "t": [1, np.e], "n": 20, "a": 20, "b": 0, "c": 0}).drop(
        columns=[] if case.name == "zim" else "a"
    )
    moved = case.model(case.data.assign(t=np.exp(-1)), offset="log(t)").mle()
    np.testing.assert_allclose(fit.predict(new).iloc[1], moved.predict(new).iloc[0], rtol=1e-4)
    assert len(fit.predict(new[["x", "z", "t"]], "structural_zero")) == 2
    assert len(fit.predict(new.head(0))) == 0
    if "trials" in case.keywords:
        needed = new if "hurdle" in case.name else new[["x", "z", "t"]]
        np.testing.assert_allclose(fit.predict(new), 20 * fit.predict(needed, "probability"))
        with refused("'n', which is not a column of newdata"):
            fit.predict(new[["x", "z", "t"]])


@every_model
def test_one_row_alone(case):
    other = {part: "~ poly(z, 2)" for part in ("zero", "susceptibility") if part in case.keywords}
    terms = "bs(x, df=4) + scale(n) + cr(g, df=3, constraints='center') + C(f, contr.sum)"
    fit = case.model(terms=terms, **other).map()
    alone, among = (fit.predict(rows, method="wald") for rows in (case.data.iloc[[17]], None))
    np.testing.assert_allclose(alone, among.iloc[[17]], rtol=1e-7)


@every_model
def test_levels_and_gaps_in_new_data(case):
    data = case.data.assign(code=(1 + case.data.g % 2).astype(str), k=case.data.g % 3)
    fit, new = case.model(data, terms="x + f + code + C(k)").map(), data.head(10)
    with refused("'f' must hold levels.*'other'.*'u', 'v', 'w'"):
        fit.predict(changed(new, "f", "other"))
    with refused("'k' must hold levels.*9"):
        fit.predict(changed(new, "k", 9))
    expected = fit.predict(new)
    pd.testing.assert_frame_equal(fit.predict(new.astype({"code": int, "k": str})), expected)
    expected.iloc[[3, 7]] = np.nan
    pd.testing.assert_frame_equal(fit.predict(changed(new, "x", np.nan)), expected)
    gaps = changed(new, "x", np.nan)
    for table in (fit.cdf(1, gaps), fit.quantile(0.5, gaps), *([] if case.top else [fit.pmf(gaps)])):
        assert table.isna().all(axis=1).sum() == 2
    assert fit.predict(new.assign(x=np.nan)).isna().all(axis=None)
