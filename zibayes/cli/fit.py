"""The command `zibayes fit`."""

import argparse
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from zibayes import datasets
from zibayes.arguments import check_count, check_level
from zibayes.bands.band import Band
from zibayes.bands.request import Request
from zibayes.cli.folder import OUTPUT_FILES, check_folder
from zibayes.cli.outputs import write_outputs
from zibayes.design.columns import require_column
from zibayes.display.estimates import Shown, fit_overview
from zibayes.effects.populations import subgroups
from zibayes.estimation.sampler.settings import LEAST_COUNTS
from zibayes.exceptions import DataWarning, ZibayesError, warn
from zibayes.files import as_path
from zibayes.fits.fit import Fit
from zibayes.fits.report import default_covariate
from zibayes.specification.specification import Specification
from zibayes.tables.options import Missing
from zibayes.tables.reader import read_table

_MODEL_OPTIONS = (
    *("trials", "zero", "susceptibility", "hurst", "dependence", "precision", "cluster", "random_intercept"),
    *("reference", "link", "zero_link", "offset", "zero_offset", "weights", "event", "priors", "family"),
    "zero_by",
)
_METHOD_OPTIONS = (
    *("draws", "chains", "tune", "target_accept", "integration"),
    *("selection", "correlation", "occasion", "strata", "jackknife", "lonely_psu", "sampling_weights"),
)
_READING_OPTIONS = ("sheet", "encoding", "separator", "decimal", "missing", "skip_rows", "day_first")


def _flag(keyword: str) -> str:
    """Return the flag that stands for a keyword."""
    return f"--{keyword.replace('_', '-')}"


def _keywords_for(
    options: argparse.Namespace, names: Sequence[str], function: Callable[..., object], what: str
) -> dict[str, object]:
    """Pick the given options among `names` for a function. Refuse any that it lacks, and ask for any it needs."""
    parameters = inspect.signature(function).parameters
    for name in names:
        if name in options and name not in parameters:
            raise ZibayesError(f"{_flag(name)} does not apply to {what}.")
        if name not in options and name in parameters and parameters[name].default is inspect.Parameter.empty:
            raise ZibayesError(f"{what} needs {_flag(name)}.")
    return {name: getattr(options, name) for name in names if name in options}


def _missing_codes(words: list[str]) -> Missing:
    """Parse --missing into codes for all columns or, if each is COLUMN=CODE, by column. Commas may separate codes."""
    pairs = [word.rpartition("=")[::2] for word in words]
    by_column = {
        name: [code for column, codes in pairs if column == name for code in codes.split(",")]
        for name, _ in pairs
    }
    if "" in by_column and len(by_column) > 1:
        raise ZibayesError("--missing takes codes for all columns, or each as COLUMN=CODE, but not both.")
    return by_column.get("", by_column)


def _read_data(options: argparse.Namespace) -> pd.DataFrame:
    """Read the user's file, or load the bundled data of that name."""
    reading: dict[str, Any] = {name: getattr(options, name) for name in _READING_OPTIONS if name in options}
    if "missing" in reading:
        reading["missing"] = _missing_codes(reading["missing"])
    if options.file in datasets._LOADERS and not Path(options.file).is_file():
        if reading:
            warn(
                DataWarning(
                    f"Bundled data need no reading, so {', '.join(map(_flag, reading))} had no effect."
                )
            )
        return datasets.load(options.file)
    if as_path(options.file).resolve() in [(options.out / name).resolve() for name in OUTPUT_FILES]:
        raise ZibayesError(f"The results would overwrite {options.file}. Choose another folder with --out.")
    return read_table(options.file, **reading)


def _check_numbers(options: argparse.Namespace) -> None:
    """Check the numeric flags now, since some of them are first used after the fit."""
    for name, least in {"seed": 0, "bootstrap": 2, **LEAST_COUNTS}.items():
        if (value := getattr(options, name, None)) is not None:
            check_count(_flag(name), value, least)
    if "target_accept" in options:
        check_level(options.target_accept, "--target-accept")


def _keywords(options: argparse.Namespace) -> tuple[dict[str, object], dict[str, object]]:
    """Return the keywords of the model and those of the method. Refuse flags that do not go together."""
    model, method, name = options.model, options.method, options.model.__name__
    if not hasattr(model, method):
        raise ZibayesError(f"--method {method} is for clustered-zib, not {name}.")
    of_model, of_method = list(_MODEL_OPTIONS), list(_METHOD_OPTIONS)
    if "cluster" not in inspect.signature(model).parameters:
        if method != "robust" and "cluster" in options:
            raise ZibayesError(f"--cluster does not apply to {name}, unless with --method robust.")
        of_model.remove("cluster")
        of_method += ["cluster"] * (method == "robust")
    if options.anova and method == "sample":
        raise ZibayesError("--anova gives p-values, and --method sample has none.")
    if options.profile and method != "mle":
        raise ZibayesError(f"--profile is for --method mle, not {method}.")
    if options.wald and (options.profile or method == "sample"):
        raise ZibayesError("--wald does not go with --profile, or with --method sample.")
    model_keywords = _keywords_for(options, of_model, model, name)
    method_keywords = _keywords_for(options, of_method, getattr(model, method), f"--method {method}")
    return model_keywords, method_keywords | ({"seed": options.seed} if method == "sample" else {})


def _band_columns(options: argparse.Namespace, specification: Specification) -> tuple[str | None, str | None]:
    """Return the band's `over` and `by`. A mistake in them is refused now, and not after the fit."""
    design, by, over = specification.design, options.by, options.band or default_covariate(specification)
    if options.band:
        columns = dict.fromkeys([*design.covariates, *design.trial_columns, *design.group_columns])
        require_column(options.band, list(columns), "--band", source="the model's formulas")
    if options.effects and by:  # the effects take any column as `by`, and the band only some
        subgroups(design, by)
        drawable = [*design.covariates, *design.group_columns * (options.groups == "own")]
        by = by if by in drawable and by != over else None
    if over is not None or by or options.quantity:
        Request.curve(specification, over, options.quantity, by, None, options.groups)
    return over, by


def _tables_to_show(options: argparse.Namespace, fit: Fit) -> Shown:
    """Return how the summary is to be shown, with the further tables that were asked for."""
    limits = "profile" if options.profile else "wald" if options.wald else None
    more = [("Tests of whole terms, of type II", fit.anova(method=limits))] if options.anova else []
    if options.effects and fit._result.specification.design.covariates:
        quantity = options.quantity or "mean"
        method = None if options.groups == "own" and options.profile else limits
        table = fit.effects(
            quantity, by=options.by, ratio=options.exponentiate, groups=options.groups, method=method
        )
        more.append((f"Average effects on {quantity}", table))
    return Shown(limits, options.exponentiate, more)


def run(options: argparse.Namespace, warnings: Sequence[str]) -> None:
    """Fit a model to a file, and write the results. `warnings` grows as they are raised."""
    model_keywords, method_keywords = _keywords(options)
    _check_numbers(options)
    check_folder(options.out)
    model = options.model(options.formula, _read_data(options), **model_keywords)
    over, by = _band_columns(options, model._specification)

    fit = getattr(model, options.method)(**method_keywords)
    if options.bootstrap is not None:
        fit = fit.bootstrap(options.bootstrap, options.seed)
    shown = _tables_to_show(options, fit)
    print(fit_overview(fit._result, shown).text())

    def make_band() -> Band:
        method = "profile" if options.profile else None
        return fit.band(
            over, quantity=options.quantity, by=by, method=method, seed=options.seed, groups=options.groups
        )

    write_outputs(fit, make_band if over else None, options.out, warnings, shown)
