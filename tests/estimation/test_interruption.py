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
