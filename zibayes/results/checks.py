"""Checks of a fit against its data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.analysis import checks, predictive
from zibayes.analysis.hypothesis import unweighted
from zibayes.analysis.uncertainty import Uncertainty, central_interval
from zibayes.results.overview import Overview, Printable
from zibayes.results.structure import Structure

_ALARM = 0.01
_USUAL_DRAWS, _FEWEST_DRAWS, _USUAL_CELLS = 500, 40, 20_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Checks(Printable):
    """The data, beside data simulated from the fit. Made by ``fit.check``.

    Attributes
    ----------
    table : pandas.DataFrame
        For the number of ``zeros`` and for ``dispersion`` (squared residuals, as a ratio to what the model
        expects): ``observed``, ``expected``, a 95% predictive interval and a two-sided ``p_value``. The
        p-values are conservative, because the fit has seen the data.
    frequencies : pandas.DataFrame
        The same, without p-values, for how often each outcome occurs. The last row takes all higher ones.
    draws : int
        How many data sets were simulated.
    """

    table: pd.DataFrame
    frequencies: pd.DataFrame
    draws: int
    _residuals: np.ndarray
    _response: str

    def plot_rootogram(self, ax: Any = None) -> Any:
        """Draw observed and expected frequencies on a square-root scale, with 95% predictive intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from zibayes.plots.checks import draw_rootogram

        return draw_rootogram(self.frequencies, self._response, ax)

    def plot_qq(self, ax: Any = None) -> Any:
        """Draw the randomised quantile residuals against normal quantiles, with a pointwise 95% envelope.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from zibayes.plots.checks import draw_qq

        return draw_qq(self._residuals, ax)

    def _findings(self) -> list[str]:
        alarms = self.table[self.table["p_value"] <= max(_ALARM, 2 / (self.draws + 1))]
        findings = []
        for name, more in (alarms["observed"] > alarms["expected"]).items():
            if name != "dispersion":
                findings.append(
                    f"The count of {name!r} is {'higher' if more else 'lower'} than the model expects."
                )
            elif more:
                findings.append(
                    "The data are overdispersed: the model's intervals are too narrow, and any structural zeros "
                    "may be overdispersion. Try ZIBetaBinomial or FractionalBinomial (ZINB for counts), with and "
                    "without inflation. If this is one of those, add covariates, in its other parts too."
                )
            else:
                findings.append("The data vary less than the model expects.")
        return findings

    def _overview(self) -> Overview:
        findings = self._findings()
        facts = [] if findings else ["Neither check finds fault with the model."]
        return Overview(
            f"Checks against {self.draws:,} simulated data sets",
            facts,
            [("Statistics", self.table)],
            findings,
        )


def _beside(observed: Any, simulated: np.ndarray) -> dict[str, Any]:
    lower, upper = central_interval(simulated.astype(float), 0.95)
    return {"observed": observed, "expected": simulated.mean(axis=0), "lower": lower, "upper": upper}


def run_checks(
    structure: Structure, uncertainty: Uncertainty, draws: int | None, rng: np.random.Generator
) -> Checks:
    """Simulate from a fit and compare."""
    family, cells = structure.family, structure.problem.nobs * structure.family.response_columns
    draws = draws or int(np.clip(_USUAL_CELLS // cells, _FEWEST_DRAWS, _USUAL_DRAWS))
    limits.check_limit(draws * cells, limits.TABLE_CELLS, "rows × draws", "Ask for fewer draws.")
    rows = unweighted(structure.sample.rows)
    responses = np.concatenate(
        [rows.response.T[None].astype(np.int64), predictive.simulate(family, rows, uncertainty, draws, rng)]
    )
    table = {
        name: _beside(values[0], values[1:]) | {"p_value": checks.two_sided_p(values[0], values[1:])}
        for name, values in checks.statistics(family, rows, responses).items()
    }
    lowest, counts = checks.frequencies(responses)
    labels = family.outcomes(lowest[-1] + 1)
    return Checks(
        table=pd.DataFrame.from_dict(table, orient="index", dtype=float),
        frequencies=pd.DataFrame(
            _beside(counts[0], counts[1:]), pd.Index([labels[k] for k in lowest], name="outcome")
        ),
        draws=draws,
        _residuals=checks.quantile_residuals(family, rows, uncertainty, rng).ravel(),
        _response=", ".join(response.text for response in structure.design.responses),
    )
