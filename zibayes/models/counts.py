"""Models for counts without an upper limit."""

from typing import Any

from zibayes.design.design import Design
from zibayes.design.response import unbounded_counts
from zibayes.families.counts import NegativeBinomial, Poisson
from zibayes.models.base import Model, inflation, keywords


class ZIP(Model):
    """Zero-inflated Poisson regression, with a log link for the mean of a susceptible unit.

    Parameters
    ----------
    %(formula)s
    %(zero)s
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        zero: str | None = "~ 1",
        zero_link: str = "logit",
        offset: str | None = None,
        weights: str | None = None,
        priors: Any = None,
    ) -> None:
        arguments = keywords(locals())
        formulas, inflation_link = inflation(zero, zero_link)
        design = Design(formula, data, unbounded_counts, formulas, offset=offset, weights=weights)
        self._assemble(Poisson(inflation_link, design.response.event), design, arguments)


class ZINB(Model):
    """Zero-inflated negative binomial regression: a susceptible unit has variance mean + mean² / theta.

    Parameters
    ----------
    %(formula)s
    %(zero)s
    precision : str
        Formula for log theta.
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        zero: str | None = "~ 1",
        precision: str = "~ 1",
        zero_link: str = "logit",
        offset: str | None = None,
        weights: str | None = None,
        priors: Any = None,
    ) -> None:
        arguments = keywords(locals())
        formulas, inflation_link = inflation(zero, zero_link)
        formulas["precision"] = precision
        design = Design(formula, data, unbounded_counts, formulas, offset=offset, weights=weights)
        self._assemble(NegativeBinomial(inflation_link, design.response.event), design, arguments)
