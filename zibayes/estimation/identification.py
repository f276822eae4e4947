"""Data that cannot identify a model, recognised before any fitting."""

import numpy as np

from zibayes.exceptions import (
    IdentificationWarning,
    ZibayesError,
    ZibayesWarning,
    excuse_warnings,
    first_few,
    plural,
)
from zibayes.families.family import Family
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification

_VALUES_OF_A_CONTINUOUS_COVARIATE = 7  # Fulton et al. (2015), section 3


def _has_exclusive_covariate(specification: Specification) -> bool:
    """Return whether a continuous covariate is in exactly one of `main` and `zero`."""
    design = specification.design
    main, zero = (set(design.columns_of(key)) for key in ("main", "zero"))
    return any(
        design.levels(name) is None and design.table[name].nunique() >= _VALUES_OF_A_CONTINUOUS_COVARIATE
        for name in main ^ zero
    )


def _refuse_exact_fit(problem: Problem, is_inside: Array, which: str) -> None:
    """Refuse a hurdle whose mean passes through all its real values, unless a stated prior holds its precision."""
    rows, count = problem.distinct, int(is_inside.sum())
    columns = rows.columns[rows.slices[0]][~problem.shrunk[rows.slices[0]]]
    if not (problem.family.base.support.excludes_zero and 0 < count <= len(columns)):
        return
    is_free = problem.has_default_prior(rows.slices[-1].start)
    if is_free and np.linalg.matrix_rank(columns[:, is_inside]) == count:
        raise ZibayesError(
            f"The data have only {plural(count, 'response')} {which}, and 'main' has {plural(len(columns), 'coefficient')}, "
            "so it fits exactly and the precision grows without limit. Use fewer terms; or use map() or sample(), with a "
            "Normal prior for 'precision'."
        )


def _without_scatter(problem: Problem) -> tuple[str, str] | None:
    """Return the obstacle if under two amounts or proportions have a density. Refuse those that are fitted exactly."""
    family, rows = problem.family, problem.distinct
    is_inside = family.has_density(rows)
    values, way_out = rows.response[0][is_inside], "For a yes-or-no outcome, use zb.ZIB with zero=None"
    which = "between 0 and 1" if family.support.highest == 1 else "above 0"
    count = rows.row_weights @ is_inside
    if (
        count > 1 and not np.ptp(values) and not family.is_censored(rows).any()
    ):  # the density grows without limit, which no prior makes good
        raise ZibayesError(f"Every response {which} is {values[0]:g}, so those have no density. {way_out}.")
    if not family.is_censored(rows).any():
        _refuse_exact_fit(problem, is_inside, which)
    if count < 2:
        return f"Under two responses are {which}, so the data do not show how far those scatter.", way_out
    return None


def _refuse_free_cutpoints(problem: Problem) -> None:
    """Refuse proportions that are all 0 or 1. Only values between keep cutpoints in order, and no prior does."""
    if len(problem.ordered) and not problem.family.support.is_inside(problem.distinct.response[0]).any():
        raise ZibayesError(
            "Every response is zero or one, so nothing lies between the cutpoints. For a yes-or-no outcome, use "
            "zb.ZIB with zero=None."
        )


def _with_too_few_outcomes(family: Family, rows: Rows) -> tuple[str, str] | None:
    """Return the obstacle if the outcomes up to a ceiling or a cap have fewer free probabilities than there are parts."""
    parts = [part for part in family.parts if not (part.inflation and family.is_clustered)]
    needed = len(parts) + family.support.excludes_zero
    if family.support.highest is not None or (most := rows.trials.max()) >= needed:
        return None
    names = first_few([part.name for part in parts])
    if family.is_capped:
        reason = f"Counts that are censored at {most:g} cannot tell {names} apart, which takes a cap of {needed} or more."
        return reason, "Use a model with fewer parts, or zb.ZIOrdinal"
    if any(part.formula == "ceiling" for part in parts):
        reason = f"The ceiling is not identified. Telling {names} apart takes {needed} or more trials in a row, and the most is {most:g}."
        return reason, "Leave out ceiling="
    return None


def _obstacle(specification: Specification) -> tuple[str, str] | None:
    """Return why the likelihood cannot identify the model and what would help, or None if it can."""
    family, rows = specification.family, specification.problem.distinct
    if not family.support.is_integer:
        _refuse_free_cutpoints(specification.problem.without_effects)
    if family.looks_structural(rows).all():
        return "Every response is zero, so the data identify none of the coefficients.", "Check the response"
    if (family.is_censored(rows) | (rows.response[0] == 0)).all() and family.is_censored(rows).any():
        reason = (
            "Every response above zero is at its cap, censor_at=, so the data do not show how large any is."
        )
        return reason, "Check the cap; for a yes-or-no outcome, use zb.ZIB"
    if not family.support.is_integer:
        return _without_scatter(specification.problem.without_effects)
    if obstacle := _with_too_few_outcomes(family, rows):
        return obstacle
    extra = [part.name for part in family.parts if part.formula != "main" and not part.ordered]
    if not extra or not family.has_single_trials(rows):
        return None
    if extra != ["zero"]:
        reason = (
            f"With one trial for each unit, the data cannot identify {first_few(extra)} apart from 'main'."
        )
        return reason, "Use data with several trials for each unit, or zb.ZIB"
    if _has_exclusive_covariate(specification):
        return None
    reason = (
        "With one trial for each row, the data show only the product P(susceptible) times P(success). The split "
        "is identified only by a continuous covariate (7 or more values) that is in one of 'main' and 'zero' "
        "and not in the other, and this model has none."
    )
    return reason, "Add such a covariate, or set zero=None"


@one_blas_thread()
def _without_information(problem: Problem) -> list[ZibayesWarning]:
    """Return a warning if coefficients are collinear in the non-zero rows, as when a hurdle's level has only zeros."""
    rows = problem.likelihood.rows
    lost = np.zeros(len(problem.names), dtype=bool)
    for k, part in enumerate(problem.family.predictor_parts):
        positions = np.flatnonzero((rows.predictor == k) & ~problem.shrunk)  # a horseshoe allows collinearity
        informative = problem.family.informs_the_base(rows, part)
        if len(positions) and informative is not None and not informative.all():
            columns, scales = rows.columns[positions], problem.coordinates
            squares, axes = np.linalg.eigh((columns * informative) @ columns.T)
            moves = (
                scales.standard_from_internal[np.ix_(positions, positions)]
                @ axes[:, squares <= 1e-12 * squares[-1]]
            )
            lost[positions] = (np.abs(moves) > 1e-6).any(axis=1) & ~scales.is_intercept[positions]
    support = problem.family.support
    which, others = ("above zero", "zeros")
    if not support.is_integer and support.highest == 1:
        which, others = ("between 0 and 1", "zeros and ones")
    message = (
        f"Only rows {which} say how large the response is, and they say nothing of [{problem.listed(lost)}], as "
        f"where a level, perhaps the reference, has only {others}. Those estimates, and that level's means, are arbitrary or the prior's: do not "
        "report them. Merge the level with another, or drop its rows."
    )
    return [IdentificationWarning(message)] if lost.any() else []


def check_identified(specification: Specification, has_prior: bool) -> list[ZibayesWarning]:
    """Refuse a model that nothing identifies. Return warnings if only its priors do, or if it is accepted only as a saved fit."""
    excused = excuse_warnings(specification.design.excused)
    if (obstacle := _obstacle(specification)) is None:
        return [*excused, *_without_information(specification.problem.without_effects)]
    reason, way_out = obstacle
    if not has_prior:
        raise ZibayesError(f"{reason} {way_out}; or use map() or sample() with proper priors.")
    return [*excused, IdentificationWarning(f"{reason} The prior decides what the data cannot.")]
