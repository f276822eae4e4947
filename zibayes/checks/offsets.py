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
    if (
        "log(" in offset.text
        or values.min() < 0
        or set(offset.columns) & set(design.matrices[formula].terms.columns)
    ):
        return False
    followed = [(own.covariates, own.formula) for own in patterns[:1] if own.p_value <= ALARM]
    return bool(np.ptp(values) > _WIDEST_LOGS) or (tuple(offset.columns), formula) in followed


def offset_findings(specification: Specification, patterns: list[Pattern]) -> list[str]:
    """Name each offset that seems to be an exposure itself, and not its log."""
    design, findings = specification.design, []
    for (formula, offset), values in zip(
        design.offsets.items(), specification.sample.rows.offsets, strict=True
    ):
        if _is_unlogged(design, formula, values, patterns):
            keyword, text = OFFSETS[formula], quoted(offset.column) if offset.column else offset.text
            findings.append(
                f"The {keyword} {offset.text!r} does not fit the data. It is added to the linear predictor as it stands, so if "
                f'it is an exposure, such as a time or an area, write {keyword}="log({text})". If it is a log already, add it '
                "to the formula too, which frees its coefficient. Mend that first, and check again."
            )
    return findings
