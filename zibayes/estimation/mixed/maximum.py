"""The result of `mle()` and `map()` for a model with random effects or smooths."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from zibayes.estimation.mixed.basis_size import basis_warnings
from zibayes.estimation.mixed.conditional import ConditionalEffects
from zibayes.estimation.optimiser.estimate import Estimate
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.result import Resampler, Result
from zibayes.exceptions import ZibayesError, ZibayesWarning
from zibayes.numerics.integration.marginal import LAPLACE
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.ridge_problem import RidgeProblem
from zibayes.specification.specification import Specification
from zibayes.terms.grouped.groups import GroupingFactor

_FEWEST_GROUPS = 5  # to resample


def mixed_problem(
    specification: Specification, nodes: int = LAPLACE, start: Array | None = None
) -> MixedProblem:
    """Return a specification's problem with a fresh likelihood, whose search for the modes begins at `start`."""
    problem = specification.problem
    assert isinstance(problem, MixedProblem)
    return problem.with_likelihood(problem.likelihood.afresh(nodes, start))


@dataclass(frozen=True, eq=False)
class MixedMaximum(Maximum):
    """A maximum with random terms. Its coefficients are the fixed effects, and then the covariance parameters."""

    nodes: int  # of quadrature, along each axis; 1 for Laplace's method
    modes: Array  # of the standard normal effects, or where to start the search for them

    @classmethod
    def of(cls, specification: Specification, method: str, found: Estimate) -> Self:
        likelihood = cast(MixedProblem, found.problem).likelihood
        scales = found.gaussian, found.gaussian.to_data_scale(found.problem)
        modes = likelihood.start_at(found.gaussian.point)
        return cls(specification, method, found.converged, (), *scales, found.loglik, likelihood.nodes, modes)

    @property
    def problem(self) -> MixedProblem:
        return mixed_problem(self.specification, self.nodes, self.modes)

    @property
    def by_quadrature(self) -> list[GroupingFactor]:
        """The grouping factors that quadrature integrated out. Laplace's method took any others, and the smooths."""
        count = 0 if self.nodes == LAPLACE else self.problem.likelihood.quadrature_factors
        return list(self.problem.random.factors[:count])

    @property
    def integration(self) -> str:
        """The name of the integral, to follow "integrated out by"."""
        widths, names = self.problem.random.covariances.widths, [factor.name for factor in self.by_quadrature]
        if not names:
            return "Laplace's method"
        if self.problem.likelihood.integrator.propagates:
            return f"expectation propagation ({self.nodes} nodes)"
        method = f"adaptive quadrature ({' x '.join([str(self.nodes)] * sum(widths[: len(names)]))} nodes)"
        if len(widths) == 1:
            return method
        # The second factor's rule is exact only if the first is nested in it. Otherwise it corrects Laplace's value.
        if len(widths) == len(names) and self.problem.random.are_nested:
            return f"nested {method}"
        return f"{method} over {' and '.join(names)}, combined with Laplace's method"

    @cached_property
    def conditional(self) -> ConditionalEffects:
        """The distribution of the random effects, given the data."""
        return ConditionalEffects.at(self.problem, self.internal.point)

    @cached_property
    def smooth_degrees(self) -> Array:
        """The edf of each smooth, beyond its straight line."""
        return self.conditional.smooth_degrees(self.internal) if self.problem.random.smooths else np.empty(0)

    def basis_warnings(self) -> list[ZibayesWarning]:
        if not (self.converged and self.specification.problem.rows.smooths):
            return []
        effects = self.problem.effects(self.internal.point, self.modes)
        return basis_warnings(self.specification, self.point, effects)

    @property
    def ridge(self) -> RidgeProblem:
        """The model with its smooths as penalised coefficients. Any groups take the fit's rule, or the nearest below."""
        ridge = RidgeProblem.of(self.problem)
        return replace(ridge, problem=ridge.problem.afresh(self.nodes))

    def ridge_point(self, ridge: RidgeProblem) -> Array:
        """Return the estimate and the fitted curves as a point of the `ridge` problem, on its internal scale."""
        point = np.empty(len(ridge.problem.names))
        point[ridge.shared] = self.point[: len(ridge.shared)]
        point[ridge.bases] = self.conditional.modes[-len(ridge.bases) :]
        return ridge.problem.coordinates.internal_from_data @ point

    @property
    def aic_df(self) -> float:
        return self.df + float(self.smooth_degrees.sum())

    @property
    def aic(self) -> float:
        """The AIC at the fitted curves. With those integrated out, any fixed spline would seem better than a smooth."""
        gain = self.conditional.gain_given_curves if len(self.smooth_degrees) else 0.0
        return -2 * (self.loglik + gain) + 2 * self.aic_df

    def resampler(self) -> Resampler:
        problem = self.problem
        if problem.random.factors and len(problem.likelihood.frequencies) < _FEWEST_GROUPS:
            cause = "too few" if problem.random.are_nested else "crossed, so none is independent of the rest"
            if problem.random.covariances.shapes:
                cause = "correlated, so too few are independent of the rest"
            raise ZibayesError(f"The bootstrap resamples whole groups, and these are {cause}. Use sample().")
        return super().resampler()


def mixed_maximum(result: Result) -> MixedMaximum:
    """Return the maximum that holds a result's random effects and smooths. The model must have some."""
    maximum = result.point_estimate().maximum
    assert isinstance(maximum, MixedMaximum)
    return maximum
