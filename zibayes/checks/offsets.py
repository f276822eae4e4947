"""Is an offset an exposure whose log was not taken? That fault shows in every check, so it is reported alone."""

import numpy as np

from zibayes.checks.covariates import Pattern
from zibayes.checks.p_values import ALARM
from zibayes.design.aliases import quoted
from zibayes.design.design import Design
from zibayes.design.inputs import OFFSETS
from zibayes.specification.specification import Specification

_WIDEST_LOGS = 20.0  # a range of logs at which one exposure would be 500 million times another


def _is_unlogged(design: Design, formula: str, values: np.ndarray, patterns: list[Pattern]) -> bool:
    """An absurd offset leaves the score tests no information, so its range must speak for it."""
    offset = design.offsets[formula]
    if offset.column is None or values.min() < 0 or offset.column in design.matrices[formula].terms.columns:
        return False
    followed = [(own.covariates, own.formula) for own in patterns[:1] if own.p_value <= ALARM]
    return bool(np.ptp(values) > _WIDEST_LOGS) or ((offset.column,), formula) in followed


def offset_findings(specification: Specification, patterns: list[Pattern]) -> list[str]:
    """Name each offset that seems to be an exposure itself, and not its log."""
    design = specification.design
    return [
        f"The {OFFSETS[formula]} {offset.column!r} does not fit the data. It is added to the linear predictor as it stands, "
        f'so if it is an exposure, such as a time or an area, write {OFFSETS[formula]}="log({quoted(str(offset.column))})". '
        "If it is a log already, add it to the formula too, which frees its coefficient. Mend that first, and check again."
        for (formula, offset), values in zip(
            design.offsets.items(), specification.sample.rows.offsets, strict=True
        )
        if _is_unlogged(design, formula, values, patterns)
    ]
