"""Carry the uncertainty of the coefficients over to any function of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from zibayes.exceptions import ApproximationWarning, ZibayesWarning, raise_doubts
from zibayes.families.base import Curve
from zibayes.inference.curvature import Gaussian
from zibayes.numerics.links import ProbabilityLink
from zibayes.numerics.rows import Array

# From coefficients (draw, coefficient) to a curve whose values are (draw, ...).
Function = Callable[[Array], Curve]

CELLS_AT_ONCE = 250_000
_WILD_SD = 5.0  # as a multiple of half the central 68% interval; a log-normal with a log SD of 1.6 has 5


def chunks(length: int, cells_each: int) -> Iterator[Array]:
    """Runs of 0..length that keep an array with `cells_each` cells for each item small."""
    step = max(CELLS_AT_ONCE // max(cells_each, 1), 1)
    return (np.arange(start, min(start + step, length)) for start in range(0, length, step))


def normal_quantile(level: float) -> float:
    """The multiple of an SE that gives a two-sided interval."""
    return float(special.ndtri(0.5 + level / 2))


def linearise(function: Function, gaussian: Gaussian) -> tuple[Curve, Array]:
    """The curve at the estimate, and its change (axis, ...) for one SD along each axis."""
    steps = 1e-3 * np.minimum(gaussian.sds, 1.0)
    moves = (gaussian.axes * steps).T
    curve = function(gaussian.point + np.vstack([np.zeros(len(gaussian.point)), moves, -moves]))
    ahead, behind = np.split(curve.values[1:], 2)
    loadings = ((ahead - behind).T * (gaussian.sds / (2 * steps))).T
    return Curve(curve.values[0], curve.link, curve.span, curve.low), loadings


@dataclass(frozen=True, eq=False)
class Wald:
    """An estimate with a normal law: intervals come from the delta method on the unbounded scale."""

    gaussian: Gaussian

    @property
    def point(self) -> Array:
        return self.gaussian.point

    @property
    def covariance(self) -> Array:
        return self.gaussian.covariance

    @property
    def evaluations(self) -> int:
        """How many coefficient vectors an interval needs."""
        return 2 * len(self.point) + 1

    def interval(self, function: Function, level: float) -> Array:
        """Estimate, SE, lower and upper limit, along the first axis."""
        curve, loadings = linearise(function, self.gaussian)
        se = np.sqrt((loadings**2).sum(axis=0))
        slope = (curve.natural(curve.values + 1e-5) - curve.natural(curve.values - 1e-5)) / 2e-5
        margin = normal_quantile(level) * se
        limits = curve.natural(curve.values - margin), curve.natural(curve.values + margin)
        return np.array([curve.natural(), slope * se, *limits])

    @property
    def plug_ins(self) -> Array:
        """The coefficient vectors that a predictive distribution averages over."""
        return self.point[None]

    @property
    def on_boundary(self) -> Gaussian | None:
        """The estimate, if some of its coefficients run off."""
        return self.gaussian if self.gaussian.flat.any() else None

    def thinned(self, most: int) -> "Wald":
        """The same law, in at most so many draws."""
        return self


@dataclass(frozen=True, eq=False)
class Draws:
    """Posterior draws: intervals come from their quantiles."""

    values: Array  # (draw, coefficient)

    @property
    def point(self) -> Array:
        return self.values.mean(axis=0)

    @property
    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.values, rowvar=False))

    @property
    def evaluations(self) -> int:
        return len(self.values)

    def interval(self, function: Function, level: float) -> Array:
        found, doubts = summarise_draws(function(self.values), level)
        raise_doubts(doubts)
        return found

    @property
    def plug_ins(self) -> Array:
        return self.values

    @property
    def on_boundary(self) -> Gaussian | None:
        return None

    def thinned(self, most: int) -> Self:
        kept = np.linspace(0, len(self.values) - 1, min(most, len(self.values))).astype(int)
        return replace(self, values=self.values[kept])


@dataclass(frozen=True, eq=False)
class Refits(Draws):
    """Bootstrap refits around an estimate. They say nothing of what runs off in the estimate itself."""

    original: Gaussian

    @property
    def point(self) -> Array:
        return self.original.point

    @property
    def covariance(self) -> Array:
        unbounded = self.original.unbounded
        return np.where(unbounded | unbounded[:, None], np.nan, super().covariance)

    @property
    def on_boundary(self) -> Gaussian | None:
        return Wald(self.original).on_boundary

    def runs_off(self, function: Function) -> Array:
        """For each value of a function, whether it has no finite estimate."""
        if self.on_boundary is None:
            return np.zeros(function(self.plug_ins).values.shape[1:], dtype=bool)
        return self.original.runs_off(linearise(function, self.original)[1])

    def interval(self, function: Function, level: float) -> Array:
        values, estimate = function(self.values).natural(), function(self.plug_ins).natural()[0]
        found = np.array([estimate, values.std(axis=0, ddof=1), *central_interval(values, level)])
        if (runaway := self.runs_off(function)).any():
            found[:, runaway] = Wald(self.original).interval(function, level)[:, runaway]
        return found

    @property
    def plug_ins(self) -> Array:
        return self.point[None]


def percentile_p(values: Array, level: float) -> Array:
    """For each column of draws, the least 1 - level at which `central_interval` leaves out 0.

    So few draws cannot show a p-value under 2 / (draws + 1). Where that floor would contradict the interval
    at `level`, the p-value is NaN.
    """
    shares = np.linspace(0, 1, len(values))
    below = np.array([np.interp(0.0, np.sort(column), shares) for column in values.T])
    p_values, floor = 2 * np.minimum(below, 1 - below), 2 / (len(values) + 1)
    return np.where((p_values < 1 - level) & (floor >= 1 - level), np.nan, np.maximum(p_values, floor))


def _quantiles(values: Array, shares: Sequence[float]) -> Array:
    ordered = np.ascontiguousarray(np.moveaxis(values, 0, -1))
    ordered = np.sort(ordered)  # a SIMD sort beats the partitioning in np.quantile
    position = (len(values) - 1) * np.array(shares)
    below = np.minimum(position.astype(int), len(values) - 2)
    limits = ordered[..., below] + (position - below) * (ordered[..., below + 1] - ordered[..., below])
    return np.moveaxis(limits, -1, 0)


def central_interval(values: Array, level: float) -> Array:
    """Equal-tailed limits over the first axis."""
    return _quantiles(values, [0.5 - level / 2, 0.5 + level / 2])


def summarise_draws(curve: Curve, level: float) -> tuple[Array, tuple[ZibayesWarning, ...]]:
    """Mean, SD, lower and upper limit of a curve's draws, along the first axis.

    The exponential of a heavy tail has no mean, so a few extreme draws would decide that of an unbounded
    quantity. Where they do, it gets its median, and half its central 68% interval.
    """
    values = curve.natural()
    lower, upper, low, median, high = _quantiles(
        values, [0.5 - level / 2, 0.5 + level / 2, 0.1587, 0.5, 0.8413]
    )
    with np.errstate(over="ignore", invalid="ignore"):
        found = np.array([values.mean(axis=0), values.std(axis=0, ddof=1), lower, upper])
        spread = (high - low) / 2
        wild = ~(found[1] <= _WILD_SD * spread + 1e-12 * np.abs(median))
    if isinstance(curve.link, ProbabilityLink) or not wild.any():
        return found, ()
    found[:2] = np.where(wild, [median, spread], found[:2])
    message = (
        "The data leave some of these values so open that a few extreme draws would decide their posterior "
        "mean. They are given as medians, with any SE from the central 68% of the draws; the limits are as usual."
    )
    return found, (ApproximationWarning(message),)


Uncertainty = Wald | Draws
