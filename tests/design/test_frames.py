"""Frames as people have them: gaps, indexes, types and spellings."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import zibayes as zb
from cases import BY_NAME, every_model
from helpers import changed, refused, same_fit

ZIB = BY_NAME["zib"]


@every_model
def test_one_mask_before_any_transform(case):
    data = case.data.assign(t=1 + case.data.n / 10, w=1)
    holes = ["x", "t", "w", case.response[0]] + ["z"] * case.has_structural_zeros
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
    np.testing.assert_allclose(fit.predict(convert(data.head(9))), plain.predict(data.head(9)), rtol=1e-6)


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


LONG_IDS = [None, *(2**60 + k % 50 for k in range(599))]


@pytest.mark.filterwarnings("ignore:599 of 600 rows used")
@pytest.mark.parametrize(
    "frame",
    [
        pl.DataFrame,
        pa.table,
        dict,
        lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
        lambda columns: pd.DataFrame(columns | {"g": pd.array(LONG_IDS)}),
        lambda columns: pd.DataFrame(columns | {"g": [k and Decimal(k) for k in LONG_IDS]}),
    ],
)
def test_long_ids_with_a_gap_never_pass_through_floats(frame):
    data = frame({"y": ZIB.data.y.to_list(), "g": LONG_IDS})
    assert "50 clusters" in repr(zb.ClusteredZIB("y ~ 1", data, cluster="g", trials=9))


def test_ids_that_came_as_floats_are_reported():
    with pytest.warns(zb.DataWarning, match="'g' holds ids as floats"):
        zb.ClusteredZIB("y ~ 1", ZIB.data.assign(g=ZIB.data.g * 100.0 + 2**60), cluster="g", trials="n")


def test_the_baseline_of_a_polars_factor_does_not_depend_on_the_rows():
    def terms(kind, order):
        data = pl.from_pandas(ZIB.data.sort_values("f", ascending=order)).cast({"f": kind})
        return list(ZIB.model(data, terms="f").mle().coef["main"].index[1:])

    assert terms(pl.Categorical, False) == terms(pl.Categorical, True) == ["f[T.v]", "f[T.w]"]
    assert terms(pl.Enum(["w", "u", "v"]), True) == ["f[T.u]", "f[T.v]"]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([f"{k + 1:02}/03/2024" for k in range(20)], "look like dates"),
        (["2024-01-05", "2024-02-05", "2024-03-05", "pending"], "look like dates"),
        ([f"${k},250.00" for k in range(1, 21)], "look like amounts"),
        (["5%", "10%"], "look like amounts"),
        ([f"plot {k}" for k in range(36)], "nearly one for each"),
    ],
)
def test_text_that_is_no_factor_warns(texts, message):
    data = ZIB.data.head(40).assign(t=np.resize(texts, 40))
    with pytest.warns(zb.DataWarning, match=f"Column 't' is text.*{message}"):
        ZIB.model(data, terms="t")
    ZIB.model(data, terms="C(t)")


def test_ordinary_factors_do_not_warn():
    levels = ["18-24", "25-34", "65+", "<5", "$0 to $10,000", "1st", "May", "2024-01"]
    assert len(ZIB.model(ZIB.data.assign(t=np.resize(levels, 600)), terms="t").mle().coef["main"]) == 8
