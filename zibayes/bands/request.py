"""The curve that a band is asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from zibayes.arguments import Between, check_choice, check_pairs
from zibayes.bands.grid import ColumnNames, Grid, Held, check_held, make_grid
from zibayes.bands.ties import averaged_over_ties
from zibayes.design.columns import Frame
from zibayes.design.newdata import warn_of_empty_cells
from zibayes.display.labels import quantity_label
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError
from zibayes.families.parts import Part
from zibayes.families.quantities import Curve
from zibayes.inference.functions import Function, RowFunction
from zibayes.numerics.links import IDENTITY, LOGIT, ProbabilityLink
from zibayes.numerics.rows import Array, Rows
from zibayes.prediction.groups import GROUPS, View, encode_settings, in_shared_groups, takes_every_part
from zibayes.prediction.quantities import quantity_function
from zibayes.specification.specification import Specification


def difference(first: Curve, second: Curve) -> Curve:
    """Return the first curve minus the second, on a scale where that difference is unbounded."""
    gap = first.natural() - second.natural()
    if not isinstance(first.link, ProbabilityLink):
        return Curve(gap, IDENTITY)
    widest = np.maximum(np.maximum(first.span, second.span), 1e-300)
    return Curve(2 * np.arctanh(np.clip(gap / widest, -1 + 1e-15, 1 - 1e-15)), LOGIT, 2 * widest, -widest)


def _label(specification: Specification, quantity: str, groups: str, grid: Grid, rows: Rows) -> str:
    """Name the quantity for the axis of a plot, and say which groups it is for."""
    response = " + ".join(column.text for column in specification.design.responses)
    has_trials = bool(specification.sample.rows.trials.max() > 1)
    label = quantity_label(specification.family, quantity, response, has_trials)
    if not rows.groupings:
        return label
    if groups != "own":
        return label + (", averaged over groups" if groups == "average" else ", in a typical group")
    pairs = zip(specification.design.random.factors, rows.groupings, strict=True)
    if not (new := [factor for factor, grouping in pairs if (grouping.codes >= len(factor)).any()]):
        return label
    where = " where it was not fitted" * any(set(factor.columns) & set(grid.points) for factor in new)
    return f"{label}, in a new {' and '.join(factor.name for factor in new)}{where}"


@dataclass(frozen=True, eq=False)
class Request:
    """A curve to put a band around."""

    specification: Specification
    quantity: str
    groups: str
    grid: Grid
    sides: tuple[Rows, ...]  # the curve's rows and, for a gap, those of the curve that is subtracted
    label: str
    in_empty_cell: Array  # for each point
    shift_by_ties: Array  # (coefficient, point of each side): what averaging adds to the columns
    holding: Callable[[Held], "Request"]  # makes the same request, with some columns held at other values
    baseline: float | None = None

    @classmethod
    def curve(
        cls,
        specification: Specification,
        over: ColumnNames | Frame,
        quantity: str | None,
        by: ColumnNames | None,
        at: Held | None,
        groups: str = "average",
    ) -> "Request":
        """Ask for a quantity over a grid."""
        quantity = specification.check_quantity(quantity)
        trials = specification.family.base.uses_trials(quantity)
        check_choice("groups", groups, GROUPS)
        grid = make_grid(specification.design, over, by, at, trials, with_groups=groups == "own")
        encode = partial(encode_settings, specification, quantity=quantity, groups=groups, trials=trials)
        sample, shift = averaged_over_ties(specification.design, grid, encode)
        (rows,) = in_shared_groups(specification, [sample.rows], [grid.frame])
        label = _label(specification, quantity, groups, grid, rows)

        def holding(values: Held) -> Request:
            return cls.curve(specification, over, quantity, by, {**check_held(at), **values}, groups)

        return cls(
            specification, quantity, groups, grid, (rows,), label, sample.in_empty_cell, shift, holding
        )

    @classmethod
    def gap(
        cls,
        specification: Specification,
        over: ColumnNames | Frame,
        between: Between,
        quantity: str | None,
        by: ColumnNames | None,
        at: Held | None,
        groups: str = "average",
    ) -> "Request":
        """Ask for the difference between the curves at the two settings in `between`."""
        check_pairs(between)
        at = check_held(at)
        if set(between) & set(at):
            raise ZibayesError("A column may stand in between= or in at=, not in both.")
        sides = [{name: pair[k] for name, pair in between.items()} for k in (0, 1)]
        first, second = (
            cls.curve(specification, over, quantity, by, {**at, **side}, groups) for side in sides
        )
        words = [", ".join(f"{name} = {value}" for name, value in side.items()) for side in sides]
        return replace(
            first,
            grid=replace(first.grid, held={k: v for k, v in first.grid.held.items() if k not in between}),
            sides=tuple(
                in_shared_groups(
                    specification, [*first.sides, *second.sides], [first.grid.frame, second.grid.frame]
                )
            ),
            label=f"{max(first.label, second.label, key=len)}:\n{words[0]} minus {words[1]}",
            in_empty_cell=first.in_empty_cell | second.in_empty_cell,
            shift_by_ties=np.hstack([first.shift_by_ties, second.shift_by_ties]),
            holding=lambda values: cls.gap(
                specification, over, between, quantity, by, {**at, **values}, groups
            ),
            baseline=0.0,
        )

    def estimable(self) -> "Request":
        """Leave out the points that lie in an interaction's empty cells, with a warning."""
        if not self.in_empty_cell.any():
            return self
        warn_of_empty_cells(self.specification.design, "there, and the band leaves those points out")
        if not len(kept := np.flatnonzero(~self.in_empty_cell)):
            held = ", ".join(f"{name} = {value}" for name, value in self.grid.held.items())
            raise ZibayesError(
                f"The whole curve lies in an interaction's empty cell{f', at {held}' * bool(held)}. Choose other levels with at=."
            )
        return replace(
            self,
            grid=replace(self.grid, points=self.grid.points.iloc[kept].reset_index(drop=True)),
            sides=tuple(side.take(kept) for side in self.sides),
            in_empty_cell=self.in_empty_cell[kept],
            shift_by_ties=self.shift_by_ties[:, np.tile(~self.in_empty_cell, len(self.sides))],
        )

    def view(self, result: Result) -> View:
        """Return the curve's rows with a result's random effects treated as `groups` says."""
        return View(result, self.groups, self.sides, self.quantity)

    def function(self, view: View) -> Function:
        """Return the function from the view's coefficients to the curve."""
        first, *others = (quantity_function(view.family, self.quantity, rows) for rows in view.rows)
        if not others:
            return first
        (second,), half = others, len(first.sides[0].slices)
        return RowFunction(
            lambda coefficients: difference(first(coefficients), second(coefficients)),
            view.rows,
            lambda eta, some: difference(
                first.of_predictors(eta[:half], some), second.of_predictors(eta[half:], some)
            ),
        )

    def expected(self, view: View) -> Curve:
        """Return the curve at the estimate, or at each draw, averaged over the effects of any new group."""
        return self.function(view.expected)(view.expected.plug_ins)

    @property
    def parts_behind(self) -> tuple[Part, ...]:
        """The parts that move the curve."""
        family = self.specification.family
        weighted = self.groups == "average" and takes_every_part(self.specification, self.quantity)
        return family.parts_behind(self.quantity) + family.parts_behind("structural_zero") * weighted

    @property
    def cells_per_draw(self) -> int:
        """The rough size of the arrays that one draw of the curve needs."""
        categories = self.specification.family.base.categories(self.quantity)
        return len(self.sides[0]) * max(len(categories or ()), len(self.sides[0].slices) // 2, 1)

    def coefficients_involved(self) -> int:
        """Count the coefficients that the quantity depends on: all those of each part that moves it."""
        behind = self.parts_behind
        parts = self.specification.problem.parts[: -len(self.sides[0].smooths) or None]
        parts = parts if self.groups == "average" else parts[: len(self.specification.names)]
        effects = sum(
            len(np.unique(term.codes)) * len(term.columns) for rows in self.sides for term in rows.groupings
        )
        family = self.specification.family
        bases = sum(
            len(term.columns)
            for term in self.sides[0].smooths
            if family.predictor_parts[term.predictor] in behind
        )
        return max(sum(part in behind for part in parts) + bases + effects * (self.groups == "own"), 1)
