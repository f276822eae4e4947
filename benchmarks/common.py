"""What the benchmark scripts share: their options, and writing tables into the docs."""

import argparse
import logging
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import zibayes as zb

DOCS = Path(__file__).resolve().parent.parent / "docs"


def parser_of(description, replications, choices=None):
    parser = argparse.ArgumentParser(description=description)
    if choices:
        parser.add_argument("only", nargs="*", help=f"any of {', '.join(choices)}; by default all")
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument(
        "--write", action="store_true", help="replace the tables in docs/ as well as print them"
    )
    return parser


def options(description, replications, choices=None):
    return parser_of(description, replications, choices).parse_args()


def markdown(table):
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def publish(page, name, text, write):
    """Print a result and, if asked, put it between its two markers on a page of the docs."""
    print(f"\n{name}\n{text}", flush=True)
    if write:
        start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
        pattern = re.compile(f"{re.escape(start)}.*?{re.escape(end)}", re.DOTALL)
        content, found = pattern.subn(lambda _: f"{start}\n{text}\n{end}", (DOCS / page).read_text())
        assert found == 1, f"{page} has no place for {name}"
        (DOCS / page).write_text(content)


def published(page, name):
    """Return the rows of a table that `publish` wrote, as dicts of text."""
    text = (DOCS / page).read_text().split(f"<!-- {name} -->")[1].split(f"<!-- end of {name} -->")[0]
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.strip().splitlines()]
    return [dict(zip(lines[0], cells, strict=True)) for cells in lines[2:]]


def run_studies(description, page, studies, replications):
    """Run those that the command line names. Each yields the rows of the table that has its name."""
    by_name = {study.__name__: study for study in studies}
    chosen = options(description, replications, by_name)
    for title in chosen.only or by_name:
        rows = [print(row, flush=True) or row for row in by_name[title](chosen)]
        publish(page, title, markdown(pd.DataFrame(rows)), chosen.write)


def run_timings(description, name, benchmarks):
    """Each yields rows of one table."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--write", action="store_true", help="replace the table in docs/ as well as print it")
    write = parser.parse_args().write
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", zb.ZibayesWarning)
    rows = [print(own, flush=True) or own for benchmark in benchmarks for own in benchmark()]
    publish("performance.md", name, markdown(pd.DataFrame(rows).fillna("")), write)


def numbers(text):
    """Published figures; '?' stands for one that is illegible in the copy we read."""
    return np.array(text.replace("?", "nan").split(), dtype=float)
