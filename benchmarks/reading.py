"""Time and peak memory of read_table beside pandas.read_csv, on plain CSV files, each read in a new process."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from common import markdown, options, publish

# The memory is the growth of the process's peak over what its imports took. Linux reports it in kB.
MEASURE = """
import sys, time, pandas as pd, zibayes as zb
def memory(name):
    return int(next(line for line in open("/proc/self/status") if line.startswith(name)).split()[1]) / 1e3
before, start = memory("VmRSS"), time.perf_counter()
table = {reader}(sys.argv[1])
print(time.perf_counter() - start, memory("VmHWM") - before, len(table), table.select_dtypes("number").sum().sum())
"""
ROWS = 50_000  # in each piece that is written


def survey(rng, first):
    return {
        "id": first + np.arange(ROWS),
        "visits": rng.poisson(2, ROWS),
        "age": rng.integers(18, 99, ROWS),
        "income": rng.lognormal(10, 1, ROWS).round(2),
        "bmi": np.where(rng.random(ROWS) < 0.05, np.nan, rng.normal(25, 4, ROWS).round(1)),
        "region": rng.choice(["north", "south", "east coast", "west"], ROWS),
        "insured": rng.choice(["yes", "no"], ROWS),
        "day": np.datetime64("2020-01-01") + rng.integers(0, 1500, ROWS),
    }


def floats(rng, first):
    return {f"x{k}": rng.normal(size=ROWS) for k in range(8)}


KINDS = {"a survey: counts, amounts, labels and dates": survey, "floats of 17 digits": floats}


def write(path, columns, megabytes):
    rng, rows = np.random.default_rng(1), 0
    with path.open("w") as file:
        while file.tell() < megabytes * 1e6:
            pd.DataFrame(columns(rng, rows)).to_csv(file, index=False, header=not rows)
            rows += ROWS


def measure(reader, path):
    command = [sys.executable, "-c", MEASURE.format(reader=reader), path]
    return list(map(float, subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split()))


def main():
    settings, rows = options(__doc__, replications=7), []
    for megabytes in (20, 200):
        for kind, columns in KINDS.items():
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder) / "table.csv", columns, megabytes)
                runs = [
                    [measure(own, path) for own in ("zb.read_table", "pd.read_csv")]
                    for _ in range(settings.replications)
                ]
                size = path.stat().st_size / 1e6
            ours, theirs = np.median(runs, axis=0)
            np.testing.assert_allclose(ours[2:], theirs[2:])
            rows.append(
                {
                    "file": f"{size:.0f} MB, {kind}",
                    "zibayes": f"{ours[0]:.2f} s, {ours[1]:.0f} MB",
                    "pandas": f"{theirs[0]:.2f} s, {theirs[1]:.0f} MB",
                    "ratio of times": f"{ours[0] / theirs[0]:.1f}",
                    "ratio of memory": f"{ours[1] / theirs[1]:.1f}",
                }
            )
            print(rows[-1], flush=True)
    publish("performance.md", "reading", markdown(pd.DataFrame(rows)), settings.write)


if __name__ == "__main__":
    main()
