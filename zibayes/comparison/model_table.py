"""What a journal's table says of several fits."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from zibayes.context import about
from zibayes.display.estimates import summary_table
from zibayes.display.markup import DAGGER, DOUBLE_DAGGER, one_line, plain
from zibayes.display.model import title
from zibayes.display.numbers import fixed, interval_text
from zibayes.display.random_effects import component_table
from zibayes.display.ratios import exponentiated, intercepts_under_curves
from zibayes.display.smooths import smooth_table
from zibayes.display.table import Line, Table
from zibayes.display.term_words import FirstOrder, given_label, term_words
from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.equations.sandwich import Sandwich
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError
from zibayes.families.parts import Part
from zibayes.formulas.aliases import split_outside_brackets
from zibayes.inference.default import wald_of
from zibayes.inference.likelihood import Profile
from zibayes.numerics.special.links import IDENTITY

_NO_ESTIMATE, _BASELINE, _UNDER_CURVE = "n/e", DAGGER, DOUBLE_DAGGER
_FOOTNOTES = {
    _BASELINE: "The rate, odds or the like at baseline, and not a ratio.",
    _UNDER_CURVE: "On the link scale, and without the smooths' curvature, so not the value at baseline.",
}
_RANDOM, _FIT = "random effects", "model"
_METHODS = {
    "mle": "maximum likelihood estimates",
    "map": "posterior modes",
    "posterior": "posterior means",
    "prior": "prior means",
    "robust": "maximum likelihood estimates",
    "ipw": "inverse-probability weighted estimates",
    "gee": "GEE estimates",
}

# A section, a row's label and a model's cell there. With no label, it is the scale in the section's heading.
_Entry = tuple[str, str | None, str]


@dataclass(frozen=True)
class Style:
    """The arguments of `zb.table`, and the order in which the table has written each interaction so far."""

    exponentiate: bool
    level: float
    digits: int | None
    labels: Mapping[str, str]
    order: FirstOrder = field(default_factory=FirstOrder)

    def group(self, name: str) -> str:
        """Return the words for a grouping factor, such as `site:year`."""
        return given_label(name, self.labels) or self.order.join(":", name.split(":"))

    def heading(self, name: str) -> str:
        """Return the words for a section, such as `main`."""
        words = f"{name} part" if name in ("main", "zero") else name
        return one_line(self.labels.get(name, words[0].upper() + words[1:]))


def _cell(row: pd.Series, digits: int | None, is_ratio: bool = False) -> str:
    """Format an estimate and its interval as one cell of the table."""
    estimate, lower, upper = values = [float(row[name]) for name in ("estimate", "lower", "upper")]
    if any(map(math.isnan, values)):
        return _NO_ESTIMATE
    if not math.isnan(row.get("se", 0.0)):
        return interval_text(estimate, lower, upper, digits, is_ratio)
    # The estimate runs off, and only its profile limits mean anything.
    shown = next((limit for limit in (upper, lower) if math.isfinite(limit)), 1.0)
    return f"{_NO_ESTIMATE} {interval_text(shown, lower, upper, digits, is_ratio).partition(' ')[2]}"


def _scale(part: Part, measures: list[str]) -> str:
    """Name the scale of a part's numbers, such as "odds ratio" or "logit scale"."""
    if named := [measure for measure in measures if measure != "coefficient"]:
        return next((measure for measure in named if measure.endswith("ratio")), named[0])
    return "coefficient" if part.link == IDENTITY else f"{part.link.name} scale"


def _coefficients(result: Result, style: Style) -> Iterator[_Entry]:
    """Yield the scale and the coefficients of each part, and then the edf of any smooths."""
    specification, summary = result.specification, summary_table(result, style.level)
    summary["measure"] = "coefficient"
    if style.exponentiate:
        summary = exponentiated(specification, summary)
    summary["term_of"], summary["under_curve"] = specification.term_of, intercepts_under_curves(specification)
    for part in specification.family.parts:
        matrix = specification.design.matrices.get(str(part.formula))
        lines = matrix.terms.slopes_of_smooths if matrix else []  # no one number says what a curve does
        rows = summary[summary.index.isin([part.name], "part") & ~summary["term_of"].isin(lines)]
        scale = _scale(part, rows["measure"].tolist())
        yield part.name, None, scale
        for (_, column), row in rows.iterrows():
            cell = _cell(row, style.digits, row["measure"] != "coefficient")
            mark = _UNDER_CURVE * row["under_curve"] + _BASELINE * (scale == f"{row['measure']} ratio")
            words = term_words(matrix, column, style.labels, style.order)
            yield part.name, words, cell + mark * (cell != _NO_ESTIMATE)
    if specification.design.smooths.curves:
        for (part, term), edf in smooth_table(result)["edf"].items():
            yield part, style.labels.get(term, term), f"smooth, {edf:.1f} edf"


def _components(result: Result, style: Style) -> Iterator[_Entry]:
    """Yield the SDs and correlations of any random effects."""
    random = result.specification.design.random
    if not random.factors:
        return
    matrix_of = {term: matrix for matrix in reversed(list(random.matrices)) for term in matrix.names}
    for (part, group, parameter), row in component_table(result, style.level, with_sigma=False).iterrows():
        if "(" not in parameter:  # of a term with correlated levels
            words = (
                f"{'SD' if parameter == 'sd' else parameter.capitalize()} of {style.labels.get(group, group)}"
            )
            yield _RANDOM, words + f", in {part}" * (part != "main"), _cell(row, style.digits)
            continue
        kind, _, inside = parameter.removesuffix(")").partition("(")
        terms = split_outside_brackets(inside, ",")
        effects = [term_words(matrix_of.get(term), term, style.labels, style.order) for term in terms]
        name = {"sd": "SD", "cor": "Correlation"}[kind]
        words = f"{name} of {style.order.join(', ', effects)} by {style.group(group)}"
        yield _RANDOM, words + f", in {part}" * (part != "main"), _cell(row, style.digits)


def _facts(result: Result, style: Style) -> Iterator[tuple[str, str]]:
    """Yield the label and the text of each line at the foot of a model's column, such as its AIC."""
    specification = result.specification
    design, estimate = specification.design, result.before_resampling
    yield "Response", style.labels.get(design.response_text, design.response_text.replace("`", ""))
    yield "Family", title(specification).removesuffix(" model")
    for key, offset in design.offsets.items():
        yield "Offset" + f" in {key}" * (key != "main"), style.labels.get(offset.text, offset.text)
    if (cap := design.inputs.censor_at) is not None:
        yield "Censored at", style.labels.get(str(cap), str(cap))
    yield "Observations", f"{specification.problem.nobs:,}"
    if len(result.members) > 1:
        yield "Imputations", str(len(result.members))
    for factor in design.random.factors:
        yield f"Levels of {style.group(factor.name)}", f"{len(factor):,}"
    match estimate.members[0]:
        case Solution(equations=Sandwich(survey=survey), options=options) if options["cluster"]:
            yield "Clusters", f"{survey.sizes_with_rows.sum():,.0f}"
        case _ if design.cluster is not None:
            yield "Clusters", f"{specification.sample.rows.weights.sum():,.0f}"
    if isinstance(estimate, Maximum):
        yield "Log-likelihood", fixed(estimate.loglik, 1)
        yield "AIC", fixed(estimate.aic, 1)


def _column(result: Result, style: Style) -> dict[tuple[str, str | None], str]:
    """Return one model's column of the table as cells by (section, row label). Refuse duplicate row labels."""
    cells = {}
    for section, words, cell in (*_coefficients(result, style), *_components(result, style)):
        label = None if words is None else one_line(words)  # None marks the scale in a section's heading
        if (section, label) in cells:
            raise ZibayesError(
                f"Two rows of one part would both be called {plain(str(label))!r}. Tell them apart with labels=."
            )
        cells[section, label] = cell
    return cells | {(_FIT, one_line(label)): one_line(cell) for label, cell in _facts(result, style)}


def _interval_kind(result: Result) -> str:
    """Return "Wald", "profile-likelihood" or "Wald or profile-likelihood", for the intervals in a result's summary."""
    profiled = wald.in_summary if isinstance(wald := wald_of(result), Profile) else np.array(False)
    if profiled.all():
        return "profile-likelihood"
    return "Wald or profile-likelihood" if profiled.any() else "Wald"


def _method(result: Result, style: Style) -> str:
    """Say what a result's estimates and intervals are, for the table's notes."""
    estimate = result.members[0].before_resampling
    method = _METHODS[estimate.method] + f", pooled over {len(result.members)} imputations," * (
        len(result.members) > 1
    )
    if result.method in ("posterior", "prior"):
        method += " (geometric ones, for ratios)" * style.exponentiate
        kind = "equal-tailed credible intervals"
    elif len(result.members) > 1:
        kind = f"{'' if result.method == 'map' else 'confidence '}intervals by Rubin's rules (t on Barnard-Rubin df)"
    elif isinstance(result, Bootstrap):
        kind = f"bootstrap confidence intervals from {len(result.refits):,} resamples"
    elif isinstance(result, Solution):
        sandwich = result.equations if isinstance(result.equations, Sandwich) else None
        covariance = sandwich.kind if sandwich else "bias-reduced (CR2) sandwich"
        kind = f"confidence intervals from a {covariance} covariance"
        kind += " or the profile likelihood scaled to it" * (_interval_kind(result) != "Wald")
        kind += " (t on Bell-McCaffrey df)" * (sandwich is None)
    else:
        kind = f"{_interval_kind(result)} {'intervals' if result.method == 'map' else 'confidence intervals'}"
        kind += " (Cox-Reid adjusted, with Satterthwaite's t)" * (wald_of(result).fitted is not None)
    if isinstance(estimate, Solution) and isinstance(estimate.equations, Sandwich):
        survey, is_corrected = estimate.equations.survey, estimate.equations.jackknife is None
        design = {"cluster": "clustered by", "strata": "stratified by", "sampling_weights": "weighted by"}
        details = [f"{design[key]} {style.labels.get(name, name)}" for key, name in estimate.named.items()]
        details += ["lonely clusters adjusted"] * bool(survey.is_lonely.any())
        details.append("t on Bell-McCaffrey df" if is_corrected else f"t on {survey.df:,.0f} df")
        kind += f" ({', '.join(details)})"
    return f"{method} with {style.level * 100:g}% {kind}"


def _for_models(texts: Mapping[str, str]) -> str:
    """Join the distinct texts, each followed by its models' labels in brackets unless all models share one text."""
    whose: dict[str, list[str]] = {}
    for label, text in texts.items():
        whose.setdefault(text, []).append(label)
    return "; ".join(text + f" [{', '.join(labels)}]" * (len(whose) > 1) for text, labels in whose.items())


def _notes(results: Mapping[str, Result], lines: list[Line], style: Style) -> Iterator[str]:
    """Yield the notes under the table: what the cells are, and what each part means."""
    yield f"Cells are {_for_models({label: _method(result, style) for label, result in results.items()})}."
    meanings: dict[str, dict[str, str]] = {}
    for label, result in results.items():
        for part in result.specification.family.parts:
            meanings.setdefault(part.name, {})[label] = part.meaning
    yield from (f"{style.heading(name)}: {_for_models(texts)}." for name, texts in meanings.items())
    for label, result in results.items():
        for matrix in result.specification.design.matrices.values():
            if matrix.empty_cells:
                yield f"{label} has {matrix.empty_cell_note}, so some contrasts hold only in the cells that have rows."
    cells = [cell for line in lines for cell in line.cells]
    yield from (f"{mark} {words}" for mark, words in _FOOTNOTES.items() if mark in "".join(cells))
    if any(line.section == _RANDOM for line in lines):
        yield "Random effects are on the link scale."
    if any(cell.startswith(_NO_ESTIMATE) for cell in cells):
        yield f"{_NO_ESTIMATE}: no finite estimate."
    yield from (f"{label} did not converge." for label, result in results.items() if not result.converged)


def model_table(results: Mapping[str, Result], style: Style) -> Table:
    """Build a table with a column for each result, and a row for each coefficient that any of them has."""
    columns, lines = [], []
    for heading, result in results.items():
        with about(heading):
            columns.append(_column(result, style))
    keys = dict.fromkeys(key for column in columns for key in column if key[1] is not None)
    sections = list(dict.fromkeys(name for name, _ in keys))
    sections.sort(key=lambda name: (name == _FIT, name == _RANDOM, not name.startswith("main")))
    for name in sections:
        labels = [label for section, label in keys if section == name]
        labels.sort(key=lambda label: name == _FIT and label in ("Log-likelihood", "AIC"))
        for label in (None, *labels):
            cells = [column.get((name, label), "") for column in columns]
            lines.append(Line(name, label is None, style.heading(name) if label is None else label, cells))
    warnings = [f"{label}: {text}" for label, result in results.items() for text in result.warnings]
    return Table(list(results), lines, list(map(one_line, _notes(results, lines, style))), warnings)
