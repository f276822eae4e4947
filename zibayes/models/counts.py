"""Models for counts without an upper limit."""

from zibayes.design.response import unbounded_counts
from zibayes.families.base_distributions.negative_binomial import NegativeBinomial
from zibayes.families.base_distributions.poisson import Poisson
from zibayes.formulas.columns import Frame
from zibayes.models.keywords import design_for, family_for
from zibayes.models.model import Model
from zibayes.priors.assignment import Priors


class ZIP(Model):
    """Zero-inflated Poisson regression, with a log link for the mean of a susceptible unit.

    Parameters
    ----------
    %(formula)s
    %(zero)s
    %(zero_by)s
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        zero: str | None = "~ 1",
        zero_by: str | None = None,
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        priors: Priors = None,
    ) -> None:
        design = design_for(locals(), unbounded_counts)
        family = family_for(design, Poisson(event=design.response.event), zero_link)
        super().__init__(family, design, locals())


class ZINB(Model):
    """Zero-inflated negative binomial regression: a susceptible unit has variance mean + mean² / theta.

    Parameters
    ----------
    %(formula)s
    %(zero)s
    %(zero_by)s
    precision : str
        Formula for log theta.
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        zero: str | None = "~ 1",
        zero_by: str | None = None,
        precision: str = "~ 1",
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        priors: Priors = None,
    ) -> None:
        design = design_for(locals(), unbounded_counts, precision=precision)
        family = family_for(design, NegativeBinomial(event=design.response.event), zero_link)
        super().__init__(family, design, locals())
