"""Plot estimates with their intervals in rows, as for the random effects of each level."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from zibayes.arguments import check_choice
from zibayes.display import style
from zibayes.formulas.columns import level_words
from zibayes.numerics.rows import Array

_MOST_NAMED, _MOST_DRAWN, _LONGEST_NAME = 60, 2000, 28
_LINE_INCHES = 0.12


def draw_intervals(
    ax: Axes, tables: Mapping[str, pd.DataFrame], rows: Array, span: float, faint: bool = False
) -> list[Line2D]:
    """Draw each table's estimates and limits within a `span` about the heights `rows`. Return the lines of estimates."""
    size, width, alpha = (1.5, 0.6, 0.3) if faint else (4, 1.3, 1)
    handles = []
    for k, (label, table) in enumerate(tables.items()):
        y, colour = rows + span * (k - (len(tables) - 1) / 2) / len(tables), style.colour(k)
        ax.hlines(y, table["lower"], table["upper"], color=colour, linewidth=width, alpha=alpha)
        handles += ax.plot(table["estimate"], y, "osD^v"[k % 5], color=colour, ms=size, label=str(label))
    ax.axvline(0, color=style.GREY, linewidth=0.8, zorder=0)
    return handles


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
    ax = style.axes(ax, (style.SIZE[0], max(height, 2.6)))
    shown = {name: effect.iloc[order] for name, effect in effects.items()}
    handles = draw_intervals(ax, shown, 1 + ranks, span=0.6, faint=not named)
    if named:
        names = [_shortened(level_words(name)) for name in first.index[order]]
        ax.set_yticks(1 + ranks, names, parse_math=False, fontsize="small")
    ax.set_ylim(0.3, count + 0.7)
    x_label = f"Effect on the link scale, with {level * 100:g}% interval"
    y_label = textwrap.fill(group if named else f"{group}, by rank", 40)
    return style.finish(ax, x_label, y_label, handles, "above")
