"""Carry a sandwich covariance from a ridge problem back to the model with smooths that it stands for.

The sandwich is taken for the coefficients and the smooths' basis coefficients together, with each smooth's SD held at
its estimate, as in mgcv. Those SDs keep the model's variance.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from zibayes.estimation.equations.leverages import Leverages
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.conditional import ConditionalEffects
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.result import Refit, Resampler
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective
from zibayes.specification.ridge_problem import Ridge, RidgeProblem

_LEAST_SD = 1e-3  # of a smooth, on the internal scale; at 0 its penalty would be infinite


@dataclass(frozen=True, eq=False)
class FixedSmoothness:
    """A maximum's ridge problem at the estimated SDs. It maps results back to the original's internal scale."""

    maximum: MixedMaximum

    @cached_property
    def ridge(self) -> RidgeProblem:
        return self.maximum.ridge

    @cached_property
    def penalty(self) -> Ridge:
        return self.ridge.penalty(np.maximum(self.maximum.point[len(self.ridge.shared) :], _LEAST_SD), None)

    @cached_property
    def fitted(self) -> Gaussian:
        """The maximum of the ridge problem. It differs from the original's only by Laplace's log determinant."""
        objective = Objective(self.ridge.problem.likelihood, self.penalty)
        return maximise(objective, self.maximum.ridge_point(self.ridge)).normal(objective)

    def _shared(self, values: Array) -> Array:
        """Map the first axis from the ridge problem's coefficients to the original model's, with 0 for smooths' SDs."""
        return self.ridge.in_original_order(values)[: len(self.maximum.point)]

    def gaussian(self, of_ridge: Gaussian) -> Gaussian:
        """Return the original's estimate with the covariance `of_ridge`."""
        shared = of_ridge.root[self.ridge.shared]
        of_sds = self.maximum.internal.root[len(self.ridge.shared) :]
        return self.maximum.internal.with_covariance(linalg.block_diag(shared @ shared.T, of_sds @ of_sds.T))

    def leverages(self, of_ridge: Leverages) -> Leverages:
        """Return the same leverages, for functions of the original's coefficients."""
        return replace(
            of_ridge,
            root=self._shared(of_ridge.root),
            pooled_concentration=self._shared(of_ridge.pooled_concentration),
            rests_on_one=self._shared(of_ridge.rests_on_one),
        )

    def _refit(self, of_ridge: Resampler, frequencies: Array) -> Refit | None:
        """Refit the ridge problem to a resample, and return the original estimate moved as far, or None if it fails."""
        refit = of_ridge.refit(frequencies)
        return refit and replace(
            refit, point=self.maximum.internal.point + self._shared(refit.point - self.fitted.point)
        )

    def resampler(self, of_ridge: Resampler) -> Resampler:
        """Return a resampler whose refits hold the smooths' SDs fixed."""
        return replace(of_ridge, refit=partial(self._refit, of_ridge))


@dataclass(frozen=True, eq=False)
class SandwichEffects(ConditionalEffects):
    """The random effects, where the smooths vary as a sandwich says. Groups follow the smooths as in the model."""

    by_model: ConditionalEffects
    ridge: RidgeProblem
    sandwich: Gaussian  # of the ridge problem, on its internal scale

    @cached_property
    def _following(self) -> Array:
        """Return the regression (effect, basis coefficient) of each random effect on the smooths, given the rest."""
        axes = self.by_model.smooth_axes
        return np.linalg.solve(axes[-len(self.ridge.bases) :].T, axes.T).T

    @cached_property
    def _regression(self) -> tuple[Array, Array]:
        """Regress the smooths' basis coefficients on the model's coefficients, under the sandwich covariance.

        Return the regression matrix less the model-based one, and a square root of the residual covariance.
        """
        shared, bases, root = self.ridge.shared, self.ridge.bases, self.sandwich.root
        scales = self.problem.coordinates
        by_model = (self.by_model.slopes[-len(bases) :] @ scales.data_from_internal)[:, : len(shared)]
        rest = self.ridge.problem.coordinates.data_from_internal[bases] @ root - by_model @ root[shared]
        change = rest @ np.linalg.pinv(root[shared], 1e-8)
        residual_root = np.linalg.qr((rest - change @ root[shared]).T, mode="r").T
        return change @ scales.internal_from_data[: len(shared)], residual_root

    @cached_property
    def slopes(self) -> Array:
        return self.by_model.slopes + self._following @ self._regression[0]

    @cached_property
    def smooth_axes(self) -> Array:
        return self._following @ self._regression[1]

    def between(self, first: int, levels: Array, second: int, others: Array) -> Array:
        a = self.structure.effects_of(first, levels)[..., :, None]
        b = self.structure.effects_of(second, others)[..., None, :]
        new, old = (sum(axis[a] * axis[b] for axis in it.smooth_axes.T) for it in (self, self.by_model))
        return self.by_model.between(first, levels, second, others) + new - old
