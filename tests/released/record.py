"""Record a release's documented names in surface.json, and the program's results in answers.json.

Both files hold release 0.2.0 (commit 302e3a9). Between releases they are never written again: a failure means
that a user's program would break.

At a release, first see that the tests pass. Then add the calls that its manual has gained to program.py, and run
this from the tests folder, with the release installed:

    python -m released.record
"""

import contextlib
import json
import tempfile
import warnings
from pathlib import Path

import zibayes as zb
from released import examples, program
from released.answers import describe, pinned
from released.surface import surface

HERE = Path(__file__).resolve().parent


def run(step):
    """Return each of a step's results by name, as its description and the error that it is allowed."""
    found = {}
    # A later release may warn of more. The step `complaints` holds the warnings that must stay.
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="ignore", category=zb.ZibayesWarning),
    ):
        for name, answer in step():
            key, answer = f"{step.__name__}: {name}", pinned(answer)
            assert key not in found
            found[key] = describe(answer.result, answer.columns), answer.within
    return found


def names(documented_only=False):
    with warnings.catch_warnings(action="ignore", category=zb.ZibayesWarning):
        return surface(examples.objects(), documented_only)


def write(name, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (HERE / name).write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    write("answers.json", {key: found for step in program.STEPS for key, (found, _) in run(step).items()})
    write("surface.json", names(documented_only=True))
