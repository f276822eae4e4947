"""Long work stops when it is asked to."""

import subprocess
import sys
import time

import psutil
import pytest


@pytest.mark.parametrize(
    "work",
    [
        "model.sample(draws=100_000, progressbar=False)",
        "model.mle().bootstrap(10**6, n_jobs=2, progressbar=False)",
    ],
    ids=["sample", "bootstrap"],
)
@pytest.mark.slow
def test_ctrl_c_stops_the_work_and_leaves_no_processes(work):
    script = f"""
import signal, zibayes as zb
signal.signal(signal.SIGINT, signal.default_int_handler)
model = zb.ZIB("nvisits ~ age + school + income", zb.datasets.load("nmes").query("office_visits > 0"), trials="office_visits")
model.sample(seed=1, progressbar=False) if "sample" in {work!r} else model.mle()
print("ready", flush=True)
{work}
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        assert process.stdout.readline() == "ready\n"
        time.sleep(2)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(2)
        # Uninterrupted, the work would take minutes.
        assert "KeyboardInterrupt" in process.communicate(timeout=20)[1]
    assert bool(children) == ("n_jobs" in work)
    assert not [child for child in psutil.wait_procs(children, timeout=10)[1] if child.status() != "zombie"]


# The process sends itself SIGINT as llvmlite, and then numba, calls back into Python.
IN_A_CALLBACK = """
import signal, sys, typing, numpy as np
from zibayes.numerics.kernels.kernel import compiled

signal.signal(signal.SIGINT, signal.default_int_handler)

class Pair(typing.NamedTuple):
    a: np.ndarray
    b: np.ndarray

@compiled
def pair(x):
    return Pair(x + 1, x + 2)

for callback in ("_raw_object_cache_notify", "_numba_unpickle"):
    def interrupt(frame, event, _):
        if event == "call" and frame.f_code.co_name == callback:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    sys.setprofile(interrupt)
    try:
        pair(np.zeros(1))
    except KeyboardInterrupt:
        print("interrupted, then", pair(np.zeros(1)).b)
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
"""


@pytest.mark.slow
def test_ctrl_c_while_numba_compiles_or_returns_is_a_keyboard_interrupt(tmp_path, monkeypatch):
    monkeypatch.setenv("ZIBAYES_CACHE_DIR", str(tmp_path / "cache"))
    (script := tmp_path / "script.py").write_text(IN_A_CALLBACK)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout) == (0, "interrupted, then [2.]\n" * 2), done.stderr
    assert "KeyboardInterrupt" not in done.stderr
