"""Checks of a fit against its data."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.analysis import checks, predictive
from zibayes.analysis.hypothesis import unweighted
from zibayes.analysis.uncertainty import Uncertainty, Wald, central_interval
from zibayes.design.columns import require_column
from zibayes.exceptions import ZibayesError
from zibayes.families.base import Family
from zibayes.families.dispersion import Dispersion
from zibayes.inference.curvature import Gaussian
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.results.covariate_checks import (
    Pattern,
    checked_columns,
    find_patterns,
    pattern_findings,
    pattern_table,
)
from zibayes.results.overview import Overview, Printable
from zibayes.results.structure import Structure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_DRAWS, _FEWEST_DRAWS, _USUAL_CELLS = 500, 40, 20_000_000
_MOST_PRINTED = 8
_FEW_UNITS = 50
_COLUMNS = ["observed", "expected", "lower", "upper", "p_value"]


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
        nothing can vary, as with one trial a row. A GEE or an IPW fit gets no limits, p-values or findings.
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
    _verdict: list[str]  # what to say besides the findings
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
        from zibayes.plots.checks import draw_rootogram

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
        from zibayes.plots.checks import draw_qq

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
        from zibayes.plots.residuals import draw_residuals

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
            shown = self.covariates.head(
                max(_MOST_PRINTED, (self.covariates["p_value"] <= checks.ALARM).sum())
            )
            some = f", the {len(shown)} clearest of {len(self.covariates)}" * (
                len(shown) < len(self.covariates)
            )
            tables.append((f"Residuals against covariates and pairs{some}", shown.rename_axis(None)))
        title = f"Checks against {self.draws:,} simulated data sets"
        return Overview(title, [*self._verdict, *self._notes], tables, self.findings)


def _compared(values: Array) -> list[float]:
    """A row of the table, from a statistic of the observed response and then of the simulated ones."""
    if np.isnan(values[0]):
        return [np.nan] * len(_COLUMNS)
    simulated = values[1:][np.isfinite(values[1:])]
    p_value, lower, upper = checks.against_simulated(values[0], simulated)
    return [values[0], simulated.mean(), lower, upper, p_value]


def _count_finding(family: Family, name: str, observed: float, expected: float) -> str:
    what = name.replace("all in", "rows that are all in")
    fact = f"The data have {observed:,.0f} {what}, where the model expects about {expected:,.0f}."
    if observed < expected:
        return f"{fact} Structural zeros can only add to them: look for a missing covariate, or for zeros that were not recorded."
    if name == "zeros" and (family.clustered or family.response_columns > 1):
        return f"{fact} {family.if_overdispersed}"  # structural zeros are of whole units, which are counted apart
    return f"{fact} {family.if_too_many_zeros}"


def _dispersion_finding(dispersion: Dispersion, ratio: float, resampled: bool, terms_missing: bool) -> str:
    fact = f"the {dispersion.subject} have {ratio:.2f} times the variance that the model gives them"
    if ratio < 1:
        return f"The data are underdispersed: {fact}, so its own intervals may be too wide."
    advice = dispersion.advice + " A missing term, as found below, can cause this too." * terms_missing
    if resampled:
        return f"The data are overdispersed: {fact}. The bootstrap's intervals allow for that, but pmf() and simulate() do not. {advice}"
    return f"The data are overdispersed: {fact}, so its intervals are too narrow, unless they come from fit.bootstrap(). {advice}"


def _frequency_table(family: Family, lowest: Array, counts: Array) -> pd.DataFrame:
    labels = family.outcomes(lowest[-1] + 1)
    lower, upper = central_interval(counts[1:].astype(float), 0.95)
    columns = {"observed": counts[0], "expected": counts[1:].mean(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, pd.Index([labels[k] for k in lowest], name="outcome"))


@one_blas_thread()
def run_checks(
    structure: Structure,
    uncertainty: Uncertainty,
    estimate: Gaussian,
    draws: int | None,
    rng: np.random.Generator,
    resampled: bool,
    caveat: str | None,
) -> Checks:
    """Simulate from a fit and compare. `estimate` is its best point, on the data's scale.

    With a `caveat` the simulated data cannot stand for the real ones, so nothing is judged.
    """
    family, design, fitted = structure.family, structure.design, structure.sample.rows
    cells = structure.problem.nobs * family.response_columns
    draws = draws or int(np.clip(_USUAL_CELLS // cells, _FEWEST_DRAWS, _USUAL_DRAWS))
    limits.check_limit(draws * cells, limits.TABLE_CELLS, "rows × draws", "Ask for fewer draws.")
    rows = unweighted(fitted)
    places = np.searchsorted(design.positions, structure.sample.positions[fitted.members(fitted.copies)])
    columns = pd.DataFrame({name: design.table[name].array[places] for name in checked_columns(design)})

    responses = np.empty((1 + draws, *rows.response.T.shape), dtype=np.int64)
    responses[0], responses[1:] = rows.response.T, predictive.simulate(family, rows, uncertainty, draws, rng)
    counts = {name: _compared(values) for name, values in checks.zero_counts(family, rows, responses).items()}
    lowest, bars = checks.frequencies(responses)
    if len(uncertainty.plug_ins) > 1:  # a posterior's own spread would hide some of the data's
        responses[1:] = predictive.simulate(family, rows, Wald(estimate), draws, rng)
    dispersions = family.dispersions(rows)
    ratios = {
        own.name: _compared(checks.dispersion_ratios(own, rows, estimate, responses)) for own in dispersions
    }
    patterns = [] if caveat else find_patterns(structure, rows, columns, estimate.point, responses)

    table = pd.DataFrame.from_dict(
        {"zeros": counts["zeros"]} | ratios | counts, orient="index", columns=_COLUMNS, dtype=float
    )
    if caveat:
        table[["lower", "upper", "p_value"]] = np.nan
    alarms = table.index[table["p_value"] <= checks.ALARM]
    missing = pattern_findings(design, patterns)
    findings = [
        *(
            _dispersion_finding(own, ratios[own.name][0], resampled, bool(missing))
            for own in dispersions
            if own.name in alarms
        ),
        *(_count_finding(family, name, *counts[name][:2]) for name in counts if name in alarms),
        *missing,
    ]
    verdict = [] if findings else ["No check finds fault with the model."]
    if caveat:
        verdict = [f"Nothing is judged. {caveat}"]
    elif (informative := int((~family.looks_structural(rows)).sum())) < _FEW_UNITS:
        units = "non-zero clusters" if rows.starts is not None else family.nonzero_rows
        verdict.append(
            f"The {units} number only {informative}, so even a large fault can go unseen: look at the plots too."
        )
    notes = [
        f"{own.name}: cannot be judged, because the {own.subject} are too few or cannot vary"
        if np.isnan(ratios[own.name][0])
        else f"{own.name}: the variance of the {own.subject}, over what the model gives them"
        for own in dispersions
    ]
    residuals = checks.quantile_residuals(family, rows, uncertainty, rng)
    return Checks(
        findings=tuple(findings),
        table=table,
        covariates=pattern_table(patterns),
        frequencies=_frequency_table(family, lowest, bars),
        draws=draws,
        _grouped=bool(lowest[-1] >= len(lowest)),
        _verdict=verdict,
        _notes=notes,
        _patterns=patterns,
        _residuals=pd.DataFrame(residuals, columns=[response.text for response in design.responses]),
        _columns=columns,
    )
