"""The command `zibayes fit`."""

import argparse
import inspect
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any
from warnings import catch_warnings, filterwarnings

import pandas as pd

from zibayes import datasets
from zibayes.arguments import check_count, check_level
from zibayes.bands.band import Band
from zibayes.bands.request import Request
from zibayes.cli.arguments import METHODS
from zibayes.cli.folder import OUTPUT_FILES, check_folder
from zibayes.cli.outputs import write_outputs
from zibayes.design.design import Design
from zibayes.display.estimates import Shown, fit_overview
from zibayes.effects.subgroups import subgroups
from zibayes.estimation.sampler.settings import LEAST_COUNTS
from zibayes.exceptions import DataWarning, ZibayesError, warn_of_data
from zibayes.files import as_path
from zibayes.fits.fit import Fit
from zibayes.fits.report import default_covariate
from zibayes.formulas.columns import require_column
from zibayes.models.clustered import ClusteredZIB
from zibayes.models.model import MODELS
from zibayes.specification.specification import Specification
from zibayes.tables.options import Missing
from zibayes.tables.reader import read_table

_NOT_PASSED_ON = ("self", "formula", "data", "seed")  # `run` passes these itself
_MOST_VALUES = 20


def _flag(keyword: str) -> str:
    """Return the flag that stands for a keyword."""
    return f"--{keyword.replace('_', '-')}"


def _given(options: argparse.Namespace, *functions: Callable[..., object]) -> dict[str, Any]:
    """Return the options that the user gave and that are keywords of any of these functions."""
    names = (name for function in functions for name in inspect.signature(function).parameters)
    return {name: getattr(options, name) for name in names if name in options and name not in _NOT_PASSED_ON}


def _check_keywords(given: Collection[str], function: Callable[..., object], what: str) -> None:
    """Refuse any of the `given` keywords that a function lacks, and ask for any other that it needs."""
    parameters = inspect.signature(function).parameters
    for name in given:
        if name not in parameters:
            raise ZibayesError(f"{_flag(name)} does not apply to {what}.")
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in (*given, *_NOT_PASSED_ON):
            raise ZibayesError(f"{what} needs {_flag(name)}.")


def _missing_codes(words: list[str]) -> Missing:
    """Parse --missing into codes for all columns or, if each is COLUMN=CODE, by column. Commas may separate codes."""
    by_column: dict[str, list[str]] = {}
    for word in words:
        column, _, codes = word.rpartition("=")
        by_column.setdefault(column, []).extend(codes.split(","))
    if "" in by_column and len(by_column) > 1:
        raise ZibayesError("--missing takes codes for all columns, or each as COLUMN=CODE, but not both.")
    return by_column.get("", by_column)


def _read_data(options: argparse.Namespace) -> pd.DataFrame:
    """Read the user's file, or load the bundled data of that name."""
    reading = _given(options, read_table)
    if "missing" in reading:
        reading["missing"] = _missing_codes(reading["missing"])
    if options.file in datasets._LOADERS and not Path(options.file).is_file():
        if reading:
            warn_of_data(f"Bundled data need no reading, so {', '.join(map(_flag, reading))} had no effect.")
        return datasets.load(options.file)
    if as_path(options.file).resolve() in [(options.out / name).resolve() for name in OUTPUT_FILES]:
        raise ZibayesError(f"The results would overwrite {options.file}. Choose another folder with --out.")
    return read_table(options.file, **reading)


def _check_numbers(options: argparse.Namespace) -> None:
    """Check the numeric flags now, since some of them are first used after the fit."""
    for name, least in {"seed": 0, "bootstrap": 2, "impute": 2, **LEAST_COUNTS}.items():
        if (value := getattr(options, name, None)) is not None:
            check_count(_flag(name), value, least)
    if "target_accept" in options:
        check_level(options.target_accept, "--target-accept")


def _keywords(options: argparse.Namespace) -> tuple[dict[str, object], dict[str, object]]:
    """Return the keywords of the model and those of the method. Refuse flags that do not go together."""
    model, method, name = options.model, options.method, options.model.__name__
    if not hasattr(model, method):
        raise ZibayesError(f"--method {method} is for clustered-zib, not {name}.")
    of_model = _given(options, *MODELS.values())
    of_method = _given(options, *(getattr(ClusteredZIB, each) for each in METHODS))  # it has every method
    if "cluster" in options:
        if model is not ClusteredZIB and method != "robust":
            raise ZibayesError(f"--cluster does not apply to {name}, unless with --method robust.")
        del (of_method if model is ClusteredZIB else of_model)["cluster"]
    if options.anova and method == "sample":
        raise ZibayesError("--anova gives p-values, and --method sample has none.")
    if options.profile and method != "mle":
        raise ZibayesError(f"--profile is for --method mle, not {method}.")
    if options.wald and (options.profile or method == "sample"):
        raise ZibayesError("--wald does not go with --profile, or with --method sample.")
    if "impute" in options and (method in ("ipw", "gee") or options.profile or options.bootstrap):
        raise ZibayesError(
            "--impute does not go with --method ipw or gee, with --profile, or with --bootstrap."
        )
    if "auxiliary" in options and "impute" not in options:
        raise ZibayesError("--auxiliary is for --impute.")
    _check_keywords(of_model, model, name)
    _check_keywords(of_method, getattr(model, method), f"--method {method}")
    return of_model, of_method | ({"seed": options.seed} if method == "sample" else {})


def _levels(design: Design, name: str) -> list[object]:
    """Return the levels of the column of --means, or refuse a continuous one."""
    values = design.levels(name) or design.table[name].drop_duplicates().sort_values().to_list()
    if design.levels(name) is None and len(values) > _MOST_VALUES:
        raise ZibayesError(
            f"--means takes a factor, or a number with up to {_MOST_VALUES} values; {name!r} has {len(values):,}. For its "
            f"curve, use --band {name} --average."
        )
    return values


def _band_columns(options: argparse.Namespace, specification: Specification) -> tuple[str | None, str | None]:
    """Return the band's x-axis column and the column that splits it into curves, validated before the slow fit."""
    design, by, over = specification.design, options.by, options.band or default_covariate(specification)
    if options.band:
        columns = dict.fromkeys([*design.covariates, *design.trial_columns, *design.group_columns])
        require_column(options.band, list(columns), "--band", source="the model's formulas")
    if options.effective_dose and over is None:
        raise ZibayesError("--effective-dose needs a model with a covariate.")
    if options.means:
        require_column(options.means, design.covariates, "--means", source="the model's formulas")
        _levels(design, options.means)
    if (options.effects or options.means) and by:  # these take any column as `by`, and the band only some
        subgroups(design.source, design.positions, by)
        drawable = [*design.covariates, *design.group_columns * (options.groups == "own")]
        by = by if by in drawable and by != over else None
    if over is not None or by or options.quantity:
        Request.curve(specification, over, options.quantity, by, None, options.groups)
    return over, by


def _tables_to_show(options: argparse.Namespace, fit: Fit, over: str | None, curve: dict[str, Any]) -> Shown:
    """Return the summary's display options, with the further tables that were asked for. `curve` has the band's keywords."""
    limits = "profile" if options.profile else "wald" if options.wald else None
    more = [("Tests of whole terms, of type II", fit.anova(method=limits))] if options.anova else []
    design, quantity = fit._result.specification.design, options.quantity or "mean"
    method = None if options.groups in ("own", "fitted") and options.profile else limits
    if options.means:
        at = {options.means: _levels(design, options.means)}
        by = None if options.by == options.means else options.by
        table = fit.means(quantity, by=by, at=at, groups=options.groups, method=method)
        more.append((f"Adjusted means (quantity: {quantity})", table))
    if options.effects and design.covariates:
        table = fit.effects(
            quantity, by=options.by, ratio=options.exponentiate, groups=options.groups, method=method
        )
        more.append((f"Average effects on {quantity}", table))
    if options.effective_dose and over:
        try:
            doses = fit.effective_dose(over, options.effective_dose, method=method, **curve)
            more.append((f"Effective doses of {over}", doses))
        except ZibayesError as error:  # it shows only after the fit, which must not be lost
            warn_of_data(f"There is no effective dose. {error}")
    return Shown(limits, options.exponentiate, more)


def run(options: argparse.Namespace, warnings: Sequence[str]) -> None:
    """Fit a model to a file, and write the results. `warnings` grows as they are raised."""
    model_keywords, method_keywords = _keywords(options)
    _check_numbers(options)
    check_folder(options.out)
    with catch_warnings():
        if "impute" in options:  # the rows are dropped only until they are imputed
            filterwarnings("ignore", r".*model\.impute\(\)", DataWarning)
        model = options.model(options.formula, _read_data(options), **model_keywords)
    over, by = _band_columns(options, model._call.specification)

    if "impute" in options:
        model = model.impute(options.impute, getattr(options, "auxiliary", None), options.seed)
    fit = getattr(model, options.method)(**method_keywords)
    if options.bootstrap is not None:
        fit = fit.bootstrap(options.bootstrap, options.seed)
    curve = {name: getattr(options, name) for name in ("quantity", "seed", "groups", "average")} | {"by": by}
    shown = _tables_to_show(options, fit, over, curve)
    print(fit_overview(fit._result, shown).text())

    def make_band() -> Band:
        return fit.band(over, method="profile" if options.profile else None, **curve)

    write_outputs(fit, make_band if over else None, options.out, warnings, shown)
