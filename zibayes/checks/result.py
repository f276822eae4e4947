"""The checks that users hold."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from zibayes.checks.covariates import Pattern
from zibayes.checks.p_values import ALARM
from zibayes.design.columns import require_column
from zibayes.display.overview import Overview, Printable
from zibayes.exceptions import ZibayesError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_PRINTED = 8


@dataclass(frozen=True, eq=False, repr=False)
class Checks(Printable):
    """The data, beside data simulated from the fit. Made by ``fit.check``.

    Attributes
    ----------
    findings : tuple of str
        A sentence for each p-value of 0.01 or less, with what to try; empty if the checks find nothing.
    table : pandas.DataFrame
        For the number of ``zeros``, and for ``dispersion`` (the variance of the non-zero rows, as a ratio to
        what the model gives them): ``observed``, ``expected``, 99% predictive limits and a two-sided
        ``p_value``. A statistic is outside its limits exactly when there is a finding. Dispersion is NaN where
        nothing can vary, as with one trial a row. A fit from ``gee`` or ``ipw``, or from ``robust`` with clusters,
        strata or weights, gets no limits, p-values or findings.
    covariates : pandas.DataFrame
        For each covariate, and each pair as ``a:b``: a test of whether the residuals follow it. It gives the
        ``part`` where they do so most, ``statistic``, ``df``, and a ``p_value`` that allows for all the tests.
    frequencies : pandas.DataFrame
        How often each outcome occurs, with 95% predictive limits. Large counts are grouped, under the lowest
        of each group. The last row takes all higher ones.
    draws : int
        How many data sets were simulated.
    """

    findings: tuple[str, ...]
    table: pd.DataFrame
    covariates: pd.DataFrame
    frequencies: pd.DataFrame
    draws: int
    _grouped: bool  # whether a row of `frequencies` holds several outcomes
    _conclusion: list[str]  # what to say besides the findings
    _notes: list[str]
    _patterns: list[Pattern]
    _residuals: pd.DataFrame  # a column for each of the response's
    _columns: pd.DataFrame  # the covariates of the same rows

    def plot_rootogram(self, ax: "Axes | None" = None) -> "Axes":
        """Draw observed and expected frequencies on a square-root scale, with 95% predictive intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from zibayes.checks.rootogram import draw_rootogram

        return draw_rootogram(self.frequencies, ", ".join(self._residuals.columns), self._grouped, ax)

    def plot_qq(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the randomised quantile residuals against normal quantiles, with a pointwise 95% envelope.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from zibayes.checks.qq_plot import draw_qq

        return draw_qq(self._residuals.to_numpy().ravel(), ax)

    def plot_residuals(
        self, over: str | None = None, *, by: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the mean quantile residual along a covariate, with 95% intervals. They should straddle 0.

        Parameters
        ----------
        over : str, optional
            A covariate. By default the one, or the pair, that comes first in `covariates`.
        by : str, optional
            Another covariate, to show an interaction: a line for each level, or for its lower and upper half.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from zibayes.checks.residual_plot import draw_residuals

        if over is None:
            if not self._patterns:
                raise ZibayesError(
                    "No covariate could be checked, so name one with over=, if the model has any."
                )
            over, *others = sorted(
                self._patterns[0].covariates, key=lambda name: -self._columns[name].nunique()
            )
            by = next(iter(others), None) if by is None else by
        for argument, name in {"over": over, "by": over if by is None else by}.items():
            require_column(name, self._columns.columns.to_list(), argument, source="the model")
        return draw_residuals(
            self._residuals, self._columns[over], None if by is None else self._columns[by], ax
        )

    def _overview(self) -> Overview:
        tables = [("Statistics, with 99% limits", self.table)]
        if len(self.covariates):
            shown = self.covariates.head(max(_MOST_PRINTED, (self.covariates["p_value"] <= ALARM).sum()))
            some = f", the {len(shown)} clearest of {len(self.covariates)}" * (
                len(shown) < len(self.covariates)
            )
            tables.append((f"Residuals against covariates and pairs{some}", shown.rename_axis(None)))
        title = f"Checks against {self.draws:,} simulated data sets"
        return Overview(title, [*self._conclusion, *self._notes], tables, self.findings)
