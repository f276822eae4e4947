"""What every fit offers, however it was estimated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
import pandas as pd

from zibayes.arguments import (
    check_choice,
    check_count,
    check_flag,
    check_level,
    random_stream,
)
from zibayes.bands.band import Band
from zibayes.checks.printed import with_overdispersion
from zibayes.checks.residuals import KINDS, residual_table
from zibayes.checks.result import Checks
from zibayes.checks.run import run_checks
from zibayes.checks.sensitivity import sensitivity_table
from zibayes.comparison.scores import log_scores
from zibayes.comparison.test_result import TestResult
from zibayes.comparison.wald_tests import anova_table
from zibayes.comparison.zero_inflation import inflation_test
from zibayes.display.estimates import fit_overview, summary_table
from zibayes.display.overview import Overview, Printable
from zibayes.display.random_effects import component_table, effect_table
from zibayes.display.ratios import exponentiated
from zibayes.display.smooths import smooth_table
from zibayes.effects.derived import Derivation, derived_table, takes_components
from zibayes.effects.population_averaged import population_averaged_table
from zibayes.estimation.bootstrap import Bootstrap, bootstrap
from zibayes.estimation.pooled import refuse
from zibayes.estimation.replicates import Plan
from zibayes.estimation.result import Result
from zibayes.exceptions import OtherFitError, ZibayesError
from zibayes.files import FileName, write_atomically
from zibayes.fits.predictions import Predictions
from zibayes.fits.report import report_checks, report_page
from zibayes.formulas.columns import Frame
from zibayes.immutable import Immutable
from zibayes.saving.fits import pack_fit
from zibayes.specification.specification import Call, Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ModelT = TypeVar("ModelT")  # a fit hands its model back to the user, and asks nothing of it


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Immutable, Printable, Predictions, Generic[ModelT]):
    """Estimates of a model's coefficients, with their uncertainty.

    Made by a model's ``mle``, ``map``, ``sample``, ``robust``, ``ipw`` and ``gee``, by those of its ``impute``, and by ``zb.load``.

    Attributes
    ----------
    model
        The model that was fitted.
    method : str
        ``"mle"``, ``"map"``, ``"posterior"``, ``"robust"``, ``"ipw"``, ``"gee"`` or ``"bootstrap"``.
    converged : bool
        Whether the optimiser converged, or the sampler passed its diagnostics.
    warnings : tuple of str
        The warnings raised while fitting.
    """

    model: ModelT
    _call: Call
    _result: Result

    if not TYPE_CHECKING:  # a type checker would take any name for an attribute

        def __getattr__(self, name: str) -> object:
            """Say which fits have an attribute that this one lacks."""
            for kind in Fit.__subclasses__():
                if not name.startswith("_") and name in vars(kind) and not isinstance(self, kind):
                    if len(self._result.members) > 1:
                        raise OtherFitError(
                            f"This fit is pooled over imputed data sets, and has no {name!r}."
                        )
                    raise OtherFitError(
                        f"Only a fit from {kind._made_by} has {name!r}, and the method of this one is {self.method!r}."
                    )
            return object.__getattribute__(self, name)

    @property
    def method(self) -> str:
        return self._result.method

    @property
    def converged(self) -> bool:
        return bool(self._result.converged)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._result.warnings

    @property
    def _specification(self) -> Specification:
        """The specification that was estimated."""
        return self._result.specification

    @property
    def _fixed(self) -> slice:
        """The slice of the parameter vector that holds the coefficients, without the variance components."""
        return slice(len(self._specification.names))

    @property
    def _index(self) -> pd.MultiIndex:
        """The (part, term) index of the coefficients."""
        return self._specification.index.copy()

    def _overview(self) -> Overview:
        """Return the text and tables that it prints."""
        return with_overdispersion(fit_overview(self._result), self._result)

    # ---- Coefficients

    @property
    def coef(self) -> pd.Series:
        """The estimates (posterior means for a posterior), on the link scale, by ``(part, term)``.

        With random terms these are the fixed effects, as in `cov` and `summary`.
        """
        return pd.Series(self._result.point[self._fixed], self._index, name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `coef`; NaN for coefficients on the boundary."""
        covariance = self._result.covariance[self._fixed, self._fixed]
        return pd.DataFrame(covariance, self._index, self._index, copy=True)

    @property
    def nobs(self) -> int:
        """The number of rows used, each counted as often as its weight says."""
        return self._specification.problem.nobs

    def summary(
        self, level: float = 0.95, *, method: str | None = None, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return the table of coefficients.

        Parameters
        ----------
        level : float
            Of the intervals.
        method : str, optional
            By default the limits and p-values keep their level in small samples, and the printed fit says how they
            were made. For a point estimate, ``"wald"`` gives the plain normal ones that R prints. For an MLE,
            ``"profile"`` gives plain likelihood-ratio ones for every coefficient. Profile limits may be infinite.
            ``estimate`` and ``se`` are the same whatever the method.
        exponentiate : bool
            Give odds, rate and hazard ratios, and a last column, ``measure``, that says what each row is. Rows whose
            exponential means nothing, as under a probit link or for a smooth's line and its part's intercept,
            stay as ``"coefficient"``. ``se`` is then by the delta method, and a posterior's estimate is its geometric mean.

        Returns
        -------
        pandas.DataFrame
            By ``(part, term)``: ``estimate, se, lower, upper``, then ``z, p_value`` or, for a posterior,
            ``ess_bulk, ess_tail, r_hat``. ``z`` is the statistic behind ``p_value``; after a correction for a small
            sample it is not ``estimate / se``. ``z`` and ``p_value`` are NaN where 0 is no null: for ``sigma``, for
            the intercepts of ``precision``, ``hurst`` and ``dependence``, and for constant inflation.

        Warns
        -----
        ApproximationWarning
            If the search for a profile limit did not converge, or may have missed a maximum.
        MultipleOptimaWarning
            If profiling found a higher likelihood than the fit's.
        """
        check_level(level)
        check_flag("exponentiate", exponentiate)
        table = summary_table(self._result, level, method)
        return exponentiated(self._specification, table) if exponentiate else table

    def anova(self, *, method: str | None = None) -> pd.DataFrame:
        """Test whole terms, such as all levels of a factor together.

        They are of type II, as in R's ``car::Anova``: a term is tested as if the interactions that contain it
        were absent, so no test depends on the contrasts. To test a smooth or a random term, use ``zb.lr_test``.

        Parameters
        ----------
        method : str, optional
            By default the tests are made as the p-values of `summary` are: against F where a dispersion or the
            covariance was estimated, and by likelihood ratio for a term with profile limits. ``"wald"`` gives
            plain Wald tests against chi-square, and for an MLE ``"profile"`` gives plain likelihood-ratio tests.

        Returns
        -------
        pandas.DataFrame
            ``statistic, df, p_value`` by ``(part, term)``. The part ``"all"`` tests a term in every part that has it.
            ``statistic`` is on the scale of chi-square. Where a test allows for a small sample, its p-value is that of
            the further columns ``f`` and ``denominator_df``.

        Warns
        -----
        BoundaryWarning
            If a term has no finite estimate, and gets a Wald test. That is NaN. Where an interaction has a cell of zeros, the terms
            within it are tested from the other cells.
        """
        return anova_table(self._result, method)

    def derive(self, function: Derivation, level: float = 0.95, *, method: str | None = None) -> pd.DataFrame:
        """Estimate any function of the coefficients and the variance components, with limits that respect its range.

        For a point estimate they are the function's least and greatest values over a confidence region, so those of
        ``exp(b)`` are the exponentials of those of ``b``, and a ratio gets Fieller's, which may be infinite. The SE is
        by the delta method. A posterior or a bootstrap is worked out draw by draw.

        Parameters
        ----------
        function : callable
            From a Series like `coef` to a number, or to a list, dict or Series of them. If it needs a second
            argument, that is a Series like the estimates of `variance_components`, as in
            ``lambda coef, components: components["main", "site", "sd(Intercept)"] ** 2``.
        level : float
            Of the intervals.
        method : str, optional
            Of the limits, as in `summary`.

        Returns
        -------
        pandas.DataFrame
            ``estimate, se, lower, upper``, with a row for each value. A posterior's estimate is the mean of the
            draws, so an indicator gives a probability. Where a few extreme draws would decide a mean, that value
            gets its median, and a further column, ``statistic``, says which is which.

        Warns
        -----
        BoundaryWarning
            If a value rests on coefficients that have no finite estimate, and no likelihood gives it limits. They
            are then NaN. Its SE is NaN in any case.
        """
        check_level(level)
        if takes_components(function):
            self._refuse_gee()
        return derived_table(self._result, function, level, method)

    def population_averaged(self, level: float = 0.95, *, method: str | None = None) -> pd.DataFrame:
        """Summarise ``main``, averaged over the groups' random effects.

        These coefficients describe the susceptible units of all groups together, and compare with those of a GEE. With
        random intercepts they are exact under the log and probit links, and approximate under the logit link. With
        random slopes they are the least-squares fit to the averaged linear predictor.

        Parameters
        ----------
        level : float
            Of the intervals.
        method : str, optional
            Of the limits, as in `summary`.

        Returns
        -------
        pandas.DataFrame
            As `summary`.
        """
        check_level(level)
        return population_averaged_table(self._result, level, method)

    def smooths(self) -> pd.DataFrame:
        """Tabulate how wiggly each smooth has turned out. `band` shows its curve.

        Returns
        -------
        pandas.DataFrame
            By ``(part, term)``, with a row for each level of a factor in ``by``. ``edf`` is the effective degrees
            of freedom, from 1 for a straight line up to ``k`` - 1; for a cyclic smooth, from 0 up to ``k`` - 2. For
            a posterior it is the posterior mean. ``k`` is the number of knots.
        """
        return smooth_table(self._result)

    # ---- Random effects

    def _refuse_gee(self) -> None:
        """Raise an error if the fit is a GEE, which estimates no random effects even if its model has them."""
        if self._result.estimated_by == "gee":
            raise ZibayesError(
                "gee() estimates no random effects and no SD: its coefficients are averaged over the clusters, and a "
                "working correlation stands in for their intercepts. For those, use mle(), map(), robust() or sample()."
            )

    def variance_components(self, level: float = 0.95, *, method: str | None = None) -> pd.DataFrame:
        """Return the SDs and correlations of the random effects, in the data's units.

        Parameters
        ----------
        level : float
            Of the intervals.
        method : str, optional
            By default a maximum's limits are from the adjusted profile likelihood, so they hold with few groups and on
            the boundary. For an MLE, ``"profile"`` leaves out the adjustment, as lme4 does. ``"wald"`` gives limits that
            are symmetric in the log SD and in Fisher's z, as glmmTMB does.

        Returns
        -------
        pandas.DataFrame
            ``estimate, lower, upper`` by ``(part, group, parameter)``, where a parameter is such as
            ``"sd(Intercept)"`` or ``"cor(Intercept, x)"``. A correlation between parts is under ``"main, zero"``.
            A correlated term has ``"sd"`` and one of ``"rho"``, the correlation one unit of time apart; ``"range"``, the
            distance at which it is 1/e; and ``"mixing"``, the spatial share of the variance.
        """
        check_level(level)
        self._refuse_gee()
        return component_table(self._result, level, method)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Return each group's effects: their posterior means or, for other fits, their modes given the estimate.

        Parameters
        ----------
        level : float
            Of the intervals, which allow for the uncertainty of the coefficients and the variance components.

        Returns
        -------
        pandas.DataFrame
            ``estimate, se, lower, upper`` by ``(part, group, level, term)``.
        """
        check_level(level)
        self._refuse_gee()
        return effect_table(self._result, level)

    def plot_random_effects(
        self, group: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the effects of one grouping factor's levels, in order, with their intervals.

        Parameters
        ----------
        group : str, optional
            By default the first in `random_effects`.
        level : float
            Of the intervals.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from zibayes.display.effects_plot import draw_effects  # matplotlib is slow to import

        return draw_effects(self.random_effects(level), group, level, ax)

    # ---- Checks and tests

    def residuals(self, seed: int | None = None, *, kind: str = "quantile") -> pd.Series | pd.DataFrame:
        """Return residuals: by default randomised quantile ones, which are standard normal if the model is right.

        Each comes from the row's own distribution, so those of one cluster are correlated. With random terms
        they are given one draw of the effects, and with imputed covariates one imputation.

        Parameters
        ----------
        seed : int, optional
            For the same result each time.
        kind : {"quantile", "pearson", "response"}
            ``"response"`` is the response less its mean, structural zeros included, and ``"pearson"`` is that over
            its SD. Both take the mean and the SD of the row's distribution in `pmf`, and ignore weights.

        Returns
        -------
        pandas.Series
            On the data's index; for several response columns, a DataFrame with one column for each.
        """
        check_choice("kind", kind, KINDS)
        self._result.warn_if_estimated_by("ipw")
        return residual_table(self._result.members[0], kind, random_stream(seed, "residuals"))

    def check(
        self,
        draws: int | None = None,
        seed: int | None = None,
        time: str | None = None,
        coordinates: Sequence[str] | None = None,
    ) -> Checks:
        """Compare the data with data simulated from the fit, and the residuals with each covariate.

        It looks for too many or too few zeros, for overdispersion among the non-zero rows, for heaped values, for a
        missing curve, term or interaction, for correlation in time or space, and for ordinal slopes that are not
        parallel. Its ``findings`` say what is wrong, and what to try.

        Parameters
        ----------
        draws : int, optional
            How many data sets to simulate. By default 500, and fewer above 40,000 rows. With random effects it takes up
            to 2,500 if a p-value is near 0.01.
        seed : int, optional
            For the same result each time.
        time : str, optional
            A column of times, to test for serial correlation within the model's groups; or such as ``"year | plot"``, to
            name the series too. It is not needed with ``ar1``, or if a covariate orders the rows of each group.
        coordinates : pair of str, optional
            Two columns in one unit, to test for spatial correlation. By default those of a ``gp`` or a surface.

        Returns
        -------
        Checks
        """
        if draws is not None:
            check_count("draws", draws, least=20)
        self._result.warn_if_estimated_by("gee", "ipw", "robust")
        return run_checks(self._result, draws, random_stream(seed, "check"), time, coordinates)

    def log_score(self, newdata: Frame) -> pd.Series:
        """Return the log of the probability that the fit gives to each observed response of new data.

        A posterior's probability is averaged over its draws. The sum compares models on held-out data.

        Parameters
        ----------
        newdata : DataFrame
            The covariates and the response.

        Returns
        -------
        Series
            One value for each row or, if whole clusters are zeros, for each cluster.
        """
        return log_scores(self._result, newdata)

    def sensitivity(self) -> pd.DataFrame:
        """Measure how far each coefficient of a MAP estimate or a posterior leans on the priors, and on the data.

        Each figure is how fast the coefficient's posterior moves when all the priors, or the likelihood,
        are raised to a power near 1 (Kallioinen et al. 2023). From 0.05 up it counts as sensitive; that is
        about a third of an SD for a doubling, so far less than what `PriorWarning` is raised for.

        Returns
        -------
        pandas.DataFrame
            By ``(part, term)``: ``prior``, ``likelihood`` and ``diagnosis``. The last is
            ``"possible conflict"`` if it is sensitive to both, ``"weak data"`` if to the priors alone, and
            else ``"none"``; or ``"boundary"`` if it has no finite estimate.
        """
        return sensitivity_table(self._result)

    def zero_inflation_test(
        self,
        replications: int = 199,
        seed: int | None = None,
        n_jobs: int | None = None,
        *,
        progressbar: bool = True,
    ) -> TestResult:
        """Test whether there are any structural zeros, by likelihood ratio.

        The model is fitted by maximum likelihood with and without inflation, whatever kind of fit this is.
        With constant inflation the statistic is held against an equal mixture of 0 and chi-square(1). With
        covariates in it that mixture fails, and the p-value comes from a parametric bootstrap.

        Parameters
        ----------
        replications, seed, n_jobs, progressbar
            For the parametric bootstrap, as in `bootstrap`.

        Returns
        -------
        TestResult
        """
        if len(self._result.members) > 1:
            refuse(
                "test for inflation",
                "its imputed values assume the inflation. Test the model itself, on its complete rows",
            )
        self._result.warn_if_estimated_by("ipw", "robust")
        return inflation_test(self._call.specification, Plan(replications, seed, n_jobs, progressbar))

    # ---- Resampling

    def bootstrap(
        self,
        replications: int = 1000,
        seed: int | None = None,
        n_jobs: int | None = None,
        *,
        progressbar: bool = True,
    ) -> "BootstrapFit[ModelT]":
        """Refit to resamples of the rows or, where there are clusters, of whole clusters.

        A fit from ``robust`` resamples its own clusters, within their strata, and keeps its t intervals.
        With random terms it resamples the levels of the outermost grouping factor; crossed factors are refused.

        For a posterior it is the mode that is refitted.

        Parameters
        ----------
        replications : int
            How many resamples.
        seed : int, optional
            The result for a seed does not depend on `n_jobs`.
        n_jobs : int, optional
            joblib workers; -1 for all cores. By default what ``joblib.parallel_config`` says, else one.
        progressbar : bool
            Whether to show progress.

        Returns
        -------
        BootstrapFit
            A fit like this one, with `failed` and `refits` besides.

        Warns
        -----
        ApproximationWarning
            If some refits failed, or over 1% of the resamples lacked a rare level.
        BoundaryWarning
            If some coefficients have no finite estimate. Their SEs and limits are NaN.
        """
        plan = Plan(replications, seed, n_jobs, progressbar)
        return BootstrapFit(self.model, self._call, bootstrap(self._result.point_estimate(), plan))

    # ---- Files

    def save(self, path: FileName) -> None:
        """Write the fit to one file, which ``zb.load`` reads in this and every later version.

        The file holds the data: every row, with its index, of the columns that the fit uses. If the write
        fails or is interrupted, a file that was already there stays whole.

        Parameters
        ----------
        path : str or path
        """
        write_atomically(path, pack_fit(self._call, self._result))

    def report(self, path: FileName, band: Band | str | None = None) -> None:
        """Write one self-contained web page: warnings and findings, the model, estimates, a band and checks.

        Parameters
        ----------
        path : str or path
        band : Band or str, optional
            The band to show, or the column to draw one over. By default that of the first smooth, or else the first
            continuous covariate.
        """
        write_atomically(path, report_page(self._result, band, report_checks(self._result)).encode())


# It stands beside `Fit`, since every fit can make one.
class BootstrapFit(Fit[ModelT]):
    """The original estimates, with standard errors and percentile intervals from refits to resamples.

    Attributes
    ----------
    replications : int
        How many resamples were drawn.
    failed : int
        How many refits did not converge or ran off to infinity where the estimate did not. They are left
        out.
    """

    _result: Bootstrap
    _made_by = "bootstrap()"

    @property
    def replications(self) -> int:
        return self._result.replications

    @property
    def failed(self) -> int:
        return self._result.failed

    @property
    def refits(self) -> pd.DataFrame:
        """The coefficients of each refit that succeeded; NaN for those that are on the boundary in the estimate."""
        values = np.where(self._result.original.on_data_scale.unbounded, np.nan, self._result.refits)
        return pd.DataFrame(values[:, self._fixed], columns=self._index)
