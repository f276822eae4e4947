"""The scale along which an effective dose is searched for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from zibayes.bands.grid import is_logged
from zibayes.bands.request import Request
from zibayes.design.design import Design
from zibayes.display.overview import short_text
from zibayes.exceptions import ZibayesError, first_few
from zibayes.formulas.columns import as_numbers
from zibayes.numerics.rows import Array

_BEYOND = np.geomspace(0.05, 1000, 12)  # where the search goes on past the data, in lengths of their range
_LARGEST_LOG, _LAST_DAY = 200.0, 100_000.0  # what floats and timestamps can hold, with room to spare


@dataclass(frozen=True, eq=False)
class Axis:
    """A covariate as *positions* for the search: its values, their logs if a formula takes those, or days."""

    design: Design
    name: str
    given: pd.Series  # the values of the grid

    @cached_property
    def is_log(self) -> bool:
        return (
            is_logged(self.design, self.name)
            and min(self.design.table[self.name].min(), self.given.min()) > 0
        )

    @property
    def is_date(self) -> bool:
        return bool(self.design.table[self.name].dtype.kind == "M")

    @cached_property
    def grid(self) -> Array:
        """The positions of the grid, in order."""
        values = np.unique(as_numbers(self.given))
        return np.log(values) if self.is_log else values

    def values(self, positions: Array) -> Array:
        """Convert positions to the covariate's values. An infinite date is NaT."""
        if self.is_date:
            days = np.where(np.isfinite(positions), positions, np.nan)
            return np.asarray(pd.to_datetime(days, unit="D").round("ms"))
        return np.exp(positions) if self.is_log else positions

    def words(self, positions: Array) -> list[str]:
        """Write positions for a message."""
        return [short_text(value) for value in pd.Series(self.values(positions))]

    def ways_out(self, side: int) -> list[tuple[Array, float]]:
        """Return runs of positions that lead away from the grid on one side, -1 or 1, each with where it would end.

        The second, if any, stops at 0, for a formula such as sqrt(dose).
        """
        edge = self.grid[0 if side < 0 else -1]
        most = _LARGEST_LOG if self.is_log else _LAST_DAY if self.is_date else np.inf
        endless = np.clip(edge + side * np.ptp(self.grid) * _BEYOND, -most, most), side * np.inf
        return [endless, (edge / (1 + _BEYOND), 0.0)] if side < 0 <= edge and not self.is_log else [endless]


def axis_of(request: Request) -> Axis:
    """Return the axis of a request, or refuse one that is not along a single continuous covariate."""
    design, (name, *others) = request.specification.design, request.grid.over
    if (
        others
        or name not in design.covariates
        or name in design.trial_columns
        or design.levels(name) is not None
    ):
        raise ZibayesError(
            f"An effective dose needs one continuous covariate in over=; got {first_few(request.grid.over)}. For a dose "
            "at each level of a factor, name the factor in by=."
        )
    if request.grid.points[name].nunique() < 2:
        raise ZibayesError(f"over= must hold at least two values of {name!r}, between which to search.")
    return Axis(design, name, request.grid.points[name])
