"""What each command does."""

import argparse
import inspect
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

from zibayes import datasets
from zibayes.context import quietly
from zibayes.exceptions import ZibayesError
from zibayes.files.tables import read_table
from zibayes.models.binomial import ZIB, ZIBetaBinomial
from zibayes.results.band import Band
from zibayes.results.banding import Request
from zibayes.results.fit import Fit
from zibayes.results.overview import formatted
from zibayes.results.report import default_covariate, picture, report_checks, report_page, verdict
from zibayes.results.side_by_side import compare_estimates
from zibayes.results.storage import write_atomically
from zibayes.results.wald import LikelihoodFit

_MODEL_OPTIONS = (
    *("trials", "zero", "susceptibility", "hurst", "dependence", "precision", "cluster", "random_intercept"),
    *("reference", "link", "zero_link", "offset", "weights", "event", "priors"),
)
_METHOD_OPTIONS = ("draws", "chains", "tune", "selection", "correlation", "occasion")
_FILES = ("fit.zibayes", "summary.csv", "band.png", "report.html")


def _summary_csv(fit: Fit) -> bytes:
    table = fit.summary().reset_index()
    for name in ("part", "term"):
        # A spreadsheet would run a cell that begins like a formula; the apostrophe keeps it text.
        table[name] = [
            f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text for text in table[name]
        ]
    text = table.to_csv(index=False)
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def _write(fit: Fit, make_band: Callable[[], Band | None], folder: Path) -> None:
    saved, summary, drawing, report = (folder / name for name in _FILES)
    fit.save(saved)  # first, so that a long fit is safe whatever happens next
    write_atomically(summary, _summary_csv(fit))
    if band := make_band():
        write_atomically(drawing, picture(band.plot))
    else:
        drawing.unlink(missing_ok=True)  # an earlier model's band would pass for this one's
    checks = report_checks(fit)
    write_atomically(report, report_page(fit, band, checks).encode())
    print(f"\n{verdict(checks).text().strip()}")
    print(f"\nWrote {', '.join(name for name in _FILES if band or name != drawing.name)} in {folder}")


def demo(options: argparse.Namespace) -> None:
    """Go from a ZIB of the bundled data, which fails its checks, to a model that passes; fit that three ways."""
    options.out.mkdir(parents=True, exist_ok=True)
    data = datasets.load("nmes").query("2 <= office_visits <= 25")
    formula, trials = "nvisits ~ health + chronic + age + gender + school", "office_visits"
    curved = f"{formula} + bs(office_visits, df=4)"
    final = ZIBetaBinomial(curved, data, trials=trials, zero=None, precision="~ log(office_visits) + chronic")
    print("NMES 1988: what share of older people's office visits go to someone who is not a physician?")

    def show(step: str, fit: LikelihoodFit) -> None:
        print(f"\n{step} (AIC {fit.aic:,.0f})")
        print(textwrap.indent(verdict(fit.check(seed=1)).text().strip().replace("\n\n", "\n"), "   "))

    show("1. A zero-inflated binomial", ZIB(formula, data, trials=trials).mle())
    with quietly():  # the next lines say what its warning would
        inflated = ZIBetaBinomial(formula, data, trials=trials).mle()
    share = inflated.predict(data.head(1), "structural_zero")["estimate"].iloc[0]
    step = f"2. A beta-binomial. It puts the structural zeros at {share:.1%}, so they go: zero=None"
    show(step, ZIBetaBinomial(formula, data, trials=trials, zero=None).mle())
    show("3. With a curve in office_visits", ZIBetaBinomial(curved, data, trials=trials, zero=None).mle())
    show("4. With covariates in precision", mle := final.mle())

    print(f"\n{final}\n")
    fits = {"MLE": mle, "MAP": final.map(), "posterior": final.sample(seed=1)}
    print(formatted(compare_estimates(fits)).to_string())
    print("\ndistance: from the MLE, in its standard errors.")
    _write(fits["posterior"], lambda: fits["posterior"].band("chronic", by="health"), options.out)


def _given(options: argparse.Namespace, names: tuple[str, ...], function: Any, what: str) -> dict[str, Any]:
    """The options for a function. Refuses those that it lacks, and asks for those that it needs."""
    parameters = inspect.signature(function).parameters
    for name in names:
        flag = f"--{name.replace('_', '-')}"
        if name in options and name not in parameters:
            raise ZibayesError(f"{flag} does not apply to {what}.")
        if name not in options and name in parameters and parameters[name].default is inspect.Parameter.empty:
            raise ZibayesError(f"{what} needs {flag}.")
    return {name: getattr(options, name) for name in names if name in options}


def _read(options: argparse.Namespace) -> Any:
    path = Path(options.file)
    if options.file in ("nmes", "nmes_services") and not path.is_file():
        return datasets.load(options.file)
    if path.resolve() in [(options.out / name).resolve() for name in _FILES]:
        raise ZibayesError(f"The results would overwrite {path}. Choose another folder with --out.")
    return read_table(
        path,
        sheet=options.sheet,
        encoding=options.encoding,
        separator=options.separator,
        decimal=options.decimal,
    )


def fit(options: argparse.Namespace) -> None:
    """Fit a model to a file."""
    name = options.model.__name__
    if not hasattr(options.model, options.method):
        raise ZibayesError(f"--method {options.method} is for clustered-zib, not {name}.")
    model_options = _given(options, _MODEL_OPTIONS, options.model, name)
    settings = _given(
        options, _METHOD_OPTIONS, getattr(options.model, options.method), f"--method {options.method}"
    )
    model = options.model(options.formula, _read(options), **model_options)
    over = options.band or default_covariate(model._structure)
    if (
        over is not None or options.by or options.quantity
    ):  # a mistake in the band's options should not wait for the fit
        Request.curve(model._structure, over, options.quantity, options.by, None)
    options.out.mkdir(parents=True, exist_ok=True)

    result = getattr(model, options.method)(
        **settings | ({"seed": options.seed} if options.method == "sample" else {})
    )
    if options.bootstrap is not None:
        result = result.bootstrap(options.bootstrap, options.seed)
    print(result)
    _write(
        result,
        lambda: (
            result.band(over, quantity=options.quantity, by=options.by, seed=options.seed) if over else None
        ),
        options.out,
    )
