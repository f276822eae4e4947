"""Data that cannot identify a model, recognised before any fitting."""

from zibayes.exceptions import IdentificationWarning, ZibayesError, ZibayesWarning, first_few
from zibayes.specification.specification import Specification

_VALUES_OF_A_CONTINUOUS_COVARIATE = 7  # Fulton et al. (2015), section 3


def _has_exclusive_covariate(specification: Specification) -> bool:
    design = specification.design
    main, zero = (set(design.columns_of(key)) for key in ("main", "zero"))
    return any(
        design.levels(name) is None and design.table[name].nunique() >= _VALUES_OF_A_CONTINUOUS_COVARIATE
        for name in main ^ zero
    )


def _obstacle(specification: Specification) -> tuple[str, str] | None:
    """Why the likelihood alone cannot decide, and what would help."""
    family, rows = specification.family, specification.problem.distinct
    if family.looks_structural(rows).all():
        return "Every response is zero, so the data identify none of the coefficients.", "Check the response"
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
        "With one trial for each row, the data show only the product P(susceptible) × P(success). The split "
        "is identified only by a continuous covariate (7 or more values) that is in one of 'main' and 'zero' "
        "and not in the other, and this model has none."
    )
    return reason, "Add such a covariate, or set zero=None"


def check_identified(specification: Specification, has_prior: bool) -> list[ZibayesWarning]:
    """Refuse a model that nothing identifies; return a warning if only its priors do."""
    if (obstacle := _obstacle(specification)) is None:
        return []
    reason, way_out = obstacle
    if not has_prior:
        raise ZibayesError(f"{reason} {way_out}; or use map() or sample() with proper priors.")
    return [IdentificationWarning(f"{reason} The prior decides what the data cannot.")]
