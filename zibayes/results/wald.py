"""Fits that are an estimate with a covariance."""

from abc import abstractmethod
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from zibayes.analysis.bands import Limits, wald_band
from zibayes.analysis.uncertainty import Function, Wald, linearise, normal_quantile
from zibayes.exceptions import ApproximationWarning, ZibayesWarning
from zibayes.inference.bootstrap import Resampler, optimum_resampler
from zibayes.inference.curvature import Gaussian
from zibayes.inference.replicates import Plan
from zibayes.results import describe
from zibayes.results.banding import Request
from zibayes.results.bootstrap import BootstrapFit
from zibayes.results.fit import Fit
from zibayes.results.structure import Structure

_REFITS_FOR_A_BAND = 500
_WEAK_SE = 0.2  # on the internal scale


class WaldFit(Fit):
    """A fit whose intervals come from a normal approximation."""

    _gaussian: Gaussian  # on the internal scale

    _band_methods = ("monte_carlo", "scheffe", "bootstrap")

    @cached_property
    def _uncertainty(self) -> Wald:
        return Wald(self._gaussian.mapped(self._structure.problem.coordinates.data_from_internal))

    @property
    def _normal_approximation(self) -> Gaussian:
        return self._gaussian

    @property
    def _point_fit(self) -> "WaldFit":
        return self

    @abstractmethod
    def _resampler(self) -> Resampler:
        """How to repeat the estimate on a resample."""

    def _summary_columns(self, level: float, function: Function | None = None) -> dict[str, Any]:
        gaussian = self._uncertainty.gaussian
        if function is not None:
            curve, loadings = linearise(function, gaussian)
            gaussian = Gaussian(curve.values, loadings.T / gaussian.sds, gaussian.sds, gaussian.flat)
        estimate, se = gaussian.point, np.sqrt(np.diag(gaussian.covariance))
        margin, z = normal_quantile(level) * se, estimate / se
        limits = {"lower": estimate - margin, "upper": estimate + margin}
        return {"estimate": estimate, "se": se, **limits, "z": z, "p_value": 2 * special.ndtr(-np.abs(z))}

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"law": asdict(self._uncertainty.gaussian)}

    @staticmethod
    def _restored_law(structure: Structure, state: dict[str, Any]) -> dict[str, Any]:
        law = Gaussian(**state["law"])
        return {
            "_gaussian": law.mapped(structure.problem.coordinates.internal_from_data),
            "_uncertainty": Wald(law),
        }

    def _band_doubts(self) -> tuple[ZibayesWarning, ...]:
        problem = self._structure.problem
        if self._gaussian.flat.any():
            reason = "the estimate is on the boundary"
        elif not self.converged:
            reason = "the fit did not converge"
        elif (
            problem.family.inflated
            and problem.family.has_single_trials(problem.distinct)
            and self._gaussian.sds.max() > _WEAK_SE
        ):
            reason = "a binary response identifies the inflation only weakly"
        else:
            return ()
        message = f"This Wald-type band may miss the curve far more often than it says: {reason}."
        return (ApproximationWarning(f"{message} Use the posterior band, model.sample().band(...)."),)

    def _limits(self, request: Request, level: float, method: str, seed: int | None) -> Limits:
        if method == "bootstrap":
            refits = BootstrapFit._of(self, Plan(_REFITS_FOR_A_BAND, seed, progressbar=True), announce=False)
            return refits._limits(request, level, method, seed)
        df = request.coefficients_involved() if method == "scheffe" else None
        limits = wald_band(
            request.function, self._uncertainty.gaussian, level, np.random.default_rng(seed), df
        )
        return replace(limits, doubts=self._band_doubts())


class LikelihoodFit(WaldFit):
    """The maximum likelihood estimate, or the posterior mode.

    Attributes
    ----------
    loglik : float
        The log-likelihood at the estimate, with all constants and without any prior.
    """

    loglik: float

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.loglik + 2 * len(self._structure.names)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` as the sample size."""
        return -2 * self.loglik + float(np.log(self.nobs)) * len(self._structure.names)

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"loglik": self.loglik}

    @classmethod
    def _restored(cls, model: Any, state: dict[str, Any]) -> tuple[Structure, dict[str, Any]]:
        return model._structure, cls._restored_law(model._structure, state) | {
            "loglik": float(state["loglik"])
        }

    def _resampler(self) -> Resampler:
        return optimum_resampler(self._structure.problem, self.method == "map", self._gaussian)

    def _description(self) -> tuple[str, list[str]]:
        criteria = f"log-likelihood {self.loglik:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        if self.method == "mle":
            return "by maximum likelihood", [criteria]
        return "at the posterior mode (MAP)", [*describe.prior_facts(self._structure), criteria]
