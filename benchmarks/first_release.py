"""The default posterior, LOO and prediction against the first release's, each in a process of its own.

Run it in a clone, with nutpie installed, which the first release sampled with.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import zibayes as zb
from common import markdown, options, publish
from posteriors import REAL, growing, growing_model

RELEASE, ROOT, ROWS = "e484fe7", Path(__file__).resolve().parent.parent, 100_000
TARGETS = {"ZIB": 1, "beta-binomial": 2, "fractional": 5, "clustered": 5, "ordinal": 5}


def sample(name, seeds):
    """The median time and least bulk ESS per second, from the data frame on, and how many runs converged."""
    REAL[name]().sample(10, chains=1, tune=10, progressbar=False)
    runs = []
    for seed in range(1, 1 + int(seeds)):
        model, began = REAL[name](), time.perf_counter()
        fit = model.sample(seed=seed, progressbar=False)
        taken = time.perf_counter() - began
        runs.append((taken, fit.summary().ess_bulk.min() / taken, fit.converged))
    return [*np.median(runs, axis=0)[:2], f"{sum(run[2] for run in runs)} of {seeds}"]


def save(path):
    for size in (ROWS, 200):
        growing_model(growing(size)).sample(seed=1, progressbar=False).save(f"{path}{size}")


def use(method, path):
    """The time, the growth of the process's peak memory in MB, and a total to compare."""

    def memory(name):
        return int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0]) / 1e3

    getattr(zb.load(f"{path}200"), method)()
    fit = zb.load(f"{path}{ROWS}")
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, began = memory("VmRSS"), time.perf_counter()
    found = getattr(fit, method)()
    taken, grown = time.perf_counter() - began, memory("VmHWM") - before
    return taken, grown, found.elpd_loo if method == "loo" else found.to_numpy().sum()


def within(tree, work, *arguments):
    """Call one of the functions above with the package in this folder."""
    script = f"import first_release as f; assert f.zb.__file__.startswith({str(tree)!r}); f.report(f.{work.__name__})"
    paths = os.pathsep.join([str(tree), str(ROOT / "benchmarks")])
    command = [sys.executable, "-P", "-c", script, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths}))


def report(work):
    warnings.simplefilter("ignore")
    print(json.dumps(work(*sys.argv[1:])))


def posterior_rows(old, settings):
    for name in REAL:
        if target := TARGETS.get(name.split(",")[0]):
            # The first release takes up to minutes a run.
            then, now = (
                within(old, sample, name, 3 if name == "ZIB" else 1),
                within(ROOT, sample, name, settings.replications),
            )
            yield {
                "model": name,
                "time": f"{now[0]:.1f} s",
                "ESS/s": f"{now[1]:.0f}",
                "converged": now[2],
                "first release": f"{then[0]:.1f} s, {then[1]:.0f}, {then[2]}",
                "ratio": f"{now[1] / then[1]:.1f}",
                "target": f"≥ {target}",
            }


def large_rows(old, settings):
    within(old, save, old / "fit")
    for method, target in {"loo": 5, "predict": 3}.items():
        then, now = (within(tree, use, method, old / "fit") for tree in (old, ROOT))
        np.testing.assert_allclose(now[2], then[2], rtol=1e-6)
        yield {
            "call": f"`{method}()`",
            "time and memory": f"{now[0]:.1f} s, {now[1]:.0f} MB",
            "first release": f"{then[0]:.1f} s, {then[1]:.0f} MB",
            "ratio": f"{then[0] / now[0]:.1f}",
            "target": f"≥ {target}, in no more memory",
        }


TABLES = {"posteriors": posterior_rows, "large": large_rows}


def main():
    settings = options(__doc__, replications=5, choices=TABLES)
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "zibayes"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in settings.only or TABLES:
            table = pd.DataFrame(TABLES[name](Path(folder), settings))
            publish("performance.md", name, markdown(table), settings.write)


if __name__ == "__main__":
    main()
