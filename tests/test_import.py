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
