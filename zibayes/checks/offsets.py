"""Find an offset that is an exposure without its log. That fault shows in every check, so it is reported alone.

The fit's warning catches gross cases, in which the score tests fail. The score tests catch mild ones.
"""

from zibayes.checks.covariates import Pattern
from zibayes.checks.p_values import ALARM
from zibayes.estimation.offsets import IF_A_LOG, offset_warnings
from zibayes.formulas.aliases import quoted
from zibayes.specification.specification import Specification


def _from_residuals(specification: Specification, patterns: list[Pattern]) -> list[str]:
    """Return advice to log a non-negative offset if the strongest significant residual pattern is in it; else []."""
    design = specification.design
    offset, values = design.offsets.get("main"), specification.sample.rows.offset(0)
    if offset is None or "log(" in offset.text or not 0 <= values.min() < values.max():
        return []
    followed = [(pattern.covariates, pattern.part) for pattern in patterns[:1] if pattern.p_value <= ALARM]
    is_a_term = offset.columns[0] in design.matrices["main"].terms.columns
    if is_a_term or (tuple(offset.columns), "main") not in followed:
        return []
    text = quoted(offset.column) if offset.column else offset.text
    return [
        f"The offset {offset.text!r} does not fit the data. It is added to the linear predictor as it stands, so for an "
        f'exposure, such as a time or an area, write offset="log({text})". {IF_A_LOG}'
    ]


def offset_findings(specification: Specification, patterns: list[Pattern]) -> list[str]:
    """Name each offset that seems to be an exposure itself, and not its log."""
    texts = list(map(str, offset_warnings(specification))) or _from_residuals(specification, patterns)
    return [f"{text} Mend that first, and check again." for text in texts]
