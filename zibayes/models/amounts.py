"""Models for amounts and proportions in which one linear predictor moves both the zeros and the rest."""

from zibayes.design.response import amounts, proportions
from zibayes.families.base_distributions import ordered_beta, tweedie
from zibayes.formulas.columns import Frame
from zibayes.models.keywords import design_for, family_for
from zibayes.models.model import Model
from zibayes.priors.assignment import Priors
from zibayes.terms.grouped.neighbours import Neighbours


class Tweedie(Model):
    """Tweedie regression, for amounts with exact zeros, such as costs or catches.

    The response is the sum of a Poisson number of gamma amounts. ``main`` is the log of its mean, zeros included, and
    its variance is phi mean^p, with p between 1 and 2.

    Parameters
    ----------
    %(formula)s
    precision : str
        Formula for log(1 / phi).
    power : str
        Formula for logit(p - 1).
    zero : str, optional
        Formula for the probability of a structural zero, besides the Tweedie's own zeros. By default there is none.
    %(of_zero)s
    %(zero_by)s
    %(censor_at)s
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        precision: str = "~ 1",
        power: str = "~ 1",
        zero: str | None = None,
        zero_by: str | None = None,
        censor_at: float | str | None = None,
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        neighbours: Neighbours | None = None,
        priors: Priors = None,
    ) -> None:
        design = design_for(locals(), amounts, precision=precision, power=power)
        base = tweedie.Tweedie(event=design.response.event, log_unit=design.log_mean_response())
        super().__init__(family_for(design, base, zero_link), design, locals())


class OrderedBeta(Model):
    """Ordered beta regression, for proportions with exact 0 and 1 (Kubinec 2023).

    With F the logistic function, P(Y = 0) = F(c1 - main) and P(Y < 1) = F(c2 - main). Between the two, the response is
    a beta with mean F(main). The part ``cutpoints`` holds c1 and c2.

    Parameters
    ----------
    %(formula)s
    precision : str
        Formula for log phi, the sum of the beta's two shapes.
    zero : str, optional
        Formula for the probability of a structural zero, besides those below the first cutpoint. By default there is none.
    %(of_zero)s
    %(zero_by)s
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        precision: str = "~ 1",
        zero: str | None = None,
        zero_by: str | None = None,
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        neighbours: Neighbours | None = None,
        priors: Priors = None,
    ) -> None:
        design = design_for(locals(), proportions, precision=precision)
        base = ordered_beta.OrderedBeta(event=design.response.event)
        super().__init__(family_for(design, base, zero_link), design, locals())
