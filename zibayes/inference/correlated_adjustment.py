"""Cox and Reid's term for a model with correlated effects.

The coefficients' covariance is far from linear in a range or an autocorrelation: that of a trend first rises with it,
and then falls. So it is computed at each point, from the nearest linear model, and is differentiated by differences.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.inference.cox_reid import LEAST_SHARE, CoxReid, Satterthwaite
from zibayes.inference.linear_model import LinearModel
from zibayes.numerics.arrays import absolute_power, positive_part
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem

_STEP, _LONG_STEP = 1e-4, 1e-2  # for the gradient and for the Hessian
# The step that shows how the covariance varies, on the internal scale.
_SHARE_OF_AN_SE, _LARGEST_SE = 0.5, 1.0
# A trend's variance lies between those under independence and under a random walk, which its slopes do not show. In
# simulations, fewer degrees of freedom made limits up to four times as wide, and covered no more.
_LEAST_DF = 3.0


@dataclass(frozen=True, eq=False)
class CorrelatedCoxReid(CoxReid):
    """Its `slopes` serve only the precisions. The linear model gives what the random effects add."""

    linear: LinearModel
    within: Array  # marks the pairs of coordinates in one block of coefficients
    scale: Array  # takes the linear model's covariance at the reference point to the identity

    @classmethod
    def of(cls, plain: CoxReid, linear: LinearModel, within: Array) -> Self:
        """Extend the adjustment for the precisions alone, whose reference point is the linear model's."""
        found = cls(**vars(plain), linear=linear, within=within, scale=np.eye(len(within)))
        return replace(found, scale=absolute_power(found._of_effects(linear.point), -0.5))

    def _of_effects(self, point: Array) -> Array:
        """Return the coefficients' covariance under a point's random effects, and the reference point's precisions."""
        information = self.basis.T @ self.linear.information(point) @ self.basis * self.within
        return self.scale @ absolute_power(np.nan_to_num(information), -1.0, LEAST_SHARE) @ self.scale

    def _covariance(self, point: Array, slopes: Array) -> Array:
        first = self.dispersions.precisions
        step = (self.dispersions.variances(point)[0] - self.reference)[:first]
        return self._of_effects(point) + np.tensordot(step, slopes[:first], 1)

    def _value(self, point: Array) -> float:
        values = np.linalg.eigvalsh(np.nan_to_num(self._covariance(point, self.slopes)))
        # What all places share is no more than a second intercept. The adjustment would reward it as much as the
        # likelihood punishes it, and leave a level ridge that ends at a correlation of 1.
        shapes = point[len(self.linear.likelihood.given.rows.columns) :]
        shared = [
            field.conditionals.correlation.shared_by_all(shapes[field.parameter], field.conditionals.places)
            for field in self.linear.likelihood.structure.fields
        ]
        return float(np.log(np.maximum(values, LEAST_SHARE)).sum() + np.log1p(-np.array(shared)).sum()) / 2

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        steps = _STEP * np.eye(len(point))[self.dispersions.positions]
        sides = np.array([[self._value(point + step), self._value(point - step)] for step in steps])
        more, steeper = self.prior.value_and_gradient(point) if self.prior else (0.0, 0.0)
        return self._value(point) + more, (sides[:, 0] - sides[:, 1]) @ steps / (2 * _STEP**2) + steeper

    def hessian(self, point: Array, round_corners: bool = False) -> Array:
        positions, found, here = (
            self.dispersions.positions,
            np.zeros((len(point), len(point))),
            self._value(point),
        )
        steps = _LONG_STEP * np.eye(len(point))

        def bend(step: Array) -> float:
            return (self._value(point + step) + self._value(point - step) - 2 * here) / _LONG_STEP**2

        alone = {j: bend(steps[j]) for j in positions}
        for j, k in combinations_with_replacement(positions, 2):
            found[j, k] = found[k, j] = (
                alone[j] if j == k else (bend(steps[j] + steps[k]) - alone[j] - alone[k]) / 2
            )
        return found + (self.prior.hessian(point, round_corners) if self.prior else 0.0)

    def change(self, start: Array, end: Array) -> Array:
        return (
            self.basis
            @ (self._covariance(end, self.growth) - self._covariance(start, self.growth))
            @ self.basis.T
        )

    def degrees(self, problem: Problem, peak: Gaussian, widened: Gaussian, fitted: Gaussian) -> Satterthwaite:
        """The dispersions' errors are from the curvature at the `peak`."""
        positions, gradients = self.dispersions.positions, widened.axes / widened.sds
        axes, sds, _ = np.linalg.svd(peak.scaled_axes[positions], full_matrices=False)
        steps = (_SHARE_OF_AN_SE * axes * np.minimum(sds, _LARGEST_SE)).T @ np.eye(len(peak.point))[positions]
        sides = np.array(
            [[self._covariance(peak.point + side * step, self.growth) for side in (1, -1)] for step in steps]
        )
        errors, within = (sides[:, 0] - sides[:, 1]) / (2 * _SHARE_OF_AN_SE), self.basis.T @ gradients
        inverse = np.linalg.inv(positive_part(self._covariance(peak.point, self.growth), LEAST_SHARE))
        changes, pulls = within.T @ errors @ within, (errors * inverse).sum(axis=(1, 2)) / 2
        least = float(np.clip(min(self.linear.likelihood.structure.of_groups.levels) - 2, 1.0, _LEAST_DF))
        shift = np.tensordot(pulls, changes, 1)
        return Satterthwaite(changes, shift, fitted.scaled_axes.T @ gradients, 0, least)
