"""What every way of estimating hands to the topics above it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.intervals import normal_quantile, z_values
from zibayes.estimation.uncertainty import Function, Uncertainty, Wald, linearise
from zibayes.exceptions import ApproximationWarning, warn
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification

# Why checks and simulations mislead after these methods.
_CAVEATS = {
    "gee": "A GEE has no joint distribution, so simulations from it take the rows of a susceptible cluster as independent.",
    "ipw": (
        "Checks, residuals and tests see the complete rows without their weights, so they can mistake the "
        "pattern of missing values for a fault of the model."
    ),
}


@dataclass(frozen=True, eq=False)
class Result(ABC):
    """Estimates of a specification's coefficients, with their uncertainty."""

    specification: Specification
    method: str
    converged: bool
    warnings: tuple[str, ...]

    @property
    def problem(self) -> Problem:
        """What was solved. Its coefficients are the specification's, and then any covariance parameters."""
        return self.specification.problem

    @property
    @abstractmethod
    def uncertainty(self) -> Uncertainty:
        """The coefficients' distribution, on the data's scale."""

    @property
    @abstractmethod
    def normal_approximation(self) -> Gaussian:
        """At the estimate or, for a posterior, at its mode; on the internal scale."""

    @abstractmethod
    def summary(self, level: float, function: Function | None = None) -> dict[str, Array]:
        """The columns of a summary, for the coefficients or for a function of them."""

    @abstractmethod
    def point_estimate(self) -> "PointEstimate":
        """The estimate that a bootstrap repeats."""

    @property
    def estimated_by(self) -> str:
        """The method behind the estimate itself, which a bootstrap keeps."""
        return self.method

    @property
    def row_weights(self) -> Array:
        """How many rows of the population each fitted row stands for."""
        rows = self.specification.sample.rows
        return rows.per_row(rows.weights)

    @property
    def caveat(self) -> str | None:
        """Why data simulated from it cannot stand for the real ones, if they cannot."""
        return _CAVEATS.get(self.estimated_by)

    def warn_if_estimated_by(self, *methods: str) -> None:
        """Raise the caveat, if the estimate comes from one of these methods."""
        if self.estimated_by in methods:
            warn(ApproximationWarning(self.caveat))


@dataclass(frozen=True, eq=False)
class Resampler:
    """How often each unit occurs, and a refit to other frequencies, which gives None if it fails."""

    frequencies: Array
    refit: Callable[[Array], Array | None]


@dataclass(frozen=True, eq=False)
class PointEstimate(Result):
    """An estimate with a covariance, whose intervals come from a normal approximation."""

    # Both are kept, since a saved fit holds the second, and mapping it there and back would round it.
    internal: Gaussian
    on_data_scale: Gaussian

    @property
    def uncertainty(self) -> Wald:
        return Wald(self.on_data_scale)

    @property
    def normal_approximation(self) -> Gaussian:
        return self.internal

    def point_estimate(self) -> Self:
        return self

    @abstractmethod
    def resampler(self) -> Resampler:
        """How to repeat the estimate on a resample."""

    def summary(self, level: float, function: Function | None = None) -> dict[str, Array]:
        gaussian = self.on_data_scale
        if function is not None:
            curve, loadings = linearise(function, gaussian)
            gaussian = Gaussian(curve.values, loadings.T / gaussian.sds, gaussian.sds, gaussian.flat)
        estimate, se = gaussian.point, np.sqrt(np.diag(gaussian.covariance))
        margin, z = normal_quantile(level) * se, z_values(estimate, se)
        limits = {"lower": estimate - margin, "upper": estimate + margin}
        return {"estimate": estimate, "se": se, **limits, "z": z, "p_value": 2 * special.ndtr(-np.abs(z))}
