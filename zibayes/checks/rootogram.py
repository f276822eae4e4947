"""Plot the observed and the expected frequencies."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from zibayes.display import style
from zibayes.display.fonts import with_fonts

_MOST_TICKS = 13


def draw_rootogram(frequencies: pd.DataFrame, response: str, grouped: bool, ax: Axes | None) -> Axes:
    """Draw bars for the observed frequencies, and points with intervals for the expected ones."""
    ax, x = style.axes(ax), np.arange(len(frequencies))
    roots = np.sqrt(frequencies)
    bars = ax.bar(x, roots["observed"], color="#C9C9C9", label="observed")
    ax.vlines(x, roots["lower"], roots["upper"], color=style.colour(0), linewidth=1.6)
    points = ax.plot(
        x, roots["expected"], "o", color=style.colour(0), markersize=3.5, label="expected, with 95% interval"
    )
    labels = [f"{outcome:,}" if grouped else str(outcome) for outcome in frequencies.index]
    step = -(-len(x) // _MOST_TICKS)
    ax.set_xticks(x[::step], labels[::step], parse_math=False)
    style.slant_crowded_ticks(ax)
    ax.yaxis.set_major_formatter(lambda root, _: f"{root**2:,.0f}" if root >= 4 else f"{root**2:g}")
    bars_hold = "each bar runs up to the next" if grouped else "the last bar takes any higher values"
    style.label_axes(ax, f"{response} ({bars_hold})", "Frequency, on a square-root scale")
    style.legend(ax, [bars, *points])
    return with_fonts(ax)
