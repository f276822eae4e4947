"""What every way of estimating hands to the topics above it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import numpy as np

from zibayes.design.caps import GIVE_CAPS, UNKNOWN_CAPS
from zibayes.estimation.gaussian import Gaussian
from zibayes.exceptions import ApproximationWarning, warn
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification

_T = TypeVar("_T")

# Why checks and simulations mislead after these methods.
_CAVEATS = {
    "gee": "A GEE has no joint distribution, so simulations from it take the rows of a susceptible cluster as independent.",
    "robust": (
        "Checks and likelihood-ratio tests take the rows as independent and unweighted, so they can mistake the way "
        "these were sampled for a fault of the model."
    ),
    "ipw": (
        "Checks, residuals and tests see the complete rows without their weights, so they can mistake the "
        "pattern of missing values for a fault of the model."
    ),
}
_UNKNOWN_CAPS = f"{UNKNOWN_CAPS} The estimates and the quantile residuals stand: see plot_qq(). For the checks, {GIVE_CAPS}."


@dataclass(frozen=True, eq=False)
class Result(ABC):
    """Estimates of a specification's coefficients, with their uncertainty."""

    specification: Specification
    method: str
    converged: bool
    warnings: tuple[str, ...]
    _memory: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def remember(self, key: Hashable, compute: Callable[[], _T]) -> _T:
        """Compute something once for this result and cache it, such as limits that take a search."""
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    @property
    def problem(self) -> Problem:
        """The problem that was solved. Its coefficients are the specification's, and then any covariance parameters."""
        return self.specification.problem

    @property
    @abstractmethod
    def plug_ins(self) -> Array:
        """(draw, coefficient) on the data's scale: a posterior's draws, or the estimate alone."""

    @property
    def point(self) -> Array:
        """The estimate, or the posterior mean."""
        return self.plug_ins.mean(axis=0)

    @property
    @abstractmethod
    def covariance(self) -> Array:
        """The covariance of the `point`, with NaN for coefficients that have no finite estimate."""

    @abstractmethod
    def point_estimate(self) -> "PointEstimate":
        """Return the estimate that a bootstrap repeats."""

    @property
    def members(self) -> Sequence["Result"]:
        """The result for each imputed data set, or else this one alone."""
        return (self,)

    @property
    def before_resampling(self) -> "Result":
        """This result or, for a bootstrap, the result that it repeats."""
        return self

    @property
    def estimated_by(self) -> str:
        """The method behind the estimate itself, which a bootstrap keeps."""
        return self.before_resampling.method

    @property
    def support(self) -> Array:
        """The least and the greatest value (side, coefficient) that a MAP estimate's priors allow; else infinite."""
        if self.estimated_by == "map":
            return self.specification.problem.priors.support
        return np.outer([-np.inf, np.inf], np.ones(len(self.specification.names)))

    @property
    def has_known_sign(self) -> Array:
        """For each coefficient, whether a MAP estimate's prior rules out 0. A test would only repeat that prior."""
        least, greatest = self.support
        return (least >= 0) | (greatest <= 0)

    @property
    def row_weights(self) -> Array:
        """How many rows of the population each fitted row stands for."""
        return self.specification.sample.rows.row_weights

    @property
    def caveat(self) -> str | None:
        """Why data simulated from it cannot stand for the real ones, if they cannot."""
        return _CAVEATS.get(self.estimated_by) or self._caveat_of_caps

    @property
    def _caveat_of_caps(self) -> str | None:
        """The caveat that holds whatever the method, if the uncensored rows' caps are unknown."""
        return _UNKNOWN_CAPS if self.specification.has_unknown_caps() else None

    def warn_if_estimated_by(self, *methods: str) -> None:
        """Raise the caveat, if the estimate comes from one of these methods."""
        if self.estimated_by in methods and self.caveat and self.caveat != _UNKNOWN_CAPS:
            warn(ApproximationWarning(self.caveat))


@dataclass(frozen=True, eq=False)
class Refit:
    """The estimate from one resample, on the internal scale."""

    point: Array
    lacks_level: bool = False  # whether some coefficient had no rows left, so that its value means nothing


@dataclass(frozen=True, eq=False)
class Resampler:
    """How often each unit occurs, and a refit to other frequencies, which gives None if it fails."""

    frequencies: Array
    refit: Callable[[Array], Refit | None]
    strata: Array | None = None  # of each unit, in a survey


@dataclass(frozen=True, eq=False)
class PointEstimate(Result):
    """An estimate with a covariance."""

    # Both are kept, since a saved fit holds the second, and mapping it there and back would round it.
    internal: Gaussian
    on_data_scale: Gaussian

    @property
    def plug_ins(self) -> Array:
        return self.on_data_scale.point[None]

    @property
    def covariance(self) -> Array:
        return self.on_data_scale.covariance

    def point_estimate(self) -> Self:
        return self

    @property
    def maximum(self) -> "PointEstimate":
        """The same estimate as the likelihood's maximum, with the model's covariance in place of any sandwich."""
        return self

    @abstractmethod
    def resampler(self) -> Resampler:
        """Return what repeats the estimate on a resample."""
