"""The model for ordered levels."""

from typing import Any

from zibayes.design.design import Design
from zibayes.design.response import ordered_levels
from zibayes.exceptions import DataWarning, warn
from zibayes.families.ordinal import Ordinal
from zibayes.models.base import Model, inflation, keywords, probability_link


def _check_lowest_level(design: Design) -> None:
    """Warn if the level that the user declared lowest never occurs, since the inflation then moves up."""
    name, lowest = design.responses[0].column, design.response.labels[0]
    dtype = design.source[name].dtype if name else None
    if dtype is not None and getattr(dtype, "ordered", False) and dtype.categories[0] != lowest:
        warn(
            DataWarning(
                f"No row used has the lowest level, {dtype.categories.to_list()[0]!r}, so it is {lowest!r} that is inflated."
            )
        )


class ZIOrdinal(Model):
    """Ordinal regression with an inflated lowest level.

    In a susceptible unit, P(Y <= j) = F(c_j - main), so a positive coefficient means higher levels. The
    response is whole numbers or an ordered ``pd.Categorical``. ``main`` has no intercept, and the part
    ``cutpoints`` holds the c_j themselves.

    Parameters
    ----------
    %(formula)s
    %(zero)s
    %(link)s
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        zero: str | None = "~ 1",
        link: str = "logit",
        zero_link: str = "logit",
        offset: str | None = None,
        weights: str | None = None,
        priors: Any = None,
    ) -> None:
        arguments = keywords(locals())
        formulas, inflation_link = inflation(zero, zero_link)
        design = Design(formula, data, ordered_levels, formulas, offset=offset, weights=weights)
        event, levels = design.response.event, design.response.labels
        if inflation_link is not None:
            _check_lowest_level(design)
        family = Ordinal(inflation_link, event, probability_link(link, "link"), len(levels), levels)
        self._assemble(family, design, arguments)
