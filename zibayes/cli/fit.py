"""The command `zibayes fit`."""

import argparse
import inspect
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from zibayes import datasets
from zibayes.bands.request import Request
from zibayes.cli.outputs import OUTPUT_FILES, write_outputs
from zibayes.exceptions import ZibayesError
from zibayes.fits.report import default_covariate
from zibayes.tables.reader import read_table

_MODEL_OPTIONS = (
    *("trials", "zero", "susceptibility", "hurst", "dependence", "precision", "cluster", "random_intercept"),
    *("reference", "link", "zero_link", "offset", "weights", "event", "priors"),
)
_METHOD_OPTIONS = ("draws", "chains", "tune", "selection", "correlation", "occasion")


def _given(
    options: argparse.Namespace, names: tuple[str, ...], function: Callable[..., object], what: str
) -> dict[str, object]:
    """The options for a function. Refuses those that it lacks, and asks for those that it needs."""
    parameters = inspect.signature(function).parameters
    for name in names:
        flag = f"--{name.replace('_', '-')}"
        if name in options and name not in parameters:
            raise ZibayesError(f"{flag} does not apply to {what}.")
        if name not in options and name in parameters and parameters[name].default is inspect.Parameter.empty:
            raise ZibayesError(f"{what} needs {flag}.")
    return {name: getattr(options, name) for name in names if name in options}


def _read(options: argparse.Namespace) -> pd.DataFrame:
    path = Path(options.file)
    if options.file in ("nmes", "nmes_services") and not path.is_file():
        return datasets.load(options.file)
    if path.resolve() in [(options.out / name).resolve() for name in OUTPUT_FILES]:
        raise ZibayesError(f"The results would overwrite {path}. Choose another folder with --out.")
    return read_table(
        path,
        sheet=options.sheet,
        encoding=options.encoding,
        separator=options.separator,
        decimal=options.decimal,
    )


def run(options: argparse.Namespace) -> None:
    """Fit a model to a file."""
    name = options.model.__name__
    if not hasattr(options.model, options.method):
        raise ZibayesError(f"--method {options.method} is for clustered-zib, not {name}.")
    model_options = _given(options, _MODEL_OPTIONS, options.model, name)
    settings = _given(
        options, _METHOD_OPTIONS, getattr(options.model, options.method), f"--method {options.method}"
    )
    model = options.model(options.formula, _read(options), **model_options)
    over = options.band or default_covariate(model._specification)
    # A mistake in the band's options should not wait for the fit.
    if over is not None or options.by or options.quantity:
        Request.curve(model._specification, over, options.quantity, options.by, None)
    options.out.mkdir(parents=True, exist_ok=True)

    result = getattr(model, options.method)(
        **settings | ({"seed": options.seed} if options.method == "sample" else {})
    )
    if options.bootstrap is not None:
        result = result.bootstrap(options.bootstrap, options.seed)
    print(result)
    write_outputs(
        result,
        lambda: (
            result.band(over, quantity=options.quantity, by=options.by, seed=options.seed) if over else None
        ),
        options.out,
    )
