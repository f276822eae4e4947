"""A forest plot of several fits."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from zibayes.display import style
from zibayes.display.effects_plot import draw_intervals


def draw_estimates(summaries: Mapping[str, pd.DataFrame], level: float, ax: Axes | None) -> Axes:
    """Draw summaries that share an index, with each estimate's distance from the first in the margin."""
    first_label, first = next(iter(summaries.items()))
    ax = style.axes(ax, (7.2, 1.4 + len(first) * (0.12 + 0.11 * len(summaries))))
    # An estimate on the boundary is arbitrarily large, and would squeeze all the others.
    bounded = {
        label: summary.assign(estimate=summary["estimate"].where(summary["se"].notna()))
        for label, summary in summaries.items()
    }
    handles = draw_intervals(ax, bounded, np.arange(len(first)), span=0.75)
    in_margin = partial(ax.text, 1.01, fontsize="x-small", parse_math=False)
    for k, (line, summary) in enumerate(zip(handles, summaries.values(), strict=True)):
        distances = (summary["estimate"] - first["estimate"]) / first["se"]
        texts = distances.map("{:+z.2f}".format).where(distances.notna() & (k > 0), "")
        texts = texts.mask(summary["se"].isna() & summary["estimate"].notna(), "boundary")
        for height, text in zip(np.asarray(line.get_ydata()), texts, strict=True):
            in_margin(height, text, color=style.colour(k), va="center", transform=ax.get_yaxis_transform())
    if len(summaries) > 1:
        in_margin(1.0, f"SEs from\n{first_label}", va="bottom", transform=ax.transAxes)
    ax.set_yticks(range(len(first)), [f"{part}: {term}" for part, term in first.index], parse_math=False)
    ax.set_ylim(len(first) - 0.5, -0.5)
    title = f"Coefficient on the link scale, with {level * 100:g}% interval"
    return style.finish(ax, title, "", handles, "above")
