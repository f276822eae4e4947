"""Record the interface and the program's answers.

surface.json and answers.json were written by commit e484fe7, with `python -m released.record` from the tests
folder. They are never written again.
"""

import contextlib
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from released import program
from released.surface import surface

HERE = Path(__file__).resolve().parent


def plain(answer):
    """An answer as its words and its numbers."""
    words, cells = [], answer
    if isinstance(answer, pd.Series | pd.DataFrame):
        words = [str(label) for axis in answer.axes for label in axis.to_list()]
        cells = answer.to_numpy(object).ravel()
    numbers = [float(cell) for cell in cells if not isinstance(cell, str)]
    assert np.isfinite(numbers).all()
    return {"words": words + [cell for cell in cells if isinstance(cell, str)], "numbers": numbers}


def write(name, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    with (HERE / name).open("x") as file:
        file.write(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        answers = {
            f"{step.__name__}: {name}": plain(answer) for step in program.STEPS for name, answer, *_ in step()
        }
    write("answers.json", answers)
    write("surface.json", surface(program.results()))
