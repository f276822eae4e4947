"""The checks that users hold."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from zibayes.arguments import ChecksKeywords
from zibayes.checks.covariates import Pattern, checked_columns
from zibayes.checks.frequencies import Bars
from zibayes.checks.p_values import ALARM
from zibayes.checks.residuals import Residuals
from zibayes.design.design import Design
from zibayes.display.overview import Overview, Printable, formatted
from zibayes.exceptions import ZibayesError
from zibayes.formulas.columns import label, plain_column, require_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_PRINTED = 8


@dataclass(frozen=True, eq=False, repr=False)
class Checks(Printable, ChecksKeywords):
    """The data, beside data simulated from the fit. Made by ``fit.check``.

    Attributes
    ----------
    findings : tuple of str
        A sentence for each fault, with what to try; empty if no p-value is 0.01 or less.
    table : pandas.DataFrame
        For the number of ``zeros``, for ``dispersion`` (the variance of the non-zero rows, as a ratio to what the
        model gives them), and for ``frequencies`` (the deviance of that whole table): ``observed``, ``expected``,
        99% predictive limits and a ``p_value``, which is two-sided but for the last. A statistic is outside its
        limits exactly when its p-value is 0.01 or less. Dispersion is NaN where
        nothing can vary, as with one trial a row. A fit from ``gee`` or ``ipw``, or from ``robust`` with clusters,
        strata or weights, gets no limits, p-values or findings. A negative binomial with a constant precision has a
        ``trend of spread``, which tests how its variance grows with its mean. Amounts and proportions have further rows: any
        ``ones``; the ``skewness``, the excess ``kurtosis`` and the ``trend of spread`` of the residuals away from 0 and 1;
        the response's ``mean``; and, if the model ties them to the mean, ``zeros at high means`` and ``ones at low means``.
        ``serial correlation`` and ``spatial correlation`` are those of neighbours' residuals, and are one-sided.
    covariates : pandas.DataFrame
        For each covariate, and each pair as ``a:b``: a test of whether the residuals follow it. It gives the
        ``part`` where they do so most, ``statistic``, ``df``, and a ``p_value`` that allows for all the tests.
    frequencies : pandas.DataFrame
        How often each outcome occurs, with 95% predictive limits. Large counts, amounts and proportions are grouped,
        under the lowest of each group. The last row takes all higher ones.
    heaps : pandas.DataFrame
        ``observed, expected, p_value`` of each outcome that is too common, both for the model and beside its
        neighbours. Where the trials differ by row, the outcome ``"maximum"`` stands for success in all of them.
        Of amounts and proportions, only a heap at the highest value is listed.
    parallel_slopes : pandas.DataFrame
        For each covariate of a `ZIOrdinal` or an `OrderedBeta`, a test of whether it has one slope for all the cutpoints:
        ``statistic``, ``df``, and a ``p_value`` that allows for all these tests. Empty for other models.
    draws : int
        How many data sets were simulated.
    """

    findings: tuple[str, ...]
    table: pd.DataFrame
    covariates: pd.DataFrame
    frequencies: pd.DataFrame
    heaps: pd.DataFrame
    parallel_slopes: pd.DataFrame
    draws: int
    _grouped: bool  # whether a row of `frequencies` holds several outcomes
    _bars: Bars | None  # of a real response
    _conclusion: list[str]  # what to say besides the findings
    _notes: list[str]
    _patterns: list[Pattern]
    _residuals: Residuals
    _design: Design

    def plot_rootogram(self, ax: "Axes | None" = None) -> "Axes":
        """Draw observed and expected frequencies on a square-root scale, with 95% predictive intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        if self._bars is not None:
            raise ZibayesError(
                "A rootogram is for counts. For amounts and proportions, use plot_distribution()."
            )
        return self.plot_distribution(ax)

    def plot_distribution(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a histogram of the response with the frequencies that the model expects, and 95% predictive intervals.

        Exact zeros, and the exact ones of proportions, have bars of their own. Skewed values are drawn on the scale
        of their log or their logit. For counts this is the rootogram.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from zibayes.checks.plots import draw_histogram, draw_rootogram

        response = ", ".join(self._residuals.values)
        if self._bars is None:
            return draw_rootogram(self.frequencies, response, self._grouped, ax)
        return draw_histogram(self.frequencies, response, self._bars, ax)

    def plot_qq(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the randomised quantile residuals against normal quantiles, with a pointwise 95% envelope.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from zibayes.checks.plots import draw_qq

        return draw_qq(self._residuals.values.to_numpy().ravel(), self._residuals.weights.ravel(), ax)

    def plot_residuals(
        self, over: str | None = None, *, by: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the mean quantile residual along a column, with 95% intervals. They should straddle 0.

        Parameters
        ----------
        over : str, optional
            Any column of the data, in the model or not, or a grouping factor such as ``"site:plot"``. By default
            the covariate, or the pair, that comes first in `covariates`.
        by : str, optional
            Another column, to show an interaction: a line for each level, or for its lower and upper half.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from zibayes.checks.plots import draw_residuals

        if over is None:
            if not self._patterns:
                raise ZibayesError("No covariate could be checked, so name a column of the data with over=.")
            names = self._patterns[0].covariates
            over, *others = sorted(names, key=lambda name: -self._column(name, "over").nunique())
            by = next(iter(others), None) if by is None else by
        columns = self._column(over, "over"), None if by is None else self._column(by, "by")
        return draw_residuals(self._residuals, *columns, ax)

    def _column(self, name: str, argument: str) -> pd.Series:
        """Return a column of the data or a grouping factor, with a value for each residual."""
        design, positions = self._design, self._residuals.positions
        names, groups = design.source.columns.to_list(), [*design.group_columns, design.cluster]
        if isinstance(name, str) and name not in names:
            if name in (checked := checked_columns(design, positions)):  # trials that are an expression
                return checked[name]
            if set(pieces := name.split(":")) <= set(groups):
                first, *others = (self._column(piece, argument).map(label).astype(str) for piece in pieces)
                return first.str.cat(others, sep=":").astype("category").rename(name)
        source = "the data"
        if set(names) <= set(design.columns):
            source += " that this fit holds (a saved fit keeps only the columns that it uses)"
        require_column(name, names, argument, source)
        column = plain_column(design.source, name).iloc[positions]
        is_discrete = design.levels(name) is not None if name in design.covariates else name in groups
        return column.astype("category") if is_discrete else column

    def _overview(self) -> Overview:
        """Return the text and tables that it prints."""
        statistics = formatted(self.table).mask(self.table >= 1000, self.table.map("{:,.0f}".format))
        shown = self.covariates.head(max(_MOST_PRINTED, (self.covariates["p_value"] <= ALARM).sum()))
        some = f", the {len(shown)} clearest of {len(self.covariates)}" * (len(shown) < len(self.covariates))
        captioned = {
            "Statistics, with 99% limits": statistics,
            f"Residuals against covariates and pairs{some}": shown,
            "Heaps: outcomes that are too common": self.heaps,
            "Tests of parallel slopes": self.parallel_slopes,
        }
        tables = [(caption, table.rename_axis(None)) for caption, table in captioned.items() if len(table)]
        title = f"Checks against {self.draws:,} simulated data sets"
        return Overview(title, [*self._conclusion, *self._notes], tables, self.findings)
