"""The model for several counts at once."""

from typing import Any

from zibayes.arguments import check_choice
from zibayes.design.design import Design
from zibayes.design.response import composition
from zibayes.families.multinomial import Multinomial
from zibayes.models.base import Model, inflation, keywords


class ZIM(Model):
    """Zero-inflated multinomial regression, for a response such as ``"a + b + c ~ x"``.

    With probability ``zero`` a row's whole total falls in the reference category. Otherwise its counts are
    multinomial, with one part ``main[a]`` for the log odds of each other category against the reference.

    Parameters
    ----------
    %(formula)s
    %(zero)s
    reference : str, optional
        The reference category; by default the last column.
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        zero: str | None = "~ 1",
        reference: str | None = None,
        zero_link: str = "logit",
        offset: str | None = None,
        weights: str | None = None,
        priors: Any = None,
    ) -> None:
        arguments = keywords(locals())
        formulas, inflation_link = inflation(zero, zero_link)
        design = Design(
            formula, data, composition, formulas, offset=offset, weights=weights, several_responses=True
        )
        labels = design.response.labels
        reference = labels[-1] if reference is None else reference
        check_choice("reference", reference, labels)
        family = Multinomial(
            inflation_link, size=len(labels), reference=labels.index(reference), labels=labels
        )
        self._assemble(family, design, arguments)
