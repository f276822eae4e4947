"""What every fit offers, however it was estimated."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from zibayes.analysis import predictive, sensitivity
from zibayes.analysis.bands import Limits
from zibayes.analysis.checks import quantile_residuals
from zibayes.analysis.uncertainty import Function, Uncertainty
from zibayes.arguments import check_choice, check_count, check_level, checked_seed, random_stream
from zibayes.exceptions import ApproximationWarning, ZibayesError, ZibayesWarning, warn
from zibayes.families.base import Curve
from zibayes.inference.curvature import Gaussian
from zibayes.inference.replicates import Plan
from zibayes.numerics.links import IDENTITY
from zibayes.results import archive, describe
from zibayes.results.band import Band
from zibayes.results.banding import Request
from zibayes.results.checks import Checks, run_checks
from zibayes.results.effects import effects_table
from zibayes.results.immutable import Immutable
from zibayes.results.overview import Overview, Printable
from zibayes.results.report import report_checks, report_page
from zibayes.results.storage import write_atomically
from zibayes.results.structure import Structure, row_table
from zibayes.results.verdict import TestResult, inflation_test

if TYPE_CHECKING:
    from zibayes.results.bootstrap import BootstrapFit
    from zibayes.results.wald import WaldFit


class Fit(Immutable, Printable, ABC):
    """Estimates of a model's coefficients, with their uncertainty.

    Made by a model's ``mle``, ``map``, ``sample``, ``ipw`` and ``gee``, and by ``zb.load``.

    Attributes
    ----------
    model
        The model that was fitted.
    method : str
        ``"mle"``, ``"map"``, ``"posterior"``, ``"ipw"``, ``"gee"`` or ``"bootstrap"``.
    converged : bool
        Whether the optimiser converged, or the sampler passed its diagnostics.
    warnings : tuple of str
        The doubts raised while fitting.
    """

    model: Any
    method: str
    converged: bool
    warnings: tuple[str, ...]
    _structure: Structure

    _band_methods: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        model: Any,
        structure: Structure,
        method: str,
        converged: bool,
        warnings: Sequence[str],
        **own: Any,
    ) -> None:
        shared = {"model": model, "method": method, "converged": bool(converged), "warnings": tuple(warnings)}
        vars(self).update(shared, _structure=structure, **own)

    # ---- What each kind of fit supplies

    @cached_property
    @abstractmethod
    def _uncertainty(self) -> Uncertainty:
        """The coefficients' law, on the data's scale."""

    @property
    @abstractmethod
    def _normal_approximation(self) -> Gaussian:
        """At the estimate or, for a posterior, at its mode; on the internal scale."""

    @abstractmethod
    def _summary_columns(self, level: float, function: Function | None = None) -> dict[str, Any]:
        """The summary's columns, for the coefficients or for a function of them."""

    @abstractmethod
    def _limits(self, request: Request, level: float, method: str, seed: int | None) -> Limits:
        """A band's limits."""

    @property
    def _estimated_by(self) -> str:
        """The method behind the estimate itself, which a bootstrap keeps."""
        return self.method

    def _mind(self, *methods: str) -> None:
        """Warn that a result is doubtful, if the estimate comes from one of these methods."""
        if self._estimated_by in methods:
            warn(ApproximationWarning(describe.CAVEATS[self._estimated_by]))

    @property
    def _row_weights(self) -> np.ndarray:
        """How many rows of the population each fitted row stands for."""
        rows = self._structure.sample.rows
        return rows.per_row(rows.weights)

    def _band_doubts(self) -> tuple[ZibayesWarning, ...]:
        """Why a Wald-type band around this estimate could not be trusted."""
        return ()

    @abstractmethod
    def _description(self) -> tuple[str, list[str]]:
        """The method in words, and facts about this fit."""

    # ---- Coefficients

    @property
    def coef(self) -> pd.Series:
        """The estimates (posterior means for a posterior), on the link scale, by ``(part, term)``."""
        return pd.Series(self._uncertainty.point, self._structure.index.copy(), name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `coef`; NaN for coefficients on the boundary."""
        index = self._structure.index
        return pd.DataFrame(self._uncertainty.covariance, index.copy(), index.copy(), copy=True)

    @property
    def nobs(self) -> int:
        """The number of rows used, each counted as often as its weight says."""
        return self._structure.problem.nobs

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The table of coefficients.

        Parameters
        ----------
        level : float
            Of the intervals.

        Returns
        -------
        pandas.DataFrame
            By ``(part, term)``: ``estimate, se, lower, upper``, then ``z, p_value`` or, for a posterior,
            ``ess_bulk, ess_tail, r_hat``. ``z`` and ``p_value`` are NaN where 0 is no null: for ``sigma``, for
            the intercepts of ``precision``, ``hurst`` and ``dependence``, and for constant inflation.
        """
        check_level(level)
        columns = self._summary_columns(level)
        for name in {"z", "p_value"} & set(columns):
            columns[name] = np.where(self._structure.untested, np.nan, columns[name])
        return pd.DataFrame(columns, self._structure.index.copy(), copy=True)

    def population_averaged(self, level: float = 0.95) -> pd.DataFrame:
        """For `ClusteredZIB`: the summary of ``main``, averaged over the random intercept.

        These coefficients, beta / sqrt(1 + sigma²), describe all susceptible clusters together and compare
        with those of a GEE. They are exact under the probit link and approximate under the logit link.

        Parameters
        ----------
        level : float
            Of the intervals.

        Returns
        -------
        pandas.DataFrame
            As `summary`.
        """
        check_level(level)
        family, main = self._structure.family, self._structure.sample.rows.slices[0]
        columns = self._summary_columns(
            level, lambda c: Curve(c[:, main] * family.attenuation(c)[:, None], IDENTITY)
        )
        family.warn_of_attenuation()
        return pd.DataFrame(columns, self._structure.index[main].remove_unused_levels())

    # ---- Prediction

    def predict(self, newdata: Any = None, quantity: str = "mean", level: float = 0.95) -> pd.DataFrame:
        """A quantity for each row, with a pointwise interval.

        Parameters
        ----------
        newdata : data frame, optional
            By default the model's data. Rows with missing inputs, or left out of the fit, give NaN. It
            needs only the columns that the quantity depends on.
        quantity : str
            ``"mean"``, ``"conditional_mean"``, ``"probability"``, ``"conditional_probability"``,
            ``"structural_zero"`` or ``"any_zero"``. *Conditional* means: for a susceptible unit.
        level : float
            Of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``estimate, lower, upper`` on the data's index. Where the quantity has a value for each
            category, each of the three has a column for each.
        """
        check_level(level)
        family, quantity = self._structure.family, self._structure.check_quantity(quantity)
        sample = self._structure.rows_of(newdata, trials=family.uses_trials(quantity), quantity=quantity)
        values = predictive.predict(family, quantity, sample.rows, self._uncertainty, level)[[0, 2, 3]]
        outer = ["estimate", "lower", "upper"]
        return row_table(
            sample, values.swapaxes(0, 1), outer, family.categories(quantity), [None, "category"]
        )

    def pmf(self, newdata: Any = None) -> pd.DataFrame:
        """The probability of each outcome, for each row; averaged over draws for a posterior.

        Parameters
        ----------
        newdata : data frame, optional
            By default the model's data.

        Returns
        -------
        pandas.DataFrame
            A column for each outcome. Unbounded counts run on until under 1e-10 is left. With several
            response columns, each has its marginal distribution, under ``(category, outcome)``.
        """
        structure = self._structure
        sample = structure.rows_of(newdata, trials=True)
        values = predictive.pmf(structure.family, sample.rows, self._uncertainty)
        outcomes = structure.family.outcomes(values.shape[2])
        if structure.response_labels is None:
            return row_table(sample, values, outcomes, None, ["outcome"])
        return row_table(sample, values, structure.response_labels, outcomes, ["category", "outcome"])

    def simulate(self, newdata: Any = None, draws: int = 1, seed: int | None = None) -> pd.DataFrame:
        """Draw new responses: at the estimate, or from the posterior predictive distribution.

        Parameters
        ----------
        newdata : data frame, optional
            By default the model's data. A clustered model needs its cluster column.
        draws : int
            How many data sets.
        seed : int, optional
            For the same result each time.

        Returns
        -------
        pandas.DataFrame
            A column for each draw, or for each ``(draw, category)``.
        """
        check_count("draws", draws)
        self._mind("gee")
        structure, rng = self._structure, random_stream(seed, "simulate")
        sample = structure.rows_of(newdata, trials=True, clusters=True)
        values = predictive.simulate(structure.family, sample.rows, self._uncertainty, draws, rng).swapaxes(
            0, 1
        )
        table = row_table(sample, values, range(draws), structure.response_labels, ["draw", "category"])
        labels = structure.family.outcomes(int(values.max(initial=0)) + 1)
        return table if isinstance(labels, range) else table.map(lambda k: labels[int(k)], na_action="ignore")

    def structural_zero_probability(self) -> pd.Series:
        """The probability that each row is a structural zero, given the outcome that was seen.

        Returns
        -------
        pandas.Series
            On the data's index. It is 0 wherever the row, or any row of its cluster, is not zero.
        """
        self._mind("gee")
        sample = self._structure.sample
        values = predictive.structural_zero_probability(
            self._structure.family, sample.rows, self._uncertainty
        )
        return pd.Series(sample.spread(values), sample.index, name="structural_zero")

    def effects(
        self,
        quantity: str = "mean",
        level: float = 0.95,
        *,
        between: dict[str, tuple[Any, Any]] | None = None,
    ) -> pd.DataFrame:
        """Average marginal effects, through every part that a covariate enters.

        A continuous covariate gets its slope, and a factor or 0/1 column the contrast of each level with the
        first, averaged over the fitted rows. One that enters through steps, as in ``I(age > 65)``, gets the
        contrast of the largest value on each step with its smallest value. One whose slope is infinite in some
        row, as with ``sqrt(dose)`` at 0, gets that of its largest value. Trials stay as they are, and a
        probability per trial is averaged over the trials.

        Parameters
        ----------
        quantity : str
            As in `predict`.
        level : float
            Of the intervals.
        between : dict, optional
            Contrasts of your own instead: from a column to two values, such as ``{"age": (8, 7)}``.

        Returns
        -------
        pandas.DataFrame
            ``estimate, se, lower, upper`` by ``(covariate, comparison)``, and by category if there are any.

        Warns
        -----
        BoundaryWarning
            If an effect rests on coefficients that have no finite estimate. Its SE and limits are NaN.
        """
        check_level(level)
        quantity = self._structure.check_quantity(quantity)
        return effects_table(self._structure, self._uncertainty, self._row_weights, quantity, level, between)

    # ---- Checks and tests

    def residuals(self, seed: int | None = None) -> pd.Series | pd.DataFrame:
        """Randomised quantile residuals, which are standard normal if the model is right.

        Each comes from the row's own distribution, so those of one cluster are correlated.

        Parameters
        ----------
        seed : int, optional
            For the same result each time.

        Returns
        -------
        pandas.Series
            On the data's index; for several response columns, a DataFrame with one column for each.
        """
        self._mind("ipw")
        structure, rng = self._structure, random_stream(seed, "residuals")
        values = quantile_residuals(structure.family, structure.sample.rows, self._uncertainty, rng)
        table = row_table(
            structure.sample, values, structure.response_labels or ["residual"], None, ["category"]
        )
        return table if structure.response_labels else table["residual"]

    def check(self, draws: int | None = None, seed: int | None = None) -> Checks:
        """Compare the data with data simulated from the fit, and the residuals with each covariate.

        It looks for too many or too few zeros, for overdispersion among the non-zero rows, and for a missing
        curve, term or interaction. Its ``findings`` say what is wrong, and what to try.

        Parameters
        ----------
        draws : int, optional
            How many data sets to simulate. By default 500, and fewer above 40,000 rows.
        seed : int, optional
            For the same result each time.

        Returns
        -------
        Checks
        """
        if draws is not None:
            check_count("draws", draws, least=20)
        self._mind("gee", "ipw")
        structure, rng = self._structure, random_stream(seed, "check")
        estimate = self._normal_approximation.mapped(structure.problem.coordinates.data_from_internal)
        return run_checks(
            structure,
            self._uncertainty,
            estimate,
            draws,
            rng,
            self.method == "bootstrap",
            describe.CAVEATS.get(self._estimated_by),
        )

    def sensitivity(self) -> pd.DataFrame:
        """For a MAP estimate or a posterior: how far each coefficient leans on the priors, and on the data.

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
        if self._estimated_by not in ("map", "posterior"):
            raise ZibayesError(
                f"{self._estimated_by}() uses no priors; sensitivity() is for map() and sample()."
            )
        values = self._sensitivities()
        table = pd.DataFrame(values, self._structure.index.copy(), ["prior", "likelihood"])
        return table.assign(diagnosis=[sensitivity.diagnosis(*pair) for pair in values])

    def _sensitivities(self) -> np.ndarray:
        return sensitivity.of_mode(self._structure.problem, self._normal_approximation)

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
        covariates in it that law fails, and the p-value comes from a parametric bootstrap.

        Parameters
        ----------
        replications, seed, n_jobs, progressbar
            For the parametric bootstrap, as in `bootstrap`.

        Returns
        -------
        TestResult
        """
        self._mind("ipw")
        return inflation_test(self.model, Plan(replications, seed, n_jobs, progressbar))

    # ---- Bands

    def band(
        self,
        over: Any,
        *,
        quantity: str | None = None,
        by: Any = None,
        at: dict[str, Any] | None = None,
        level: float = 0.95,
        method: str | None = None,
        seed: int | None = None,
    ) -> Band:
        """A band that holds a whole curve at once.

        Parameters
        ----------
        over : str, list of str or data frame
            A column (a grid over its range), several (their product grid), or the points themselves.
        quantity : str, optional
            As in `predict`. By default ``"probability"`` where the model has one, else ``"mean"``.
        by : str or list of str, optional
            Gives a curve for each level; the band holds for all of them together.
        at : dict, optional
            Values for other inputs, which otherwise sit at their mean, or at their commonest value if
            they are factors or have only two values.
        level : float
            The probability of holding the whole curve.
        method : str, optional
            ``"rank"`` (default) or ``"max_t"`` for a posterior; ``"monte_carlo"`` (default),
            ``"scheffe"`` or ``"bootstrap"`` for other fits. ``"bootstrap"`` makes 500 refits; for another
            number call ``fit.bootstrap(...).band(...)``.
        seed : int, optional
            For the methods that draw at random.

        Returns
        -------
        Band
        """
        return self._band(Request.curve(self._structure, over, quantity, by, at), level, method, seed)

    def difference_band(
        self,
        over: Any,
        between: dict[str, tuple[Any, Any]],
        *,
        quantity: str | None = None,
        by: Any = None,
        at: dict[str, Any] | None = None,
        level: float = 0.95,
        method: str | None = None,
        seed: int | None = None,
    ) -> Band:
        """A band that holds the whole gap between two curves.

        Parameters
        ----------
        over : str, list of str or data frame
            As in `band`.
        between : dict
            From a column to two of its values, such as ``{"gender": ("female", "male")}``. The gap is the
            curve at the first minus the curve at the second.
        quantity, by, at, level, method, seed
            As in `band`.

        Returns
        -------
        Band
        """
        return self._band(Request.gap(self._structure, over, between, quantity, by, at), level, method, seed)

    def _band(self, request: Request, level: float, method: str | None, seed: int | None) -> Band:
        check_level(level)
        seed = checked_seed(seed)
        chosen = self._band_methods[0] if method is None else method
        check_choice(f"For this kind of fit ({self.method}), method", chosen, self._band_methods)
        source = "posterior" if self.method == "posterior" else self._estimated_by.upper()
        return request.band(
            self._uncertainty.evaluations,
            lambda: self._limits(request, level, chosen, seed),
            level,
            chosen,
            source,
        )

    # ---- Resampling

    def bootstrap(
        self,
        replications: int = 1000,
        seed: int | None = None,
        n_jobs: int | None = None,
        *,
        progressbar: bool = True,
    ) -> "BootstrapFit":
        """Refit to resamples of the rows or, where there are clusters, of whole clusters.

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
            If some refits failed.
        BoundaryWarning
            If some coefficients have no finite estimate. Their SEs and limits are NaN.
        """
        from zibayes.results.bootstrap import BootstrapFit  # a subclass of this one

        return BootstrapFit._of(self._point_fit, Plan(replications, seed, n_jobs, progressbar))

    @property
    @abstractmethod
    def _point_fit(self) -> "WaldFit":
        """The estimate that a bootstrap repeats."""

    # ---- Files

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit to one file, which ``zb.load`` reads in this and every later version.

        The file holds the data: every row, with its index, of the columns that the fit uses. If the write
        fails or is interrupted, a file that was already there stays whole.

        Parameters
        ----------
        path : str or path
        """
        structure, problem = self._structure, self.model._structure.problem  # a GEE's own has no sigma
        columns = list(dict.fromkeys([*structure.design.columns, *self._further_columns]))
        record = {
            "model": next(
                c.__name__ for c in type(self.model).__mro__ if c.__module__.startswith("zibayes.")
            ),
            "arguments": {name: value for name, value in self.model._arguments.items() if name != "priors"},
            "priors": [
                [*name, prior] for name, prior in zip(problem.names, problem.priors.choices, strict=True)
            ],
            "data": archive.pack_frame(structure.design.source, columns),
            "coefficients": structure.names,
            "design": archive.fingerprint(structure.sample.rows),
            "fit": self._state(),
        }
        write_atomically(path, archive.pack(record))

    def _state(self) -> dict[str, Any]:
        """What a saved file holds of the estimate, all on the data's scale."""
        return {"method": self.method, "converged": self.converged, "warnings": self.warnings}

    @classmethod
    @abstractmethod
    def _restored(cls, model: Any, state: dict[str, Any]) -> tuple[Structure, dict[str, Any]]:
        """The structure and the attributes that a saved state stands for."""

    @property
    def _further_columns(self) -> list[str]:
        """Columns that the method uses and the model does not."""
        return []

    def report(self, path: str | os.PathLike, band: Band | str | None = None) -> None:
        """Write one self-contained web page: warnings and findings, the model, estimates, a band and checks.

        Parameters
        ----------
        path : str or path
        band : Band or str, optional
            The band to show, or the column to draw one over. By default the first continuous covariate.
        """
        write_atomically(path, report_page(self, band, report_checks(self)).encode())

    # ---- Printing

    def _overview(self) -> Overview:
        structure, summary = self._structure, self.summary()
        method, facts = self._description()
        tables = [
            (
                describe.part_caption(part) + describe.test_note(structure, part, summary),
                summary.loc[part.name].rename_axis(None),
            )
            for part in structure.family.parts
            if part.name in summary.index.levels[0]
        ]
        if not (constants := describe.constant_parts(structure, self._uncertainty)).empty:
            tables.append(("Constant parts on their natural scale", constants))
        facts = [*describe.model_facts(structure), *facts, "lower and upper are 95% limits"]
        return Overview(f"{describe.title(structure)}, {method}", facts, tables, self.warnings)
