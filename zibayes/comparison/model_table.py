"""What a journal's table says of several fits."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from zibayes.context import about
from zibayes.design.aliases import split_outside_brackets
from zibayes.display.estimates import summary_table
from zibayes.display.markup import DAGGER, DOUBLE_DAGGER, one_line, plain
from zibayes.display.model import title
from zibayes.display.numbers import fixed, interval_text
from zibayes.display.random_effects import component_table
from zibayes.display.ratios import exponentiated, intercepts_under_curves
from zibayes.display.smooths import smooth_table
from zibayes.display.table import Section, Table
from zibayes.display.term_words import FirstOrder, given_label, term_words
from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.equations.sandwich import Sandwich
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError
from zibayes.families.parts import Part
from zibayes.inference.default import wald_of
from zibayes.inference.likelihood import Profile
from zibayes.numerics.links import IDENTITY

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
    "robust": "maximum likelihood estimates",
    "ipw": "inverse-probability weighted estimates",
    "gee": "GEE estimates",
}

Cells = dict[str, dict[str, str]]  # one model's, by section and row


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
    if ratios := [measure for measure in measures if measure.endswith("ratio")] or list(
        set(measures) - {"coefficient"}
    ):
        return ratios[0]
    return "coefficient" if part.link == IDENTITY else f"{part.link.name} scale"


def _put(cells: dict[str, str], label: str, cell: str) -> None:
    """Add a cell under a label, and refuse a label that is already taken."""
    if (label := one_line(label)) in cells:
        raise ZibayesError(
            f"Two rows of one part would both be called {plain(label)!r}. Tell them apart with labels=."
        )
    cells[label] = cell


def _coefficients(result: Result, style: Style) -> tuple[Cells, dict[str, str]]:
    """Return the cells of each part's coefficients, and the scale of each part's numbers."""
    specification, summary = result.specification, summary_table(result, style.level)
    summary = (
        exponentiated(specification, summary) if style.exponentiate else summary.assign(measure="coefficient")
    )
    summary = summary.assign(
        of_term=specification.term_of, under_curve=intercepts_under_curves(specification)
    )
    cells, scales = dict[str, dict[str, str]](), {}
    for part in specification.family.parts:
        matrix, of_part = (
            specification.design.matrices.get(str(part.formula)),
            cells.setdefault(part.name, {}),
        )
        rows = summary[summary.index.get_level_values("part") == part.name]
        rows = rows[
            ~rows["of_term"].isin(matrix.terms.slopes_of_smooths if matrix else [])
        ]  # no one number says what a curve does
        scales[part.name] = scale = _scale(part, rows["measure"].tolist())
        for (_, column), row in rows.iterrows():
            words = (
                term_words(matrix, column, style.labels, style.order)
                if matrix
                else style.labels.get(column, column)
            )
            cell = _cell(row, style.digits, row["measure"] != "coefficient")
            mark = _UNDER_CURVE * row["under_curve"] + _BASELINE * (scale == f"{row['measure']} ratio")
            _put(of_part, words, cell + mark * (cell != _NO_ESTIMATE))
    if specification.design.smooths.curves:
        for (part, term), edf in smooth_table(result)["edf"].items():
            _put(cells[part], style.labels.get(term, term), f"smooth, {edf:.1f} edf")
    return cells, scales


def _components(result: Result, style: Style) -> dict[str, str]:
    """Return the cells of the random effects' SDs and correlations."""
    cells, matrices = dict[str, str](), result.specification.design.random.matrices

    def effect_words(term: str) -> str:
        return next(
            (
                term_words(matrix, term, style.labels, style.order)
                for matrix in matrices
                if term in matrix.names
            ),
            term,
        )

    if result.specification.design.random.factors:
        for (part, group, parameter), row in component_table(
            result, style.level, with_sigma=False
        ).iterrows():
            kind, _, terms = parameter.partition("(")
            name = {"sd": "SD", "cor": "Correlation"}[kind]
            effects = style.order.join(", ", list(map(effect_words, split_outside_brackets(terms[:-1], ","))))
            words = f"{name} of {effects} by {style.group(group)}"
            _put(cells, words + f", in {part}" * (part != "main"), _cell(row, style.digits))
    return cells


def _facts(result: Result, style: Style) -> Iterator[tuple[str, str]]:
    """Yield the label and the text of each line at the foot of a model's column, such as its AIC."""
    specification = result.specification
    design, estimate = specification.design, result.before_resampling
    yield "Response", style.labels.get(design.response_text, design.response_text.replace("`", ""))
    yield "Family", title(specification).removesuffix(" model")
    for key, offset in design.offsets.items():
        yield "Offset" + f" in {key}" * (key != "main"), style.labels.get(offset.text, offset.text)
    yield "Observations", f"{specification.problem.nobs:,}"
    for factor in design.random.factors:
        yield f"Levels of {style.group(factor.name)}", f"{len(factor):,}"
    if (
        isinstance(estimate, Solution)
        and isinstance(estimate.equations, Sandwich)
        and estimate.options["cluster"]
    ):
        yield "Clusters", f"{estimate.equations.survey.sizes_with_rows.sum():,.0f}"
    elif design.cluster is not None:
        yield "Clusters", f"{specification.sample.rows.weights.sum():,.0f}"
    if isinstance(estimate, Maximum):
        yield "Log-likelihood", fixed(estimate.loglik, 1)
        yield "AIC", fixed(estimate.aic, 1)


def _made_by(result: Result) -> str:
    """Say whether a result's limits are Wald limits, profile limits or some of each."""
    profiled = wald.in_summary if isinstance(wald := wald_of(result), Profile) else np.array(False)
    return (
        "profile-likelihood" if profiled.all() else "Wald or profile-likelihood" if profiled.any() else "Wald"
    )


def _method(result: Result, style: Style) -> str:
    """Say what a result's estimates and intervals are, for the table's notes."""
    estimate = result.before_resampling
    method = _METHODS[estimate.method]
    if result.method == "posterior":
        method += " (geometric ones, for ratios)" * style.exponentiate
        kind = "equal-tailed credible intervals"
    elif isinstance(result, Bootstrap):
        kind = f"bootstrap confidence intervals from {len(result.refits):,} resamples"
    elif isinstance(result, Solution):
        covariance = (
            result.equations.kind if isinstance(result.equations, Sandwich) else "bias-reduced (CR2) sandwich"
        )
        kind = f"confidence intervals from a {covariance} covariance"
        kind += " or the profile likelihood scaled to it" * (_made_by(result) != "Wald")
        kind += " (t on Bell-McCaffrey df)" * (not isinstance(result.equations, Sandwich))
    else:
        kind = "intervals" if result.method == "map" else "confidence intervals"
        kind = f"{_made_by(result)} {kind}" + " (Cox-Reid adjusted, with Satterthwaite's t)" * (
            wald_of(result).fitted is not None
        )
    if isinstance(estimate, Solution) and isinstance(estimate.equations, Sandwich):
        survey, is_corrected = estimate.equations.survey, estimate.equations.jackknife is None
        named = {key: style.labels.get(column, column) for key, column in estimate.named.items()}
        design = {"cluster": "clustered by", "strata": "stratified by", "sampling_weights": "weighted by"}
        details = [
            *(f"{design[key]} {column}" for key, column in named.items()),
            *["lonely clusters adjusted"] * bool(survey.is_lonely.any()),
            "t on Bell-McCaffrey df" if is_corrected else f"t on {survey.df:,.0f} df",
        ]
        kind += f" ({', '.join(details)})"
    return f"{method} with {style.level * 100:g}% {kind}"


def _for_models(texts: Mapping[str, str], models: int) -> str:
    """Join the distinct texts, each with the models that it is for unless that is all of them."""
    whose: dict[str, list[str]] = {}
    for label, text in texts.items():
        whose.setdefault(text, []).append(label)
    return "; ".join(
        text + f" [{', '.join(labels)}]" * (len(labels) < models) for text, labels in whose.items()
    )


def _notes(results: Mapping[str, Result], columns: list[Cells], style: Style) -> Iterator[str]:
    """Yield the notes under the table: what the cells are, and what each part means."""
    yield f"Cells are {_for_models({label: _method(result, style) for label, result in results.items()}, len(results))}."
    meanings: dict[str, dict[str, str]] = {}
    for label, result in results.items():
        for part in result.specification.family.parts:
            meanings.setdefault(part.name, {})[label] = part.meaning
    for name, texts in meanings.items():
        yield f"{style.heading(name)}: {_for_models(texts, len(texts))}."
    for label, result in results.items():
        for matrix in (
            matrix for matrix in result.specification.design.matrices.values() if matrix.empty_cells
        ):
            yield f"{label} has {matrix.empty_cell_note}, so some contrasts hold only in the cells that have rows."
    marks = {cell[-1:] for column in columns for rows in column.values() for cell in rows.values()}
    yield from (f"{mark} {words}" for mark, words in _FOOTNOTES.items() if mark in marks)
    if any(_RANDOM in column for column in columns):
        yield "Random effects are on the link scale."
    if any(
        cell.startswith(_NO_ESTIMATE)
        for column in columns
        for rows in column.values()
        for cell in rows.values()
    ):
        yield f"{_NO_ESTIMATE}: no finite estimate."
    yield from (f"{label} did not converge." for label, result in results.items() if not result.converged)


def model_table(results: Mapping[str, Result], style: Style) -> Table:
    """Build a table with a column for each result, and a row for each coefficient that any of them has."""
    columns, scales = map(
        list, zip(*(_coefficients(result, style) for result in results.values()), strict=True)
    )
    parts = list(dict.fromkeys(name for column in columns for name in column if column[name]))
    parts.sort(key=lambda name: not name.startswith("main"))
    for cells, (heading, result) in zip(columns, results.items(), strict=True):
        with about(heading):
            cells |= {_RANDOM: found} if (found := _components(result, style)) else {}
        cells[_FIT] = {one_line(label): one_line(cell) for label, cell in _facts(result, style)}
    sections = []
    for name in (*parts, _RANDOM, _FIT):
        labels = list(dict.fromkeys(label for column in columns for label in column.get(name, ())))
        labels.sort(key=lambda label: name == _FIT and label in ("Log-likelihood", "AIC"))
        if rows := {label: [column.get(name, {}).get(label, "") for column in columns] for label in labels}:
            sections.append(
                Section(name, style.heading(name), [scale.get(name, "") for scale in scales], rows)
            )
    warnings = [f"{label}: {text}" for label, result in results.items() for text in result.warnings]
    return Table(list(results), sections, list(map(one_line, _notes(results, columns, style))), warnings)
