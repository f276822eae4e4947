"""A forest plot of several fits."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from zibayes.display import style
from zibayes.display.fonts import with_fonts


def draw_estimates(summaries: Mapping[str, pd.DataFrame], level: float, ax: Axes | None) -> Axes:
    """Draw summaries that share an index, with each estimate's distance from the first in the margin."""
    first_label, first = next(iter(summaries.items()))
    ax = style.axes(ax, (7.2, 1.4 + len(first) * (0.12 + 0.11 * len(summaries))))
    handles = []
    for k, (label, summary) in enumerate(summaries.items()):
        y = np.arange(len(first)) + 0.75 * (k - (len(summaries) - 1) / 2) / len(summaries)
        # An estimate on the boundary is arbitrarily large, and would squeeze all the others.
        shown = summary["estimate"].where(summary["se"].notna())
        ax.hlines(y, summary["lower"], summary["upper"], color=style.colour(k), linewidth=1.4)
        handles += ax.plot(shown, y, "osD^v"[k % 5], color=style.colour(k), markersize=4, label=str(label))
        distances = (shown - first["estimate"]) / first["se"]
        for height, distance, unbounded in zip(
            y, distances, shown.isna() & summary["estimate"].notna(), strict=True
        ):
            text = "boundary" if unbounded else "" if k == 0 or np.isnan(distance) else f"{distance:+z.2f}"
            ax.text(
                1.01,
                height,
                text,
                color=style.colour(k),
                fontsize="x-small",
                va="center",
                transform=ax.get_yaxis_transform(),
            )
    if len(summaries) > 1:
        ax.text(
            1.01,
            1.0,
            f"SEs from\n{first_label}",
            fontsize="x-small",
            va="bottom",
            transform=ax.transAxes,
            parse_math=False,
        )
    ax.axvline(0, color=style.GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(first)), [f"{part}: {term}" for part, term in first.index], parse_math=False)
    ax.set_ylim(len(first) - 0.5, -0.5)
    style.label_axes(ax, f"Coefficient on the link scale, with {level * 100:g}% interval", "")
    style.legend(ax, handles, "above", columns=len(handles))
    return with_fonts(ax)
