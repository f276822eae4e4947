"""Plot the random effects of each level, in order of size."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from zibayes.arguments import check_choice
from zibayes.design.columns import level_words
from zibayes.display import style
from zibayes.display.fonts import with_fonts

_MOST_NAMED, _MOST_DRAWN, _LONGEST_NAME = 60, 2000, 28
_LINE_INCHES = 0.12


def _shortened(name: str) -> str:
    """Cut the middle out of a long name, since long ids often differ only at one end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def draw_effects(table: pd.DataFrame, group: str | None, level: float, ax: Axes | None) -> Axes:
    """Plot all the effects of one grouping factor, by default the first, with levels sorted by the first effect."""
    groups = table.index.get_level_values("group").unique().to_list()
    check_choice("group", group := groups[0] if group is None else group, groups)
    by_effect = table.xs(group, level="group").groupby(level=["part", "term"], sort=False)
    effects = {f"{part}: {term}": rows.droplevel(["part", "term"]) for (part, term), rows in by_effect}
    first = next(iter(effects.values()))
    room = _MOST_NAMED if ax is None else ax.get_window_extent().height / ax.figure.dpi / _LINE_INCHES
    count, named = len(first), len(first) <= room
    ranks = np.unique(np.linspace(0, count - 1, _MOST_DRAWN).round().astype(int))
    order = np.argsort(first["estimate"].to_numpy(), kind="stable")[ranks]
    height = 1.4 + count * (0.1 + 0.06 * len(effects)) if named else style.SIZE[1]
    ax, handles = style.axes(ax, (style.SIZE[0], max(height, 2.6))), []
    for k, (name, effect) in enumerate(effects.items()):
        shown, y = effect.iloc[order], 1 + ranks + 0.6 * (k - (len(effects) - 1) / 2) / len(effects)
        ax.hlines(
            y,
            shown["lower"],
            shown["upper"],
            color=style.colour(k),
            linewidth=1.2 if named else 0.6,
            alpha=1 if named else 0.3,
        )
        handles += ax.plot(
            shown["estimate"],
            y,
            "osD^v"[k % 5],
            color=style.colour(k),
            markersize=4 if named else 1.5,
            label=name,
        )
    ax.axvline(0, color=style.GREY, linewidth=0.8, zorder=0)
    if named:
        ax.set_yticks(
            1 + ranks,
            [_shortened(level_words(name)) for name in first.index[order]],
            parse_math=False,
            fontsize="small",
        )
    ax.set_ylim(0.3, count + 0.7)
    style.label_axes(
        ax,
        f"Effect on the link scale, with {level * 100:g}% interval",
        textwrap.fill(group if named else f"{group}, by rank", 40),
    )
    style.legend(ax, handles, "above", columns=min(len(handles), 3))
    return with_fonts(ax)
