"""The command `zibayes fit`."""

import argparse
import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from zibayes import datasets
from zibayes.arguments import check_count, check_level
from zibayes.bands.request import Request
from zibayes.cli.folder import OUTPUT_FILES, check_folder
from zibayes.cli.outputs import write_outputs
from zibayes.cli.wording import flag, in_flags
from zibayes.display.estimates import Shown, fit_overview
from zibayes.effects.populations import subgroups
from zibayes.estimation.sampler.settings import LEAST_COUNTS
from zibayes.exceptions import DataWarning, ZibayesError, warn
from zibayes.files import as_path
from zibayes.fits.report import default_covariate
from zibayes.tables.options import Missing
from zibayes.tables.reader import read_table

_MODEL_OPTIONS = (
    *("trials", "zero", "susceptibility", "hurst", "dependence", "precision", "cluster", "random_intercept"),
    *("reference", "link", "zero_link", "offset", "zero_offset", "weights", "event", "priors", "family"),
)
_METHOD_OPTIONS = (
    "draws",
    "chains",
    "tune",
    "target_accept",
    "selection",
    "correlation",
    "occasion",
    "integration",
    "strata",
    "jackknife",
    "lonely_psu",
    "sampling_weights",
)
_READING_OPTIONS = ("sheet", "encoding", "separator", "decimal", "missing", "skip_rows", "day_first")


def _given(
    options: argparse.Namespace, names: Sequence[str], function: Callable[..., object], what: str
) -> dict[str, object]:
    """The options for a function. Refuses those that it lacks, and asks for those that it needs."""
    parameters = inspect.signature(function).parameters
    for name in names:
        if name in options and name not in parameters:
            raise ZibayesError(f"{flag(name)} does not apply to {what}.")
        if name not in options and name in parameters and parameters[name].default is inspect.Parameter.empty:
            raise ZibayesError(f"{what} needs {flag(name)}.")
    return {name: getattr(options, name) for name in names if name in options}


def _codes(words: list[str]) -> Missing:
    """Codes for all columns or, where each is written as COLUMN=CODE, for some. Commas may part them."""
    pairs = [word.rpartition("=")[::2] for word in words]
    by_column = {
        name: [code for own, codes in pairs if own == name for code in codes.split(",")] for name, _ in pairs
    }
    if "" in by_column and len(by_column) > 1:
        raise ZibayesError("--missing takes codes for all columns, or each as COLUMN=CODE, but not both.")
    return by_column.get("", by_column)


def _read(options: argparse.Namespace) -> pd.DataFrame:
    reading: dict[str, Any] = {name: getattr(options, name) for name in _READING_OPTIONS if name in options}
    if "missing" in reading:
        reading["missing"] = _codes(reading["missing"])
    if options.file in datasets._LOADERS and not Path(options.file).is_file():
        if reading:
            warn(
                DataWarning(
                    f"Bundled data need no reading, so {', '.join(map(flag, reading))} had no effect."
                )
            )
        return datasets.load(options.file)
    if as_path(options.file).resolve() in [(options.out / name).resolve() for name in OUTPUT_FILES]:
        raise ZibayesError(f"The results would overwrite {options.file}. Choose another folder with --out.")
    return read_table(options.file, **reading)


def _check_numbers(options: argparse.Namespace) -> None:
    """Some of these are first used after the fit."""
    for name, least in {"seed": 0, "bootstrap": 2, **LEAST_COUNTS}.items():
        if (value := getattr(options, name, None)) is not None:
            check_count(flag(name), value, least)
    if "target_accept" in options:
        check_level(options.target_accept, "--target-accept")


def run(options: argparse.Namespace, warnings: Sequence[str]) -> None:
    """Fit a model to a file. `warnings` grows as they are raised."""
    name = options.model.__name__
    if not hasattr(options.model, options.method):
        raise ZibayesError(f"--method {options.method} is for clustered-zib, not {name}.")
    of_model, of_method = list(_MODEL_OPTIONS), list(_METHOD_OPTIONS)
    if options.method == "robust" and "cluster" not in inspect.signature(options.model).parameters:
        of_method.append(of_model.pop(of_model.index("cluster")))
    elif "cluster" in options and "cluster" not in inspect.signature(options.model).parameters:
        raise ZibayesError(f"--cluster does not apply to {name}, unless with --method robust.")
    model_options = _given(options, of_model, options.model, name)
    settings = _given(
        options, of_method, getattr(options.model, options.method), f"--method {options.method}"
    )
    if options.anova and options.method == "sample":
        raise ZibayesError("--anova gives p-values, and --method sample has none.")
    if options.profile and options.method != "mle":
        raise ZibayesError(f"--profile is for --method mle, not {options.method}.")
    if options.wald and (options.profile or options.method == "sample"):
        raise ZibayesError("--wald does not go with --profile, or with --method sample.")
    _check_numbers(options)
    check_folder(options.out)
    model = options.model(options.formula, _read(options), **model_options)
    over = options.band or default_covariate(model._specification)
    design, by = model._specification.design, options.by
    # A mistake in the options of the effects or the band should not wait for the fit.
    if options.effects and by:
        subgroups(design, by)
        drawable = [*design.covariates, *design.group_columns * (options.groups == "own")]
        by = by if by in drawable and by != over else None
    if over is not None or by or options.quantity:
        Request.curve(model._specification, over, options.quantity, by, None, options.groups)

    result = getattr(model, options.method)(
        **settings | ({"seed": options.seed} if options.method == "sample" else {})
    )
    if options.bootstrap is not None:
        result = result.bootstrap(options.bootstrap, options.seed)
    limits = "profile" if options.profile else "wald" if options.wald else None
    more = [("Tests of whole terms, of type II", result.anova(method=limits))] if options.anova else []
    if options.effects and design.covariates:
        table = result.effects(
            options.quantity or "mean",
            by=options.by,
            ratio=options.exponentiate,
            groups=options.groups,
            method=None if options.groups == "own" and options.profile else limits,
        )
        more.append((f"Average effects on {options.quantity or 'mean'}", table))
    shown = Shown(limits, options.exponentiate, more)
    overview = fit_overview(result._result, shown)
    print(replace(overview, warnings=list(map(in_flags, overview.warnings))).text())
    write_outputs(
        result,
        lambda: (
            result.band(
                over,
                quantity=options.quantity,
                by=by,
                method="profile" if options.profile else None,
                seed=options.seed,
                groups=options.groups,
            )
            if over
            else None
        ),
        options.out,
        warnings,
        shown,
    )
