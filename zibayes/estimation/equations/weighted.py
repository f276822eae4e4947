"""What `robust()` and `ipw()` share: their equations set the gradient of a weighted log-likelihood to 0."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.conditional import ConditionalEffects
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.optimiser.refit import Refitter
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem
from zibayes.specification.ridge_problem import Ridge

_ZERO_SD = 1e-3  # on the internal scale


def _reweighted(problem: Problem, weights: Array) -> Problem:
    """Return the problem under these weights, or itself if they are its frequencies but for rounding."""
    is_same = np.allclose(weights, problem.likelihood.frequencies, rtol=1e-12, atol=0.0)
    return problem if is_same else problem.reweighted(weights)


@dataclass(frozen=True, eq=False)
class WeightedMaximum(MixedMaximum):
    """The maximum behind a solution with random terms, under that solution's weights."""

    weights: Array  # of the independent units
    effects: ConditionalEffects | None = None  # in place of those that the model gives

    @property
    def problem(self) -> MixedProblem:
        return cast(MixedProblem, _reweighted(super().problem, self.weights))

    @cached_property
    def conditional(self) -> ConditionalEffects:
        return self.effects or ConditionalEffects.at(self.problem, self.internal.point)


@dataclass(frozen=True, eq=False)
class WeightedLikelihood(ABC):
    """A problem, and a weight for each of its independent units. A `penalty` holds any smooths' SDs fixed."""

    problem: Problem
    penalty: Ridge | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def unit_weights(self) -> Array:
        """The factor of each independent unit's log-likelihood, which includes its frequency."""

    @cached_property
    def weighted(self) -> Problem:
        """The problem under those weights."""
        return _reweighted(self.problem, self.unit_weights)

    @property
    def objective(self) -> Objective:
        """The function that the estimate maximises."""
        return Objective(self.weighted.likelihood, self.penalty)

    def _refitter(self, fitted: Gaussian) -> Refitter:
        """Return a function from other weights to the maximum under them."""
        return Refitter(self.problem, Objective(self.problem.likelihood, self.penalty), fitted)

    def _model_variance(self, point: Array) -> Array:
        """Return the part of the total score's variance that the clusters cannot show, and the model must supply.

        A penalty adds its precision, which allows for the bias of smoothing, as in mgcv. And at an SD of 0 every
        cluster's score for that SD is 0, so its information is used.
        """
        variances = self.penalty.precisions if self.penalty else np.zeros(len(point))
        at_zero = (np.abs(point) < _ZERO_SD) & (
            np.arange(len(point)) >= len(self.problem.without_effects.names)
        )
        if at_zero.any():
            variances = variances + np.abs(np.diag(self.objective.information(point))) * at_zero
        return np.diag(variances)
