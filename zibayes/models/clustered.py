"""The model for binary or binomial rows in clusters."""

from collections.abc import Hashable
from typing import Self

from zibayes.arguments import check_flag
from zibayes.design.response import successes
from zibayes.estimation.equations.solution import solve
from zibayes.exceptions import ZibayesError
from zibayes.families.base_distributions.cluster_binomial import ClusterBinomial
from zibayes.families.clustered import ClusteredFamily, InterceptFamily
from zibayes.fits.equations import EquationFit
from zibayes.formulas.columns import Frame
from zibayes.models.keywords import design_for, probability_link, zero_mechanism
from zibayes.models.model import Model
from zibayes.priors.assignment import Priors
from zibayes.terms.grouped.neighbours import Neighbours


class ClusteredZIB(Model):
    """Zero-inflated regression for clustered binary or binomial outcomes.

    A whole cluster is a structural zero with probability ``zero``. The rows of any other cluster share a
    normal random intercept with SD ``sigma``, which is integrated out. Covariates in ``zero``, and weights,
    describe the cluster and must be constant within it.

    This is `ZIB` with ``zero_by=cluster`` and the term ``(1 | cluster)``. Here the intercept's log SD is a coefficient,
    predictions average over the intercept, and `sample` integrates the intercepts out instead of drawing them.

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
        data: Frame,
        *,
        cluster: str,
        trials: str | int | None = None,
        zero: str | None = "~ 1",
        random_intercept: bool = True,
        link: str = "probit",
        zero_link: str = "logit",
        offset: str | None = None,
        zero_offset: str | None = None,
        weights: str | None = None,
        event: Hashable = None,
        neighbours: Neighbours | None = None,
        priors: Priors = None,
    ) -> None:
        if cluster is None:
            raise ZibayesError("cluster must name a column. For independent rows use zb.ZIB.")
        check_flag("random_intercept", random_intercept)
        zeros = zero_mechanism(zero, zero_link)
        design = design_for(locals(), successes(event))
        base = ClusterBinomial(probability_link(link), event=design.response.event)
        family = (
            InterceptFamily(base, zeros) if random_intercept else ClusteredFamily(base.given_intercept, zeros)
        )
        super().__init__(family, design, locals())

    def gee(
        self, correlation: str = "conditional_exchangeable", *, occasion: str | None = None
    ) -> EquationFit[Self]:
        """Fit a binary response by generalised estimating equations, with a sandwich covariance.

        Only the mean has to be right. There is no ``sigma``, and ``main`` is population-averaged among
        susceptible clusters, like ``population_averaged()`` of the other fits. ``se`` and ``cov`` are the plain
        sandwich. Limits and p-values are corrected for few clusters, as those of `robust` are.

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
        options = {"correlation": correlation, "occasion": occasion}
        return EquationFit(self, self._call, solve(self._specification, "gee", options))
