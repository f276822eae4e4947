"""What every model does: it gathers a family, a design and priors, calls inference and returns a fit."""

import copy
from collections.abc import Mapping
from typing import Any, Self

from zibayes import _compat
from zibayes.arguments import check_choice, check_count, check_level, checked_seed
from zibayes.context import is_quiet, quietly
from zibayes.design.design import Design
from zibayes.exceptions import raise_doubts
from zibayes.families.base import Family
from zibayes.inference import nuts
from zibayes.inference.optimise import estimate
from zibayes.limits import TABLE_CELLS, check_limit
from zibayes.models.identification import check_identified
from zibayes.models.weighting import weighting
from zibayes.numerics.links import PROBABILITY_LINKS, ProbabilityLink
from zibayes.results import describe
from zibayes.results.equations import EquationFit
from zibayes.results.immutable import Immutable
from zibayes.results.overview import Overview, Printable
from zibayes.results.posterior import PosteriorFit
from zibayes.results.structure import Structure
from zibayes.results.variables import Variables
from zibayes.results.wald import LikelihoodFit

SHARED_PARAMETERS = {
    "formula": """formula : str
        The response and the terms of the ``main`` part, such as ``"y ~ x + C(g)"``.
    data : data frame
        pandas or polars. Rows with a missing value in any column that the model uses are dropped.""",
    "trials": """trials : str or int
        The column of trials, or one number for all rows.""",
    "optional_trials": """trials : str or int, optional
        The column of trials, or one number for all rows. None means a binary response.""",
    "zero": """zero : str or None
        Formula for the probability of a structural zero. None gives the model without inflation.
    zero_link : {"logit", "probit", "cloglog"}
        The link of ``zero``.""",
    "link": """link : {"logit", "probit", "cloglog"}
        The link of ``main``.""",
    "event": """event : optional
        Which value of a two-valued response counts as 1. Not needed for 0/1, True/False or yes/no.""",
    "rest": """offset : str, optional
        An expression added to ``main``, such as ``"log(exposure)"``.
    weights : str, optional
        A column of frequency weights.
    priors : dict, "normal" or "flat", optional
        By part, a `Prior` or one of those words, or a dict of these by term. The defaults are weakly
        informative, with heavy tails; ``"normal"`` gives those of the first release.""",
}


def keywords(constructor_locals: Mapping[str, Any]) -> dict[str, Any]:
    """A constructor's arguments but for the data, from which the same model can be built again."""
    return {name: value for name, value in constructor_locals.items() if name not in ("self", "data")}


def probability_link(name: Any, argument: str) -> ProbabilityLink:
    """The link of that name."""
    check_choice(argument, name, PROBABILITY_LINKS)
    return PROBABILITY_LINKS[name]


def inflation(zero: Any, zero_link: Any) -> tuple[dict[str, Any], ProbabilityLink | None]:
    """The `zero` formula and its link, or nothing for a model without inflation."""
    link = probability_link(zero_link, "zero_link")
    return ({}, None) if zero is None else ({"zero": zero}, link)


class Model(Immutable, Printable):
    """The methods that all models share. Build one of its subclasses, such as `ZIB`."""

    _structure: Structure
    _arguments: dict[str, Any]  # those of the constructor, but for the data

    def __init_subclass__(cls) -> None:
        if cls.__doc__ and cls.__module__.startswith("zibayes."):
            indented = cls.__doc__.count("\n    Parameters") > 0  # Python 3.13 strips docstrings' indentation
            shared = {k: v if indented else v.replace("\n    ", "\n") for k, v in SHARED_PARAMETERS.items()}
            cls.__doc__ %= shared

    def _assemble(self, family: Family, design: Design, arguments: Mapping[str, Any]) -> None:
        structure = Structure(family, design, arguments["priors"])
        vars(self).update(_structure=structure, _arguments=copy.deepcopy(dict(arguments)))

    def _replace(self, data: Any = None, **changes: Any) -> Self:
        """The same model with other arguments, without repeating the warnings about its data."""
        arguments = self._arguments | changes
        with quietly():
            source = self._structure.design.source if data is None else data
            return type(self)(arguments.pop("formula"), source, **arguments)  # type: ignore[call-arg]

    def _optimum(self, method: str) -> LikelihoodFit:
        structure = self._structure
        objective = structure.problem.objective(with_prior=method == "map")
        doubts = check_identified(structure, has_prior=objective.prior is not None)
        found = estimate(structure.problem, objective)
        kept = raise_doubts([*doubts, *found.doubts])
        return LikelihoodFit(
            self, structure, method, found.converged, kept, _gaussian=found.gaussian, loglik=found.loglik
        )

    def mle(self) -> LikelihoodFit:
        """Fit by maximum likelihood, with the covariance from the observed information.

        Returns
        -------
        LikelihoodFit

        Raises
        ------
        ZibayesError
            If the data cannot identify the model.

        Warns
        -----
        BoundaryWarning, MultipleOptimaWarning, ConvergenceWarning
        """
        return self._optimum("mle")

    def map(self) -> LikelihoodFit:
        """Find the posterior mode on the link scale, with its Laplace covariance.

        With ``priors="flat"`` this is the maximum likelihood estimate.

        Returns
        -------
        LikelihoodFit

        Warns
        -----
        PriorWarning
            If the priors are at odds with the data.
        """
        return self._optimum("map")

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        progressbar: bool = True,
        *,
        tune: int = 400,
        target_accept: float | None = None,
        cores: int | None = None,
    ) -> PosteriorFit:
        """Draw from the posterior with NUTS, and check the draws.

        Parameters
        ----------
        draws, chains : int
            Draws kept from each chain, and the number of chains.
        seed : int, optional
            For the same draws each time.
        progressbar : bool
            Whether to show progress.
        tune : int
            Warm-up steps for each chain.
        target_accept : float, optional
            Higher values take smaller steps. By default it is 0.9, and a run of 2,000 draws or more that
            fails its checks is repeated once: at 0.99 after divergences, and five times as long, thinned,
            after poor mixing. Setting it turns that second run off.
        cores : int, optional
            How many chains run at once. The draws do not depend on it.

        Returns
        -------
        PosteriorFit

        Warns
        -----
        ConvergenceWarning
            For divergences, R-hat over 1.01 or an effective sample size under 400.
        PriorWarning
            If the priors are at odds with the data.
        """
        for name, value, least in [
            ("draws", draws, 10),
            ("chains", chains, 1),
            ("tune", tune, 10),
            ("cores", cores, 1),
        ]:
            check_count(name, least if name == "cores" and value is None else value, least)
        seed = checked_seed(seed)
        if target_accept is not None:
            check_level(target_accept, "target_accept")
        structure = self._structure
        check_limit(
            (draws + tune) * chains * len(structure.names),
            TABLE_CELLS,
            "draws × coefficients",
            "Take fewer draws.",
        )
        doubts = check_identified(
            structure, has_prior=structure.problem.objective(with_prior=True).prior is not None
        )
        settings = nuts.Settings(
            int(draws),
            int(tune),
            int(chains),
            cores,
            seed,
            target_accept,
            bool(progressbar) and not is_quiet(),
        )
        found, more = nuts.sample(structure.problem, settings)
        return PosteriorFit(
            self, structure, "posterior", not found.faults, raise_doubts([*doubts, *more]), _chains=found
        )

    def ipw(self, selection: str) -> EquationFit:
        """Fit the complete rows, each weighted by the inverse of its estimated chance of being complete.

        This removes the bias of dropping incomplete rows if whether a row is complete depends only on the
        terms of `selection`. The covariance allows for the weights being estimated.

        Parameters
        ----------
        selection : str
            A one-sided formula for that chance, such as ``"~ y + age"``. Its columns may never be missing,
            and the response usually belongs among them.

        Returns
        -------
        EquationFit

        Warns
        -----
        ApproximationWarning
            If a weight is above 20.
        """
        check_identified(self._structure, has_prior=False)
        return EquationFit._of(self, "ipw", selection=selection)

    def _estimator(self, method: str, **options: Any) -> tuple[Structure, Any]:
        """The estimating equations of a method, and the structure that they estimate."""
        return self._structure, weighting(self._structure, **options)

    def _uninflated(self) -> "Model":
        """The same model without structural zeros."""
        return self._replace(zero=None, priors=None)

    def pymc_model(self) -> Any:
        """The model as an ordinary PyMC model.

        Each part is one variable under the part's name, on the data's own scale. The response is an observed
        variable with one log-likelihood term for each row or, where there are clusters, each cluster.

        Returns
        -------
        pymc.Model
        """
        _compat.load("pymc")
        from zibayes.inference.pymc_model import build_model

        variables = Variables(self._structure)
        return build_model(
            self._structure.problem,
            variables.parts,
            variables.response,
            variables.observed,
            variables.coords,
            variables.dims,
        )

    def _overview(self) -> Overview:
        structure = self._structure
        parts = [describe.part_caption(part) for part in structure.family.parts]
        return Overview(
            describe.title(structure),
            [*describe.model_facts(structure), *parts, *describe.prior_facts(structure)],
        )
