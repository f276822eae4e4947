"""The keywords that several models share: their documentation, and how they are read."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from zibayes.arguments import check_choice
from zibayes.design.design import Design
from zibayes.design.inputs import Inputs
from zibayes.design.response import Reader, composition
from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.base_distributions.censored import Censored
from zibayes.families.clustered import ClusteredFamily
from zibayes.families.family import Family
from zibayes.families.zero_mechanisms.ceiling import Ceiling
from zibayes.families.zero_mechanisms.inflation import Inflation
from zibayes.families.zero_mechanisms.mechanism import ZeroMechanism
from zibayes.numerics.special.links import PROBABILITY_LINKS, ProbabilityLink
from zibayes.terms.grouped.neighbours import plain_neighbours

_OF_ZERO = """zero_link : {"logit", "probit", "cloglog"}
        The link of ``zero``.
    zero_offset : str, optional
        An expression added to ``zero``, such as ``"-log(effort)"``."""
SHARED_PARAMETERS = {
    "formula": """formula : str
        The response and the terms of the ``main`` part, such as ``"y ~ x + C(g)"``. Any part may have
        random terms, such as ``(1 | site)`` or ``(1 + x | site)``, smooths, such as ``s(age)`` or ``s(x, y)``, and
        correlated effects: ``ar1(year | plot)``, ``gp(x, y)`` and ``car(area)``.
    data : data frame
        pandas or polars. Rows with a missing value in any column that the model uses are dropped; see ``impute``.""",
    "trials": """trials : str or int
        A column, an expression such as ``"yes + no"``, or one number for all rows.""",
    "optional_trials": """trials : str or int, optional
        A column, an expression such as ``"yes + no"``, or one number for all rows. None means a binary response.""",
    "zero": f"""zero : str or None
        Formula for the probability of a structural zero. None gives the model without inflation.
    {_OF_ZERO}""",
    "zero_by": """zero_by : str, optional
        A column of clusters, such as sites: all the rows of one are structural zeros together, or none is. The
        covariates in ``zero``, and the weights, must then be constant within a cluster.""",
    "ceiling": """ceiling : str, optional
        Formula for the probability that a unit which is no structural zero succeeds in every trial, whatever ``main``
        is. By default there are no such units.""",
    "marginal": """marginal : bool
        Whether ``main`` is the log of the whole population's mean, structural zeros included.""",
    "censor_at": """censor_at : number or str, optional
        A cap, or a column of caps with inf for a row that has none. A response at its cap or above means "that or
        more". Coefficients and predictions describe the outcome without the cap.""",
    "of_zero": _OF_ZERO,
    "link": """link : {"logit", "probit", "cloglog"}
        The link of ``main``.""",
    "event": """event : optional
        Which value of a two-valued response counts as 1. Not needed for 0/1, True/False or yes/no.""",
    "rest": """offset : str, optional
        An expression added to ``main``, such as ``"log(exposure)"``.
    weights : str, optional
        A column of frequency weights. The copies of a row share its groups, and so its random effects.
    neighbours : dict, optional
        For ``car(area)``: from each area to a list of those that it touches. It may have areas without data.
    priors : dict, "normal" or "flat", optional
        By part, a `Prior` or one of those words, or a dict of these by term. The defaults are weakly
        informative, with heavy tails; ``"normal"`` gives those of the first release. Among the terms,
        ``"slopes"`` stands for all but the intercept, ``"sd(site)"`` for a group's SDs, and ``"cor(site)"``
        for its correlations. ``{"main": {"slopes": zb.Prior("Horseshoe")}}`` shrinks most slopes to near 0, and
        allows more covariates than rows.""",
}


def probability_link(name: str, argument: str = "link") -> ProbabilityLink:
    """Return the link of that name."""
    check_choice(argument, name, PROBABILITY_LINKS)
    return PROBABILITY_LINKS[name]


def design_for(arguments: Mapping[str, Any], reader: Reader, **further: str | None) -> Design:
    """Read the data as a constructor's `arguments` ask. `further` has the formulas of parts besides main and zero."""
    given = {field.name: arguments[field.name] for field in fields(Inputs) if field.name in arguments}
    given["further"] = {part: text for part, text in further.items() if (part, text) != ("ceiling", None)}
    if given["neighbours"] is not None:
        given["neighbours"] = plain_neighbours(given["neighbours"])
    return Design(Inputs(**given), arguments["data"], reader, several_responses=reader is composition)


def family_for(
    design: Design, base: BaseDistribution, zero_link: str, kind: type[Inflation] = Inflation
) -> Family:
    """Give a base distribution the design's ceiling or caps, and its zeros of this `kind`, by cluster or else by row."""
    if "ceiling" in design.matrices:
        base = Ceiling(base, event=base.event)
    if design.inputs.censor_at is not None:
        base = Censored(base, event=base.event)
    zeros = zero_mechanism(design.inputs.zero, zero_link, kind)
    return Family(base, zeros) if design.cluster is None else ClusteredFamily(base, zeros)


def zero_mechanism(zero: str | None, zero_link: str, kind: type[Inflation] = Inflation) -> ZeroMechanism:
    """Return inflation or a hurdle, or no mechanism if there is no formula for one."""
    link = probability_link(zero_link, "zero_link")
    return ZeroMechanism() if zero is None else kind(link)
