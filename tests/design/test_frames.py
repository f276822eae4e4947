"""Frames as people have them: gaps, indexes, types and spellings."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import zibayes as zb
from cases import BY_NAME, every_model
from helpers import changed, refused, same_fit

ZIB = BY_NAME["zib"]


@every_model
def test_one_mask_before_any_transform(case):
    data = case.data.assign(t=1 + case.data.n / 10, w=1)
    holes = ["x", "t", "w", case.response[0]] + ["z"] * (case.name != "fractional")
    holes += [case.keywords[role] for role in ("trials", "cluster") if role in case.keywords]
    gappy = data
    for row, column in enumerate(holes):
        gappy = changed(gappy, column, np.nan, [row])
    keywords = {"terms": "scale(x)", "offset": "log(t)", "weights": "w"}
    with pytest.warns(zb.DataWarning, match=f"dropped {len(holes)} rows with missing values"):
        fit = case.model(gappy, **keywords).mle()
    same_fit(fit, case.model(data.iloc[len(holes) :], **keywords).mle())
    assert list(fit.predict().isna().all(axis=1)) == [True] * len(holes) + [False] * (600 - len(holes))


@every_model
@pytest.mark.parametrize(
    "index",
    [
        [7] * 600,
        [f"r{k % 9}" for k in range(600)],
        np.random.default_rng(1).permutation(600),
        pd.MultiIndex.from_product([range(300), ["a", "b"]]),
    ],
    ids=["duplicate", "text", "shuffled", "multi"],
)
def test_any_index(case, index):
    data = case.data.set_axis(index)
    fit = case.model(data).mle()
    for table in (
        fit.predict(),
        fit.predict(data),
        fit.simulate(),
        fit.residuals(),
        fit.structural_zero_probability(),
    ):
        assert table.index.equals(data.index)
    np.testing.assert_allclose(fit.predict(), case.mle.predict())


@every_model
@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"f": "category", "n": "category"}),
        lambda d: d.assign(day=pd.to_datetime(d.day, unit="D")),
        lambda d: d.assign(day=pd.to_datetime(d.day, unit="D").dt.date),
        pl.from_pandas,
    ],
    ids=["nullable", "arrow", "object", "category", "datetime", "date", "polars"],
)
def test_any_dtype(case, convert):
    data = case.data.assign(day=19_000 + case.data.g)
    fit, plain = (case.model(d, terms="x + f + day").mle() for d in (convert(data), data))
    same_fit(fit, plain)
    np.testing.assert_allclose(fit.predict(convert(data.head(9))), plain.predict().head(9), rtol=1e-6)


@every_model
@pytest.mark.parametrize("stray", ["n/a", "1,5"])
def test_a_stray_entry_among_numbers(case, stray):
    with refused(f"'x' was read as text.*index 3, 7 .value '{stray}'"):
        case.model(changed(case.data, "x", stray))
    with pytest.warns(zb.DataWarning, match=f"'k' holds numbers and also '{stray}'"):
        case.model(changed(case.data.assign(k=case.data.g % 3), "k", stray), terms="k")


def test_a_level_typed_in_two_ways():
    with pytest.warns(zb.DataWarning, match="'f' has the levels 'U ', 'u'"):
        ZIB.model(changed(ZIB.data, "f", "U "), terms="f")


def test_what_describes_a_cluster_may_not_vary_in_it():
    case = BY_NAME["clustered"]
    with refused("column 'x' must be constant within a cluster.*g = '0', '1'"):
        case.model(zero="~ z + scale(x)")
    with refused("weights column 'n' must be constant"):
        case.model(weights="n")


def test_long_ids_stay_distinct():
    case = BY_NAME["clustered"]
    same_fit(case.model(case.data.assign(g=case.data.g + 202401010000000000)).mle(), case.mle)


def test_dates_as_levels_and_columns_of_the_wrong_kind():
    data = ZIB.data.assign(wave=pd.to_datetime(ZIB.data.g % 3 * 365, unit="D"), flag=ZIB.data.g > 70)
    fit = ZIB.model(data, terms="x + flag + C(wave)").mle()
    pd.testing.assert_frame_equal(fit.predict(data), fit.predict())
    assert len(fit.effects().loc["wave"]) == 2
    with refused("'x' holds dates"):
        fit.predict(data.assign(x=data.wave))
    with refused("'flag' was True or False"):
        fit.predict(data.assign(flag=7))
