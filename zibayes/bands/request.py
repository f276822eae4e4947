"""The curve that a band is asked for."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from zibayes.arguments import Between, check_choice
from zibayes.bands.grid import ColumnNames, Grid, Held, make_grid, mapped_factors
from zibayes.bands.ties import averaged_over_ties
from zibayes.design.design import Design
from zibayes.design.newdata import conform, warn_of_empty_cells
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError
from zibayes.families.family import Family
from zibayes.families.quantities import Curve
from zibayes.formulas.columns import Frame, plain_column
from zibayes.inference.functions import Function, RowFunction
from zibayes.numerics.rows import Rows
from zibayes.numerics.special.links import IDENTITY, LOGIT, ProbabilityLink
from zibayes.prediction.groups import GROUPS, View
from zibayes.prediction.quantities import encode_settings
from zibayes.specification.specification import Specification
from zibayes.terms.grouped.correlated import CorrelatedFactor


def _quantity_label(family: Family, quantity: str, response: str, several_trials: bool) -> str:
    """Name a quantity, for the axis of a plot."""
    base = family.base
    if base.categories(quantity) and family.support.columns > 1:
        response = "count"
    event = "each category" if base.categories(quantity) else base.event
    words = {
        "mean": f"Expected {response}",
        "probability": f"Probability of {event}{' per trial' * several_trials}",
        "structural_zero": f"Probability of a {'structural ' * (not base.support.excludes_zero)}zero",
        "susceptible": f"Probability of being {'above zero' if base.support.excludes_zero else 'susceptible'}",
        "ceiling": f"Probability of being {'structurally ' * base.support.is_integer}at the maximum",
        "any_zero": f"Probability that {response} is {base.outcomes(1)[0]}",
    }[quantity.removeprefix("conditional_")]
    if quantity.startswith("conditional_") and family.has_structural_zeros:
        return words + (", if above zero" if base.support.excludes_zero else ", if susceptible")
    return words


def difference(first: Curve, second: Curve) -> Curve:
    """Return the first curve minus the second, on a scale where that difference is unbounded."""
    gap = first.natural() - second.natural()
    if not isinstance(first.link, ProbabilityLink):
        return Curve(gap, IDENTITY)
    widest = np.maximum(np.maximum(first.span, second.span), 1e-300)
    return Curve(2 * np.arctanh(np.clip(gap / widest, -1 + 1e-15, 1 - 1e-15)), LOGIT, 2 * widest, -widest)


def _in_shared_groups(design: Design, sides: list[Rows], frame: pd.DataFrame) -> list[Rows]:
    """Recode the groups of all sides of a contrast together, so that a new group has the same code on each.

    The `frame` has their points, side after side. A grouping column that it lacks counts as one new value.
    """
    table = {name: plain_column(frame, name) for name in design.group_columns if name in frame}
    table |= {name: conform(design, table[name], frame.index) for name in design.coordinates if name in table}
    found = [factor.levels_given(table, len(frame)) for factor in design.random.factors]
    numbered = []
    for rows, some in zip(sides, np.split(np.arange(len(frame)), len(sides)), strict=True):
        pairs = zip(rows.groupings, (levels.take(some) for levels in found), strict=True)
        numbered.append(
            replace(
                rows,
                groupings=tuple(replace(term, codes=new.codes, places=new.places) for term, new in pairs),
            )
        )
    return numbered


@dataclass(eq=False)
class Request:
    """A curve to put a band around: a quantity over a grid, or its difference `between` two settings."""

    specification: Specification
    quantity: str
    groups: str
    grid: Grid
    between: Between = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Encode the *sides*: the curve's rows and, for a difference, those of the curve that is subtracted."""
        design, trials = self.specification.design, self.specification.family.base.uses_trials(self.quantity)
        encode = partial(
            encode_settings, self.specification, self.quantity, self.groups, trials=trials, levels=False
        )
        grids = [self.grid.holding(setting) for setting in self._settings]
        samples, shifts = zip(*(averaged_over_ties(design, grid, encode) for grid in grids), strict=True)
        frame = pd.concat([grid.frame for grid in grids], ignore_index=True)
        self.sides = _in_shared_groups(design, [sample.rows for sample in samples], frame)
        self.in_empty_cell = np.any([sample.in_empty_cell for sample in samples], axis=0)  # for each point
        self.shift_by_ties = np.hstack(shifts)  # (coefficient, point of each side): what averaging adds

    @classmethod
    def curve(
        cls,
        specification: Specification,
        over: ColumnNames | Frame,
        quantity: str | None,
        by: ColumnNames | None,
        at: Held | None,
        groups: str = "average",
        between: Between | None = None,
    ) -> Self:
        """Check the arguments of a band, and ask for its curve."""
        quantity = specification.check_quantity(quantity)
        check_choice("groups", groups, GROUPS)
        trials, between = specification.family.base.uses_trials(quantity), between or {}
        grid = make_grid(
            specification.design,
            over,
            by,
            at,
            between,
            trials,
            with_groups=groups == "own",
            maps=groups == "average",
            widths=specification.random.of_groups.widths if specification.random else (),
        )
        return cls(specification, quantity, groups, grid, between)

    @property
    def _settings(self) -> list[Held]:
        """The values of the `between` columns on each side of the contrast; one empty dict if there is no contrast."""
        return [{name: pair[k] for name, pair in self.between.items()} for k in range(1 + bool(self.between))]

    @property
    def mapped(self) -> list[CorrelatedFactor]:
        """The correlated terms that the curve follows, though it averages over the other groups."""
        named = [*self.grid.frame, *self.between]
        return (
            mapped_factors(self.specification.design, named, self.grid.over)
            if self.groups == "average"
            else []
        )

    def holding(self, values: Held) -> Self:
        """Return the same request, with some columns held at other values."""
        return replace(self, grid=self.grid.holding(values)) if values else self

    def estimable(self) -> Self:
        """Leave out the points that lie in an interaction's empty cells, with a warning."""
        if not self.in_empty_cell.any():
            return self
        warn_of_empty_cells(self.specification.design, "there, and the band leaves those points out")
        if self.in_empty_cell.all():
            held = f", at {_in_words(self.grid.held)}" if self.grid.held else ""
            raise ZibayesError(
                f"The whole curve lies in an interaction's empty cell{held}. Choose other levels with at=."
            )
        points = self.grid.points[~self.in_empty_cell].reset_index(drop=True)
        return replace(self, grid=replace(self.grid, points=points))

    def _whose_curve(self) -> str:
        """Return a label suffix such as ", averaged over groups"; empty for fitted groups or without random effects."""
        if not (factors := self.specification.design.random.factors):
            return ""
        if self.mapped:
            return ", averaged over the other groups" * (len(self.mapped) < len(factors))
        if self.groups != "own":
            whose = {"average": "averaged over groups", "fitted": "averaged over fitted groups"}
            return f", {whose.get(self.groups, 'in a typical group')}"
        highest = np.max([[term.codes.max() for term in rows.groupings] for rows in self.sides], axis=0)
        new = [factor for factor, code in zip(factors, highest, strict=True) if code >= len(factor)]
        named = {*self.grid.frame, *self.between}
        new = [factor for factor in new if not (factor.correlation and set(factor.columns) <= named)]
        if not new:
            return ""
        varies = any(set(factor.columns) & set(self.grid.points) for factor in new)
        where = " where it was not fitted" if varies else ""
        return f", in a new {' and '.join(factor.name for factor in new)}{where}"

    @property
    def label(self) -> str:
        """The name of the curve, for the axis of a plot."""
        specification = self.specification
        response = " + ".join(column.text for column in specification.design.responses)
        has_trials = specification.family.base.uses_trials("mean") and bool(
            specification.sample.rows.trials.max() > 1
        )
        label = _quantity_label(specification.family, self.quantity, response, has_trials)
        label += self._whose_curve()
        return f"{label}:\n{' minus '.join(map(_in_words, self._settings))}" if self.between else label

    def view(self, result: Result, method: str | None = None) -> View:
        """Return the curve's rows with a result's random effects treated as `groups` says."""
        if not self.mapped:
            return View(result, self.groups, self.sides, self.quantity, method)
        factors = self.specification.design.random.factors
        others = [f for f, factor in enumerate(factors) if factor not in self.mapped]
        return View(result, "own", self.sides, self.quantity, method, others)

    def function(self, view: View) -> Function:
        """Return the function from the view's coefficients to the curve."""
        if not self.between:
            return view.function(view.rows[0])
        (first, second), half = map(view.function, view.rows), len(view.rows[0].slices)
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
    def cells_per_draw(self) -> int:
        """The rough size of the arrays that one draw of the curve needs."""
        categories = self.specification.family.base.categories(self.quantity)
        return len(self.grid.points) * max(len(categories or ()), len(self.sides[0].slices) // 2, 1)

    def work_per_draw(self, result: Result) -> int:
        """Return how many times one draw of the curve evaluates the family."""
        return sum(map(len, self.sides)) * self.view(result).group_count


def _in_words(values: Held) -> str:
    """Write some columns' values as in "sex = f, age = 70"."""
    return ", ".join(f"{name} = {value}" for name, value in values.items())
