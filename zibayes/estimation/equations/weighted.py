"""What `robust()` and `ipw()` share: their equations set the gradient of a weighted log-likelihood to 0."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from zibayes.design.survey import Survey
from zibayes.estimation.equations.leverages import ClusterTerms, Information, observed_information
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
    """Return the problem under these weights, or unchanged if they equal its frequency weights up to rounding."""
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
class WeightedLikelihood:
    """A problem, and the survey that weights its independent units. A `penalty` holds any smooths' SDs fixed."""

    problem: Problem
    survey: Survey = field(init=False, repr=False)  # a subclass takes it or estimates it
    penalty: Ridge | None = field(default=None, kw_only=True)

    @cached_property
    def _members(self) -> sparse.csr_array:
        """Return the weight of each independent unit in one copy of each cluster, as a (cluster, unit) matrix."""
        survey, units = self.survey, self.problem.independent_units
        weights, frequencies = survey.unit_weights, self.problem.likelihood.frequencies
        if self.problem.rows.groupings:  # a group counts once, however many rows it has
            weights = survey.sampling_weights / np.bincount(units)[units]
        shape = len(survey.copies), len(frequencies)
        return sparse.csr_array((weights, (survey.cluster_of_unit, units)), shape)

    @property
    def unit_weights(self) -> Array:
        """The factor of each independent unit's log-likelihood, which includes its frequency."""
        return self.survey.copies @ self._members

    @cached_property
    def weighted(self) -> Problem:
        """The problem under those weights."""
        return _reweighted(self.problem, self.unit_weights)

    @property
    def objective(self) -> Objective:
        """The function that the estimate maximises."""
        return Objective(self.weighted.likelihood, self.penalty)

    def _scores(self, point: Array) -> Array:
        """Return each cluster's weighted score, as (cluster, coefficient)."""
        return self._members @ self.problem.unit_scores(point)

    def _information(self, point: Array, total: Array) -> Information:
        """Return a function that multiplies a vector by each cluster's information (observed, for fixed effects).

        That of covariance parameters is mostly noise in a single cluster, and would inflate the leverages. So their
        `total` is shared out by the clusters' numbers of groups.
        """
        observed = observed_information(self._scores, point)
        is_fixed = np.arange(len(point)) < len(self.problem.without_effects.names)
        if is_fixed.all():
            return observed
        shares, rest = self._members.sum(axis=1) / self._members.sum(), total * ~np.outer(is_fixed, is_fixed)
        return lambda move: observed(move * is_fixed) * is_fixed + np.outer(shares, rest @ move)

    def cluster_terms(self, point: Array) -> ClusterTerms:
        """Return each cluster's score and information."""
        total = self.objective.information(point)
        information = self._information(point, total)
        return ClusterTerms(self.survey, self._scores(point), information, total, self._model_variance(point))

    def _refitter(self, fitted: Gaussian) -> Refitter:
        """Return a function from other weights to the maximum under them."""
        return Refitter(self.problem, Objective(self.problem.likelihood, self.penalty), fitted)

    def _model_variance(self, point: Array) -> Array:
        """Return the part of the total score's variance that the clusters cannot show, and the model must supply.

        A penalty adds its precision, which allows for the bias of smoothing, as in mgcv. And at an SD of 0 every
        cluster's score for that SD is 0, so its information is used.
        """
        variances = self.penalty.precisions if self.penalty else np.zeros(len(point))
        is_covariance = np.arange(len(point)) >= len(self.problem.without_effects.names)
        at_zero = is_covariance & (np.abs(point) < _ZERO_SD)
        if at_zero.any():
            variances = variances + np.abs(np.diag(self.objective.information(point))) * at_zero
        return np.diag(variances)
