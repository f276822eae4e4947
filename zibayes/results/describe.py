"""A model and its estimates in words."""

from functools import partial

import numpy as np
import pandas as pd

from zibayes.analysis.uncertainty import Uncertainty
from zibayes.exceptions import plural
from zibayes.families.base import Curve, Part
from zibayes.inference.priors import FLAT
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


def prior_facts(structure: Structure) -> list[str]:
    """Each part's priors."""
    problem, facts = structure.problem, []
    for part in structure.family.parts:
        stated: dict[str, list[str]] = {}
        for j, (name, term) in enumerate(structure.names):
            if name != part.name:
                continue
            if not problem.is_default[j]:
                stated.setdefault(
                    "flat" if problem.priors[j] == FLAT else repr(problem.priors[j]), []
                ).append(term)
            elif problem.coordinates.is_intercept[j]:
                stated["Normal({:g}, {:g}) at the covariates' means".format(*part.intercept_prior)] = [
                    "each" if part.ordered else "intercept"
                ]
            else:
                stated[f"Normal(0, {part.slope_sd:g}) per SD of the column"] = ["slopes"]
        facts.append(f"prior of {part.name}: " + "; ".join(f"{', '.join(t)} {p}" for p, t in stated.items()))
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
            estimate, _, lower, upper = uncertainty.interval(partial(_constant, own.start, part), 0.95)
            unbounded = np.isnan(uncertainty.covariance[own.start, own.start])
            table[part.name] = [estimate, *([np.nan, np.nan] if unbounded else [lower, upper])]
    return pd.DataFrame.from_dict(table, orient="index", columns=["estimate", "lower", "upper"], dtype=float)
