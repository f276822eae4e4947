"""The model for binary or binomial rows in clusters."""

from typing import Any

from zibayes.arguments import check_choice
from zibayes.design.design import Design
from zibayes.design.response import successes
from zibayes.exceptions import ZibayesError
from zibayes.families.clustered import Clustered
from zibayes.inference.gee import CORRELATIONS, Equations
from zibayes.models.base import Model, inflation, keywords, probability_link
from zibayes.models.identification import check_identified
from zibayes.results.equations import EquationFit
from zibayes.results.structure import Structure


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

    def gee(
        self, correlation: str = "conditional_exchangeable", *, occasion: str | None = None
    ) -> EquationFit:
        """Fit a binary response by generalised estimating equations, with a sandwich covariance.

        Only the mean has to be right. There is no ``sigma``, and ``main`` is population-averaged among
        susceptible clusters, like ``population_averaged()`` of the other fits.

        Parameters
        ----------
        correlation : str
            The working correlation: ``"independence"``, ``"exchangeable"`` or ``"unstructured"``; or, given
            that a cluster is susceptible, ``"conditional_independence"`` or ``"conditional_exchangeable"``.
            The conditional ones are the most efficient.
        occasion : str, optional
            For ``"unstructured"``: the column that says which occasion a row is. By default, its place
            within its cluster.

        Returns
        -------
        EquationFit

        Warns
        -----
        ConvergenceWarning, BoundaryWarning
        """
        return EquationFit._of(self, "gee", correlation=correlation, occasion=occasion)

    def _estimator(self, method: str, **options: Any) -> tuple[Structure, Any]:
        if method != "gee":
            return super()._estimator(method, **options)
        check_choice("correlation", options["correlation"], CORRELATIONS)
        structure = self._replace(random_intercept=False, priors=None)._structure
        if structure.sample.rows.trials.max() > 1:
            raise ZibayesError(
                "gee() needs a binary response. Give each trial a row of its own, or use mle()."
            )
        check_identified(structure, has_prior=False)
        links = probability_link(self._arguments["link"], "link"), structure.family.zero_link
        occasions = structure.design.occasions(structure.sample, options["occasion"])
        return structure, Equations(structure.problem, links, options["correlation"], occasions)
