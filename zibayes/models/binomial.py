"""Models for successes in independent rows."""

from typing import Any

from zibayes.design.design import Design
from zibayes.design.response import successes
from zibayes.families.binomial import Binomial
from zibayes.models.base import Model, inflation, keywords, probability_link


class ZIB(Model):
    """Zero-inflated binomial regression.

    A row is a structural zero with probability ``zero``. Otherwise it is binomial with success probability
    ``main``, so the coefficients of ``main`` describe susceptible units.

    Parameters
    ----------
    %(formula)s
    %(optional_trials)s
    %(zero)s
    %(link)s
    %(event)s
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        trials: str | int | None = None,
        zero: str | None = "~ 1",
        link: str = "logit",
        zero_link: str = "logit",
        offset: str | None = None,
        weights: str | None = None,
        event: Any = None,
        priors: Any = None,
    ) -> None:
        arguments = keywords(locals())
        formulas, inflation_link = inflation(zero, zero_link)
        design = Design(
            formula, data, successes(event), formulas, trials=trials, offset=offset, weights=weights
        )
        family = Binomial(inflation_link, design.response.event, probability_link(link, "link"))
        self._assemble(family, design, arguments)
