"""The files of other programs, and compressed ones."""

import gzip
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt

import zibayes as zb
from helpers import read, refused
from zibayes import limits

SURVEY = pd.DataFrame({"y": [0.0, 3, 0, 12], "health": [3.0, 1, 2, 1], "town": ["Bath", "Ely", None, "Ely"]})
LABELS = {"health": {1: "poor", 2: "fair", 3: "good"}}
LABELLED = pd.Categorical(["good", "poor", "fair", "poor"], ["poor", "fair", "good"], ordered=True)


def write_stata(table, path, labels, version=118):
    table.to_stata(path, write_index=False, value_labels=labels, version=version)


def write_spss(table, path, labels):
    pyreadstat.write_sav(table, str(path), variable_value_labels=labels)


@pytest.mark.parametrize(
    "write",
    [write_stata, lambda *own: write_stata(*own, version=114), write_spss],
    ids=["Stata 14", "Stata 10", "SPSS"],
)
def test_value_labels_become_factors(tmp_path, write):
    write(SURVEY, path := tmp_path / "survey", LABELS)
    pd.testing.assert_frame_equal(zb.read_table(path), SURVEY.assign(health=LABELLED))
    assert list(zb.read_table(path, missing=["fair"]).health.cat.categories) == ["poor", "good"]
    write(SURVEY, path, {"y": {12: "refused"}})
    with pytest.warns(zb.DataWarning, match="only some of its values .'12 = refused'"):
        assert list(zb.read_table(path).y) == [0, 3, 0, 12]
    np.testing.assert_array_equal(zb.read_table(path, missing={"y": 12}).y, [0, 3, 0, np.nan])


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_transport_file_keeps_its_zeros_and_its_last_row(tmp_path, version):
    table = SURVEY.assign(town=["Bathampton é", None, None, None]).astype({"town": SURVEY.town.dtype})
    pyreadstat.write_xport(table, str(tmp_path / "survey"), file_format_version=version)
    pd.testing.assert_frame_equal(zb.read_table(tmp_path / "survey"), table, check_exact=True)


def test_old_workbooks_and_numbers_among_labels(tmp_path):
    rows = [["y", "grade", "x"], [0, "A", 1.234], [3, 2.5, 2.5], [1, "B", 980]]
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for (i, j), value in np.ndenumerate(np.array(rows, dtype=object)):
        sheet.write(i, j, value)
    book.save(str(tmp_path / "book.xls"))
    pd.DataFrame(rows).to_excel(tmp_path / "book.xlsx", header=False, index=False)
    for name in ("book.xls", "book.xlsx"):
        found = zb.read_table(tmp_path / name, decimal=",").to_dict("list")
        assert found == {"y": [0, 3, 1], "grade": ["A", "2.5", "B"], "x": [1.234, 2.5, 980]}


def test_an_old_workbook_without_its_reader_gives_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with refused("pip install python-calamine"):
        read(tmp_path, b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1")


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip", "zst"])
def test_compressed_files(tmp_path, monkeypatch, suffix):
    path = tmp_path / f"survey.csv.{suffix}"
    if suffix == "zst":
        path.write_bytes(pa.compress(SURVEY.to_csv(index=False).encode(), "zstd", asbytes=True))
    else:
        SURVEY.to_csv(path, index=False)
    pd.testing.assert_frame_equal(zb.read_table(path), SURVEY)
    pd.testing.assert_frame_equal(read(tmp_path, path.read_bytes()), SURVEY)
    (plain := tmp_path / f"plain.{suffix}").write_text(SURVEY.to_csv(index=False))
    pd.testing.assert_frame_equal(zb.read_table(plain), SURVEY)
    with refused("not a whole"):
        read(tmp_path, path.read_bytes()[:-12])
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 20)
    with refused("Too many bytes once unpacked"):
        zb.read_table(path)


def test_what_is_no_table_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "y\n1\n")
        archive.writestr("b.csv", "y\n1\n")
    with refused("holds 'a.csv', 'b.csv'"):
        zb.read_table(tmp_path / "two.zip")
    for content, message in {gzip.compress(b"X\n\0\0\0\3"): "R's own", b'[{"y": 1, "x": 2}]': "JSON"}.items():
        with refused(message):
            read(tmp_path, content)


def test_parquet_keeps_a_named_index_long_ids_and_no_order_of_rows(tmp_path):
    SURVEY.set_index("y").to_parquet(tmp_path / "indexed")
    pd.testing.assert_frame_equal(zb.read_table(tmp_path / "indexed").fillna(np.nan), SURVEY.fillna(np.nan))
    ids = [2**60 + 1, None, 2**60 + 2]
    table = pl.DataFrame({"id": ids, "f": pl.Series(["v", "u", "w"], dtype=pl.Categorical)})
    table.write_parquet(tmp_path / "ids")
    pd.DataFrame({"y": 1}, pd.Index(pd.array(ids), name="id")).to_parquet(tmp_path / "by id")
    for found in (
        zb.read_table(tmp_path / "ids"),
        zb.read_table(tmp_path / "by id"),
        read(tmp_path, table.write_csv()),
    ):
        assert found.id.dropna().tolist() == ids[::2]
    assert list(zb.read_table(tmp_path / "ids").f.cat.categories) == ["u", "v", "w"]


def test_stata_s_short_numbers_are_those_that_were_typed(tmp_path):
    typed = pd.DataFrame({"x": [5.1, np.nan, 99.9], "id": [123456792.0, 1.0, 2.0], "k": [100, 90, 80]})
    write_stata(typed.astype({"x": "float32", "id": "float32", "k": "int8"}), tmp_path / "short", {})
    pd.testing.assert_frame_equal(zb.read_table(tmp_path / "short"), typed, check_exact=True)


def test_stata_s_integers_with_gaps_are_numbers(tmp_path):
    table = pd.DataFrame({"k": pd.array([1, None, 3], "Int8"), "health": pd.array([3, 1, None], "Int16")})
    write_stata(table, tmp_path / "gaps", LABELS)
    found = zb.read_table(tmp_path / "gaps")
    pd.testing.assert_series_equal(found.k, pd.Series([1, np.nan, 3], name="k"))
    assert list(found.health.cat.codes) == [1, 0, -1] and list(found.health[:2]) == ["good", "poor"]


@pytest.mark.outside
def test_the_deleted_rows_of_sas_stay_deleted(outside):
    assert len(zb.read_table(outside / "all_rand_normal_with_deleted2.sas7bdat")) == 32
    assert len(zb.read_table(outside / "comp_deleted.sas7bdat")) == 3


@pytest.mark.parametrize(
    ("town", "encoding"), [("город", "cp1251"), ("Přerov", "cp1250"), ("Zürich", "latin_1")]
)
def test_an_old_stata_file_in_a_named_encoding(tmp_path, town, encoding):
    stored = town.encode(encoding).decode("latin-1")  # pandas writes old files in Latin-1
    table = pd.DataFrame({"town": [stored], "code": [1]})
    write_stata(table, tmp_path / "old", {"code": {1: stored}}, version=114)
    assert list(zb.read_table(tmp_path / "old", encoding=encoding).iloc[0]) == [town, town]
    with refused("cannot be decoded.*encoding="):
        zb.read_table(tmp_path / "old", encoding="utf-8")


@pytest.mark.parametrize("write", [write_stata, write_spss])
def test_a_file_that_is_cut_short_is_refused(tmp_path, write):
    write(pd.concat([SURVEY] * 500), tmp_path / "whole", {})
    with refused("not a whole"):
        read(tmp_path, (tmp_path / "whole").read_bytes()[:-1001])
