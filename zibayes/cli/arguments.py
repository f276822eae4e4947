"""The command line's arguments."""

import argparse
import re
from typing import Any, NoReturn

from zibayes._version import __version__
from zibayes.estimation.fitting import INTEGRATIONS
from zibayes.files import as_path
from zibayes.models.counts import VARIANCES
from zibayes.models.hurdle import FAMILIES
from zibayes.models.model import MODELS, Model
from zibayes.numerics.special.links import PROBABILITY_LINKS
from zibayes.prediction.groups import GROUPS

EXAMPLE = (
    'zibayes fit nmes --model zib --formula "nvisits ~ health + chronic" --trials office_visits '
    '--zero "~ school" --method mle --band chronic --out results'
)
FLAGS_FOR_KEYWORDS = (
    "In messages, skip_rows=2 means --skip-rows 2, over= means --band, and map() means --method map."
)
METHODS = ("mle", "map", "sample", "robust", "ipw", "gee")
_WORD_BREAK = r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|(?<=ZI)(?=COM)"
_MODEL_NAMES = ", ".join(re.sub(_WORD_BREAK, "-", name).lower() for name in sorted(MODELS))


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in two lines, without the whole usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"zibayes: error: {message}\nSee '{self.prog} --help'.\n")


def _model_class(text: str) -> type[Model]:
    """Return the model class of a name, however it is cased or hyphenated."""
    for name, model in MODELS.items():
        if name.lower() == text.lower().replace("-", "").replace("_", ""):
            return model
    raise argparse.ArgumentTypeError(f"must be one of {_MODEL_NAMES}; got {text!r}")


def _trials(text: str) -> int | str:
    """Read --trials as a number if it is one, and else as an expression of columns."""
    return int(text) if text.lstrip("-").isdecimal() else text


def _cap(text: str) -> float | str:
    """Read --censor-at as a number if it is one, and else as a column."""
    try:
        return float(text) if "." in text or "e" in text.lower() else int(text)
    except ValueError:
        return text


def _separator(text: str) -> str:
    """Read --separator, which may spell out a tab or a space."""
    return {"\\t": "\t", "tab": "\t", "space": " "}.get(text.lower(), text)


def _add_out(command: argparse.ArgumentParser, default: str) -> None:
    """Add --out. Its ~ is expanded here, since a shell leaves the one in --out="~/x" alone."""
    command.add_argument("--out", type=as_path, default=default, metavar="DIR", help=f"default: {default}")


def _add_fit_arguments(fit: argparse.ArgumentParser) -> None:
    """Add the options of `zibayes fit`. A keyword of the library stays unset unless given, so its default applies."""
    fit.add_argument(
        "file",
        help="a CSV, TSV, Excel, Parquet, Stata, SPSS or SAS file; or nmes, nmes_services or salamanders for bundled data",
    )
    _add_out(fit, "zibayes-fit")

    model = fit.add_argument_group("the model", argument_default=argparse.SUPPRESS)
    model.add_argument("--model", type=_model_class, default="zib", help=f"{_MODEL_NAMES}; default: zib")
    model.add_argument("--formula", required=True, help='such as "y ~ x + C(g) + (1 | site)"')
    model.add_argument(
        "--trials",
        type=_trials,
        help='a column, a number or such as "yes + no"; leave out for a binary response',
    )
    model.add_argument(
        "--family",
        type=lambda text: text.replace("-", "_"),
        choices=FAMILIES,
        help="for hurdle; default: poisson",
    )
    model.add_argument(
        "--zero",
        type=lambda text: None if text.lower() == "none" else text,
        help='such as "~ z"; none for no inflation, or for hurdle no zeros',
    )
    model.add_argument(
        "--zero-by",
        metavar="COLUMN",
        help="clusters whose rows are all structural zeros together, or none is",
    )
    for part in ("susceptibility", "hurst", "dependence", "precision", "power", "ceiling"):
        model.add_argument(f"--{part}", metavar="FORMULA", help="for a model that has this part")
    model.add_argument("--variance", choices=VARIANCES, help="of a negative binomial; default: quadratic")
    model.add_argument(
        "--marginal", action="store_true", help="for counts and amounts: model the overall mean"
    )
    model.add_argument(
        "--censor-at",
        type=_cap,
        metavar="CAP",
        help='a number or a column; a response there means "that or more"',
    )
    model.add_argument("--cluster", metavar="COLUMN", help="for clustered-zib, or for --method robust")
    model.add_argument("--random-intercept", action=argparse.BooleanOptionalAction, help="for clustered-zib")
    model.add_argument("--reference", metavar="COLUMN", help="for zim: the reference category")
    model.add_argument("--link", choices=PROBABILITY_LINKS)
    model.add_argument("--zero-link", choices=PROBABILITY_LINKS)
    model.add_argument("--offset", metavar="EXPRESSION", help='such as "log(exposure)"')
    model.add_argument("--zero-offset", metavar="EXPRESSION", help='such as "log(1 / effort)"')
    model.add_argument("--weights", metavar="COLUMN", help="frequency weights")
    model.add_argument("--event", metavar="LABEL", help="which label of the response counts as 1")
    model.add_argument("--priors", choices=["flat", "normal"], help="by default, weak and heavy-tailed")

    method = fit.add_argument_group("the method", argument_default=argparse.SUPPRESS)
    method.add_argument(
        "--method",
        type=lambda text: "sample" if text == "posterior" else text,
        choices=METHODS,
        default="mle",
        help="default: mle",
    )
    for name in ("draws", "chains", "tune"):
        method.add_argument(f"--{name}", type=int, metavar="N", help="for sample")
    method.add_argument("--target-accept", type=float, metavar="P", help="for sample")
    method.add_argument(
        "--selection", metavar="FORMULA", help="for ipw: what decides whether a row is complete"
    )
    method.add_argument(
        "--impute",
        type=int,
        metavar="N",
        help="impute missing covariates so many times, such as 20, and pool the fits",
    )
    method.add_argument("--auxiliary", nargs="+", metavar="COLUMN", help="for --impute: columns that help it")
    for name in ("strata", "sampling-weights"):
        method.add_argument(f"--{name}", metavar="COLUMN", help="for robust, in a survey")
    method.add_argument(
        "--lonely-psu", choices=["fail", "adjust"], help="for robust, if a stratum has one cluster"
    )
    method.add_argument(
        "--jackknife",
        action=argparse.BooleanOptionalAction,
        help="for robust: the jackknife, or the plain sandwich; default: a sandwich corrected for few clusters",
    )
    method.add_argument("--correlation", help="for gee: the working correlation")
    method.add_argument("--occasion", metavar="COLUMN", help="for gee with an unstructured correlation")
    method.add_argument(
        "--integration", choices=INTEGRATIONS, help="for mle and map with random terms; default: auto"
    )
    method.add_argument("--bootstrap", type=int, default=None, metavar="N", help="take SEs from N resamples")
    method.add_argument("--seed", type=int, default=1, help="default: 1")

    shown = fit.add_argument_group("the tables")
    for name, words in {
        "profile": "for mle: plain likelihood-ratio limits and band",
        "wald": "plain Wald limits and tests in the tables, as R prints them",
        "exponentiate": "give odds, rate and hazard ratios",
        "anova": "add joint tests of whole terms",
        "effects": "add average effects; --by, --quantity and --groups apply to them too",
    }.items():
        shown.add_argument(f"--{name}", action="store_true", help=words)
    shown.add_argument(
        "--means",
        metavar="COLUMN",
        help="add the adjusted mean at each of its levels; --by, --quantity and --groups apply",
    )
    shown.add_argument(
        "--effective-dose",
        type=float,
        nargs="+",
        metavar="TARGET",
        help="add the values at which the band's curve reaches these",
    )

    band = fit.add_argument_group("the band")
    band.add_argument("--band", metavar="COLUMN", help="default: the first continuous covariate")
    band.add_argument("--by", metavar="COLUMN", help="one curve for each level")
    band.add_argument(
        "--average", action="store_true", help="average over the rows, instead of holding other covariates"
    )
    band.add_argument("--quantity", help="default: probability, or else mean")
    band.add_argument(
        "--groups", choices=GROUPS, default="average", help="whose random effects; default: average"
    )

    reading = fit.add_argument_group("reading an ambiguous file", argument_default=argparse.SUPPRESS)
    reading.add_argument("--sheet", help="of a workbook that has several")
    reading.add_argument("--encoding", help="for text that is not Unicode, such as cp1252")
    reading.add_argument("--separator", type=_separator, help=r'one character; "\t" or tab for a tab')
    reading.add_argument("--decimal", help='"." or ","')
    reading.add_argument(
        "--missing",
        action="extend",
        nargs="+",
        metavar="CODE",
        help="further codes for missing, such as -999; or each as COLUMN=CODE",
    )
    reading.add_argument("--skip-rows", type=int, metavar="N", help="the number of lines above the header")
    reading.add_argument(
        "--day-first", action=argparse.BooleanOptionalAction, help="whether 03/04/2024 is 3 April"
    )


def parser() -> argparse.ArgumentParser:
    """Build the parser of all the commands."""
    shared: dict[str, Any] = {
        "epilog": f"{FLAGS_FOR_KEYWORDS}\n\nexample:\n  {EXAMPLE}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # or a new option could break a script that abbreviates an old one
    }
    top = _Parser(prog="zibayes", description="Regression on outcomes with too many zeros.", **shared)
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)
    demo = commands.add_parser(
        "demo", help="find a model for the bundled NMES data, and fit it three ways", allow_abbrev=False
    )
    _add_out(demo, "zibayes-demo")
    outputs = "Prints the summary, and writes summary.csv, band.png, report.html and fit.zibayes."
    _add_fit_arguments(
        commands.add_parser("fit", help="fit a model to a file", description=outputs, **shared)
    )
    return top
