"""A model and its estimates in words."""

from functools import partial

import numpy as np
import pandas as pd

from zibayes.analysis.uncertainty import Uncertainty
from zibayes.context import quietly
from zibayes.exceptions import plural
from zibayes.families.base import Curve, Part
from zibayes.inference.priors import NORMAL, is_flat
from zibayes.inference.problem import Problem
from zibayes.numerics.links import IDENTITY
from zibayes.results.structure import Structure

# Why checks and simulations mislead after these methods.
CAVEATS = {
    "gee": "A GEE has no joint distribution, so simulations from it take the rows of a susceptible cluster as independent.",
    "ipw": (
        "Checks, residuals and tests see the complete rows without their weights, so they can mistake the "
        "pattern of missing values for a fault of the model."
    ),
}


def title(structure: Structure) -> str:
    """The kind of model."""
    return f"{structure.family.name[0].upper()}{structure.family.name[1:]} model"


def part_caption(part: Part) -> str:
    """What a part models, and through which link."""
    link = "" if part.link == IDENTITY else f" ({part.link.name} link)"
    return f"{part.name}{link}: {part.meaning}"


def test_note(structure: Structure, part: Part, summary: pd.DataFrame) -> str:
    """For a part's caption: why its intercept has no p-value, if the others have one."""
    if (
        "p_value" not in summary
        or not structure.untested[[name == part.name for name, _ in structure.names]].any()
    ):
        return ""
    return f".\nIts intercept has no p-value, as 0 means nothing there. {part.better_test}"


def model_facts(structure: Structure) -> list[str]:
    """The formulas, the other inputs and the rows."""
    design = structure.design
    facts = [
        f"{key}: {design.response_text + ' ' if key == 'main' else ''}~ {m.terms.text}"
        for key, m in design.matrices.items()
    ]
    offset = design.offset and design.offset.text
    inputs = {"trials": design.trials, "offset": offset, "weights": design.weights, "cluster": design.cluster}
    facts += [f"{role}: {value}" for role, value in inputs.items() if value is not None]
    clusters = "" if design.cluster is None else f"; {plural(len(structure.sample.rows.weights), 'cluster')}"
    weighted = "" if design.weights is None else f"; {structure.problem.nobs:,} with their weights"
    return [*facts, design.rows_report() + weighted + clusters]


def _prior_words(problem: Problem, j: int) -> str:
    choice, prior = problem.priors.choices[j], problem.priors.distributions[j]
    if is_flat(prior):
        return "flat"
    if choice == NORMAL:
        scale = "at the covariates' means" if problem.coordinates.is_intercept[j] else "per SD of the column"
        return "Normal({mu:g}, {sigma:g}) ".format(**prior.parameters) + scale
    if not prior.per_sd:
        return repr(prior)
    scale = "at the covariates' means" if problem.residual_scale.is_intercept[j] else "per SD"
    return f"{repr(prior).replace(', per_sd=True', '')} {scale}"


def prior_facts(structure: Structure) -> list[str]:
    """Each part's priors. The coefficients that have the part's usual prior are not listed one by one."""
    problem, facts = structure.problem, []
    choices = problem.priors.choices
    for part in structure.family.parts:
        members = [j for j, (name, _) in enumerate(structure.names) if name == part.name]
        usual = [j for j in members if choices[j] == problem.default_prior(j)]
        scale = problem.residual_scale if usual else problem.coordinates
        usual = usual or [j for j in members if choices[j] == NORMAL]
        groups: dict[str, dict[str, None]] = {}
        for j in members:
            kind = ("each" if part.ordered else "intercept") if scale.is_intercept[j] else "slopes"
            groups.setdefault(_prior_words(problem, j), {})[kind if j in usual else structure.names[j][1]] = (
                None
            )
        facts.append(f"prior of {part.name}: " + "; ".join(f"{', '.join(t)} {p}" for p, t in groups.items()))
    return facts


def _constant(position: int, part: Part, coefficients: np.ndarray) -> Curve:
    return Curve(coefficients[:, position], part.link)


def constant_parts(structure: Structure, uncertainty: Uncertainty) -> pd.DataFrame:
    """The parts that have only an intercept, on their natural scale."""
    rows, table = structure.sample.rows, {}
    for part, own, takes_offset in zip(
        structure.family.predictor_parts, rows.slices, rows.takes_offset, strict=True
    ):
        constant = [term for _, term in structure.names[own]] == ["Intercept"]
        if constant and part.link != IDENTITY and not (takes_offset and rows.offset.any()):
            with quietly():  # a median in place of a wild mean needs no warning at each printing
                estimate, _, lower, upper = uncertainty.interval(partial(_constant, own.start, part), 0.95)
            unbounded = np.isnan(uncertainty.covariance[own.start, own.start])
            table[part.name] = [estimate, *([np.nan, np.nan] if unbounded else [lower, upper])]
    return pd.DataFrame.from_dict(table, orient="index", columns=["estimate", "lower", "upper"], dtype=float)
