"""What people put in a table besides its data, and how they write dates, amounts and missing values."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from helpers import read, refused

RNG = np.random.default_rng(1)
NESTS = pd.DataFrame(
    {
        "nest": [f"N{k}" for k in range(14)],
        "eggs": RNG.integers(4, 12, 14),
        "height": RNG.integers(5, 90, 14) / 10,
        "fledged": RNG.integers(0, 4, 14),
    }
)
TEXT = NESTS.to_csv(index=False)
SUMS = f"{NESTS.eggs.sum()},{NESTS.height.sum():.1f},{NESTS.fledged.sum()}"
DAYS = pd.to_datetime(["2021-01-02", "2021-11-03", "2022-06-25", "2020-12-12"])


def column(tmp_path, cells, **options):
    return read(tmp_path, pd.DataFrame({"k": range(len(cells)), "v": cells}).to_csv(index=False), **options).v


@pytest.mark.parametrize(
    "text",
    [
        *(f"{TEXT}{label},{SUMS}\n" for label in ("Total (n=14)", "Insgesamt", "合計")),
        f"{TEXT}Total,{SUMS}\nMean,7.5,4.2,1.4\n\nSource: our own survey\n",
        TEXT.replace("\n", "\n,count,m,count\n", 1),
        TEXT.replace("\n", "\n,-,(m),\n", 1),
        f"Site,Clutch,,Outcome\n{TEXT}",
        f"{TEXT}Total,{SUMS}\nMin,4,0.5,0\nN,14,14,14\n",
        f"{TEXT}Mean,{NESTS.eggs.mean():.1f},,\n",
        TEXT.replace("\n", "\nTotal,999,1,1\n", 1),
        f"```csv\n{TEXT}```\n",
    ],
    ids=[
        "total with n",
        "German",
        "Chinese",
        "total, mean and note",
        "units",
        "one unit",
        "group headings",
        "statistics",
        "mean",
        "total first",
        "code fence",
    ],
)
def test_rows_that_are_not_data_are_left_out_with_a_warning(tmp_path, text):
    with pytest.warns(zb.DataWarning, match=r"Line \d+, .* was left out"):
        pd.testing.assert_frame_equal(read(tmp_path, text), NESTS)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("site,y,n\nA,1,2\nB,0,3\nC,2,2\nD,0,3\nE,1,2\nF,4,12\n", 7),
        ("department,y,n\nAisne,1,2\nAube,1,3\nOise,2,2\nSomme,4,7\n", 5),
        ("rating,count\nGood,3\nPoor,4\nFair,8\nAverage,5\n", 5),
        *((f"{TEXT}{label},{SUMS}\n", 16) for label in ("", "N14", "All nests")),
        (f"{TEXT},{NESTS.eggs.sum()},{NESTS.height.mean():.2f},{NESTS.fledged.sum()}\n", 16),
        (f"{TEXT}NULL,,,{NESTS.fledged.sum()}\n", 16),
        (TEXT.replace("\n", f"\nWood,{SUMS}\n", 1), 2),
    ],
    ids=lambda value: "" if isinstance(value, str) else None,
)
def test_a_row_that_equals_the_sums_is_kept_with_a_warning(tmp_path, text, line):
    with pytest.warns(zb.DataWarning, match=f"Line {line}.* was kept"):
        assert len(read(tmp_path, text)) == text.count("\n") - 1


def test_subtotals_are_left_out_only_if_labelled(tmp_path):
    lines = [
        f"{own.to_csv(index=False, header=False)}Wood {k} total,{own.eggs.sum()},,{own.fledged.sum()}\n"
        for k, own in enumerate((NESTS[:6], NESTS[6:]))
    ]
    with pytest.warns(zb.DataWarning, match="subtotals were left out, at lines 8, 17"):
        pd.testing.assert_frame_equal(read(tmp_path, f"nest,eggs,height,fledged\n{''.join(lines)}"), NESTS)
    rollup = "a,1,3\na,2,4\na,NULL,7\nb,1,1\nb,2,5\nb,NULL,6\nNULL,NULL,13\n"
    with pytest.warns(zb.DataWarning, match="Lines 4, 7, 8 equal the sums.*were kept"):
        assert list(read(tmp_path, f"f,g,y\n{rollup}").y) == [3, 4, 7, 1, 5, 6, 13]
    with pytest.warns(zb.DataWarning, match="left out"):
        pd.testing.assert_frame_equal(read(tmp_path, f"{TEXT}Total of all nests,{SUMS}\n"), NESTS)


@pytest.mark.parametrize(
    "text",
    [
        "id,y\na,1\nb,0\nc,2\nd,1\ne,4\n",
        "y,x\n0,0\n0,0\n0,0\n0,0\n",
        "state,count\nND,3\nMN,4\nIA,9\nSD,2\n",
        "aspect,y\nW,1\nS,2\nE,7\nN,4\nSE,3\n",
        "cancer,n,y\nAML,40,1\nCLL,70,1\nCML,30,1\nALL,50,3\n",
        "plot,a,b\nP1,ND,ND\nP2,3,2\nP3,4,2\nP4,9,7\n",
        "y,x\n0,0\n3,5\n0,0\n3,5\n",
        "measure,y\nTotal cholesterol,5\nHDL,1\nLDL,3\nTotal cholesterol,6\n",
        "y,x,z\n<0.1,<2,1\n0.4,3,2\n0.5,4,2\n0.7,9,7\n",
        "plot,y\nP1,l2\nP2,3\nP3,4\nP4,9\n",
        "treatment,count\nnone,TNTC\nlow,3\nhigh,4\nlow,0\nnone,7\n",
        "note,count\n,10+\nlow,3\nhigh,4\nlow,0\n",
        "note,count\n,(-3)\nlow,3\nhigh,4\nlow,0\n",
        "exposed,infected\n-,-\n+,-\n+,+\n-,+\n-,-\n",
    ],
    ids=[
        "a sum by chance",
        "zeros",
        "South Dakota",
        "compass points",
        "ALL",
        "not detected",
        "repeated rows",
        "total cholesterol",
        "detection limits",
        "a typing error",
        "too many to count",
        "an open class",
        "a number in brackets",
        "signs",
    ],
)
def test_a_coincidence_is_no_total_and_no_row_of_units(tmp_path, text):
    assert len(read(tmp_path, text)) == text.count("\n") - 1


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d-%m-%Y",
        "%d.%m.%Y",
        "%Y/%m/%d",
        "%d-%b-%Y",
        "%d%b%Y",
        "%B %d, %Y",
        "%a %d %B %Y",
    ],
)
def test_dates(tmp_path, form):
    found = column(tmp_path, [*DAYS.strftime(form), "", "unknown"])
    assert list(found[:4]) == list(DAYS) and found[4:].isna().all()


def test_times_of_day_and_short_years(tmp_path):
    found = column(tmp_path, ["1/13/2021 12:05 AM", "1/2/2021 1:05:07 PM", "1/2/2021 18:30"])
    assert list(found.astype(str)) == ["2021-01-13 00:05:00", "2021-01-02 13:05:07", "2021-01-02 18:30:00"]
    for text in ("2024-12-31 10:00 PM", "2024-12-31 22:00:00 UTC"):
        assert column(tmp_path, [text])[0] == pd.Timestamp("2024-12-31 22:00")
    with pytest.warns(zb.DataWarning, match="two digits.*1969 to 2068"):
        assert list(column(tmp_path, ["13/01/75", "02/01/21"]).dt.year) == [1975, 2021]


def test_a_day_and_a_month_that_could_swap(tmp_path):
    cells = ["05/05/2024", "03/04/2024"]
    with pytest.warns(zb.DataWarning, match=r"'v' .* '03/04/2024' may be 3 April or 4 March.*day_first="):
        assert list(column(tmp_path, cells)) == cells
    assert [column(tmp_path, cells, day_first=first)[1].month for first in (True, False)] == [4, 3]
    with pytest.warns(
        zb.DataWarning, match="day first, '13/04/2024', and with the month first, '04/14/2024'"
    ):
        assert column(tmp_path, ["13/04/2024", "04/14/2024"], day_first=True)[0] == "13/04/2024"


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["5%", "12.5 %", "0", ""], [5, 12.5, 0, np.nan]),
        (["$1,303.00", "-$4.50", "($2.25)", "7"], [1303, -4.5, -2.25, 7]),
        (["1.070,48 €", "-3,50\u00a0€"], [1070.48, -3.5]),
        ([" $ (2.25)", " $ -  ", " $ 1,000.00 "], [-2.25, 0, 1000]),
        (["CHF 1'200.50", "CHF 3"], [1200.5, 3]),
        (["12,34,567", "1,000"], [1234567, 1000]),
        (["\uff11\uff12", "+3"], [12, 3]),
    ],
    ids=["percentages", "dollars", "euros", "accounting", "francs", "lakhs", "full width"],
)
def test_amounts(tmp_path, cells, values):
    np.testing.assert_array_equal(column(tmp_path, cells), values)


@pytest.mark.parametrize(
    "cells",
    [
        ["5%", "0.05"],
        ["$5", "€5"],
        ["0x1F", "0x20"],
        ["1.2.10", "1.3.11"],
        ["Nat", "Exo"],
        ["2024-01", "2024-02"],
    ],
    ids=" ".join,
)
def test_what_only_resembles_a_number_or_a_date_stays_text(tmp_path, cells):
    assert list(column(tmp_path, cells)) == cells


def test_points_that_may_group_thousands(tmp_path):
    text = "y\tseeds\n1\t970\n0\t3.250\n2\t11.400\n"
    with refused(r"column 'seeds', '3.250'.*decimal="):
        read(tmp_path, text)
    assert list(column(tmp_path, ["3.250", "3", "2.875"])) == [3.25, 3, 2.875]
    assert list(read(tmp_path, text, decimal=",").seeds) == [970, 3250, 11400]
    assert list(read(tmp_path, text.replace("1\t9", "1.5\t9")).seeds) == [970, 3.25, 11.4]


def test_section_codes_stay_apart(tmp_path):
    cells = ["2.1", "2.2", "2.10"]
    with pytest.warns(zb.DataWarning, match=r"both 2\.1 and 2\.10, so it was kept as text"):
        assert list(column(tmp_path, cells)) == cells
    with pytest.warns(zb.DataWarning, match="one number"):
        assert list(column(tmp_path, cells, decimal=".")) == [2.1, 2.2, 2.1]
    assert list(column(tmp_path, ["0.5", "0.50", "2"])) == [0.5, 0.5, 2]


@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_the_short_header_of_r(tmp_path, separator):
    rows = [f'"{k + 1}" "{own.nest}" {own.eggs} {own.height} {own.fledged}' for k, own in NESTS.iterrows()]
    text = "\n".join(['"nest" "eggs" "height" "fledged"', *rows, ""]).replace(" ", separator)
    pd.testing.assert_frame_equal(read(tmp_path, text), NESTS)
    if separator == ",":
        with refused("Line 2 has 5 cells"):
            read(tmp_path, text.replace('"', ""))
    else:
        with pytest.warns(zb.DataWarning, match="one cell short"):
            pd.testing.assert_frame_equal(read(tmp_path, text.replace('"', "")), NESTS)


def test_lone_quotes_swallow_no_rows(tmp_path):
    with pytest.warns(zb.DataWarning, match="quote on line 3 is closed only on line 6"):
        found = read(tmp_path, TEXT.replace("N1,", '"N1,').replace("N4,", 'N4",'))
    pd.testing.assert_frame_equal(found.assign(nest=found.nest.str.strip('"')), NESTS)
    assert read(tmp_path, TEXT.replace("N1,", '"by the\r\noak, low",')).nest[1] == "by the\noak, low"
    with refused("Line 6 has 5 cells"):
        read(tmp_path, TEXT.replace("N1,", '"by the\noak",').replace("N3,", "N3,,"))


def test_codes_for_missing(tmp_path):
    coded = NESTS.assign(
        height=NESTS.height.mask(NESTS.index == 2, -999), nest=NESTS.nest.replace("N1", "lost")
    )
    with pytest.warns(zb.DataWarning, match=r"'height', -999 stands far.*missing=\[-999\]"):
        assert read(tmp_path, coded.to_csv(index=False)).height[2] == -999
    for missing in ([-999, "lost"], ["-999", "lost"], {"height": -999, "nest": ["lost"]}):
        found = read(tmp_path, coded.to_csv(index=False, sep=";", decimal=","), missing=missing)
        assert found.isna().sum().tolist() == [1, 0, 1, 0]
    assert list(column(tmp_path, [3, 40, 99, 17, 62, 85])) == [3, 40, 99, 17, 62, 85]
    with refused("missing names 'hieght'"):
        read(tmp_path, TEXT, missing={"hieght": [1]})


def test_skip_rows(tmp_path):
    text = "exported,by,me\n\nsite,2023,2024\na,1,2\nb,5,3\n"
    assert read(tmp_path, text, skip_rows=2).to_dict("list") == {
        "site": ["a", "b"],
        "2023": [1, 5],
        "2024": [2, 3],
    }
    with refused("empty below line 9"):
        read(tmp_path, text, skip_rows=9)


@pytest.mark.parametrize(
    "option",
    [{"skip_rows": -1}, {"day_first": "yes"}, {"missing": [None]}, {"encoding": "rot13"}, {"separator": '"'}],
    ids=str,
)
def test_bad_keywords(tmp_path, option):
    with refused(f"{next(iter(option))} must"):
        read(tmp_path, TEXT, **option)


def test_a_date_that_does_not_exist_and_an_order_that_cannot_be(tmp_path):
    for cells in (["31/02/2024", "13/01/2024"], ["2024-02-31", "2024-01-13"]):
        with pytest.warns(zb.DataWarning, match=f"kept as text, because '{cells[0]}' is no date"):
            assert list(column(tmp_path, cells)) == cells
    with pytest.warns(zb.DataWarning, match="'13/04/2024' rules out"):
        assert list(column(tmp_path, ["13/04/2024", "03/04/2024"], day_first=False).dt.month) == [4, 4]
    assert [column(tmp_path, ["03.04.2024"], day_first=first)[0].month for first in (None, False)] == [4, 3]


def test_row_names_that_say_something_are_kept(tmp_path):
    found = read(tmp_path, '"y" "pot"\n"1001" 3 "6\\" clay"\n"2040" 0 "tray"\n')
    assert found.to_dict("list") == {"column 1": [1001, 2040], "y": [3, 0], "pot": ['6" clay', "tray"]}
    with pytest.warns(zb.DataWarning, match="one cell short"):
        assert read(tmp_path, '"id","y"\n"101","3","0"\n"205","0","1"\n').shape == (2, 3)
    assert read(tmp_path, "a,,column 2\n1,2,3\n").shape == (1, 3)


def test_a_quote_over_several_lines_is_a_note_or_a_mistake(tmp_path):
    with pytest.warns(zb.DataWarning, match="read as rows"):
        assert list(read(tmp_path, 'id,y,note\n1,0,"a\n2,1,x\n\n3,0,y"\n4,0,z\n').id) == [1, 2, 3, 4]
    with pytest.warns(zb.DataWarning, match="read as one row"):
        assert list(read(tmp_path, 'id,y,note\n1,0,"twice\nrobin, wren, tit"\n2,1,x\n').id) == [1, 2]
    assert len(read(tmp_path, 'kind,y,note\nfox,1,"a\nb"\nred deer,,\n')) == 2


def test_the_exports_of_qualtrics_and_psql(tmp_path):
    extra = "Which?,How many?,How high?,And then?\n" + ",".join(['"{""ImportId"":""Q""}"'] * 4)
    with pytest.warns(zb.DataWarning, match="Qualtrics"):
        pd.testing.assert_frame_equal(read(tmp_path, TEXT.replace("\n", f"\n{extra}\n", 1)), NESTS)
    with pytest.warns(zb.DataWarning, match="14 rows"):
        found = read(
            tmp_path, TEXT.replace(",", " | ").replace("\n", "\n----+----+----+----\n", 1) + "(14 rows)\n"
        )
    pd.testing.assert_frame_equal(found, NESTS)


def test_what_comes_late_in_a_long_column_still_counts(tmp_path):
    assert column(tmp_path, [*map(str, range(2500)), "0x1F"]).iloc[-1] == "0x1F"
    block = "a,1\n" * 2500
    with pytest.warns(zb.DataWarning, match="subtotals"):
        assert read(tmp_path, f"g,y\n{block}a total,2500\nb,7\n").y.sum() == 2507
