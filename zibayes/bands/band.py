"""The band that users hold."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zibayes.arguments import ChecksKeywords
from zibayes.bands.grid import fixed_along, is_continuous
from zibayes.display.overview import Overview, Printable, short_text
from zibayes.exceptions import ApproximationWarning, ZibayesError, first_few, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes


LIMITS = ["estimate", "lower", "upper", "pointwise_lower", "pointwise_upper"]
_FEWEST_POINTS = 5  # in an effective dose
_HELD_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class Band(Printable, ChecksKeywords):
    """A simultaneous band: it holds the whole curve, over the whole grid, with probability `level`.

    Made by ``fit.band`` and ``fit.difference_band``.

    Attributes
    ----------
    quantity : str
        What the curve shows.
    level : float
        The probability of holding all of it.
    method : str
        How the limits were found.
    over, by : tuple of str
        The columns of `table` that span the grid, and those that tell its curves apart.
    warnings : tuple of str
        The warnings raised about the band.
    """

    quantity: str
    level: float
    method: str
    over: tuple[str, ...]
    by: tuple[str, ...]
    warnings: tuple[str, ...]
    _table: pd.DataFrame
    _at: dict[str, object]
    _label: str
    _source: str
    _observed: pd.Series | None = None  # the data's values of the first column of `over`
    _baseline: float | None = None
    _discrete: frozenset[str] = frozenset()  # those of `over` with nothing between their levels
    _sites: pd.DataFrame | None = (
        None  # the data's distinct values of `over`, if that is two columns of numbers
    )
    _shares_a_unit: bool = False  # whether those are the coordinates of a field or a surface
    _is_unbounded: bool = False  # whether the quantity has no greatest value

    @property
    def table(self) -> pd.DataFrame:
        """The grid's columns, then ``estimate, lower, upper, pointwise_lower, pointwise_upper``.

        If a posterior has no stable mean at some point, every estimate is a median, and a column ``statistic`` says so.
        """
        return self._table.copy()

    @property
    def at(self) -> dict[str, object]:
        """The values at which the other inputs are held; a tuple where the band averages over tied levels."""
        return dict(self._at)

    def contains(self, values: ArrayLike) -> bool:
        """Say whether a whole curve lies in the band.

        Parameters
        ----------
        values : float or array-like
            One value for each row of `table`, or one for all.

        Returns
        -------
        bool
        """
        try:
            curve = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise ZibayesError(f"values must be numbers; got a {type(values).__name__}.") from None
        if curve.shape not in ((), (len(self._table),)) or np.isnan(curve).any():
            raise ZibayesError(
                f"values must be one number, or {len(self._table)} numbers (one for each row of table), with "
                f"none missing; got shape {curve.shape}."
            )
        return bool(self._holds(curve).all())

    def effective_dose(self, target: float) -> pd.DataFrame:
        """Return the grid values at which the band contains a target.

        They form a confidence (or credible) set, at the band's level, for where the curve meets the target.
        Each end of it is right to one step of the grid.

        Parameters
        ----------
        target : float
            A value of the quantity, such as 0.5.

        Returns
        -------
        pandas.DataFrame
            Those rows of `table`; empty if there are none. A set that touches the edge of the grid may go on
            beyond it.

        Warns
        -----
        ApproximationWarning
            If the band passes the target in under five grid points, so that the set is too narrow.
        """
        if not isinstance(target, Real) or np.isnan(target):
            raise ZibayesError(f"target must be one number; got {target!r}.")
        self._warn_if_coarse(float(target))
        return self._table[self._holds(np.asarray(target))].copy()

    def _lines(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield each continuous covariate with the rows of each curve along it, sorted by that covariate."""
        for x in self.over:
            if is_continuous(self._table[x]) and x not in self._discrete and self._table[x].nunique() > 1:
                table = self._table.sort_values(x)
                keys = [*fixed_along(x, table, self.over, self.by), *self.by]
                for _, line in table.groupby(keys, observed=True) if keys else [((), table)]:
                    yield x, line

    def _warn_if_coarse(self, target: float) -> None:
        """Warn if the band passes from one side of the target to the other in too few grid points."""
        for x, line in self._lines():
            side = ((line["lower"] > target) * 1 - (line["upper"] < target)).to_numpy()
            for before, after in itertools.pairwise(np.flatnonzero(side)):
                if side[before] != side[after] and after - before <= _FEWEST_POINTS:
                    ends = line[x].iloc[[before, after]]
                    is_long = ends.dtype.kind == "M" and ends.diff().max() > pd.Timedelta(minutes=1)
                    low, high = map(short_text, ends.dt.round("s") if is_long else ends)
                    message = (
                        f"The band passes {target:g} between {x} = {low} and {high}, where the grid is too coarse: the "
                        "rows found, if any, span too little. Give band() a data frame of closer points there."
                    )
                    warn(ApproximationWarning(message))
                    return

    def _holds(self, values: np.ndarray) -> np.ndarray:
        """Say for each grid point whether the band contains the value."""
        return (self._table["lower"].to_numpy() <= values) & (values <= self._table["upper"].to_numpy())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curve, the simultaneous and pointwise bands and a rug of the data.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. On axes that already hold a band, this one is drawn in outline over it.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from zibayes.bands.plot import BandPicture

        picture = BandPicture(self._table, self.over, self.by, self.level, f"{self._source}, {self.method}")
        return picture.draw(ax, self._label, self._held_text(), self._observed, self._baseline)

    def plot_surface(self, axes: "ArrayLike | None" = None, *, too_far: float | None = None) -> np.ndarray:
        """Map the estimate and its uncertainty over the two columns of `over`, and leave blank what is far from the data.

        The uncertainty is the width of the pointwise interval or, for an expected count or amount, the ratio of its limits.

        Parameters
        ----------
        axes : array of matplotlib.axes.Axes, optional
            Where to draw: two for each surface.
        too_far : float, optional
            The distance from the nearest row of the data, as a share of their extent, beyond which nothing is drawn.
            By default 0.03, or three times the usual distance between neighbouring sites if that is more.

        Returns
        -------
        numpy.ndarray
            The axes, with a row for each surface: that of the estimate, and that of its uncertainty.
        """
        from zibayes.bands.surface_plot import SurfacePicture

        if self._sites is None:
            raise ZibayesError(
                f"plot_surface needs a band over two columns of numbers, as from band(['x', 'y']); this one is over "
                f"{first_few(self.over)}. Use plot()."
            )
        if too_far is not None and not (isinstance(too_far, Real) and too_far > 0):
            raise ZibayesError(f"too_far must be a number above 0, such as 0.1; got {too_far!r}.")
        label = self._label + f"\nat {self._held_text()}" * bool(self._at)
        is_difference = self._baseline is not None
        picture = SurfacePicture(
            self._table,
            self._sites,
            self.by,
            self._shares_a_unit,
            label,
            self.level,
            is_difference,
            self._is_unbounded,
        )
        return picture.draw(None if axes is None else np.asarray(axes), too_far)

    def _held_text(self) -> str:
        """Describe the values at which the other inputs are held. Of very many, it gives the first few."""
        held = [f"{k} = {short_text(v)}" for k, v in self._at.items()]
        if len(held) > 2 * _HELD_SHOWN:
            held[_HELD_SHOWN:] = [f"and {len(held) - _HELD_SHOWN} more"]
        return ", ".join(held)

    def _overview(self) -> Overview:
        """Return the text that the band prints, with a table of up to ten grid points."""
        shown = self._table.iloc[np.unique(np.linspace(0, len(self._table) - 1, 10).astype(int))]
        facts = [self._label, *([f"at {self._held_text()}"] if self._at else [])]
        title = f"{self.level * 100:g}% simultaneous band ({self._source}, {self.method})"
        return Overview(
            title, facts, [(f"{len(shown)} of {len(self._table):,} grid points", shown)], self.warnings
        )
