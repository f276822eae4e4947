"""The model for binary or binomial rows in clusters."""

from typing import Any

from zibayes.design.design import Design
from zibayes.design.response import successes
from zibayes.exceptions import ZibayesError
from zibayes.families.clustered import Clustered
from zibayes.models.base import Model, inflation, keywords, probability_link


class ClusteredZIB(Model):
    """Zero-inflated regression for clustered binary or binomial outcomes.

    A whole cluster is a structural zero with probability ``zero``. The rows of any other cluster share a
    normal random intercept with SD ``sigma``, which is integrated out. Covariates in ``zero``, and weights,
    describe the cluster and must be constant within it.

    Parameters
    ----------
    %(formula)s
    cluster : str
        The column that names each row's cluster. Rows may come in any order.
    %(optional_trials)s
    %(zero)s
    random_intercept : bool
        False gives the occupancy model of ecology.
    %(link)s
    %(event)s
    %(rest)s
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        cluster: str,
        trials: str | int | None = None,
        zero: str | None = "~ 1",
        random_intercept: bool = True,
        link: str = "probit",
        zero_link: str = "logit",
        offset: str | None = None,
        weights: str | None = None,
        event: Any = None,
        priors: Any = None,
    ) -> None:
        arguments = keywords(locals())
        if cluster is None:
            raise ZibayesError("cluster must name a column. For independent rows use zb.ZIB.")
        if not isinstance(random_intercept, bool):
            raise ZibayesError(f"random_intercept must be True or False; got {random_intercept!r}.")
        formulas, inflation_link = inflation(zero, zero_link)
        design = Design(
            formula,
            data,
            successes(event),
            formulas,
            trials=trials,
            offset=offset,
            weights=weights,
            cluster=cluster,
        )
        family = Clustered(
            inflation_link, design.response.event, probability_link(link, "link"), random_intercept
        )
        self._assemble(family, design, arguments)
