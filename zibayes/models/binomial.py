"""Models for successes in independent rows."""

from collections.abc import Hashable
from typing import ClassVar

from zibayes.design.response import successes
from zibayes.exceptions import ZibayesError
from zibayes.families.base_distributions.beta_binomial import BetaBinomial
from zibayes.families.base_distributions.binomial import Binomial
from zibayes.families.base_distributions.fractional import Fractional
from zibayes.families.family import Family
from zibayes.families.zero_mechanisms.marginal import MarginalInflation
from zibayes.formulas.columns import Frame
from zibayes.models.keywords import design_for, family_for, probability_link
from zibayes.models.model import Model
from zibayes.priors.assignment import Priors
from zibayes.terms.grouped.neighbours import Neighbours


class ZIB(Model):
    """Zero-inflated binomial regression.

    A row is a structural zero with probability ``zero``. Otherwise it is binomial with success probability
    ``main``, so the coefficients of ``main`` describe susceptible units.

    Parameters
    ----------
    %(formula)s
    %(optional_trials)s
    %(zero)s
    %(zero_by)s
    %(ceiling)s
    %(link)s
    %(event)s
    %(rest)s
    """

    _refused: ClassVar = {"marginal": "For the whole population's probability, use zb.MarginalZIB."}

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        trials: str | int | None = None,
        zero: str | None = "~ 1",
        zero_by: str | None = None,
        ceiling: str | None = None,
        link: str = "logit",
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        event: Hashable = None,
        neighbours: Neighbours | None = None,
        priors: Priors = None,
    ) -> None:
        design = design_for(locals(), successes(event), ceiling=ceiling)
        base = Binomial(probability_link(link), event=design.response.event)
        super().__init__(family_for(design, base, zero_link), design, locals())


def _require_trials(trials: str | int | None) -> None:
    """Raise an error if `trials` is None."""
    if trials is None:
        raise ZibayesError(
            "This model needs trials=, a column name or an integer. For a binary response use zb.ZIB."
        )


class MarginalZIB(Model):
    """Marginal zero-inflated binomial regression.

    The coefficients of ``main`` are log odds ratios for the whole population, structural zeros included.
    A larger ``susceptibility`` means fewer structural zeros. Some rows must have two or more trials.

    Parameters
    ----------
    %(formula)s
    %(trials)s
    susceptibility : str
        Formula for s, where the probability of a structural zero is 1 / (1 + exp(main) + exp(s)).
    %(event)s
    %(rest)s
    """

    _refused: ClassVar = {
        "zero_by": "Its probability of a structural zero depends on 'main', and so belongs to each row and not to a "
        "cluster. Use zb.ZIB with zero_by=, whose effects() are for the whole population too."
    }

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        trials: str | int,
        susceptibility: str = "~ 1",
        offset: str | None = None,
        weights: str | None = None,
        event: Hashable = None,
        neighbours: Neighbours | None = None,
        priors: Priors = None,
    ) -> None:
        _require_trials(trials)
        design = design_for(locals(), successes(event), susceptibility=susceptibility)
        super().__init__(Family(Binomial(event=design.response.event), MarginalInflation()), design, locals())


class FractionalBinomial(Model):
    """Fractional binomial regression: overdispersion and extra zeros from dependence between trials.

    Trials i and j each succeed with probability p, and have covariance ``p c |i - j|^(2H - 2)``. All three
    parts have logit links. A row may have at most 500 trials.

    Parameters
    ----------
    %(formula)s
    %(trials)s
    hurst : str
        Formula for H.
    dependence : str
        Formula for c, as a share of the largest value that p and H allow.
    %(event)s
    %(rest)s
    """

    _refused: ClassVar = {
        "zero_by": "This model has no structural zeros. Use zb.ZIBetaBinomial with zero_by=."
    }

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        trials: str | int,
        hurst: str = "~ 1",
        dependence: str = "~ 1",
        offset: str | None = None,
        weights: str | None = None,
        event: Hashable = None,
        neighbours: Neighbours | None = None,
        priors: Priors = None,
    ) -> None:
        _require_trials(trials)
        design = design_for(locals(), successes(event), hurst=hurst, dependence=dependence)
        super().__init__(Family(Fractional(event=design.response.event)), design, locals())


class ZIBetaBinomial(Model):
    """Zero-inflated beta-binomial regression: structural zeros and overdispersion at once.

    A susceptible row's success probability is beta, with mean p from ``main`` and shapes p phi and
    (1 - p) phi.

    Parameters
    ----------
    %(formula)s
    %(trials)s
    %(zero)s
    %(zero_by)s
    precision : str
        Formula for log phi.
    %(ceiling)s
    %(link)s
    %(event)s
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        trials: str | int,
        zero: str | None = "~ 1",
        zero_by: str | None = None,
        precision: str = "~ 1",
        ceiling: str | None = None,
        link: str = "logit",
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        event: Hashable = None,
        neighbours: Neighbours | None = None,
        priors: Priors = None,
    ) -> None:
        _require_trials(trials)
        design = design_for(locals(), successes(event), ceiling=ceiling, precision=precision)
        base = BetaBinomial(probability_link(link), event=design.response.event)
        super().__init__(family_for(design, base, zero_link), design, locals())
