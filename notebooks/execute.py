"""Run the notebooks, and fail if a cell does. With --write, store their new outputs."""

import argparse
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbclient
import nbformat

# A warning begins with the path of the file that raised it, which means nothing to a reader.
LOCATION = re.compile(r"^\S+:\d+: (\w+Warning: .*\n)(  .*\n)?", re.MULTILINE)


def execute(path, write):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                output.text = LOCATION.sub(r"\1", output.text)
    if write:
        nbformat.write(notebook, path)
    print(f"ran {path.name}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "notebooks", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb"))
    )
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(partial(execute, write=options.write), options.notebooks))
