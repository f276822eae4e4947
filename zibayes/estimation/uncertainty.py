"""Carry the uncertainty of the coefficients over to any function of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.intervals import (
    central_interval,
    summarise_draws,
    t_quantile,
    two_sided_p,
    z_values,
)
from zibayes.estimation.simultaneous import largest_deviations, stretched, studentised
from zibayes.families.quantities import Curve
from zibayes.numerics.rows import Array

_JOINT_DRAWS = 200_000  # the multiple of the SE is then good to about 0.01 at a level of 0.95

# What an interval holds. The last is 1 where a posterior's estimate is its median, and else 0.
COLUMNS = ["estimate", "se", "lower", "upper", "statistic"]

# From coefficients (draw, coefficient) to a curve whose values are (draw, ...).
Function = Callable[[Array], Curve]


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
    """An estimate with a normal distribution: intervals come from the delta method on the unbounded scale."""

    gaussian: Gaussian
    df: float = np.inf  # of its covariance

    @property
    def point(self) -> Array:
        return self.gaussian.point

    @property
    def covariance(self) -> Array:
        return self.gaussian.covariance

    @property
    def evaluations(self) -> int:
        """How many coefficient vectors an interval needs."""
        return 2 * len(self.gaussian.sds) + 1

    def interval(self, function: Function, level: float, together: Array | None = None) -> Array:
        """Return the `COLUMNS` along the first axis. The limits marked as `together` hold at once."""
        curve, loadings = linearise(function, self.gaussian)
        se, multiple = np.sqrt((loadings**2).sum(axis=0)), t_quantile(level, self.df)
        if together is not None and together.sum() > 1:
            rng, root = np.random.default_rng(0), np.linalg.qr(loadings[:, together], mode="r")
            largest = studentised(largest_deviations(root, _JOINT_DRAWS, rng), self.df, rng)
            multiple = max(multiple, float(np.quantile(largest, level)))
        slope = (curve.natural(curve.values + 1e-5) - curve.natural(curve.values - 1e-5)) / 2e-5
        margin = multiple * se
        limits = curve.natural(curve.values - margin), curve.natural(curve.values + margin)
        return np.array([curve.natural(), slope * se, *limits, np.zeros_like(se)])

    def summary(self, level: float, function: Function | None) -> dict[str, Array]:
        """The columns of a summary, for the coefficients or for a function of them."""
        gaussian = self.gaussian
        if function is not None:
            curve, loadings = linearise(function, gaussian)
            gaussian = Gaussian(curve.values, loadings.T / gaussian.sds, gaussian.sds, gaussian.flat)
        estimate, se = gaussian.point, np.sqrt(np.diag(gaussian.covariance))
        margin, z = t_quantile(level, self.df) * se, z_values(estimate, se)
        limits = {"lower": estimate - margin, "upper": estimate + margin}
        return {"estimate": estimate, "se": se, **limits, "z": z, "p_value": two_sided_p(z, self.df)}

    @property
    def plug_ins(self) -> Array:
        """The coefficient vectors that a predictive distribution averages over."""
        return self.point[None]

    @property
    def on_boundary(self) -> Gaussian | None:
        """The estimate, if some of its coefficients run off."""
        return self.gaussian if self.gaussian.flat.any() else None

    def thinned(self, most: int) -> "Wald":
        """The same distribution, in at most so many draws."""
        return self


def _held_together(found: Array, curve: Curve, level: float, together: Array | None) -> Array:
    if together is not None and together.sum() > 1:
        limits = central_interval(curve.values, level)
        limits[:, together] = stretched(curve.values[:, together], limits[:, together], level)
        found[2:4, together] = curve.natural(limits)[:, together]
    return found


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

    def interval(self, function: Function, level: float, together: Array | None = None) -> Array:
        found, is_median = summarise_draws(curve := function(self.values), level)
        return _held_together(np.concatenate([found, [is_median]]), curve, level, together)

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

    def interval(self, function: Function, level: float, together: Array | None = None) -> Array:
        curve, estimate = function(self.values), function(self.plug_ins).natural()[0]
        values = curve.natural()
        found = np.array(
            [estimate, values.std(axis=0, ddof=1), *central_interval(values, level), np.zeros_like(estimate)]
        )
        found = _held_together(found, curve, level, together)
        if (runaway := self.runs_off(function)).any():
            found[:, runaway] = Wald(self.original).interval(function, level)[:, runaway]
        return found

    @property
    def plug_ins(self) -> Array:
        return self.point[None]


Uncertainty = Wald | Draws
