"""What every model does: it holds a specification, has it estimated, and returns a fit."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from zibayes import _compat
from zibayes.arguments import (
    ChecksKeywords,
    check_count,
    check_flag,
    checked_seed,
    column_names,
    random_stream,
)
from zibayes.context import is_quiet, quietly
from zibayes.design.design import Design
from zibayes.display.model import model_overview
from zibayes.display.overview import Overview, Printable
from zibayes.display.priors import prior_table
from zibayes.estimation.equations.solution import robust_options, solve
from zibayes.estimation.fitting import checked_fit, maximum_of, posterior_of
from zibayes.estimation.imputation.imputations import first_filling, impute
from zibayes.estimation.pymc.inputs import Inputs
from zibayes.estimation.replicates import Plan
from zibayes.estimation.sampler.prior_draws import sample_prior
from zibayes.estimation.sampler.settings import LEAST_COUNTS, Settings
from zibayes.exceptions import ZibayesError
from zibayes.families.family import Family
from zibayes.fits.equations import EquationFit
from zibayes.fits.likelihood import LikelihoodFit
from zibayes.fits.posterior import PosteriorFit
from zibayes.fits.prior import PriorFit
from zibayes.formulas.columns import Frame
from zibayes.immutable import Immutable
from zibayes.models.imputed import Imputed
from zibayes.models.keywords import SHARED_PARAMETERS
from zibayes.specification.specification import Call, Specification

if TYPE_CHECKING:
    from pymc import Model as PyMCModel

# Every public model, by the name that saved fits and the command line know it by. A class enters itself.
MODELS: dict[str, type["Model"]] = {}


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model(Immutable, Printable, ChecksKeywords):
    """The methods that all models share. Build one of its subclasses, such as `ZIB`."""

    _call: Call

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not cls.__module__.startswith("zibayes."):
            return
        MODELS[cls.__name__] = cls
        if cls.__doc__:  # python -OO leaves none
            indented = cls.__doc__.count("\n    Parameters") > 0  # Python 3.13 strips docstrings' indentation
            shared = {k: v if indented else v.replace("\n    ", "\n") for k, v in SHARED_PARAMETERS.items()}
            cls.__doc__ %= shared

    def __init__(self, family: Family, design: Design, given: Mapping[str, Any], /) -> None:
        """Lay a family over a design. `given` is the constructor's `locals()`, from which its arguments are recorded."""
        public = next(kind for kind in type(self).__mro__ if kind in MODELS.values())
        arguments = {name: given[name] for name in inspect.signature(public).parameters if name != "data"}
        if isinstance(given["priors"], Mapping):  # a copy, since the user may go on to change theirs
            arguments["priors"] = {
                part: dict(stated) if isinstance(stated, Mapping) else stated
                for part, stated in given["priors"].items()
            }
        arguments["neighbours"] = design.inputs.neighbours  # a copy too, and in the form that is saved
        specification = Specification(family, design, arguments["priors"])
        object.__setattr__(self, "_call", Call(public.__name__, arguments, specification))

    @property
    def _specification(self) -> Specification:
        """The family, the design and the priors, as one value. Refuses a model that has no complete row."""
        if (design := self._call.specification.design).has_stand_ins:
            raise ZibayesError(
                f"There are no rows to fit: {design.rows_report()}. Fit model.impute() instead or, on the command line, add --impute 20."
            )
        return self._call.specification

    def _replace(self, data: Frame | None = None, **changes: object) -> Self:
        """Return the same model with other arguments, without repeating the warnings about its data."""
        data = self._call.specification.design.source if data is None else data
        build: Callable[..., Self] = type(self)
        arguments = {**self._call.arguments, **changes}
        with quietly():
            return build(arguments.pop("formula"), data, **arguments)

    @property
    def priors(self) -> pd.DataFrame:
        """Each parameter's prior, by part and term, with its central 95% in the data's units.

        ``lower`` and ``upper`` are limits ``of`` the coefficient, the SD or the correlation. For a constant with a
        bounded prior they are of the probability or the precision itself. ``meaning`` gives a coefficient's limits
        as ratios, or an intercept's on its natural scale and, if its prior stands there, at the covariates' means.
        """
        return prior_table(self._call.specification)

    def mle(self, integration: str = "auto") -> LikelihoodFit[Self]:
        """Fit by maximum likelihood, with the covariance from the observed information.

        Parameters
        ----------
        integration : {"auto", "laplace", "quadrature"}
            How the effects of random terms are integrated out. ``"auto"`` takes adaptive quadrature for one grouping
            factor with one or two effects, and for other models where Laplace's method would move an estimate by
            over a tenth of its SE. ``"quadrature"`` always takes it, for up to four effects in the factor with most
            levels. With ``ar1``, ``gp`` or ``car`` the quadrature is part of expectation propagation, which ``"auto"``
            takes where Laplace's method is poor. ``"laplace"`` gives the numbers of glmmTMB.

        Returns
        -------
        LikelihoodFit

        Raises
        ------
        ZibayesError
            If the data cannot identify the model.

        Warns
        -----
        BoundaryWarning, MultipleOptimaWarning, ConvergenceWarning, ApproximationWarning
        """
        return LikelihoodFit(self, self._call, maximum_of(self._specification, "mle", integration))

    def map(self, integration: str = "auto") -> LikelihoodFit[Self]:
        """Find the posterior mode on the link scale, with its Laplace covariance.

        With ``priors="flat"`` this is the maximum likelihood estimate. For a slope of known sign it is the mode of
        the slope's log, as it is for an SD, so it never lies on the bound.

        Parameters
        ----------
        integration : {"auto", "laplace", "quadrature"}
            As in `mle`.

        Returns
        -------
        LikelihoodFit

        Warns
        -----
        PriorWarning
            If the priors are at odds with the data.
        """
        return LikelihoodFit(self, self._call, maximum_of(self._specification, "map", integration))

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
    ) -> PosteriorFit[Self]:
        """Draw from the posterior, by independence Metropolis and NUTS, and check the draws.

        Parameters
        ----------
        draws, chains : int
            Draws kept from each chain, and the number of chains.
        seed : int, optional
            For the same draws each time.
        progressbar : bool
            Whether to show progress.
        tune : int
            The most warm-up iterations for each chain. An easy posterior needs few.
        target_accept : float, optional
            Higher values make NUTS take smaller steps. By default it is 0.8, and a run of 2,000 draws or
            more that fails its checks becomes warm-up for a more thorough one, at most twice. Setting it
            turns that off, unless the run is found to have neglected a tail.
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
        shown = bool(progressbar) and not is_quiet()
        settings = Settings(draws, tune, chains, cores, checked_seed(seed), target_accept, shown)
        return PosteriorFit(self, self._call, posterior_of(self._specification, settings))

    def sample_prior(self, draws: int = 1000, seed: int | None = None) -> PriorFit[Self]:
        """Draw from the priors alone, to see what they imply before the response is used.

        Parameters
        ----------
        draws : int
            The number of independent draws.
        seed : int, optional
            For the same draws each time.

        Returns
        -------
        PriorFit
            With ``band``, ``predict``, ``simulate`` and the other methods of a posterior.

        Raises
        ------
        ZibayesError
            If a prior is flat.
        """
        check_count("draws", draws, LEAST_COUNTS["draws"])
        return PriorFit(
            self, self._call, sample_prior(self._specification, draws, random_stream(seed, "prior"))
        )

    def impute(
        self,
        imputations: int = 20,
        auxiliary: str | Sequence[str] | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        *,
        progressbar: bool = True,
    ) -> Imputed[Self]:
        """Fill in the missing covariates several times, in a way that agrees with this model.

        That removes the bias of dropping incomplete rows, if whether a value is missing depends only on what was
        observed. Each imputed value is one that its column has elsewhere. A covariate that is constant within
        groups gets one value for each group. Rows that lack the response, the trials or a group stay dropped.

        Parameters
        ----------
        imputations : int
            How many completed data sets. Take about as many as the percentage of incomplete rows.
        auxiliary : str or list of str, optional
            Columns outside the model that predict the missing values, or whether they are missing. They may be incomplete.
        seed : int, optional
            For the same data sets each time, whatever `n_jobs` is.
        n_jobs : int, optional
            joblib workers; -1 for all cores.
        progressbar : bool
            Whether to show progress.

        Returns
        -------
        Imputed
            With ``datasets``, and with ``mle``, ``map``, ``sample`` and ``robust``, which return pooled fits.

        Warns
        -----
        ConvergenceWarning
            If the chains that make the imputations disagree, or still drift, after 160 iterations.
        """
        check_count("imputations", imputations, least=2)
        check_flag("progressbar", progressbar)
        plan = Plan(imputations, None, n_jobs, progressbar and not is_quiet())
        design, priors = self._call.specification.design, self._call.specification.priors
        names, rng = column_names(auxiliary, "auxiliary"), random_stream(seed, "impute")
        first = self._replace(first_filling(design), priors=priors)
        return Imputed(self, first._call, impute(design, first._specification, names, plan, rng))

    def ipw(self, selection: str) -> EquationFit[Self]:
        """Fit the complete rows, each weighted by the inverse of its estimated chance of being complete.

        This removes the bias of dropping incomplete rows if whether a row is complete depends only on the
        terms of `selection`. The covariance is the plain sandwich that allows for the weights being estimated.
        Limits and p-values are corrected for small samples, as those of `robust` are.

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
            If a weight is above 20, or a coefficient rests on a single row.
        """
        return EquationFit(self, self._call, solve(self._specification, "ipw", {"selection": selection}))

    def robust(
        self,
        cluster: str | None = None,
        strata: str | None = None,
        sampling_weights: str | None = None,
        *,
        jackknife: bool | None = None,
        lonely_psu: str = "fail",
    ) -> EquationFit[Self]:
        """Fit by maximum likelihood, with a sandwich covariance: by row, by cluster, or for a survey.

        By default the sandwich is bias-reduced (CR2), and each limit and test has its own degrees of freedom, so
        that they keep their level with few or unequal clusters. `Fit.effects` averages with the sampling weights.
        For a part of a survey, keep all rows and give the others a weight of 0: as with rows that have missing
        values, their clusters then still count as drawn.

        Parameters
        ----------
        cluster : str, optional
            The column of clusters, or a survey's primary sampling units. Its labels count within their stratum.
            By default each row is one or, if the model has groups or clusters, each of the largest of those. A
            cluster must hold whole groups.
        strata : str, optional
            The column of strata.
        sampling_weights : str, optional
            The column that says how much of the population each row stands for, on any scale.
        jackknife : bool, optional
            ``False`` gives the plain sandwich of R's sandwich and survey, which is too small with few clusters.
            ``True`` takes the covariance from refits that leave out each cluster in turn. Both use t on the
            number of clusters less the number of strata.
        lonely_psu : {"fail", "adjust"}
            What to do with a stratum that has only one cluster. ``"adjust"`` measures that cluster against the
            overall mean instead of its stratum's, as R's survey does, which errs towards wide intervals.

        Returns
        -------
        EquationFit

        Warns
        -----
        ApproximationWarning
            If a coefficient rests on a single cluster, as when only one is treated.
        """
        options = robust_options(cluster, strata, sampling_weights, jackknife, lonely_psu)
        return EquationFit(self, self._call, solve(self._specification, "robust", options))

    def pymc_model(self, newdata: Frame | None = None, *, deterministics: bool = False) -> "PyMCModel":
        """Return the model as an ordinary PyMC model.

        Each part is one variable under the part's name, on the data's own scale. The response is an observed
        variable with one log-likelihood term for each row or, where there are clusters, each cluster. A random
        term such as ``(1 | site)`` adds its effects ``main_site``, with ``main_site_sd`` and any ``main_site_cor``.
        The inputs are ``pm.Data``, which `pymc_data` can replace.

        Parameters
        ----------
        newdata : data frame, optional
            Other rows, for ``pm.sample_posterior_predictive``. The priors, levels and knots stay those of the
            model's own data. Rows with missing inputs are left out; the coordinate ``row`` has the positions
            of the others. Groups that were not fitted, or not given, get new effects in each draw. If there are
            any, or if a row lacks its response, the log-likelihood is NaN.
        deterministics : bool
            Whether to add each row's quantities, such as ``mean`` and ``structural_zero``, under the names that
            `Fit.predict` takes.

        Returns
        -------
        pymc.Model
        """
        check_flag("deterministics", deterministics)
        _compat.load("pymc")
        from zibayes.estimation.pymc.model import build_model  # PyMC is slow to import

        return build_model(self._specification, newdata, bool(deterministics))

    def pymc_data(self, newdata: Frame | None = None) -> dict[str, Any]:
        """Return the arguments that put other rows into `pymc_model`, as in ``pm.set_data(**model.pymc_data(newdata))``.

        Parameters
        ----------
        newdata : data frame, optional
            As in `pymc_model`. By default they are the model's own rows, which puts those back.

        Returns
        -------
        dict
            With ``new_data`` and ``coords``.
        """
        return Inputs.of(self._specification, newdata).for_set_data()

    def from_idata(self, trace: _compat.Trace) -> PosteriorFit[Self]:
        """Turn PyMC's draws of `pymc_model` into a fit, with bands, LOO and all else that `sample` gives.

        The PyMC model may have been extended by further variables, observations or potentials. Predictions and LOO
        then use this model's likelihood at those draws, and whatever needs the model itself is refused.

        Parameters
        ----------
        trace : arviz.InferenceData or xarray.DataTree
            From ``pm.sample`` or ``nutpie.sample``.

        Returns
        -------
        PosteriorFit

        Raises
        ------
        ZibayesError
            If the trace is of other terms, data, links or priors, or of another family.

        Warns
        -----
        ConvergenceWarning, PriorWarning
            As in `sample`.
        """
        _compat.load("pymc")
        from zibayes.estimation.pymc.traces import read_trace  # PyMC is slow to import

        return PosteriorFit(self, self._call, checked_fit(read_trace, self._specification, trace))

    def _overview(self) -> Overview:
        """Return the text that it prints."""
        return model_overview(self._call.specification)
