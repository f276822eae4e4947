"""Files as people save them."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from helpers import read

CLEAN = pd.DataFrame(
    {
        "y": [0, 3, 1, 12],
        "dose": [0.5, np.nan, -1.25, 1234.5],
        "région": ["Zürich", "none", np.nan, "a b"],
        "seen": [True, False, True, True],
    }
)
TEXT = CLEAN.to_csv(index=False)
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",")
VARIANTS = {
    "plain": TEXT.encode(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-32": TEXT.encode("utf-32"),
    "utf-32 big-endian": f"\ufeff{TEXT}".encode("utf-32-be"),
    "end-of-file mark": f"{TEXT}\x1a".encode(),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "decimal commas": EUROPEAN.encode(),
    "thousands": EUROPEAN.replace("1234,5", "1.234,5").encode(),
    "quoted thousands": TEXT.replace("1234.5", '"1,234.5"').encode(),
    "excel hint": f"sep=;\r\n{EUROPEAN}".encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "title": f"Trial of 2024, site B\n\n{TEXT}".encode(),
    "padded title": f"Trial;;;\n;;;\n{EUROPEAN};;;\n".encode(),
    "empty rows": TEXT.replace("\n", "\n\n,,,\n").encode(),
    "decomposed accents": TEXT.replace("ü", "u\u0308").replace("é", "e\u0301").encode(),
    "spaces": TEXT.replace(",", " , ").encode(),
    "trailing separator": TEXT.replace("\n", ",\n").encode(),
    "missing spelt out": TEXT.replace("3,,", "3,-,").replace("25,,", "25,N/A,").encode(),
    "minus sign and case": TEXT.replace("-1", "\u22121").replace("True", "TRUE").encode(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_table(tmp_path, name):
    pd.testing.assert_frame_equal(read(tmp_path, VARIANTS[name]), CLEAN)


@pytest.mark.parametrize(
    ("town", "encoding"),
    [
        ("город", "cp1251"),
        ("Zürich", "cp1252"),
        ("Zürich", "latin-1"),
        ("Zürich", "cp850"),
        ("東京", "shift_jis"),
    ],
)
def test_a_legacy_encoding_must_be_named(tmp_path, town, encoding):
    content = f"town,y\r\nEly,0\r\n{town},1\r\n".encode(encoding)
    with pytest.raises(zb.ZibayesError, match=r'Line 3 is not valid utf-8.*encoding="cp1252"'):
        read(tmp_path, content)
    assert list(read(tmp_path, content, encoding=encoding).town) == ["Ely", town]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_byte_order_mark_overrules_the_named_encoding(tmp_path, encoding):
    for named in (encoding, "cp1252"):
        pd.testing.assert_frame_equal(read(tmp_path, TEXT.encode(encoding), encoding=named), CLEAN)


def test_closing_rows_are_announced(tmp_path):
    for ending in ("Total,1233.75,,\n", "\nSource: our own survey\n"):
        with pytest.warns(zb.DataWarning, match="closing note or total"):
            pd.testing.assert_frame_equal(read(tmp_path, TEXT + ending), CLEAN)


def test_workbooks_and_parquet(tmp_path):
    dated = CLEAN.assign(day=pd.to_datetime(["2024-01-31"] * 4), ratio=1.234)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        dated.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
        book.sheets["data"]["A1"] = "A title"
        CLEAN.head(1).to_excel(book, sheet_name="notes")
    with pytest.raises(zb.ZibayesError, match="several sheets: 'data', 'notes'"):
        zb.read_table(tmp_path / "book.xlsx")
    pd.testing.assert_frame_equal(zb.read_table(tmp_path / "book.xlsx", sheet="data"), dated)
    CLEAN.to_parquet(tmp_path / "data.bin")
    pd.testing.assert_frame_equal(zb.read_table(tmp_path / "data.bin").fillna(np.nan), CLEAN)


def test_an_ambiguous_number_needs_an_answer(tmp_path):
    with pytest.raises(zb.ZibayesError, match=r"column 'cost', '1.234'.*decimal="):
        read(tmp_path, "y;cost\n1;1.234\n0;2.500\n")
    assert list(read(tmp_path, "y;cost\n1;1.234\n0;2.500\n", decimal=",").cost) == [1234, 2500]
    assert list(read(tmp_path, "y,cost\n1,1.234\n0,2.500\n").cost) == [1.234, 2.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("y,x\n", "no rows"),
        ("1,2\n3,4\n", "header"),
        ("y,x,y\n1,2,3\n", "called 'y'"),
        ("y,x\n1,2\n1,2,5\n3,4\n", "Line 3 has 3 cells"),
        ("y,x,z\n1,2,3\n1,2,3\n4,5\n", "Line 4 has 2 cells"),
        ('y,x\n1,"a\n2,b\n3,c\n', "never closed"),
        (b"\xd0\xcf\x11\xe0" + bytes(range(256)), "If it is not text"),
        (b"y,x\n1,\0\n2,3\n", "not a table"),
        (b"PK\x03\x04 cut short", "not a whole xlsx"),
    ],
    ids=[
        "empty",
        "only a header",
        "no header",
        "repeated name",
        "long row",
        "short row",
        "open quote",
        "binary",
        "NUL",
        "cut zip",
    ],
)
def test_broken_files(tmp_path, content, message):
    with pytest.raises(zb.ZibayesError, match=f"Cannot read .*data.csv.*{message}"):
        read(tmp_path, content)


def test_a_name_may_begin_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "~$data.csv").write_text(TEXT, encoding="utf-8")
    pd.testing.assert_frame_equal(zb.read_table("~$data.csv"), CLEAN)


@pytest.mark.outside
def test_real_files(outside):
    for path in outside.glob("*.?sv"):
        encoding = "latin-1" if path.stem == "besley_persson_violence" else None
        expected = pd.read_csv(path, sep="\t" if path.suffix == ".tsv" else ",", encoding=encoding)
        text = [name for name in expected if expected[name].dtype.kind not in "ifb"]
        expected = expected.assign(**{name: expected[name].str.strip() for name in text})
        pd.testing.assert_frame_equal(zb.read_table(path, encoding=encoding), expected, obj=path.name)


def test_codes_and_nameless_columns_are_kept(tmp_path):
    table = read(tmp_path, "id,,long\n01,a,202401010000000001\n001,b,202401010000000002\n1,c,\n")
    assert list(table.columns) == ["id", "column 2", "long"]
    assert table.nunique().tolist() == [3, 3, 2]
    with pytest.raises(zb.ZibayesError, match=r"'dose', '1\.250'"):
        read(tmp_path, 'dose,teeth\n1.250,"1,2"\n2.500,3\n')
