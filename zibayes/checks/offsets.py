"""Is an offset an exposure whose log was not taken? That fault shows in every check, so it is reported alone."""

from zibayes.checks.covariates import Pattern
from zibayes.checks.p_values import ALARM
from zibayes.design.aliases import quoted
from zibayes.estimation.offsets import IF_A_LOG, offset_warnings
from zibayes.specification.specification import Specification


def _followed_offset(specification: Specification, patterns: list[Pattern]) -> list[str]:
    """Name an offset of positive numbers that is too mild to warn of, if the residuals follow it most."""
    design = specification.design
    offset, values = design.offsets.get("main"), specification.sample.rows.offset(0)
    if offset is None or "log(" in offset.text or not 0 <= values.min() < values.max():
        return []
    followed = [(own.covariates, own.formula) for own in patterns[:1] if own.p_value <= ALARM]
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
    doubts = list(map(str, offset_warnings(specification))) or _followed_offset(specification, patterns)
    return [f"{own} Mend that first, and check again." for own in doubts]
