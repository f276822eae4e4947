"""Importing zibayes has no side effect."""

import subprocess
import sys


def test_import_prints_nothing_and_changes_nothing():
    script = """
import logging, sys, numpy as np, pandas as pd, matplotlib
def settings():
    return np.geterr(), np.get_printoptions(), dict(matplotlib.rcParams.copy()), pd.get_option("display.width"), logging.root.level, list(logging.root.handlers)
matplotlib.use("Agg")
before = settings()
import zibayes
assert settings() == before
assert not {"pymc", "arviz", "nutpie", "matplotlib.pyplot"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_models_work_without_docstrings(tmp_path):
    script = (
        "import zibayes as zb; zb.ZIP('y ~ 1', {'y': [0, 0, 0, 0, 1, 3, 4, 2]}).mle().save('fit');"
        "print(type(zb.load('fit').model).__name__)"
    )
    # As -OO does, but without compiling every library's sources again.
    hook = (
        "import importlib.machinery as m; L = m.SourceFileLoader; usual = L.get_code;"
        "L.get_code = lambda s, n: compile(s.get_data(s.path), s.path, 'exec', optimize=2)"
        " if n.startswith('zibayes.models') else usual(s, n);"
    )
    run = subprocess.run([sys.executable, "-c", hook + script], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout == "ZIP\n", run.stderr
