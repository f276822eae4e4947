"""Several fits' estimates, next to each other."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from zibayes.arguments import check_level
from zibayes.exceptions import ZibayesError
from zibayes.results.fit import Fit


def check_fits(fits: Any) -> None:
    """Refuse anything but a dict from label to fit."""
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ZibayesError(
            "fits must be a dict from label to fit, such as {'MLE': model.mle(), 'MAP': model.map()}."
        )


def _summaries(fits: Mapping[str, Fit], level: float) -> dict[str, pd.DataFrame]:
    """Each fit's summary on the index of all of them together."""
    check_fits(fits)
    check_level(level)
    if len({type(fit.model) for fit in fits.values()}) > 1:
        raise ZibayesError(
            "These fits are of different kinds of model, whose coefficients mean different things. Use "
            "zb.compare to rank them, or effects() to set their results side by side."
        )
    summaries = {label: fit.summary(level) for label, fit in fits.items()}
    names = list(dict.fromkeys(name for summary in summaries.values() for name in summary.index))
    index = pd.MultiIndex.from_tuples(names, names=["part", "term"])
    return {label: summary.reindex(index) for label, summary in summaries.items()}


def compare_estimates(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Set fits of one model side by side.

    Parameters
    ----------
    fits : dict
        From label to fit. The first is the one that the others are measured against.

    Returns
    -------
    pandas.DataFrame
        By ``(part, term)``. For each label: ``estimate``, ``se``, and ``distance``, which is the estimate
        minus the first fit's, in standard errors of the first fit.
    """
    summaries = _summaries(fits, 0.95)
    first = next(iter(summaries.values()))
    tables = {
        label: summary[["estimate", "se"]].assign(
            distance=(summary["estimate"] - first["estimate"]) / first["se"]
        )
        for label, summary in summaries.items()
    }
    return pd.concat(tables, axis=1)


def plot_estimates(fits: Mapping[str, Fit], *, level: float = 0.95, ax: Any = None) -> Any:
    """Draw fits of one model side by side: each estimate, its interval and its distance from the first.

    Parameters
    ----------
    fits : dict
        From label to fit.
    level : float
        Of the intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from zibayes.plots.estimates import draw_estimates

    return draw_estimates(_summaries(fits, level), level, ax)
