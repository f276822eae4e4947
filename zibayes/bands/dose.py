"""The value of a covariate at which a curve reaches a target, such as an ED50.

Its limits are those of the values at which the curve's pointwise interval holds the target. So they keep the level of
that interval, and for a straight line on the link scale they are Fieller's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from zibayes.arguments import check_level, checked_seed
from zibayes.bands.dose_axis import Axis, axis_of
from zibayes.bands.finite_levels import tie_warnings, with_finite_levels
from zibayes.bands.request import Request
from zibayes.context import quietly
from zibayes.display.lines import category_keys, line_index
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ApproximationWarning, ZibayesError, first_few, raise_warnings, warn
from zibayes.inference.default import Uncertainty, uncertainty_of
from zibayes.inference.draws import Draws
from zibayes.inference.intervals import normal_quantile
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.extreme_groups import extreme_group_warnings

_NARROW, _POINTS, _MOST_ROUNDS = 1e-3, 6, 8  # a bracket of that share of the range is interpolated
_COLLAPSED = 0.99  # of the way from the target to the curve; a true limit has only just left the target


class _NoDose(ZibayesError):
    """One curve does not reach a target, or does so more than once."""


def _root(function: Callable[[Array], Array], start: float, stop: float, width: float) -> float:
    """Return the first position from `start` to `stop` at which a function of positions is no longer above 0.

    Each round takes several positions at once, which costs little more than one.
    """
    for _ in range(_MOST_ROUNDS):
        positions = np.linspace(start, stop, _POINTS)
        values = function(positions)
        if not (k := np.append(values <= 0, True).argmax()) or k == _POINTS:
            return stop if k else start
        start, stop = positions[k - 1 : k + 1]
        if abs(stop - start) < width:
            break
    return float(start + (stop - start) * np.nan_to_num(values[k - 1] / (values[k - 1] - values[k]), nan=1.0))


@dataclass(frozen=True, eq=False)
class _Line:
    """One curve along the axis. Its values are (position, category), and are remembered for each category and target."""

    result: Result
    request: Request
    axis: Axis
    level: float
    method: str | None
    seed: int
    _memory: dict[tuple[str, bytes], Array] = field(default_factory=dict)

    def _at(self, positions: Array) -> Request:
        """Return the request for this curve at some positions."""
        grid = self.request.grid
        points = grid.points.iloc[np.zeros(len(positions), dtype=int)].reset_index(drop=True)
        points[self.axis.name] = self.axis.values(positions)
        return replace(self.request, grid=replace(grid, points=points))

    def estimates(self, positions: Array) -> Array:
        """Return the curve; for a posterior its median, which reaches a target at the median of the doses."""
        if (key := ("estimate", positions.tobytes())) not in self._memory:
            with quietly():  # the limits raise the same warnings
                request = self._at(positions)
                self._memory[key] = np.median(request.expected(request.view(self.result)).natural(), axis=0)
        return self._memory[key]

    def intervals(self, positions: Array) -> Array:
        """Return the curve's SE and its pointwise limits, along the first axis."""
        if (key := ("interval", positions.tobytes())) not in self._memory:
            request = self._at(positions)
            view, result = request.view(self.result, self.method), self.result
            uncertainty: Uncertainty = (
                Draws(view.draws(result.chains, self.seed))
                if isinstance(result, Posterior)
                else view.uncertainty
            )
            found = uncertainty.interval(request.function(view), self.level, se=self.method == "wald")
            self._memory[key] = found[1:4]
        return self._memory[key]

    def _beyond(self, side: int) -> tuple[Array, float]:
        """Return positions past the grid at which the formulas are defined, and where the axis ends on that side."""
        for positions, end in self.axis.ways_out(side):
            try:
                with quietly():
                    self._at(positions)
            except ZibayesError:
                continue
            return positions, end
        return np.empty(0), side * np.inf

    @property
    def _width(self) -> float:
        return float(_NARROW * np.ptp(self.axis.grid))

    def dose(self, target: float, category: int) -> float:
        """Return the one position at which the curve reaches the target: within the grid if there is any, else beyond it."""
        axis, runs = self.axis, [self.axis.grid]
        for _ in range(2):
            positions = np.concatenate(runs)
            values = np.concatenate([self.estimates(run)[:, category] for run in runs])
            order = np.argsort(positions)
            order = order[np.abs(values[order] - target) > 0]
            signs = np.sign(values[order] - target)
            if len(passes := np.flatnonzero(np.diff(signs))):
                break
            runs = [axis.grid, *filter(len, (self._beyond(side)[0] for side in (-1, 1)))]
        else:
            within, (first, last) = self.estimates(axis.grid)[:, category], axis.words(axis.grid[[0, -1]])
            raise _NoDose(
                f"never reaches {target:g}. From {axis.name} = {first} to {last} it lies between {within.min():.4g} and "
                f"{within.max():.4g}, and further out between {np.nanmin(values):.4g} and {np.nanmax(values):.4g}. Choose "
                "another target, or another quantity."
            )

        def crossing(k: int) -> float:
            start, stop = positions[order[k : k + 2]]
            return _root(
                lambda at: signs[k] * (self.estimates(at)[:, category] - target), start, stop, self._width
            )

        found = list(map(crossing, passes[:3]))
        if len(passes) > 1:
            places = ", ".join(axis.words(np.array(found))) + " and others" * (len(passes) > 3)
            raise _NoDose(
                f"reaches {target:g} more than once, at {axis.name} = {places}. To choose one, give over= a data frame "
                "of points around it."
            )
        return found[0]

    def wald_limits(self, dose: float, category: int) -> list[float]:
        """Return the limits by the delta method: the curve's SE over its slope."""
        step = self._width / 100
        slope = np.diff(self.estimates(dose + np.array([-step, step]))[:, category])[0] / (2 * step)
        margin = normal_quantile(self.level) * self.intervals(np.array([dose]))[0, 0, category] / abs(slope)
        return [dose - margin, dose + margin]

    def limit(self, target: float, category: int, dose: float, side: int) -> float:
        """Return the furthest position on one side of the dose at which the pointwise interval holds the target.

        Past the grid the search ends at the first position whose interval leaves the target out.
        """

        def excesses(positions: Array, which: int | slice = np.s_[:]) -> Array:
            """Return (side, position): how far the interval lies above the target, and how far below it."""
            lower, upper = self.intervals(positions)[1:, :, category]
            return np.array([lower - target, target - upper])[which]

        def collapses(position: float) -> bool:
            """Say whether the interval has lost its width, as far out it does where an average rounds to 0 or 1."""
            at = np.array([position])
            return bool(excesses(at).max() > _COLLAPSED * abs(self.estimates(at)[0, category] - target))

        grid = self.axis.grid
        held = grid[~(excesses(grid) > 0).any(axis=0)]
        inside = side * (side * np.append(held, dose)).max()
        beyond, end = self._beyond(side)
        with quietly():  # the grid has raised any warning
            for run in [grid, *np.array_split(beyond, 4)]:  # far positions cost most, and are seldom needed
                further = np.flatnonzero(side * run > side * inside)
                for k in further[np.argsort(side * run[further])]:
                    if (found := excesses(run)[:, k] > 0).any():
                        edge = _root(
                            partial(excesses, which=int(found.argmax())), run[k], inside, self._width
                        )
                        return edge if run is grid or not collapses(edge + 4 * side * self._width) else end
                    inside = run[k]
        return end

    def interval(self, target: float, category: int) -> Array:
        """Return the positions of the dose and of its limits."""
        dose = self.dose(target, category)
        if self.method == "wald":
            return np.array([dose, *self.wald_limits(dose, category)])
        return np.array([dose, *(self.limit(target, category, dose, side) for side in (-1, 1))])


def _targets(target: float | Sequence[float]) -> list[float]:
    """Return one target or several as a list. Refuse anything but finite numbers."""
    targets = np.array(target, dtype=object, ndmin=1).tolist()
    if not targets or not all(isinstance(value, Real) and math.isfinite(value) for value in targets):
        raise ZibayesError(f"target must be a finite number, or a list of them; got {target!r}.")
    return list(dict.fromkeys(map(float, targets)))


@one_blas_thread()
@np.errstate(all="ignore")
def dose_table(
    result: Result,
    request: Request,
    target: float | Sequence[float],
    level: float,
    method: str | None,
    seed: int | None,
) -> pd.DataFrame:
    """Return the dose and its limits for each curve, category and target. Those without one are NaN, unless all are."""
    check_level(level)
    targets, axis, seed = _targets(target), axis_of(request), checked_seed(seed) or 0
    uncertainty_of(result, method)  # refuses a method that the result does not offer
    request = with_finite_levels(result, request).estimable()
    raise_warnings(tie_warnings(result, request))
    raise_warnings(extreme_group_warnings(result, request.quantity, request.groups, request.sides))
    grid, categories = request.grid, category_keys(request.specification, request.quantity)
    by, found, faults = list(grid.by), {}, []
    for key, points in grid.points.groupby(by, sort=False, observed=True) if by else [((), grid.points)]:
        line = _Line(
            result, replace(request, grid=replace(grid, points=points[:1])), axis, level, method, seed
        )
        for k, category in enumerate(categories):
            for value in targets:
                try:
                    found[*key, *category, value] = line.interval(value, k)
                except _NoDose as error:
                    found[*key, *category, value] = np.full(3, np.nan)
                    whose = f" for {first_few([*key, *category])}" * bool(key or category)
                    faults.append(f"The curve of {request.quantity!r}{whose} {error}")
    if len(faults) == len(found):
        raise ZibayesError(faults[0])
    if faults:
        warn(ApproximationWarning(f"{len(faults)} of the {len(found)} doses are NaN. {faults[0]}"))
    positions, seen = np.array(list(found.values())), replace(axis, given=axis.design.table[axis.name])
    doses, first, last = axis.values(positions[:, 0]), *seen.values(seen.grid[[0, -1]])
    if ((doses < first) | (doses > last)).any():
        ends = " to ".join(seen.words(seen.grid[[0, -1]]))
        warn(
            ApproximationWarning(
                f"An effective dose lies outside the data's range of {axis.name}, {ends}, so it extrapolates the curve."
            )
        )
    index = line_index(list(found), [], by, ["category"] * any(categories) + ["target"])
    if index.nlevels > 1 and not pd.api.types.is_list_like(target):
        index = index.droplevel("target")
    return pd.DataFrame(
        dict(zip(["estimate", "lower", "upper"], map(axis.values, positions.T), strict=True)), index
    )
