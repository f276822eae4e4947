"""Models for counts without an upper limit."""

from zibayes.arguments import check_choice, check_flag
from zibayes.design.design import Design
from zibayes.design.response import unbounded_counts
from zibayes.exceptions import ZibayesError
from zibayes.families.base_distributions.com_poisson import COMPoisson
from zibayes.families.base_distributions.negative_binomial import LinearNegativeBinomial, NegativeBinomial
from zibayes.families.base_distributions.poisson import Poisson
from zibayes.families.family import Family
from zibayes.families.zero_mechanisms.inflation import Inflation
from zibayes.families.zero_mechanisms.marginal_mean import MarginalMean
from zibayes.formulas.columns import Frame
from zibayes.models.keywords import design_for, family_for
from zibayes.models.model import Model
from zibayes.priors.assignment import Priors
from zibayes.terms.grouped.neighbours import Neighbours

VARIANCES = {"quadratic": NegativeBinomial, "linear": LinearNegativeBinomial}


def negative_binomial(variance: str) -> type[NegativeBinomial]:
    """Return the negative binomial whose variance grows with its mean in this way."""
    check_choice("variance", variance, VARIANCES)
    return VARIANCES[variance]


def _family(design: Design, base: type[Poisson], zero_link: str, marginal: bool) -> Family:
    """Return the inflated family, with `main` for the susceptible units or, if `marginal`, for all."""
    check_flag("marginal", marginal)
    if marginal and design.cluster is not None:
        raise ZibayesError(
            "marginal=True takes no zero_by=. It ties each susceptible row's mean to 'zero', which belongs to its whole "
            "cluster. Leave it out: effects() and means() are for the whole population too."
        )
    kind = MarginalMean if marginal else Inflation
    return family_for(design, base(event=design.response.event), zero_link, kind)


class ZIP(Model):
    """Zero-inflated Poisson regression, with a log link for the mean of a susceptible unit.

    Parameters
    ----------
    %(formula)s
    %(zero)s
    %(zero_by)s
    %(marginal)s
    %(censor_at)s
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        zero: str | None = "~ 1",
        zero_by: str | None = None,
        marginal: bool = False,
        censor_at: float | str | None = None,
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        neighbours: Neighbours | None = None,
        priors: Priors = None,
    ) -> None:
        design = design_for(locals(), unbounded_counts)
        super().__init__(_family(design, Poisson, zero_link, marginal), design, locals())


class ZINB(Model):
    """Zero-inflated negative binomial regression, for counts that vary more than the Poisson's.

    Parameters
    ----------
    %(formula)s
    %(zero)s
    %(zero_by)s
    precision : str
        Formula for log theta or, with a linear variance, for log(1 / phi).
    variance : {"quadratic", "linear"}
        That of a susceptible unit: mean + mean² / theta (NB2), or mean (1 + phi) (NB1).
    %(marginal)s
    %(censor_at)s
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
        variance: str = "quadratic",
        marginal: bool = False,
        censor_at: float | str | None = None,
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        neighbours: Neighbours | None = None,
        priors: Priors = None,
    ) -> None:
        design = design_for(locals(), unbounded_counts, precision=precision)
        super().__init__(_family(design, negative_binomial(variance), zero_link, marginal), design, locals())


class ZICOMPoisson(Model):
    """Zero-inflated Conway-Maxwell-Poisson regression, for counts that may vary less than the Poisson's.

    ``main`` is the log of a susceptible unit's mean (Huang 2017), and its variance is about mean / nu. So nu = 1 is
    the Poisson, and a larger nu is underdispersed.

    Parameters
    ----------
    %(formula)s
    %(zero)s
    %(zero_by)s
    precision : str
        Formula for log nu.
    %(marginal)s
    %(censor_at)s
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
        marginal: bool = False,
        censor_at: float | str | None = None,
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        neighbours: Neighbours | None = None,
        priors: Priors = None,
    ) -> None:
        design = design_for(locals(), unbounded_counts, precision=precision)
        super().__init__(_family(design, COMPoisson, zero_link, marginal), design, locals())
