"""Limits and p-values from posterior draws, or from bootstrap refits."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.sampler.chains import Chains, diagnose
from zibayes.families.quantities import Curve
from zibayes.inference.functions import Function, at_point, coefficients, linearise
from zibayes.inference.intervals import central_interval, percentile_p, summarise_draws, z_values
from zibayes.inference.simultaneous import stretched
from zibayes.inference.wald import Wald
from zibayes.numerics.rows import Array


def _held_together(found: Array, curve: Curve, level: float, together: Array | None) -> Array:
    if together is not None and together.sum() > 1:
        limits = central_interval(curve.values, level)
        limits[:, together] = stretched(curve.values[:, together], limits[:, together], level)
        found[2:4, together] = curve.natural(limits)[:, together]
    return found


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of the coefficients. Intervals come from their quantiles."""

    values: Array  # (draw, coefficient)

    description = "equal-tailed credible limits"

    @property
    def evaluations(self) -> int:
        return len(self.values)

    def interval(
        self, function: Function, level: float, together: Array | None = None, se: bool = True
    ) -> Array:
        found, is_median = summarise_draws(curve := function(self.values), level)
        return _held_together(np.concatenate([found, [is_median]]), curve, level, together)

    def summary(self, level: float, function: Function = coefficients) -> dict[str, Array]:
        """Return the columns of a summary, for the coefficients or for a function of them."""
        draws = function(self.values).natural()
        lower, upper = central_interval(draws, level)
        return {
            "estimate": draws.mean(axis=0),
            "se": draws.std(axis=0, ddof=1),
            "lower": lower,
            "upper": upper,
        }

    @property
    def on_boundary(self) -> Gaussian | None:
        return None

    @property
    def quadratic(self) -> Self:
        return self

    def thinned(self, most: int) -> Self:
        kept = np.linspace(0, len(self.values) - 1, min(most, len(self.values))).astype(int)
        return replace(self, values=self.values[kept])


@dataclass(frozen=True, eq=False)
class PosteriorDraws(Draws):
    """Draws that came in chains, so that their summary has diagnostics."""

    chains: Chains

    def summary(self, level: float, function: Function = coefficients) -> dict[str, Array]:
        diagnostics = self.chains.diagnostics[: self.values.shape[1]]
        if function is not coefficients:
            diagnostics = diagnose(function(self.values).natural().reshape(*self.chains.draws.shape[:2], -1))
        named = dict(zip(("ess_bulk", "ess_tail", "r_hat"), diagnostics.T, strict=True))
        return super().summary(level, function) | named


@dataclass(frozen=True, eq=False)
class Refits(Draws):
    """Bootstrap refits around an estimate. They say nothing of what runs off in the estimate itself."""

    original: Gaussian

    description = "bootstrap percentile limits"

    @property
    def on_boundary(self) -> Gaussian | None:
        return Wald(self.original).on_boundary

    def runs_off(self, function: Function) -> Array:
        """For each value of a function, whether it has no finite estimate."""
        if self.on_boundary is None:
            return np.zeros(at_point(function, self.original.point).values.shape, dtype=bool)
        return self.original.runs_off(linearise(function, self.original)[1])

    def interval(
        self, function: Function, level: float, together: Array | None = None, se: bool = True
    ) -> Array:
        curve, estimate = function(self.values), at_point(function, self.original.point).natural()
        values = curve.natural()
        found = np.array(
            [estimate, values.std(axis=0, ddof=1), *central_interval(values, level), np.zeros_like(estimate)]
        )
        found = _held_together(found, curve, level, together)
        if (runaway := self.runs_off(function)).any():
            found[:, runaway] = Wald(self.original).interval(function, level)[:, runaway]
        return found

    def summary(self, level: float, function: Function = coefficients) -> dict[str, Array]:
        estimate, se, lower, upper, _ = self.interval(function, level)
        p_value = percentile_p(function(self.values).natural(), level)
        spread = {"se": se, "lower": lower, "upper": upper, "z": z_values(estimate, se), "p_value": p_value}
        finite = ~self.runs_off(function)
        return {"estimate": estimate} | {name: np.where(finite, own, np.nan) for name, own in spread.items()}
