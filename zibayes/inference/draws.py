"""Limits and p-values from posterior draws, or from bootstrap refits."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.sampler.chains import Chains, diagnose
from zibayes.families.quantities import Curve
from zibayes.inference.functions import Function, at_point, coefficients, linearise
from zibayes.inference.intervals import central_interval, percentile_p, summarise_draws
from zibayes.inference.simultaneous import stretched
from zibayes.inference.wald import Wald
from zibayes.numerics.arrays import safe_divide
from zibayes.numerics.rows import Array


def evenly(count: int, most: int) -> Array:
    """Return at most so many evenly spaced positions among `count`."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def _held_together(found: Array, curve: Curve, level: float, together: Array | None) -> Array:
    """Widen the limits in `found` that `together` marks into simultaneous limits, in place, and return `found`."""
    if together is not None and together.sum() > 1:
        limits = central_interval(curve.values, level)
        limits[:, together] = stretched(curve.values[:, together], limits[:, together], level)
        found[2:4, together] = curve.natural(limits)[:, together]
    return found


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of the coefficients. Intervals come from their quantiles."""

    values: Array  # (draw, coefficient)
    chains: Chains | None = field(default=None, kw_only=True)  # which give a summary its diagnostics

    description = "equal-tailed credible limits"

    def interval(
        self, function: Function, level: float, together: Array | None = None, se: bool = True
    ) -> Array:
        """Return the `COLUMNS` along the first axis. The limits marked as `together` hold at once."""
        found, is_median = summarise_draws(curve := function(self.values), level)
        return _held_together(np.concatenate([found, [is_median]]), curve, level, together)

    def summary(self, level: float, function: Function = coefficients) -> dict[str, Array]:
        """Return the columns of a summary, for the coefficients or for a function of them."""
        draws = function(self.values).natural()
        columns = {"estimate": draws.mean(axis=0), "se": draws.std(axis=0, ddof=1)}
        columns["lower"], columns["upper"] = central_interval(draws, level)
        if self.chains is not None:
            by_chain = draws.reshape(*self.chains.draws.shape[:2], -1)
            diagnostics = self.chains.diagnostics if function is coefficients else diagnose(by_chain)
            columns["ess_bulk"], columns["ess_tail"], columns["r_hat"] = diagnostics[: draws.shape[1]].T
        return columns

    @property
    def on_boundary(self) -> Gaussian | None:
        return None

    @property
    def quadratic(self) -> Self:
        return self

    def thinned(self, most: int) -> Self:
        """Return at most so many of the draws, evenly spaced."""
        return replace(self, values=self.values[evenly(len(self.values), most)])


@dataclass(frozen=True, eq=False)
class Refits(Draws):
    """Bootstrap refits around an estimate. They say nothing of what runs off in the estimate itself."""

    original: Gaussian

    description = "bootstrap percentile limits"

    @property
    def on_boundary(self) -> Gaussian | None:
        return Wald(self.original).on_boundary

    def _runs_off(self, function: Function) -> Array:
        """Return, for each value of a function, whether it has no finite estimate."""
        if self.on_boundary is None:
            return np.zeros(at_point(function, self.original.point).values.shape, dtype=bool)
        return self.original.runs_off(linearise(function, self.original)[1])

    def interval(
        self, function: Function, level: float, together: Array | None = None, se: bool = True
    ) -> Array:
        curve, estimate = function(self.values), at_point(function, self.original.point).natural()
        values, is_median = curve.natural(), np.zeros_like(estimate)
        found = np.array([estimate, values.std(axis=0, ddof=1), *central_interval(values, level), is_median])
        found = _held_together(found, curve, level, together)
        if (runaway := self._runs_off(function)).any():
            found[:, runaway] = Wald(self.original).interval(function, level)[:, runaway]
        return found

    def summary(self, level: float, function: Function = coefficients) -> dict[str, Array]:
        estimate, se, lower, upper, _ = self.interval(function, level)
        p_value = percentile_p(function(self.values).natural(), level)
        spread = {
            "se": se,
            "lower": lower,
            "upper": upper,
            "z": safe_divide(estimate, se, np.nan),
            "p_value": p_value,
        }
        finite = ~self._runs_off(function)
        return {"estimate": estimate} | {name: np.where(finite, spread[name], np.nan) for name in spread}
