"""Models for successes in independent rows."""

from typing import Any

from zibayes.design.design import Design
from zibayes.design.response import successes
from zibayes.exceptions import ZibayesError
from zibayes.families.beta_binomial import BetaBinomial
from zibayes.families.binomial import Binomial
from zibayes.families.fractional import Fractional
from zibayes.families.marginal import MarginalBinomial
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


def _required(trials: str | int) -> str | int:
    if trials is None:
        raise ZibayesError(
            "This model needs trials=, a column name or an integer. For a binary response use zb.ZIB."
        )
    return trials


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

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        trials: str | int,
        susceptibility: str = "~ 1",
        offset: str | None = None,
        weights: str | None = None,
        event: Any = None,
        priors: Any = None,
    ) -> None:
        arguments = keywords(locals())
        formulas = {"susceptibility": susceptibility}
        design = Design(
            formula,
            data,
            successes(event),
            formulas,
            trials=_required(trials),
            offset=offset,
            weights=weights,
        )
        self._assemble(MarginalBinomial(event=design.response.event), design, arguments)

    def _uninflated(self) -> Model:
        shared = {
            name: value for name, value in self._arguments.items() if name not in ("susceptibility", "priors")
        }
        return ZIB(data=self._structure.design.source, zero=None, **shared)


class FractionalBinomial(Model):
    """Fractional binomial regression: overdispersion and extra zeros from dependence between trials.

    Trials i and j each succeed with probability p, and have covariance p c |i - j|^(2H - 2). All three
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

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        trials: str | int,
        hurst: str = "~ 1",
        dependence: str = "~ 1",
        offset: str | None = None,
        weights: str | None = None,
        event: Any = None,
        priors: Any = None,
    ) -> None:
        arguments = keywords(locals())
        formulas = {"hurst": hurst, "dependence": dependence}
        design = Design(
            formula,
            data,
            successes(event),
            formulas,
            trials=_required(trials),
            offset=offset,
            weights=weights,
        )
        self._assemble(Fractional(event=design.response.event), design, arguments)


class ZIBetaBinomial(Model):
    """Zero-inflated beta-binomial regression: structural zeros and overdispersion at once.

    A susceptible row's success probability is beta, with mean p from ``main`` and shapes p phi and
    (1 - p) phi.

    Parameters
    ----------
    %(formula)s
    %(trials)s
    %(zero)s
    precision : str
        Formula for log phi.
    %(link)s
    %(event)s
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        trials: str | int,
        zero: str | None = "~ 1",
        precision: str = "~ 1",
        link: str = "logit",
        zero_link: str = "logit",
        offset: str | None = None,
        weights: str | None = None,
        event: Any = None,
        priors: Any = None,
    ) -> None:
        arguments = keywords(locals())
        formulas, inflation_link = inflation(zero, zero_link)
        formulas["precision"] = precision
        design = Design(
            formula,
            data,
            successes(event),
            formulas,
            trials=_required(trials),
            offset=offset,
            weights=weights,
        )
        family = BetaBinomial(inflation_link, design.response.event, probability_link(link, "link"))
        self._assemble(family, design, arguments)
