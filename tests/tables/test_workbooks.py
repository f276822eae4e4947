"""Durations, formulas and hidden sheets in Excel's workbooks."""

import zipfile

import numpy as np
import openpyxl
import pytest
import xlwt

import zibayes as zb
from helpers import refused

pytestmark = pytest.mark.filterwarnings("error:.*merged:DeprecationWarning")

STATES = ("visible", "hidden", "veryHidden")


def write_xlsx(path, rows, number_format="General", other_sheet=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in book.active["B"]:
        cell.number_format = number_format
    if other_sheet:
        (sheet := book.create_sheet("settings")).sheet_state = other_sheet
        sheet["A1"], sheet["A2"] = "key", 7
    book.save(path)


def write_xls(path, rows, number_format="General", other_sheet=None):
    sheet = (book := xlwt.Workbook()).add_sheet("Sheet")
    for (i, j), value in np.ndenumerate(np.array(rows, dtype=object)):
        sheet.write(i, j, value, xlwt.easyxf(num_format_str=number_format if j == 1 else "General"))
    if other_sheet:
        (sheet := book.add_sheet("settings")).visibility = STATES.index(other_sheet)
        sheet.write(0, 0, "key")
        sheet.write(1, 0, 7)
    book.save(str(path))


@pytest.mark.parametrize("write", [write_xlsx, write_xls])
@pytest.mark.parametrize("number_format", ["[h]:mm:ss", "h:mm"])
def test_durations(tmp_path, write, number_format):
    rows = [["y", "stay"], [0, 2 / 24], [3, 30 / 24], [1, "NA"], [5, 2], [2, 0], [4, 100.5]]
    write(tmp_path / "book", rows, number_format)
    hours = zb.read_table(tmp_path / "book").stay.dt.total_seconds() / 3600
    np.testing.assert_array_equal(hours, [2, 30, np.nan, 48, 0, 2412])


@pytest.mark.parametrize("write", [write_xlsx, write_xls])
def test_a_very_hidden_sheet_is_not_counted(tmp_path, write):
    write(path := tmp_path / "book", [["y", "x"], [0, 1]], other_sheet="veryHidden")
    assert zb.read_table(path).to_dict("list") == {"y": [0], "x": [1]}
    assert zb.read_table(path, sheet="settings").to_dict("list") == {"key": [7]}
    write(path, [["y", "x"], [0, 1]], other_sheet="hidden")
    with refused("several sheets"):
        zb.read_table(path)


def test_a_sheet_of_error_values_is_not_counted(tmp_path):
    book = openpyxl.Workbook()
    for row in (["y", "x"], [0, 1]):
        book.active.append(row)
    book.create_sheet("look-up").append(["#N/A"])
    book.save(tmp_path / "book.xlsx")
    assert zb.read_table(tmp_path / "book.xlsx").to_dict("list") == {"y": [0], "x": [1]}


def test_a_note_below_an_empty_row_is_left_out(tmp_path):
    write_xlsx(tmp_path / "book", [["y", "x"], [0, 1], [2, 5], [], ["Source: our survey"]])
    with pytest.warns(zb.DataWarning, match="Line 5.*closing note"):
        assert zb.read_table(tmp_path / "book").to_dict("list") == {"y": [0, 2], "x": [1, 5]}


def with_results(tmp_path, *results):
    """Read a workbook of formulas, given the type and the stored result of each."""
    write_xlsx(tmp_path / "bare", [["y", "x"], *([k, f"=A{k + 2}"] for k in range(len(results)))])
    with zipfile.ZipFile(tmp_path / "bare") as bare, zipfile.ZipFile(tmp_path / "book", "w") as book:
        for name in bare.namelist():
            text = bare.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            for row, (kind, value) in enumerate(results, 2):
                text = text.replace(f"><f>A{row}</f><v>", f' t="{kind}"><f>A{row}</f><v>{value}')
            book.writestr(name, text)
    return zb.read_table(tmp_path / "book").x


def test_formulas_give_their_stored_results(tmp_path):
    found = with_results(tmp_path, ("n", 2.5), ("n", 0), ("str", ""), ("e", "#DIV/0!"))
    np.testing.assert_array_equal(found, [2.5, 0, np.nan, np.nan])


@pytest.mark.parametrize(
    ("results", "cells", "values"),
    [
        ([("n", ""), ("n", "")], "'B2', 'B3'", [np.nan, np.nan]),
        ([("str", ""), ("str", "")], "'B2', 'B3'", [np.nan, np.nan]),
        ([("n", 4), ("n", "")], "'B3'", [4, np.nan]),
        ([("n", 0), ("n", 0)], "'B2', 'B3'", [0, 0]),
    ],
    ids=["no numbers", "no text", "one missing", "all zero"],
)
def test_formulas_that_were_never_calculated_give_a_warning(tmp_path, results, cells, values):
    with pytest.warns(zb.DataWarning, match=f"no result.* formulas in {cells}, and"):
        np.testing.assert_array_equal(with_results(tmp_path, *results), values)
