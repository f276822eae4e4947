"""Random tables in random dialects read back as they were; random bytes give a plain error."""

import contextlib
import csv
import gzip
import io
import warnings

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import zibayes as zb
from helpers import read

SEEDED = settings(derandomize=True, max_examples=150, deadline=None, suppress_health_check=list(HealthCheck))
LABELS = [
    "oak",
    "Zürich",
    "a b",
    "x, y",
    'say "hi"',
    "u;v",
    "two\nlines",
    "P1",
    "it's",
    "東京",
    "a|b",
    "tab\there",
]
VALUES = {
    "count": st.integers(0, 5000),
    "measure": st.integers(-(10**7), 10**7).flatmap(lambda k: st.sampled_from([k / 10, k / 100, k / 1000])),
    "label": st.sampled_from(LABELS),
    "flag": st.booleans(),
    "day": st.dates(pd.Timestamp("1950-01-01").date(), pd.Timestamp("2030-01-01").date()),
}
DIALECTS = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t|"),
        "decimal": st.sampled_from(".,"),
        "grouped": st.booleans(),
        "date": st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y"]),
        "missing": st.sampled_from(["", "NA", "n/a", "NULL", "."]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "line_end": st.sampled_from(["\n", "\r\n", "\r"]),
        "title": st.sampled_from(["", "Survey of 2024\n\n"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
        "compressed": st.booleans(),
    }
)


@st.composite
def tables(draw):
    """By column: its kind and its values. The first row is whole, so that each column shows its kind."""
    kinds = ["count", *draw(st.lists(st.sampled_from(list(VALUES)), min_size=1, max_size=5))]
    rows = draw(st.integers(1, 12))
    gaps = [VALUES[kind] | st.none() if k else VALUES[kind] for k, kind in enumerate(kinds)]
    return {
        f"{kind} {k}": (kind, [draw(VALUES[kind]), *draw(st.lists(gaps[k], min_size=rows, max_size=rows))])
        for k, kind in enumerate(kinds)
    }


def written(table, dialect):
    def cell(kind, value):
        if value is None:
            return dialect["missing"]
        if kind in ("count", "measure"):
            text = f"{value:,}" if dialect["grouped"] else repr(value)
            return text.translate(str.maketrans(".,", ",.")) if dialect["decimal"] == "," else text
        return value.strftime(dialect["date"]) if kind == "day" else str(value)

    text = io.StringIO()
    writer = csv.writer(text, delimiter=dialect["separator"], quoting=dialect["quoting"])
    writer.writerows(
        [table, *zip(*([cell(kind, x) for x in own] for kind, own in table.values()), strict=True)]
    )
    content = (dialect["title"] + text.getvalue().replace("\r\n", "\n")).replace("\n", dialect["line_end"])
    return (gzip.compress if dialect["compressed"] else bytes)(content.encode(dialect["encoding"]))


def reads_as_decimals(table, dialect):
    """Outside files of semicolons, a lone 1.234 is taken for a decimal, as the manual says."""
    return dialect["grouped"] and dialect["decimal"] == "," and dialect["separator"] != ";"


@SEEDED
@given(tables(), DIALECTS)
def test_a_table_reads_back_or_names_its_ambiguity(tmp_path, table, dialect):
    content = written(table, dialect)
    answers = {"decimal": dialect["decimal"], "day_first": dialect["date"].startswith("%d")}
    options = {"decimal": ","} if reads_as_decimals(table, dialect) else {}
    with warnings.catch_warnings(action="ignore"):  # of numbers such as 999
        warnings.filterwarnings("error", message=".*day_first=")
        while True:
            try:
                found = read(tmp_path, content, **options)
                break
            except (zb.ZibayesError, zb.DataWarning) as error:
                (asked,) = [name for name in answers if f"{name}=" in str(error) and name not in options]
                options[asked] = answers[asked]
    assert list(found.columns) == list(table)
    for name, (kind, values) in table.items():
        expected = [pd.Timestamp(x) if kind == "day" and x else x for x in values]
        assert [None if pd.isna(x) else x for x in found[name]] == expected


BEGINNINGS = [
    *(
        b"",
        b"y,x\n",
        b'y;x\n"',
        b"\xff\xfe",
        b"PK\x03\x04",
        b"PAR1\x15",
        b"\x1f\x8b\x08",
        b"BZh91AY&SY",
        b"\xfd7zXZ\0",
    ),
    *(b"\x28\xb5\x2f\xfd", b"<stata_dta>", b"\x72\x02\x01", b"$FL2@", b"\0" * 12 + b"\xc2\xea\x81\x60"),
    *(b"HEADER RECORD*******LIB", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"),
]
PIECES = [
    *'",;\t \n\n\r1.-%$/',
    "y",
    "Total",
    "NA",
    "01",
    "3/4/2024",
    "1,000",
    "é",
    "sep=",
    "1e999",
    "9" * 25,
]


def test_random_bytes_give_a_table_or_a_plain_error(tmp_path):
    rng, outcomes = np.random.default_rng(1), set()
    contents = [start + rng.bytes(rng.integers(1500)) for start in BEGINNINGS for _ in range(8)]
    contents += ["".join(rng.choice(PIECES, rng.integers(60))).encode() for _ in range(500)]
    for content in contents:
        with (
            warnings.catch_warnings(action="ignore", category=zb.DataWarning),
            contextlib.suppress(zb.ZibayesError),
        ):
            outcomes.add(type(read(tmp_path, content)))
    assert outcomes == {pd.DataFrame}
