"""The picture of a band."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from zibayes.bands.grid import fixed_along, is_continuous
from zibayes.display import style
from zibayes.display.overview import short_text

_LIMITS = ["lower", "upper", "pointwise_lower", "pointwise_upper"]
# The limits of the simultaneous and of the pointwise band, and their opacity around a curve and around a point.
_SHADES = (("lower", "upper", 0.16, 0.2), ("pointwise_lower", "pointwise_upper", 0.24, 0.3))
_MOST_SLICES = 5
_MOST_NAMED = 20  # curves; a legend of more would fill the picture
_MOST_INSIDE = 8  # entries of a legend; more would cover the curves
_MOST_RUG_MARKS = 1000
_DWARFED = 100  # a limit so many times the curve, as under wide priors, would flatten it on a linear axis
_OUTLINES: tuple[Literal["--", ":", "-."], ...] = ("--", ":", "-.")

# For each axes, the legend entries of each band drawn on it.
_drawn: WeakKeyDictionary[Axes, list[list[Artist]]] = WeakKeyDictionary()


def _finite_span(ax: Axes, curves: Iterable[pd.DataFrame]) -> tuple[float, float]:
    """Return the least and the greatest finite value among the curves and what is already drawn."""
    values = np.append(pd.concat(curves)[["estimate", *_LIMITS]], ax.dataLim.intervaly)
    finite = values[np.isfinite(values)]
    return (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)


def _clip_limits(rows: pd.DataFrame, low: float, high: float) -> pd.DataFrame:
    """Move infinite limits to far outside the picture, since matplotlib would draw no band for them."""
    far = 1e3 * max(high - low, 1.0)
    return rows.assign(**{name: rows[name].clip(low - far, high + far) for name in _LIMITS})


def _draw_curve(ax: Axes, rows: pd.DataFrame, x: str, colour: str, dashes: style.Dashes, layer: int) -> None:
    """Draw one curve. The first band on the axes, `layer` 0, is shaded, and later ones are outlined."""
    if layer == 0:
        for lower, upper, alpha, _ in _SHADES:
            ax.fill_between(rows[x], rows[lower], rows[upper], color=colour, alpha=alpha, linewidth=0)
    else:
        outline = _OUTLINES[(layer - 1) % 3]
        ax.plot(rows[x], rows[["lower", "upper"]].to_numpy(), color=colour, linewidth=1.3, linestyle=outline)
    ax.plot(rows[x], rows["estimate"], color=colour, linestyle=dashes, linewidth=1.8 if layer == 0 else 0.9)
    ax.margins(x=0.01)


def _draw_ranges(ax: Axes, rows: pd.DataFrame, positions: np.ndarray, colour: str) -> None:
    """Draw a point with its two intervals for each level of a factor."""
    for lower, upper, _, alpha in _SHADES:
        ax.vlines(positions, rows[lower], rows[upper], color=colour, alpha=alpha, linewidth=9)
    ax.plot(positions, rows["estimate"], "o", color=colour, markersize=5)


def _draw_rug(ax: Axes, observed: pd.Series) -> None:
    """Mark the observed values of the covariate along the x axis, thinned if they are many."""
    marks = np.sort(observed.to_numpy())[:: max(len(observed) // _MOST_RUG_MARKS, 1)]
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(ax.get_ylim())
    ax.set_ylim(*scale.inverted().transform([bottom - 0.02 * (top - bottom), top]), auto=None)
    heights, along_axis = np.full(len(marks), 0.015), ax.get_xaxis_transform()
    ax.plot(marks, heights, "|", color=style.GREY, alpha=0.3, markersize=7, transform=along_axis)


@dataclass(frozen=True)
class BandPicture:
    """A band's table, and the words to show with it."""

    table: pd.DataFrame
    over: tuple[str, ...]
    by: tuple[str, ...]
    level: float
    source: str

    def _curves(self) -> tuple[str, dict[str, pd.DataFrame]]:
        """Return the column for the x axis, and the rows of each curve by its label.

        Further covariates are shown as slices: the lowest, middle and highest value, if they have many.
        """
        table = self.table
        x = next((name for name in self.over if is_continuous(table[name])), self.over[0])
        others = fixed_along(x, table, self.over, self.by)
        for name in others:
            values = table[name].drop_duplicates().sort_values().to_numpy()
            if is_continuous(table[name]) and len(values) > _MOST_SLICES:
                table = table[table[name].isin(values[[0, len(values) // 2, -1]])]
        keys = [*others, *self.by]
        if not keys:
            return x, {"estimate": table}
        groups = table.groupby(keys, sort=False, observed=True)
        return x, {
            ", ".join(f"{k} = {short_text(v)}" for k, v in zip(keys, key, strict=True)): rows
            for key, rows in groups
        }

    def draw(
        self, ax: Axes | None, label: str, held: str, observed: pd.Series | None, baseline: float | None
    ) -> Axes:
        """Draw the band; over an earlier one, in outline."""
        ax = style.axes(ax)
        layers = _drawn[ax] = _drawn.get(ax, []) if ax.has_data() else []  # the axes may have been cleared
        layer = len(layers)
        x, curves = self._curves()
        as_curves = is_continuous(self.table[x]) and (observed is not None or x != self.over[0])
        levels = list(dict.fromkeys(self.table[x]))
        colours = [style.colour(k if len(curves) > 1 else layer) for k in range(len(curves))]
        shown, limits = _finite_span(ax, curves.values()), self.table[_LIMITS].to_numpy()
        if not layer and limits.min() > 0 and _DWARFED * self.table["estimate"].max() < limits.max() < np.inf:
            ax.set_yscale("log")
        for k, rows in enumerate(_clip_limits(rows, *shown) for rows in curves.values()):
            if as_curves:
                _draw_curve(ax, rows.sort_values(x), x, colours[k], style.dashes(k), layer)
            else:
                shift = 0.5 * (k - (len(curves) - 1) / 2) / len(curves) + 0.05 * layer
                _draw_ranges(ax, rows, np.array([levels.index(v) for v in rows[x]]) + shift, colours[k])
        if np.isinf(self.table[_LIMITS]).any(axis=None):
            ax.dataLim.intervaly = shown
            ax.autoscale(axis="y")
        if not as_curves:
            ax.set_xticks(range(len(levels)), [short_text(level) for level in levels], parse_math=False)
            ax.set_xlim(-0.5, len(levels) - 0.5)
        if layer == 0:
            if as_curves and observed is not None and x == self.over[0]:
                _draw_rug(ax, observed[observed.between(min(levels), max(levels))])
            if as_curves and self.table[x].dtype.kind == "M":
                ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
            if baseline is not None:
                ax.axhline(baseline, color=style.GREY, linewidth=0.8, zorder=0)
            style.label_axes(ax, x, "\n".join(textwrap.fill(line, 48) for line in label.splitlines()))
            if held:
                title = textwrap.fill(f"at {held}", 90)
                ax.set_title(title, loc="left", fontsize="small", color=style.GREY, parse_math=False)
        layers.append(self._legend_entries(list(curves), colours, layer, as_curves))
        handles = [entry for entries in layers for entry in entries]
        makes_room = ax.figure.get_constrained_layout()
        style.legend(ax, handles, "beside" if len(handles) > _MOST_INSIDE and makes_room else "best")
        return style.with_fonts(ax)

    def _legend_entries(
        self, names: list[str], colours: list[str], layer: int, as_curves: bool
    ) -> list[Artist]:
        """Return one band's legend entries: its curves and its shades, or only its outline in a later layer."""
        shade = colours[0] if len(names) == 1 else style.GREY
        simultaneous = f"{self.level * 100:g}% simultaneous ({self.source})"
        if layer > 0:
            outline = _OUTLINES[(layer - 1) % 3] if as_curves else "-"
            return [Line2D([], [], color=shade, linestyle=outline, label=simultaneous)]
        return [
            *(
                Line2D([], [], color=colour, linestyle=style.dashes(k), linewidth=1.8, label=name)
                for k, (name, colour) in enumerate(zip(names, colours, strict=True))
                if len(names) <= _MOST_NAMED
            ),
            Patch(facecolor=shade, alpha=0.16, label=simultaneous),
            Patch(facecolor=shade, alpha=0.36, label=f"{self.level * 100:g}% pointwise"),
        ]
