"""The model for several counts at once."""

from zibayes.arguments import check_choice
from zibayes.design.response import composition
from zibayes.families.base_distributions.multinomial import Multinomial
from zibayes.formulas.columns import Frame
from zibayes.models.keywords import design_for, family_for
from zibayes.models.model import Model
from zibayes.priors.assignment import Priors
from zibayes.terms.grouped.neighbours import Neighbours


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
        neighbours: Neighbours | None = None,
        priors: Priors = None,
    ) -> None:
        design = design_for(locals(), composition)
        labels = design.response.labels
        chosen = labels[-1] if reference is None else reference
        check_choice("reference", chosen, labels)
        family = family_for(design, Multinomial(len(labels), labels.index(chosen), labels), zero_link)
        super().__init__(family, design, locals())
