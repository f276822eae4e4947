"""Importing zibayes has no side effect."""

import os
import subprocess
import sys
from pathlib import Path

import platformdirs
import pytest

import zibayes as zb

pytestmark = pytest.mark.slow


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


def run_python(script, **environment):
    usual = {
        name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "PYTENSOR", "MPL"))
    }
    run = subprocess.run(
        [sys.executable, "-c", script], env=usual | environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_a_read_only_home_and_install(tmp_path):
    (home := tmp_path / "home").write_text("a file, in which not even root can make a folder")
    cache = os.environ.get("ZIBAYES_CACHE_DIR") or platformdirs.user_cache_dir("zibayes")
    package, began = Path(zb.__file__).parent, (tmp_path / "home").stat().st_mtime
    script = """
import os, zibayes as zb
model = zb.ZIP("y ~ 1", {"y": [0, 0, 0, 0, 1, 3, 4, 2]})
print(model.mle().converged, len(model.sample(20, progressbar=False).idata.posterior.draw))
print([name for name in os.environ if name.startswith(("XDG_", "PYTENSOR"))])
"""
    assert run_python(script, HOME=str(home), ZIBAYES_CACHE_DIR=cache) == "True 20\n[]\n"
    assert [path for path in package.rglob("*.nb[ic]") if path.stat().st_mtime >= began] == []


def test_without_numba_s_compiler_it_imports_and_says_why_it_cannot_fit():
    script = """
import zibayes as zb
try:
    zb.ZIP("y ~ 1", zb.datasets.load("nmes").eval("y = visits")).mle()
except zb.ZibayesError as error:
    print(error)
"""
    assert "NUMBA_DISABLE_JIT is set" in run_python(script, NUMBA_DISABLE_JIT="1")
