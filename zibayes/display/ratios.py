"""Exponentiate a summary, and say what kind of ratio each row is."""

import numpy as np
import pandas as pd

from zibayes.specification.specification import Specification

# By the link: what the exponential of an intercept is. That of a slope is its ratio.
_MEASURES = {"logit": "odds", "cloglog": "hazard", "log": "rate"}


def intercepts_under_curves(specification: Specification) -> list[bool]:
    """Mark the intercepts of formulas with a smooth. They omit its penalised part, so they are no baseline."""
    problem, matrices = specification.problem.without_effects, specification.design.matrices
    each = zip(problem.parts, problem.residual_scale.is_intercept, strict=True)
    return [
        bool(is_intercept and part.formula and matrices[part.formula].terms.smooths)
        for part, is_intercept in each
    ]


def measures(specification: Specification) -> list[str]:
    """Say what the exponential of each coefficient is, or "coefficient" if it means nothing."""
    problem, words = specification.problem.without_effects, []
    intercepts = problem.residual_scale.is_intercept, intercepts_under_curves(specification)
    each = zip(problem.parts, specification.term_of, *intercepts, strict=True)
    for part, term, is_intercept, is_under_curve in each:
        is_line = part.formula and term in specification.design.matrices[part.formula].terms.slopes_of_smooths
        measure = _MEASURES.get(part.link.name) if part.measure is None else part.measure
        if not measure or is_line or is_under_curve:  # a curve has no one ratio
            words.append("coefficient")
        else:
            words.append(measure if is_intercept else f"{measure} ratio")
    return words


def exponentiated(specification: Specification, summary: pd.DataFrame) -> pd.DataFrame:
    """Exponentiate the rows of a summary for which that means something. SEs are by the delta method."""
    words = measures(specification)
    table, chosen = summary.assign(measure=words), np.array(words) != "coefficient"
    values = ["estimate", "lower", "upper"]
    with np.errstate(over="ignore"):
        table.loc[chosen, values] = np.exp(summary.loc[chosen, values])
    table.loc[chosen, "se"] *= table.loc[chosen, "estimate"]
    return table
