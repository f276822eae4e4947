"""Residuals along a covariate."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from zibayes.design.columns import as_numbers, is_factor, label
from zibayes.display import style
from zibayes.display.fonts import with_fonts
from zibayes.display.overview import short_text

_MOST_BINS, _ROWS_IN_A_BIN, _MOST_LEVELS = 12, 60, 5


def _groups(by: pd.Series | None) -> dict[str, slice | np.ndarray]:
    """The rows of each line."""
    if by is None:
        return {"": slice(None)}
    if is_factor(by) or by.nunique() <= _MOST_LEVELS:
        return {
            f"{by.name} = {label(level)}": (by == level).to_numpy(bool)
            for level in by.drop_duplicates().sort_values()
        }
    middle = by[by < by.max()].quantile(min(0.5 / (by < by.max()).mean(), 1), interpolation="lower")
    text = short_text(middle)
    return {
        f"{by.name} up to {text}": (by <= middle).to_numpy(),
        f"{by.name} above {text}": (by > middle).to_numpy(),
    }


def _binned(x: np.ndarray, residuals: np.ndarray, discrete: bool) -> pd.DataFrame:
    """The mean of x and of the residuals, and the number of rows, in bins of about equal size."""
    frame, bins = (
        pd.DataFrame({"x": x, "residual": residuals}),
        np.clip(len(x) // _ROWS_IN_A_BIN, 4, _MOST_BINS),
    )
    keys = x if discrete or frame["x"].nunique() <= bins else (frame["x"].rank() - 1) * bins // len(x)
    return frame.groupby(keys).agg(x=("x", "mean"), residual=("residual", "mean"), rows=("x", "size"))


def draw_residuals(residuals: pd.DataFrame, over: pd.Series, by: pd.Series | None, ax: Axes | None) -> Axes:
    """A line of binned means for each column of residuals and each group."""
    ax, discrete = style.axes(ax), is_factor(over) or over.dtype == "boolean"
    codes, levels = pd.factorize(over, sort=True)
    x = codes.astype(float) if discrete else as_numbers(over)
    lines = {
        ", ".join(filter(None, [name * (residuals.shape[1] > 1), group])): _binned(
            x[own], values.to_numpy()[own], discrete
        )
        for name, values in residuals.items()
        for group, own in _groups(by).items()
    }
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    handles = []
    for k, (name, bins) in enumerate(lines.items()):
        at = bins["x"] + discrete * 0.3 * ((k + 0.5) / len(lines) - 0.5)
        at = pd.to_datetime(at, unit="D") if over.dtype.kind == "M" else at
        margin = 1.96 / np.sqrt(bins["rows"])
        ax.vlines(
            at, bins["residual"] - margin, bins["residual"] + margin, color=style.colour(k), linewidth=1
        )
        handles += ax.plot(
            at, bins["residual"], "o" if discrete else "o-", color=style.colour(k), markersize=4, label=name
        )
    if discrete:
        ax.set_xticks(range(len(levels)), list(map(label, levels)), parse_math=False)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    style.label_axes(ax, str(over.name), "Mean quantile residual, with 95% interval")
    style.slant_crowded_ticks(ax)
    if len(handles) > 1:
        style.legend(ax, handles, "above", columns=3)
    return with_fonts(ax)
