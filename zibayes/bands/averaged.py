"""The curve of a quantity that is averaged over the fitted rows at each point of a grid."""

from dataclasses import dataclass, field, replace

import numpy as np

from zibayes.arguments import Between, check_flag
from zibayes.bands.grid import ColumnNames, Held, make_grid
from zibayes.bands.request import Request, difference
from zibayes.estimation.result import Result
from zibayes.formulas.columns import Frame
from zibayes.inference.functions import Function, Stacked
from zibayes.prediction.averages import averages
from zibayes.prediction.groups import View
from zibayes.prediction.population import Population


@dataclass(eq=False)
class AveragedRequest(Request):
    """Its `sides` are the population's distinct rows at each point, and then at each point of a subtracted curve."""

    population: Population = field(kw_only=True)

    def __post_init__(self) -> None:
        points, specification = self.grid.frame.to_dict("records"), self.specification
        each = [{**point, **setting} for setting in self._settings for point in points]
        sets_trials = not set(specification.design.trial_columns).isdisjoint(each[0])
        self.sides, is_lost = self.population.distinct(each, [np.arange(len(self.population))], sets_trials)
        self.in_empty_cell = is_lost.reshape(-1, len(points)).any(axis=0)

    def _whose_curve(self) -> str:
        of_groups = "" if self.groups == "own" else super()._whose_curve()
        if of_groups.startswith(", averaged"):
            return of_groups.replace("averaged over", "averaged over rows and")
        return f", averaged over rows{of_groups}"

    def view(self, result: Result, method: str | None = None) -> View:
        return replace(
            super().view(result, method), is_stacked=self.population.data_sets is not None
        ).expected

    def function(self, view: View) -> Function:
        count = len(self.grid.points)
        first = averages(view, view.given[:count])
        if not self.between:
            return first

        def gap(high: Function, low: Function) -> Function:
            return lambda coefficients: difference(high(coefficients), low(coefficients))

        second = averages(view, view.given[count:])
        return Stacked(gap(first, second), lambda k: gap(first.alone(k), second.alone(k)))


def curve_request(
    result: Result,
    over: ColumnNames | Frame,
    quantity: str | None,
    by: ColumnNames | None,
    at: Held | None,
    groups: str,
    average: bool,
    between: Between | None = None,
) -> Request:
    """Check the arguments of a band, and ask for its curve, with the other inputs either held or averaged over."""
    check_flag("average", average)
    specification = result.specification
    if not average:
        return Request.curve(specification, over, quantity, by, at, groups, between)
    population, between = Population.of(result, quantity, groups), between or {}
    grid = make_grid(specification.design, over, by, at, between, False, groups == "own", holds_others=False)
    return AveragedRequest(specification, population.quantity, groups, grid, between, population=population)
