"""The curve that a band is asked for."""

from dataclasses import dataclass, replace

import numpy as np

from zibayes.arguments import Between, check_pairs
from zibayes.bands.grid import ColumnNames, Grid, Held, check_held, make_grid
from zibayes.design.columns import Frame
from zibayes.estimation.uncertainty import Function
from zibayes.exceptions import ZibayesError
from zibayes.families.quantities import Curve
from zibayes.numerics.links import IDENTITY, LOGIT, ProbabilityLink
from zibayes.numerics.rows import Rows
from zibayes.prediction.quantities import quantity_function
from zibayes.specification.specification import Specification


def difference(first: Curve, second: Curve) -> Curve:
    """The first curve minus the second, on a scale where that is unbounded."""
    gap = first.natural() - second.natural()
    if not isinstance(first.link, ProbabilityLink):
        return Curve(gap, IDENTITY)
    widest = np.maximum(np.maximum(first.span, second.span), 1e-300)
    return Curve(2 * np.arctanh(np.clip(gap / widest, -1 + 1e-15, 1 - 1e-15)), LOGIT, 2 * widest, -widest)


@dataclass(frozen=True, eq=False)
class Request:
    """A curve to put a band around."""

    specification: Specification
    quantity: str
    grid: Grid
    rows: Rows
    function: Function
    label: str
    baseline: float | None = None
    subtracted: Rows | None = None  # for a gap, the rows of the second curve

    @classmethod
    def curve(
        cls,
        specification: Specification,
        over: ColumnNames | Frame,
        quantity: str | None,
        by: ColumnNames | None,
        at: Held | None,
    ) -> "Request":
        """A quantity over a grid."""
        quantity = specification.check_quantity(quantity)
        trials = specification.family.base.uses_trials(quantity)
        grid = make_grid(specification.design, over, by, at, trials)
        rows = specification.rows_of(grid.frame, trials).rows
        function = quantity_function(specification.family, quantity, rows)
        response = " + ".join(own.text for own in specification.design.responses)
        label = specification.family.quantity_label(
            quantity, response, bool(specification.sample.rows.trials.max() > 1)
        )
        return cls(specification, quantity, grid, rows, function, label)

    @classmethod
    def gap(
        cls,
        specification: Specification,
        over: ColumnNames | Frame,
        between: Between,
        quantity: str | None,
        by: ColumnNames | None,
        at: Held | None,
    ) -> "Request":
        """The difference between two such curves."""
        check_pairs(between)
        at = check_held(at)
        if set(between) & set(at):
            raise ZibayesError("A column may stand in between= or in at=, not in both.")
        sides = [{name: pair[k] for name, pair in between.items()} for k in (0, 1)]
        first, second = (cls.curve(specification, over, quantity, by, {**at, **side}) for side in sides)
        words = [", ".join(f"{name} = {value}" for name, value in side.items()) for side in sides]
        return replace(
            first,
            grid=replace(first.grid, held={k: v for k, v in first.grid.held.items() if k not in between}),
            function=lambda coefficients: difference(
                first.function(coefficients), second.function(coefficients)
            ),
            label=f"{first.label}:\n{words[0]} minus {words[1]}",
            baseline=0.0,
            subtracted=second.rows,
        )

    @property
    def cells_a_draw(self) -> int:
        """About how many numbers one drawn curve takes to work out."""
        categories = self.specification.family.base.categories(self.quantity)
        return len(self.rows) * max(len(categories or ()), len(self.rows.slices) // 2, 1)

    def coefficients_involved(self) -> int:
        """How many coefficients the quantity depends on: all those of each part that moves it."""
        behind = self.specification.family.parts_behind(self.quantity)
        return max(sum(part in behind for part in self.specification.problem.parts), 1)
