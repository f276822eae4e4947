"""The model for several counts at once."""

from zibayes.arguments import check_choice
from zibayes.design.columns import Frame
from zibayes.design.design import Design
from zibayes.design.inputs import Inputs
from zibayes.design.response import composition
from zibayes.families.base_distributions.multinomial import Multinomial
from zibayes.models.keywords import family_for, zero_mechanism
from zibayes.models.model import Model
from zibayes.priors.assignment import Priors


class ZIM(Model):
    """Zero-inflated multinomial regression, for a response such as ``"a + b + c ~ x"``.

    With probability ``zero`` a row's whole total falls in the reference category. Otherwise its counts are
    multinomial, with one part ``main[a]`` for the log odds of each other category against the reference.

    Parameters
    ----------
    %(formula)s
    %(zero)s
    %(zero_by)s
    reference : str, optional
        The reference category; by default the last column.
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        zero: str | None = "~ 1",
        zero_by: str | None = None,
        reference: str | None = None,
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        priors: Priors = None,
    ) -> None:
        zeros = zero_mechanism(zero, zero_link)
        design = Design(
            Inputs(formula, zero, offset=offset, zero_offset=zero_offset, zero_by=zero_by, weights=weights),
            data,
            composition,
            several_responses=True,
        )
        labels = design.response.labels
        chosen = labels[-1] if reference is None else reference
        check_choice("reference", chosen, labels)
        family = family_for(design, Multinomial(len(labels), labels.index(chosen), labels), zeros)
        super().__init__(family, design, priors, reference=reference, zero_link=zero_link)
