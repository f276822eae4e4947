"""A program that follows the last release's manual keeps working."""

import json

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from released import program
from released.answers import describe, differences
from released.record import HERE, names, run
from released.surface import breaks, parameters

ANSWERS, SURFACE = (json.loads((HERE / name).read_text()) for name in ("answers.json", "surface.json"))


def broken_names():
    now = names()
    found = {
        name: breaks(old or [], now[name] or []) if name in now else ["gone"] for name, old in SURFACE.items()
    }
    return {name: reasons for name, reasons in found.items() if reasons}


def changed_answers(step):
    now = run(step)
    assert list(now) == [key for key in ANSWERS if key.startswith(f"{step.__name__}: ")]
    found = {key: differences(ANSWERS[key], *answer) for key, answer in now.items()}
    return {key: reasons for key, reasons in found.items() if reasons}


def test_every_released_name_and_signature_still_stands():
    assert broken_names() == {}


@pytest.mark.parametrize("step", program.STEPS, ids=lambda step: step.__name__)
def test_the_released_program_gives_its_answers(step):
    assert changed_answers(step) == {}


def test_every_recorded_answer_belongs_to_a_step():
    assert {key.split(":")[0] for key in ANSWERS} == {step.__name__ for step in program.STEPS}


def test_a_changed_library_is_noticed(monkeypatch):
    monkeypatch.setattr(zb.Band, "contains", lambda self, curve: True)
    monkeypatch.setattr(zb, "__all__", [name for name in zb.__all__ if name != "table"])
    assert changed_answers(program.bands) == {"bands: contains": ["False is now True"]}
    assert broken_names() == {"band.contains": ["values is gone", "curve is required"], "zb.table": ["gone"]}


@pytest.mark.parametrize(
    ("now", "reasons"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3, **more: None, []),
        (lambda a=0, b=1, c=2: None, []),
        (lambda a, d=0, b=1, *, c=2: None, ["b has moved"]),
        (lambda a, *, b=1, c=2: None, ["b has moved"]),
        (lambda a, b=1: None, ["c is gone"]),
        (lambda a, b=5, *, c=2: None, ["b has another default"]),
        (lambda a, b, *, c=2: None, ["b is required"]),
        (lambda a, b=1, *, c=2, e: None, ["e is required"]),
    ],
)
def test_a_changed_signature_is_noticed(now, reasons):
    assert breaks(parameters(lambda a, b=1, *, c=2: None), parameters(now)) == reasons


TABLE = pd.DataFrame({"estimate": [1.0, 2.0], "lower": [0.5, 1.5]}, pd.Index(["a", "b"], name="term"))
TABLES = {
    "a new column": (TABLE.assign(df=3), False),
    "a new row": (TABLE.reindex(["a", "new", "b"]), False),
    "other limits": (TABLE.assign(lower=0.0), False),
    "other estimates": (TABLE.assign(estimate=[1.0, 2.001]), True),
    "missing limits": (TABLE.assign(lower=[0.5, np.nan]), True),
    "a lost column": (TABLE[["estimate"]], True),
    "a lost row": (TABLE.head(1), True),
    "another order": (TABLE[::-1], True),
    "another index": (TABLE.rename_axis("name"), True),
}


@pytest.mark.parametrize(("now", "broken"), TABLES.values(), ids=TABLES)
def test_a_table_may_grow_but_keeps_what_is_pinned(now, broken):
    assert bool(differences(describe(TABLE, ["estimate"]), describe(now, ["estimate"]), 1e-7)) == broken
