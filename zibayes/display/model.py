"""A model in words."""

from html import escape

from zibayes.design.inputs import OFFSETS
from zibayes.display.overview import Overview
from zibayes.display.priors import printed_priors, prior_facts
from zibayes.exceptions import plural
from zibayes.families.parts import Part
from zibayes.formulas.expressions import Expression
from zibayes.numerics.special.links import IDENTITY
from zibayes.specification.specification import Specification


def title(specification: Specification) -> str:
    """Name the kind of model."""
    return f"{specification.family.name[0].upper()}{specification.family.name[1:]} model"


def part_caption(part: Part) -> str:
    """Say what a part models, and through which link."""
    link = "" if part.link == IDENTITY else f" ({part.link.name} link)"
    return f"{part.name}{link}: {part.meaning}"


def _independent_categories(specification: Specification) -> list[str]:
    """Return a note if one formula gives several parts random effects that are not correlated."""
    formulas = [part.formula for part in specification.family.predictor_parts]
    blocks = specification.random.of_groups.blocks if specification.random else ()
    note = "the categories' random effects are independent, so the fit depends on the reference; (1 |p| g) correlates them"
    for block in blocks:
        if len(set(block.predictor)) == 1 and formulas.count(formulas[block.predictor[0]]) > 1:
            return [note]
    return []


def model_facts(specification: Specification) -> list[str]:
    """Describe the formulas, the other inputs and the rows, in a line each."""
    design = specification.design
    left = {"main": f"{design.response_text} "}
    facts = [f"{key}: {left.get(key, '')}~ {matrix.terms.text}" for key, matrix in design.matrices.items()]
    inputs = {
        "trials": design.trials.text if isinstance(design.trials, Expression) else design.trials,
        **{OFFSETS[key]: offset.text for key, offset in design.offsets.items()},
        "weights": design.weights,
        "cluster": design.inputs.cluster,
        "zero_by": design.inputs.zero_by,
    }
    facts += [f"{role}: {value}" for role, value in inputs.items() if value is not None]
    if design.inputs.censor_at is not None:
        fitted = specification.sample.rows
        is_censored = specification.family.is_censored(fitted)
        count = plural(int(is_censored.sum()), "row")
        if design.weights is not None:
            count += f"; {fitted.row_weights @ is_censored:,.0f} with their weights"
        facts.append(f"censor_at: {design.inputs.censor_at}, which censors {count}")
    rows = design.rows_report()
    if design.weights is not None:
        rows += f"; {specification.problem.nobs:,} with their weights"
    if design.cluster is not None:
        rows += f"; {plural(len(specification.sample.rows.weights), 'cluster')}"
    groups = ", ".join(f"{len(factor):,} of {factor.name}" for factor in design.random.factors)
    facts += [rows, f"groups: {groups}"] if groups else [rows]
    facts += [f"{key}: {it.empty_cell_note}" for key, it in design.matrices.items() if it.empty_cells]
    return facts + _independent_categories(specification)


def model_overview(specification: Specification) -> Overview:
    """Return what a model prints."""
    parts = [part_caption(part) for part in specification.family.parts]
    facts = [*model_facts(specification), *parts, *prior_facts(specification)]
    return Overview(title(specification), facts, [printed_priors(specification)])


def parts_in_html(specification: Specification) -> str:
    """Return a list of what each part means, and what it depends on."""
    items = []
    for part in specification.family.parts:
        sentences, matrix = [], specification.design.matrices.get(str(part.formula))
        if matrix and matrix.terms.columns:
            sentences.append(f"It depends on {', '.join(matrix.terms.columns)}.")
        if matrix and matrix.terms.group_columns:
            sentences.append(f"It has random effects for {', '.join(matrix.terms.group_columns)}.")
        varies = " ".join(sentences) or "It is the same for all."
        items.append(
            f"<li><strong>{escape(part.name)}</strong>: {escape(part.meaning)}. {escape(varies)}</li>"
        )
    return f"<ul>{''.join(items)}</ul>"
