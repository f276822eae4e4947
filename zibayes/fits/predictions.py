"""The methods of a fit that speak of the outcome: predictions, their means and effects, and curves."""

from collections.abc import Sequence

import pandas as pd

from zibayes.arguments import (
    Between,
    ChecksKeywords,
    check_choice,
    check_count,
    check_level,
    check_pairs,
    random_stream,
)
from zibayes.bands.averaged import curve_request
from zibayes.bands.band import Band
from zibayes.bands.build import build_band
from zibayes.bands.dose import dose_table
from zibayes.bands.grid import ColumnNames, Held
from zibayes.effects.derived import Derivation
from zibayes.effects.means import Means
from zibayes.effects.subgroups import Averaging, Settings
from zibayes.effects.table import Effects
from zibayes.estimation.pooled import rows_to_predict
from zibayes.estimation.result import Result
from zibayes.formulas.columns import Frame
from zibayes.prediction.cumulative import Cumulative, Values
from zibayes.prediction.distribution import pmf_table
from zibayes.prediction.groups import GROUPS
from zibayes.prediction.population import Weights
from zibayes.prediction.simulation import simulation_table
from zibayes.prediction.structural_zeros import structural_zero_series
from zibayes.prediction.table import prediction_table


class Predictions(ChecksKeywords):
    """What every fit says of the outcome, as opposed to its coefficients."""

    _result: Result

    # ---- Prediction

    def predict(
        self,
        newdata: Frame | None = None,
        quantity: str = "mean",
        level: float = 0.95,
        *,
        groups: str = "own",
        method: str | None = None,
    ) -> pd.DataFrame:
        """Predict a quantity for each row, with a pointwise interval.

        Parameters
        ----------
        newdata : data frame, optional
            By default the model's data. Rows with missing inputs, or left out of the fit, give NaN. It
            needs only the columns that the quantity depends on.
        quantity : str
            ``"mean"``, ``"conditional_mean"``, ``"probability"``, ``"conditional_probability"``,
            ``"structural_zero"``, its complement ``"susceptible"`` (occupancy), or ``"any_zero"``. With
            ``ceiling=``, also ``"ceiling"``, the chance of being structurally at the maximum, and ``"conditional_ceiling"``.
            *Conditional* means: for a susceptible unit or, in a `Hurdle`, given that the response is above zero.
        level : float
            Of the intervals.
        groups : {"own", "average", "fitted", "typical"}
            For a model with random terms. ``"own"`` takes the effects of each row's groups. For a group that was
            not fitted, the estimate averages over its effects, and the interval is for that one group. ``"average"``
            is the mean over the population of groups, and ``"fitted"`` over those in the data; in a conditional
            quantity, each counts by its chance of being susceptible. ``"typical"`` sets the effects to zero.
            Only ``"own"`` needs the groups' columns. A point estimate takes a fitted group's effects at their modes,
            but averages those within the clusters of ``zero_by`` over their distribution given the data.
        method : str, optional
            Of the limits, as in `summary`.

        Returns
        -------
        pandas.DataFrame
            ``estimate, lower, upper`` on the data's index. Where the quantity has a value for each
            category, each of the three has a column for each. For a posterior's estimate, see `derive`.
        """
        check_level(level)
        quantity = self._result.specification.check_quantity(quantity)
        return prediction_table(
            self._result, rows_to_predict(self._result, newdata), quantity, level, groups, method
        )

    def pmf(self, newdata: Frame | None = None, *, groups: str = "own") -> pd.DataFrame:
        """Return the probability of each outcome, for each row; averaged over draws for a posterior.

        Parameters
        ----------
        newdata : data frame, optional
            By default the model's data.
        groups : {"own", "average", "fitted", "typical"}
            As in `predict`. The effects of a group that was not fitted are averaged over.

        Returns
        -------
        pandas.DataFrame
            A column for each outcome. Unbounded counts run on until under 1e-10 is left. With several
            response columns, each has its marginal distribution, under ``(category, outcome)``.
        """
        check_choice("groups", groups, GROUPS)
        return pmf_table(self._result, rows_to_predict(self._result, newdata), groups)

    def cdf(self, values: Values, newdata: Frame | None = None, *, groups: str = "own") -> pd.DataFrame:
        """Return the probability that each row's response is at most some values.

        A posterior averages over its draws or, for many rows, over at least 200 evenly spaced ones.

        Parameters
        ----------
        values : number or sequence
            For an ordinal response, its levels.
        newdata : data frame, optional
            By default the model's data.
        groups : {"own", "average", "fitted", "typical"}
            As in `pmf`.

        Returns
        -------
        pandas.DataFrame
            A column for each value or, with several response columns, for each ``(category, value)``.
        """
        return Cumulative(self._result, rows_to_predict(self._result, newdata), groups).cdf(values)

    def quantile(
        self, probabilities: Values, newdata: Frame | None = None, *, groups: str = "own"
    ) -> pd.DataFrame:
        """Return the least response at which each row's `cdf` reaches some probabilities.

        These describe a new response, such as its median or a prediction interval. The limits of `predict` are for its mean.

        Parameters
        ----------
        probabilities : float or sequence of float
            Between 0 and 1.
        newdata : data frame, optional
            By default the model's data.
        groups : {"own", "average", "fitted", "typical"}
            As in `pmf`.

        Returns
        -------
        pandas.DataFrame
            A column for each probability or, with several response columns, for each ``(category, probability)``.
        """
        return Cumulative(self._result, rows_to_predict(self._result, newdata), groups).quantile(
            probabilities
        )

    def simulate(
        self, newdata: Frame | None = None, draws: int = 1, seed: int | None = None, *, groups: str = "own"
    ) -> pd.DataFrame:
        """Draw new responses: at the estimate, or from the posterior predictive distribution.

        Parameters
        ----------
        newdata : data frame, optional
            By default the model's data. A clustered model needs its cluster column.
        draws : int
            How many data sets.
        seed : int, optional
            For the same result each time.
        groups : {"own", "average", "fitted", "typical"}
            As in `predict`. With ``"average"`` every group gets new effects in each data set; without a column of
            groups, every row does. With ``"fitted"`` each row, or each cluster of zeros, takes the effects of a fitted
            group at random.

        Returns
        -------
        pandas.DataFrame
            A column for each draw, or for each ``(draw, category)``.
        """
        check_count("draws", draws)
        check_choice("groups", groups, GROUPS)
        self._result.warn_if_estimated_by("gee")
        return simulation_table(
            self._result,
            rows_to_predict(self._result, newdata),
            draws,
            random_stream(seed, "simulate"),
            groups,
        )

    def structural_zero_probability(self) -> pd.Series:
        """Return the probability that each row is a structural zero, given the outcome that was seen.

        Any random effects are averaged over, by simulation from their distribution given the data. Where a
        group says little of its effects, that leaves a Monte Carlo error in the second decimal.

        Returns
        -------
        pandas.Series
            On the data's index. It is 0 wherever the row, or any row of its cluster, is not zero.
        """
        self._result.warn_if_estimated_by("gee")
        return structural_zero_series(self._result)

    # ---- Averages

    def means(
        self,
        quantity: str = "mean",
        level: float = 0.95,
        *,
        by: str | list[str] | None = None,
        at: Settings | None = None,
        newdata: Frame | None = None,
        weights: Weights | None = None,
        contrast: Derivation | None = None,
        groups: str = "average",
        method: str | None = None,
    ) -> pd.DataFrame:
        """Average the predictions over rows, for adjusted means or post-stratification.

        Each row is predicted with its own covariates, but for those in `at`. Trials stay as they are.

        Parameters
        ----------
        quantity : str
            As in `predict`.
        level : float
            Of the intervals, which treat the rows' covariates as fixed.
        by : str or list of str, optional
            Average within each subgroup of these columns, over its own rows.
        at : dict, optional
            Set covariates to a value in every row, or to each of a list of values. ``{"treatment": ["a", "b"]}``
            gives each treatment's adjusted mean. With ``groups="own"`` it may name a grouping factor.
        newdata : data frame, optional
            The rows to average over, such as the cells of a census. By default the fitted rows. It needs only the
            columns that the quantity depends on and that `at` does not set.
        weights : str or array-like, optional
            A column, or a number for each row of `newdata` or of the model's data, that says how much the row counts.
            They replace the default, in which a row counts by its frequency and sampling weights, a probability
            per trial also by its trials, and a cluster of zeros once.
        contrast : callable, optional
            From the Series of means to what to report instead, as in `derive`: for example
            ``lambda means: means["b"] - means["a"]``. Its limits respect its range.
        groups : {"average", "fitted", "own", "typical"}
            As in `effects`.
        method : str, optional
            Of the limits, as in `summary`.

        Returns
        -------
        pandas.DataFrame
            ``estimate, se, lower, upper`` by the columns of `by`, then by those of `at`, and by category if there are
            any. The SE of a mean that has no finite estimate on the link scale is NaN. For a posterior's estimate, see `derive`.
        """
        check_level(level)
        averaging = Averaging.of(self._result, quantity, groups, by, at, newdata, weights)
        return Means.of(self._result, averaging, method).table(level, contrast)

    def effects(
        self,
        quantity: str = "mean",
        level: float = 0.95,
        *,
        between: Between | None = None,
        by: str | list[str] | None = None,
        at: Settings | None = None,
        newdata: Frame | None = None,
        weights: Weights | None = None,
        ratio: bool = False,
        pairwise: bool = False,
        groups: str = "average",
        method: str | None = None,
    ) -> pd.DataFrame:
        """Average marginal effects, through every part that a covariate enters.

        A continuous covariate gets its slope, and a factor or 0/1 column the contrast of each level with the
        first, averaged over the fitted rows. One that enters through steps, as in ``I(age > 65)``, gets the
        contrast of the largest value on each step with its smallest value. One whose slope is infinite in some
        row, as with ``sqrt(dose)`` at 0, gets that of its largest value. Trials stay as they are, and a
        probability per trial is averaged over the trials. Under ``species/population``, a species is the equally
        weighted mean of its populations.

        Parameters
        ----------
        quantity : str
            As in `predict`.
        level : float
            Of the intervals.
        between : dict, optional
            Contrasts of your own instead: from a column to two values, such as ``{"age": (8, 7)}``.
        by : str or list of str, optional
            Average within each subgroup of these columns. A saved fit keeps only the columns that it uses.
        at : dict, optional
            Set covariates to a value in every row, or to each of a list of values, such as ``{"age": [65, 80]}``.
            One that is set still gets its slope there, but no contrast.
        newdata, weights
            Other rows to average over, and how much each counts, as in `means`.
        ratio : bool
            Ratios of averages instead of differences. For a slope this is exp(slope / average), the factor for
            each unit at the present rate.
        pairwise : bool
            Contrast all pairs of levels. The intervals of one covariate, in one subgroup and setting, hold together,
            and their p-values are adjusted to match.
        groups : {"average", "fitted", "own", "typical"}
            As in `predict`. With ``"own"``, a row changes its group with a covariate that names it, as in
            ``(1 | site:treatment)``; a group that was not fitted is averaged over.
        method : str, optional
            Of the limits, as in `summary`.

        Returns
        -------
        pandas.DataFrame
            ``estimate, se, lower, upper, p_value`` by ``(covariate, comparison)``; then by the lists in `at`, by the
            columns in `by`, and by category if there are any. The p-value is for no effect, and is made as the limits
            are. A posterior has ``probability_positive`` instead: that of an effect above 0, or a ratio above 1. For
            its estimate, see `derive`.

        Warns
        -----
        BoundaryWarning
            If an effect rests on coefficients that have no finite estimate, and no likelihood gives it limits. They
            are then NaN. Its SE is NaN in any case.
        """
        check_level(level)
        averaging = Averaging.of(self._result, quantity, groups, by, at, newdata, weights, between)
        return Effects(self._result, averaging, between, ratio, pairwise, method).table(level)

    # ---- Bands

    def band(
        self,
        over: ColumnNames | Frame,
        *,
        quantity: str | None = None,
        by: ColumnNames | None = None,
        at: Held | None = None,
        level: float = 0.95,
        method: str | None = None,
        seed: int | None = None,
        groups: str = "average",
        average: bool = False,
    ) -> Band:
        """Return a band that holds a whole curve at once.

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
            they are factors or have only two values. Where several values are equally common, the linear
            predictors are averaged over them.
        level : float
            The probability of holding the whole curve.
        method : str, optional
            ``"rank"`` (default) or ``"max_t"`` for a posterior; ``"monte_carlo"``, ``"scheffe"`` or ``"bootstrap"``
            for other fits. Their default is ``"monte_carlo"``, which for ``mle`` and ``map`` becomes
            ``"monte_carlo_profile"`` where the likelihood is not quadratic. ``"bootstrap"`` makes 500 refits; for
            another number call ``fit.bootstrap(...).band(...)``. For an MLE, ``"profile"`` gives the plain
            likelihood-ratio band.
        seed : int, optional
            For the methods that draw at random.
        groups : {"average", "fitted", "own", "typical"}
            As in `predict`. With ``"own"``, name the groups in `at` or `by`, as in ``at={"site": "A"}``; a grouping
            factor that is not named gives the band of a new group.
        average : bool
            Average over the fitted rows at each point, as `means` does, instead of holding the other inputs at one
            value. The columns of `by` and `at` are set in every row. With ``groups="own"``, a row keeps its groups.

        Returns
        -------
        Band

        Warns
        -----
        ApproximationWarning
            If the method is not to be trusted for this fit, or the search for a profile limit may have fallen short.
        MultipleOptimaWarning
            If profiling found a higher likelihood than the fit's.
        """
        request = curve_request(self._result, over, quantity, by, at, groups, average)
        return build_band(self._result, request, level, method, seed)

    def difference_band(
        self,
        over: ColumnNames | Frame,
        between: Between,
        *,
        quantity: str | None = None,
        by: ColumnNames | None = None,
        at: Held | None = None,
        level: float = 0.95,
        method: str | None = None,
        seed: int | None = None,
        groups: str = "average",
        average: bool = False,
    ) -> Band:
        """Return a band that holds the whole gap between two curves.

        Parameters
        ----------
        over : str, list of str or data frame
            As in `band`.
        between : dict
            From a column to two of its values, such as ``{"gender": ("female", "male")}``. The gap is the
            curve at the first minus the curve at the second.
        quantity, by, at, level, method, seed, groups, average
            As in `band`.

        Returns
        -------
        Band
        """
        check_pairs(between)
        request = curve_request(self._result, over, quantity, by, at, groups, average, between)
        return build_band(self._result, request, level, method, seed)

    def effective_dose(
        self,
        over: str | Frame,
        target: float | Sequence[float],
        *,
        quantity: str | None = None,
        by: ColumnNames | None = None,
        at: Held | None = None,
        level: float = 0.95,
        method: str | None = None,
        seed: int | None = None,
        groups: str = "average",
        average: bool = False,
    ) -> pd.DataFrame:
        """Estimate the value of a covariate at which the curve of `band` reaches a target, such as an ED50.

        The limits span the values at which the curve's pointwise interval holds the target, so they keep its level.
        They are infinite on a side where the data rule nothing out. A posterior's estimate is a median.

        Parameters
        ----------
        over : str or data frame
            A continuous covariate; or a data frame of its values, to choose among several doses that reach the target.
        target : float or list of float
            A value of the quantity, such as 0.5. With structural zeros, ``"probability"`` levels off at the share of
            susceptible units; for the dose that affects half of those, use ``quantity="conditional_probability"``.
        quantity, by, at, level, groups, average
            As in `band`.
        method : str, optional
            Of the pointwise limits, as in `summary`. ``"wald"`` gives the delta method's limits instead, as R's
            ``MASS::dose.p`` does; they are symmetric in the covariate, or in its log if a formula takes that.
        seed : int, optional
            For a posterior's draws of a group that was not fitted. Nothing else is random.

        Returns
        -------
        pandas.DataFrame
            ``estimate, lower, upper`` by the columns of `by`, by category if there are any, and by target if there is
            a list of them or no other level. A curve that reaches a target never, or more than once, is an error;
            or NaN, with a warning, if another row has a dose.

        Warns
        -----
        ApproximationWarning
            If a dose lies outside the range of the data.
        """
        request = curve_request(self._result, over, quantity, by, at, groups, average)
        return dose_table(self._result, request, target, level, method, seed)
