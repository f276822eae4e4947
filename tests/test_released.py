"""A program written against a released version keeps working."""

import json

import numpy as np
import pytest

from released import program
from released.record import HERE, plain
from released.surface import breaks, parameters, surface

ANSWERS, SURFACE = (json.loads((HERE / name).read_text()) for name in ("answers.json", "surface.json"))


def test_every_released_name_and_signature_still_stands():
    now = surface(program.results())
    assert set(SURFACE) - set(now) == set()
    broken = {
        name: breaks(released, now[name] or []) for name, released in SURFACE.items() if released is not None
    }
    assert {name: reasons for name, reasons in broken.items() if reasons} == {}


@pytest.mark.parametrize(
    ("now", "reasons"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, []),
        (lambda a, d=0, b=1, *, c=2: None, ["b has moved"]),
        (lambda a, *, b=1, c=2: None, ["b has moved"]),
        (lambda a, b=1: None, ["c is gone"]),
        (lambda a, b=5, *, c=2: None, ["b has another default"]),
        (lambda a, b=1, *, c=2, e: None, ["e is required"]),
    ],
)
def test_a_changed_signature_is_noticed(now, reasons):
    assert breaks(parameters(lambda a, b=1, *, c=2: None), parameters(now)) == reasons


@pytest.mark.parametrize("step", program.STEPS, ids=lambda step: step.__name__)
def test_the_released_program_gives_its_answers(step, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    asked = []
    for name, answer, *tolerance in step():
        asked.append(f"{step.__name__}: {name}")
        found, expected = plain(answer), ANSWERS[asked[-1]]
        assert found["words"] == expected["words"], name
        np.testing.assert_allclose(
            found["numbers"], expected["numbers"], rtol=1e-4, atol=max([1e-7, *tolerance]), err_msg=name
        )
    assert asked == [key for key in ANSWERS if key.startswith(f"{step.__name__}: ")]
