"""Write api.md from the docstrings."""

import inspect
import re
from functools import cached_property
from pathlib import Path

import zibayes as zb
from zibayes.checks.result import Checks
from zibayes.comparison.loo import Loo
from zibayes.comparison.test_result import TestResult
from zibayes.display.table import Table
from zibayes.fits.equations import EquationFit
from zibayes.fits.fit import BootstrapFit
from zibayes.fits.likelihood import LikelihoodFit
from zibayes.fits.posterior import PosteriorFit
from zibayes.models.model import MODELS, Model
from zibayes.studies.simulation import Study

PAGE = Path(__file__).with_name("api.md")
RESULTS = [
    zb.Fit,
    LikelihoodFit,
    PosteriorFit,
    BootstrapFit,
    EquationFit,
    zb.Band,
    Checks,
    Loo,
    TestResult,
    Study,
    Table,
]


def markdown(docstring):
    """A NumPy-style docstring, with each section as a list."""
    summary, *sections = re.split(r"^(\w+)\n-{3,}\n", docstring.replace("``", "`"), flags=re.MULTILINE)
    blocks = [summary.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            blocks.append(f"```pycon\n{body.strip()}\n```")
            continue
        entries = [entry.partition("\n") for entry in re.split(r"\n(?=\S)", body.strip())]
        items = [
            f"- `{head}`" + (f": {' '.join(text.split())}" if text.strip() else "")
            for head, _, text in entries
        ]
        blocks.append(f"*{title}*\n\n" + "\n".join(items))
    return "\n\n".join(blocks)


def signature(function):
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def entry(depth, name, thing, called=None):
    call = f"```text\n{name}{signature(called)}\n```\n\n" if called else ""
    return f"{'#' * depth} {name}\n\n{call}{markdown(inspect.getdoc(thing))}"


def members(kind):
    for name, member in vars(kind).items():
        if not name.startswith("_") and isinstance(member, property | cached_property) and member.__doc__:
            yield entry(4, f"{kind.__name__}.{name}", member)
        elif not name.startswith("_") and inspect.isfunction(getattr(kind, name, None)):
            yield entry(4, f"{kind.__name__}.{name}", getattr(kind, name), getattr(kind, name))


def page():
    public = [getattr(zb, name) for name in zb.__all__]
    blocks = ["# API reference", "Built from the docstrings by `python docs/build_api.py`.", "## Models"]
    for kind in MODELS.values():
        blocks += [entry(3, kind.__name__, kind, kind.__init__), *members(kind)]
    blocks += [
        entry(3, "Model", Model),
        *members(Model),
        entry(3, "Prior", zb.Prior, zb.Prior.__init__),
        "## Functions",
    ]
    blocks += [
        entry(3, function.__name__, function, function) for function in filter(inspect.isfunction, public)
    ]
    blocks += [entry(3, "datasets.load", zb.datasets.load, zb.datasets.load), "## Results"]
    for kind in RESULTS:
        blocks += [entry(3, kind.__name__, kind), *members(kind)]
    blocks.append(entry(2, "zibayes.distributions", zb.distributions))
    for name in zb.distributions.__all__:
        kind = getattr(zb.distributions, name)
        blocks += [entry(3, f"distributions.{name}.dist", kind, kind._specify), *members(kind)]
    problems = [kind for kind in public if inspect.isclass(kind) and issubclass(kind, Exception)]
    blocks += [
        "## Errors and warnings",
        "\n".join(f"- `{kind.__name__}`: {kind.__doc__}" for kind in problems),
    ]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
