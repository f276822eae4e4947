"""A model in words."""

from collections import Counter
from html import escape

from zibayes.design.inputs import OFFSETS
from zibayes.display.overview import Overview
from zibayes.exceptions import plural
from zibayes.families.parts import Part
from zibayes.formulas.expressions import Expression
from zibayes.numerics.special.links import IDENTITY
from zibayes.priors.assignment import NORMAL
from zibayes.priors.covariance import LKJ_SHAPE, SD_FREEDOM
from zibayes.priors.prior import is_flat
from zibayes.specification.problem import Problem
from zibayes.specification.random_effects import RandomEffects
from zibayes.specification.specification import Specification

_SCALES = {"intercept": "at the covariates' means", "slope": "per SD"}  # the other kinds are of factors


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
    rows = design.rows_report()
    if design.weights is not None:
        rows += f"; {specification.problem.nobs:,} with their weights"
    if design.cluster is not None:
        rows += f"; {plural(len(specification.sample.rows.weights), 'cluster')}"
    groups = ", ".join(f"{len(factor):,} of {factor.name}" for factor in design.random.factors)
    facts += [rows, f"groups: {groups}"] if groups else [rows]
    facts += [f"{key}: {it.empty_cell_note}" for key, it in design.matrices.items() if it.empty_cells]
    return facts + _independent_categories(specification)


def _prior_words(problem: Problem, j: int) -> str:
    """Describe the prior of coefficient j, with the scale that it applies on."""
    choice, prior = problem.priors.choices[j], problem.priors.distributions[j]
    if is_flat(prior):
        return "flat"
    if choice == NORMAL:
        scale = "at the covariates' means" if problem.coordinates.is_intercept[j] else "per SD of the column"
        return "Normal({mu:g}, {sigma:g}) ".format(**prior.parameters) + scale
    if not prior.per_sd:
        return repr(prior)
    return f"{repr(prior).replace(', per_sd=True', '')} {_SCALES.get(problem.priors.kinds[j], 'per balanced SD')}"


def _random_prior_facts(random: RandomEffects) -> list[str]:
    """Describe the priors of the SDs and correlations, in a line for each part."""
    priors, by_part = random.priors, dict[str, dict[str, list[str]]]()
    for j, (name, prior) in enumerate(zip(random.names, priors.stated, strict=True)):
        if priors.is_flat[j]:
            words = "flat"
        elif prior:
            words = f"{prior!r} on the log"
        elif priors.is_default[j]:
            words = f"HalfStudentT(nu={SD_FREEDOM:g}, sigma={priors.sigmas[j]:g})"
            if random.pairs[j][0].term != "Intercept" and j < len(random.of_groups):
                words += " per SD" if priors.units[j] == 1 else " per balanced SD"
        else:
            words = f"LKJ({LKJ_SHAPE:g})"
        by_part.setdefault(name[0], {}).setdefault(words, []).append(name[1])
    return [
        f"prior of the {'SDs' if random.smooths else 'random effects'} in {part}: "
        + "; ".join(f"{', '.join(names)} {words}" for words, names in groups.items())
        for part, groups in by_part.items()
    ]


def prior_facts(specification: Specification) -> list[str]:
    """Describe each part's priors. The coefficients that have the part's usual prior are not listed one by one."""
    problem, facts = specification.problem, []
    priors, term_of = problem.priors, specification.term_of
    for part in specification.family.parts:
        members = [j for j, (name, _) in enumerate(specification.names) if name == part.name]
        if not members:
            continue
        # The coefficients that have the usual prior, each with whether it is an intercept.
        usual = {j: priors.kinds[j] == "intercept" for j in members if problem.has_default_prior(j)} or {
            j: problem.coordinates.is_intercept[j] for j in members if priors.choices[j] == NORMAL
        }
        of_terms = {(term_of[j], j in usual or priors.choices[j]) for j in members}
        choices_in = Counter(term for term, _ in of_terms)
        groups: dict[str, dict[str, None]] = {}
        for j in members:
            label = specification.names[j][1]
            if priors.distributions[j].per_sd and priors.kinds[j] not in _SCALES:
                label = term_of[j] if choices_in[term_of[j]] == 1 else label
            elif j in usual:
                label = ("each" if part.ordered else "intercept") if usual[j] else "slopes"
            groups.setdefault(_prior_words(problem, j), {})[label] = None
        facts.append(f"prior of {part.name}: " + "; ".join(f"{', '.join(t)} {p}" for p, t in groups.items()))
    return [*facts, *(_random_prior_facts(specification.random) if specification.random else ())]


def model_overview(specification: Specification) -> Overview:
    """Return what a model prints."""
    parts = [part_caption(part) for part in specification.family.parts]
    return Overview(title(specification), [*model_facts(specification), *parts, *prior_facts(specification)])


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
