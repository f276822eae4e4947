"""The model for ordered levels."""

from zibayes.design.design import Design
from zibayes.design.response import ordered_levels
from zibayes.exceptions import warn_of_data
from zibayes.families.base_distributions.ordinal import Ordinal
from zibayes.formulas.columns import Frame, label
from zibayes.models.keywords import design_for, family_for, probability_link
from zibayes.models.model import Model
from zibayes.priors.assignment import Priors
from zibayes.terms.grouped.neighbours import Neighbours


def _check_lowest_level(design: Design) -> None:
    """Warn if the level that the user declared lowest never occurs, since the inflation then moves up."""
    name, lowest = design.responses[0].column, design.response.labels[0]
    dtype = design.source[name].dtype if name else None
    if dtype is not None and getattr(dtype, "ordered", False) and label(dtype.categories[0]) != label(lowest):
        warn_of_data(
            f"No row used has the lowest level, {dtype.categories.to_list()[0]!r}, so it is {lowest!r} that is inflated."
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
    %(zero_by)s
    %(link)s
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        zero: str | None = "~ 1",
        zero_by: str | None = None,
        link: str = "logit",
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        neighbours: Neighbours | None = None,
        priors: Priors = None,
    ) -> None:
        design = design_for(locals(), ordered_levels)
        if zero is not None:
            _check_lowest_level(design)
        levels = design.response.labels
        base = Ordinal(probability_link(link), len(levels), levels, event=design.response.event)
        super().__init__(family_for(design, base, zero_link), design, locals())
