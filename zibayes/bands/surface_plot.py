"""The map of a band over two covariates: its estimate, beside its uncertainty."""

import textwrap
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from scipy import spatial

from zibayes.display import style
from zibayes.display.overview import short_text
from zibayes.exceptions import ZibayesError
from zibayes.numerics.rows import Array

# A point is shown within that share of the data's extent, or so many typical gaps, of a site.
_NEAR, _GAPS = 0.03, 3.0
_WIDE = 30.0  # the ratio of the ends of a scale of colours, from which it is logarithmic
_MOST_CELLS_A_POINT = 20  # points that fill less of their lattice are scattered, and are drawn as dots
_MOST_SITES, _MOST_MAPS, _PANEL = 5_000, 12, 3.9


def _norm(values: Array, is_centred: bool) -> colors.Normalize:
    """Return one scale of colours for the finite ones among some values."""
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    if is_centred:
        return colors.CenteredNorm(0.0, max(-low, high))
    return colors.LogNorm(low, high) if 0 < _WIDE * low < high else colors.Normalize(low, high)


@dataclass(frozen=True)
class SurfacePicture:
    """A band's table, the sites of the data, and the words to show with them."""

    table: pd.DataFrame
    sites: pd.DataFrame  # its two columns are those of the grid
    by: tuple[str, ...]
    shares_a_unit: bool
    label: str
    level: float
    is_difference: bool
    is_unbounded: (
        bool  # whether the quantity is positive with no upper bound, so that a ratio measures its uncertainty
    )

    def _is_near(self, too_far: float | None) -> Array:
        """Say which points are near enough to the data to be shown."""
        sites = self.sites.to_numpy(float)
        units = np.ptp(sites, axis=0)
        units = np.hypot(*units) if self.shares_a_unit else units * np.sqrt(2)
        tree = spatial.KDTree(sites / units)
        if too_far is None:
            too_far = max(_NEAR, _GAPS * np.median(tree.query(tree.data, [2])[0]))
        return tree.query(self.table[self.sites.columns].to_numpy(float) / units)[0] <= too_far

    def _uncertainty(self) -> tuple[pd.Series, str]:
        """Return the width of each point's interval, and its name."""
        lower, upper, name = (
            self.table["pointwise_lower"],
            self.table["pointwise_upper"],
            f"{self.level * 100:g}% pointwise",
        )
        if self.is_unbounded and not self.is_difference:
            return upper / lower, f"Upper over lower limit, {name}"
        return upper - lower, f"Width of the interval, {name}"

    def _panel(
        self, ax: Axes, points: pd.DataFrame, values: pd.Series, norm: colors.Normalize, colours: str
    ) -> None:
        """Draw one map, with its scale of colours and the sites."""
        x, y = self.sites.columns
        drawn: Collection
        if (
            points[x].nunique() * points[y].nunique() <= _MOST_CELLS_A_POINT * len(points)
            and len(points) > _MOST_CELLS_A_POINT
        ):
            cells = values.groupby([points[y], points[x]]).first().unstack()
            drawn = ax.pcolormesh(
                cells.columns, cells.index, cells.to_numpy(), norm=norm, cmap=colours, shading="nearest"
            )
            corners = np.asarray(drawn.get_coordinates())
            shown = self.sites.iloc[:: len(self.sites) // _MOST_SITES + 1]
            size = float(np.clip(600 / len(shown), 0.7, 9))
            ax.scatter(shown[x], shown[y], s=size, color="white", edgecolors="black", linewidths=size / 25)
            ax.set(xlim=corners[0, [0, -1], 0], ylim=corners[[0, -1], 0, 1])
        else:
            drawn = ax.scatter(points[x], points[y], c=values, s=14, norm=norm, cmap=colours, linewidths=0)
        bar = ax.figure.colorbar(
            drawn, cax=ax.inset_axes((1.03, 0, 0.045, 1)), format=ticker.StrMethodFormatter("{x:g}")
        )
        bar.ax.yaxis.set_minor_formatter(ticker.NullFormatter())
        ax.set_aspect("equal" if self.shares_a_unit else "auto")
        ax.grid(False)
        style.label_axes(ax, str(x), str(y))

    def draw(self, axes: Array | None, too_far: float | None) -> Array:
        """Draw a row of two maps for each curve. All rows share their scales of colours."""
        table = self.table
        curves = list(table.groupby(list(self.by), sort=False, observed=True)) if self.by else [((), table)]
        if len(curves) > _MOST_MAPS:
            raise ZibayesError(
                f"This band has {len(curves)} surfaces, and a figure holds {_MOST_MAPS}. Ask for fewer in by=."
            )
        if not (is_near := self._is_near(too_far)).any():
            raise ZibayesError(
                "Every point of this band is far from the data. To draw them even so, give a larger too_far=."
            )
        if axes is None:
            width, height = np.ptp(table[self.sites.columns].to_numpy(float), axis=0)
            shape = float(np.clip(height / width, 0.5, 1.5)) if self.shares_a_unit and width else 0.9
            size = 2.6 * _PANEL, len(curves) * (shape * _PANEL + 0.6)
            axes = plt.subplots(len(curves), 2, figsize=size, layout="constrained")[1]
        if np.size(axes) != 2 * len(curves):
            raise ZibayesError(
                f"axes must hold {2 * len(curves)} axes, two for each surface; got {np.size(axes)}."
            )
        axes, (spread, name) = np.reshape(axes, (-1, 2)), self._uncertainty()
        columns = [
            (table["estimate"], self.label, "RdBu_r" if self.is_difference else "viridis"),
            (spread, name, "magma_r"),
        ]
        for k, (values, title, colours) in enumerate(columns):
            values = values.where(is_near)
            norm = _norm(values.to_numpy(), self.is_difference and not k)
            for ax, (key, points) in zip(axes[:, k], curves, strict=True):
                self._panel(ax, points, values[points.index], norm, colours)
                which = ", ".join(
                    f"{column} = {short_text(value)}" for column, value in zip(self.by, key, strict=True)
                )
                lines = [
                    textwrap.fill(line.replace(" = ", "\xa0=\xa0"), 46)
                    for line in (*title.splitlines(), which)
                    if line
                ]
                ax.set_title("\n".join(lines), loc="left", fontsize="medium", parse_math=False)
                style.with_fonts(ax)
        return axes
