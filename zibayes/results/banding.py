"""From a fit and a request for a band to the band."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from zibayes import limits
from zibayes.analysis.bands import Limits, difference
from zibayes.analysis.predictive import quantity_function
from zibayes.analysis.uncertainty import Function
from zibayes.design.grid import Grid, check_held, check_pairs, make_grid
from zibayes.exceptions import ZibayesError, raise_doubts
from zibayes.numerics.rows import Rows
from zibayes.results.band import LIMITS, Band
from zibayes.results.structure import Structure


@dataclass(frozen=True, eq=False)
class Request:
    """A curve to put a band around."""

    structure: Structure
    quantity: str
    grid: Grid
    rows: Rows
    function: Function
    label: str
    baseline: float | None = None

    @classmethod
    def curve(cls, structure: Structure, over: Any, quantity: str | None, by: Any, at: Any) -> "Request":
        quantity = structure.check_quantity(quantity)
        trials = structure.family.uses_trials(quantity)
        grid = make_grid(structure.design, over, by, at, trials)
        rows = structure.rows_of(grid.frame, trials).rows
        function = quantity_function(structure.family, quantity, rows)
        return cls(structure, quantity, grid, rows, function, structure.quantity_label(quantity))

    @classmethod
    def gap(
        cls, structure: Structure, over: Any, between: Any, quantity: str | None, by: Any, at: Any
    ) -> "Request":
        check_pairs(between)
        at = check_held(at)
        if set(between) & set(at):
            raise ZibayesError("A column may stand in between= or in at=, not in both.")
        sides = [{name: pair[k] for name, pair in between.items()} for k in (0, 1)]
        first, second = (cls.curve(structure, over, quantity, by, {**at, **side}) for side in sides)
        words = [", ".join(f"{name} = {value}" for name, value in side.items()) for side in sides]
        return replace(
            first,
            grid=replace(first.grid, held={k: v for k, v in first.grid.held.items() if k not in between}),
            function=lambda coefficients: difference(
                first.function(coefficients), second.function(coefficients)
            ),
            label=f"{first.label}:\n{words[0]} minus {words[1]}",
            baseline=0.0,
        )

    def coefficients_involved(self) -> int:
        """How many coefficients the quantity depends on: all those of each part that moves it."""
        behind = self.structure.family.parts_behind(self.quantity)
        return max(sum(part in behind for part in self.structure.problem.parts), 1)

    def band(
        self, evaluations: int, find: Callable[[], Limits], level: float, method: str, source: str
    ) -> Band:
        """Find the limits, if the grid is small enough for so many evaluations, and label them."""
        categories = self.structure.family.categories(self.quantity)
        cells = len(self.rows) * evaluations * max(len(categories or ()), len(self.rows.slices) // 2, 1)
        limits.check_limit(
            cells, limits.TABLE_CELLS, "grid points × draws", "Use a coarser grid or fewer draws."
        )
        found = find()
        taken = {*LIMITS, *(["category"] if categories else [])}
        names = {name: f"{name}_" if name in taken else name for name in self.grid.points.columns}
        points, by = self.grid.points.rename(columns=names), [names[name] for name in self.grid.by]
        if categories:
            points = pd.concat(
                [points.assign(category=category) for category in categories], ignore_index=True
            )
            by.append("category")
        values = pd.DataFrame(found.table.transpose(2, 1, 0).reshape(-1, len(LIMITS)), columns=LIMITS)
        return Band(
            quantity=self.quantity,
            level=level,
            method=method,
            over=tuple(names[name] for name in self.grid.over),
            by=tuple(by),
            warnings=raise_doubts(found.doubts),
            _table=pd.concat([points, values], axis=1),
            _at=self.grid.held,
            _label=self.label,
            _source=source,
            _observed=None
            if self.structure.design.levels(self.grid.over[0])
            else self.structure.design.table[self.grid.over[0]],
            _baseline=self.baseline,
        )
