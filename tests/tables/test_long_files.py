"""Files of many pieces, which are read on several threads."""

import os
import sys

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from helpers import read, refused
from zibayes.tables import delimited

ROWS = 120_000
RNG = np.random.default_rng(3)
TABLE = pd.DataFrame(
    {
        "id": np.arange(ROWS),
        "place": RNG.choice(["Zürich", "東京都", "north"], ROWS),
        "rare": RNG.poisson(0.0005, ROWS),
        "age": RNG.integers(18, 99, ROWS),
        "change": RNG.normal(size=ROWS).round(3),
    }
)
LINES = TABLE.to_csv(index=False).splitlines()


def with_line(place, line):
    return "\n".join([*LINES[:place], line, *LINES[place:]])


def test_a_long_file_is_read_in_order_and_can_be_edited(tmp_path):
    table = read(tmp_path, "\n".join(LINES))
    pd.testing.assert_frame_equal(table, TABLE)
    table.loc[0, ["id", "change"]] = 7
    assert table.id[0] == table.change[0] == 7


@pytest.mark.parametrize("line", ["", " , ,,,", LINES[0]], ids=["empty", "separators", "header"])
def test_a_late_row_without_data(tmp_path, line):
    pd.testing.assert_frame_equal(read(tmp_path, with_line(100_000, line)), TABLE)


def test_a_late_ragged_row_is_named(tmp_path):
    with refused("Line 100001 has 6 cells"):
        read(tmp_path, with_line(100_000, "1,a,0,30,0.5,extra"))


def test_only_the_first_of_many_overlong_rows_are_split(tmp_path, monkeypatch):
    split, split_row = [], delimited._split_row
    monkeypatch.setattr(delimited, "_split_row", lambda *given: split.append(1) or split_row(*given))
    with refused("Line 100001 has 6 cells"):
        read(tmp_path, with_line(100_000, "\n".join(["1,a,0,30,0.5,extra"] * 5000)))
    assert len(split) <= 1000


def test_many_rows_with_a_closing_separator_are_all_kept(tmp_path):
    assert len(read(tmp_path, "a,b\n" + "1,2\n" * ROWS + "3,4,\n" * 5000)) == ROWS + 5000


@pytest.mark.parametrize("place", [1, ROWS + 1])
@pytest.mark.parametrize("name", ["rare", "age"])
def test_an_unlabelled_total_of_one_column(tmp_path, place, name):
    total = ",".join(str(TABLE[own].sum()) if own == name else "" for own in TABLE)
    with pytest.warns(zb.DataWarning, match=f"Line {place + 1} equals the sums"):
        assert len(read(tmp_path, with_line(place, total))) == ROWS + 1


@pytest.mark.parametrize("code", [-99, 999])
def test_a_late_code_for_missing(tmp_path, code):
    text = with_line(100_000, f"1,north,0,{code},0.5")
    with pytest.warns(zb.DataWarning, match=f"'age', {code} stands far"):
        read(tmp_path, text)
    assert read(tmp_path, text, missing={"age": [code]}).age.isna().sum() == 1


def test_late_gaps_and_padded_codes(tmp_path):
    table = read(tmp_path, with_line(100_000, "007,north,NA,,0.5"))
    assert table.id[[7, 99_999]].to_list() == ["7", "007"]
    assert table.iloc[99_999].isna().to_list() == [False, False, True, True, False]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_not_utf8(tmp_path):
    (path := tmp_path / os.fsdecode(b"caf\xe9.csv")).write_text("\n".join(LINES), encoding="utf-8")
    assert len(zb.read_table(path)) == ROWS
