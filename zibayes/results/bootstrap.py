"""A fit whose uncertainty comes from case resampling."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from zibayes.analysis.bands import Limits, wald_band
from zibayes.analysis.uncertainty import Function, Refits, percentile_p
from zibayes.exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ZibayesError,
    ZibayesWarning,
    doubt_text,
    raise_doubts,
)
from zibayes.families.base import Curve
from zibayes.inference.bootstrap import bootstrap
from zibayes.inference.coordinates import listed_terms
from zibayes.inference.curvature import Gaussian
from zibayes.inference.replicates import Plan
from zibayes.numerics.links import IDENTITY
from zibayes.results.banding import Request
from zibayes.results.fit import Fit
from zibayes.results.structure import Structure

if TYPE_CHECKING:
    from zibayes.results.wald import WaldFit


class BootstrapFit(Fit):
    """The original estimates, with standard errors and percentile intervals from refits to resamples.

    Attributes
    ----------
    replications : int
        How many resamples were drawn.
    failed : int
        How many refits did not converge or ran off to infinity where the estimate did not. They are left
        out.
    """

    replications: int
    _original: "WaldFit"
    _refits: np.ndarray  # (refit, coefficient), on the data's scale

    _band_methods = ("bootstrap", "monte_carlo", "scheffe")

    @classmethod
    def _of(cls, original: "WaldFit", plan: Plan, announce: bool = True) -> "BootstrapFit":
        structure = original._structure
        resampler = original._resampler()
        if resampler.frequencies.sum() < 2:
            raise ZibayesError("The bootstrap resamples rows or clusters, and this fit has only one.")
        refits = bootstrap(resampler, plan)
        if len(refits) < 2:
            raise ZibayesError(
                f"{plan.replications - len(refits)} of {plan.replications} bootstrap refits failed: the "
                "estimate is on or near the boundary. Use sample(), or bootstrap the map() fit."
            )
        values = np.array(refits) @ structure.problem.coordinates.data_from_internal.T
        doubts = [*_boundary_doubts(original), *_failure_doubts(len(refits), plan.replications)]
        kept = [*original.warnings, *(raise_doubts(doubts) if announce else map(doubt_text, doubts))]
        own = {"replications": int(plan.replications), "_original": original, "_refits": values}
        return cls(original.model, structure, "bootstrap", original.converged, kept, **own)

    @property
    def failed(self) -> int:
        return self.replications - len(self._refits)

    @property
    def refits(self) -> pd.DataFrame:
        """The coefficients of each refit that succeeded; NaN for those that are on the boundary in the estimate."""
        values = np.where(self._uncertainty.original.unbounded, np.nan, self._refits)
        return pd.DataFrame(values, columns=self._structure.index.copy())

    @cached_property
    def _uncertainty(self) -> Refits:
        return Refits(self._refits, self._original._uncertainty.gaussian)

    @property
    def _normal_approximation(self) -> Gaussian:
        return self._original._normal_approximation

    def _summary_columns(self, level: float, function: Function | None = None) -> dict[str, Any]:
        function, refits = function or (lambda c: Curve(c, IDENTITY)), self._uncertainty
        estimate, se, lower, upper = refits.interval(function, level)
        z = np.divide(estimate, se, out=np.full(len(se), np.nan), where=se > 0)
        p_value = percentile_p(function(refits.values).natural(), level)
        spread = {"se": se, "lower": lower, "upper": upper, "z": z, "p_value": p_value}
        finite = ~refits.runs_off(function)
        return {"estimate": estimate} | {name: np.where(finite, own, np.nan) for name, own in spread.items()}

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
    def _point_fit(self) -> "WaldFit":
        return self._original

    @property
    def _row_weights(self) -> np.ndarray:
        return self._original._row_weights

    @property
    def _estimated_by(self) -> str:
        return self._original.method

    def _limits(self, request: Request, level: float, method: str, seed: int | None) -> Limits:
        if method != "bootstrap":
            return self._original._limits(request, level, method, seed)
        scales = self._structure.problem.coordinates
        covariance = np.atleast_2d(np.cov(self._refits @ scales.internal_from_data.T, rowvar=False))
        gaussian = self._normal_approximation.with_covariance(covariance).mapped(scales.data_from_internal)
        limits = wald_band(request.function, gaussian, level, np.random.default_rng(seed))
        return replace(
            limits,
            doubts=(*self._original._band_doubts(), *_failure_doubts(len(self._refits), self.replications)),
        )

    def _description(self) -> tuple[str, list[str]]:
        method, facts = self._original._description()
        unit = "rows" if self._structure.design.cluster is None else "clusters"
        run = f"{self.replications:,} resamples of the {unit}, {self.failed:,} failed"
        return f"{method}, bootstrapped", [
            *facts,
            f"{run}; percentile limits and p-values, which cannot fall below {2 / (len(self._refits) + 1):.2g}",
        ]


def _boundary_doubts(original: "WaldFit") -> list[ZibayesWarning]:
    if not (unbounded := original._uncertainty.gaussian.unbounded).any():
        return []
    message = (
        f"[{listed_terms(original._structure.names, unbounded)}] have no finite estimate, so the bootstrap gives "
        "them no SE, limits or p-value. Bootstrap the map() fit, or use sample()."
    )
    return [BoundaryWarning(message)]


def _failure_doubts(succeeded: int, replications: int) -> list[ZibayesWarning]:
    if succeeded == replications:
        return []
    message = (
        f"{replications - succeeded} of {replications} bootstrap refits diverged or did not converge, and are "
        "left out, so the spread is understated. If they are many, use sample() instead."
    )
    return [ApproximationWarning(message)]
