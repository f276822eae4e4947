"""A fit whose uncertainty comes from case resampling."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from zibayes.analysis.bands import Limits, wald_band
from zibayes.analysis.uncertainty import Draws, Function
from zibayes.exceptions import ApproximationWarning, ZibayesError, ZibayesWarning, doubt_text, raise_doubts
from zibayes.families.base import Curve
from zibayes.inference.bootstrap import Resampler, bootstrap
from zibayes.inference.curvature import Gaussian
from zibayes.inference.replicates import Plan
from zibayes.numerics.links import IDENTITY
from zibayes.results.banding import Request
from zibayes.results.fit import Fit
from zibayes.results.structure import Structure


class BootstrapFit(Fit):
    """The original estimates, with standard errors and percentile intervals from refits to resamples.

    Attributes
    ----------
    replications : int
        How many resamples were drawn.
    failed : int
        How many refits did not converge or ran off to infinity. They are left out.
    """

    replications: int
    _original: Fit
    _refits: np.ndarray  # (refit, coefficient), on the data's scale

    _band_methods = ("bootstrap", "monte_carlo", "scheffe")

    @classmethod
    def _of(cls, original: Fit, plan: Plan, announce: bool = True) -> "BootstrapFit":
        structure = original._structure
        refits = bootstrap(original._resampler(), plan)
        if len(refits) < 2:
            raise ZibayesError(
                f"{plan.replications - len(refits)} of {plan.replications} bootstrap refits failed: the "
                "estimate is on or near the boundary. Use sample(), or bootstrap the map() fit."
            )
        values = np.array(refits) @ structure.problem.coordinates.data_from_internal.T
        doubts = _failure_doubts(len(refits), plan.replications)
        kept = [*original.warnings, *(raise_doubts(doubts) if announce else map(doubt_text, doubts))]
        own = {"replications": int(plan.replications), "_original": original, "_refits": values}
        return cls(original.model, structure, "bootstrap", original.converged, kept, **own)

    @property
    def failed(self) -> int:
        return self.replications - len(self._refits)

    @property
    def refits(self) -> pd.DataFrame:
        """The coefficients of each refit that succeeded."""
        return pd.DataFrame(self._refits, columns=self._structure.index.copy(), copy=True)

    @cached_property
    def _uncertainty(self) -> Draws:
        return Draws(self._refits, estimate=self._original._uncertainty.point)

    def _summary_columns(self, level: float, function: Function | None = None) -> dict[str, Any]:
        estimate, se, lower, upper = self._uncertainty.interval(
            function or (lambda c: Curve(c, IDENTITY)), level
        )
        z = estimate / se
        return {
            "estimate": estimate,
            "se": se,
            "lower": lower,
            "upper": upper,
            "z": z,
            "p_value": 2 * special.ndtr(-np.abs(z)),
        }

    def _state(self) -> dict[str, Any]:
        own = {"replications": self.replications, "refits": self._refits, "original": self._original._state()}
        return super()._state() | own

    @classmethod
    def _restored(cls, model: Any, state: dict[str, Any]) -> tuple[Structure, dict[str, Any]]:
        original = state["original"]
        return original._structure, {
            "replications": state["replications"],
            "_refits": state["refits"],
            "_original": original,
        }

    @property
    def _further_columns(self) -> list[str]:
        return self._original._further_columns

    @property
    def _point_fit(self) -> Fit:
        return self._original

    @property
    def _row_weights(self) -> np.ndarray:
        return self._original._row_weights

    @property
    def _estimated_by(self) -> str:
        return self._original.method

    def _resampler(self) -> Resampler:
        return self._original._resampler()

    def _limits(self, request: Request, level: float, method: str, seed: int | None) -> Limits:
        if method != "bootstrap":
            return self._original._limits(request, level, method, seed)
        scales = self._structure.problem.coordinates
        internal = Draws(
            self._refits @ scales.internal_from_data.T, scales.internal_from_data @ self._uncertainty.point
        )
        gaussian = Gaussian.from_covariance(internal.point, internal.covariance).mapped(
            scales.data_from_internal
        )
        limits = wald_band(request.function, gaussian, level, np.random.default_rng(seed))
        return replace(
            limits,
            doubts=(*self._original._band_doubts(), *_failure_doubts(len(self._refits), self.replications)),
        )

    def _description(self) -> tuple[str, list[str]]:
        method, facts = self._original._description()
        unit = "rows" if self._structure.design.cluster is None else "clusters"
        run = f"{self.replications:,} resamples of the {unit}, {self.failed:,} failed; percentile limits"
        return f"{method}, bootstrapped", [*facts, run]


def _failure_doubts(succeeded: int, replications: int) -> list[ZibayesWarning]:
    if succeeded == replications:
        return []
    message = (
        f"{replications - succeeded} of {replications} bootstrap refits diverged or did not converge, and are "
        "left out, so the spread is understated. If they are many, use sample() instead."
    )
    return [ApproximationWarning(message)]
