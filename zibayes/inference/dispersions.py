"""The parameters that set how far the data scatter: precisions, and the covariances of random effects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, special

from zibayes.estimation.gaussian import Gaussian
from zibayes.numerics.integration.covariances import Covariances
from zibayes.numerics.rows import Array
from zibayes.priors.shear import Shear
from zibayes.specification.mixed_problem import LEAST_FIRST_SD
from zibayes.specification.problem import Problem

_CEILING, _SHARPNESS = 6.0, 4.0  # times a reference variance; and how abruptly it is reached
_OPEN = 1.0  # an SE on the internal scale


def _products(covariances: Covariances) -> Array:
    """Return the Hessians B of the random-effect covariances LL' in L's entries, so `B @ L @ L / 2` gives LL'."""
    blocks, _, columns, rows = covariances.entries
    alike = blocks[:, None] == blocks
    first, second = alike & (rows[:, None] == rows), alike & (columns[:, None] == rows)
    half = 1.0 * first[:, :, None] * second[:, None] * (columns[:, None] == columns)
    shapes = np.flatnonzero(covariances.is_shape)  # each stands alone, like an SD
    half[shapes] = half[:, shapes] = half[:, :, shapes] = 0.0
    half[shapes, shapes, shapes] = 1.0
    return half + half.swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class Dispersions:
    """Maps those parameters to as many variances, in which the coefficients' covariance is nearly linear.

    For a part these are the means of its columns times each row's variance, such as 1 / theta.
    """

    of_parts: Array  # positions among the coefficients
    of_groups: Array
    power: float
    columns: Array  # (coefficient of a part, distinct row), with rows of its own for each part
    shares: Array  # of those rows
    shear: Shear  # of the parts' coefficients; it comes first
    products: Array
    is_shape: Array  # for each of the groups' parameters
    log_ceiling: Array | float = np.inf  # of those rows' variances

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Find the dispersions among a problem's parameters."""
        rows = problem.without_effects.likelihood.rows
        powers = [part.variance_power for part in problem.parts]
        of_parts = np.flatnonzero(powers[: len(rows.columns)])
        columns, shares = np.eye(len(of_parts)), np.ones(len(of_parts))
        if not problem.coordinates.is_intercept[of_parts].all():
            blocks = [rows.columns[run] for run in rows.slices if run.start in of_parts]
            columns, shares = linalg.block_diag(*blocks), np.tile(rows.row_shares, len(blocks))
        parts, means = [problem.parts[j] for j in of_parts], columns @ shares
        vectors = (
            np.array([[part.log_unit for part in parts], [part.name == "power" for part in parts]]) * means
        )
        shear = Shear(vectors) if vectors[0].any() else Shear()
        products = np.zeros((0, 0, 0)) if problem.random is None else _products(problem.random.of_groups)
        power = powers[of_parts[0]] if len(of_parts) else 0.0
        of_groups = len(rows.columns) + np.arange(len(products))
        is_shape = np.zeros(0, dtype=bool) if problem.random is None else problem.random.of_groups.is_shape
        return cls(of_parts, of_groups, power, columns, shares, shear, products, is_shape)

    @cached_property
    def positions(self) -> Array:
        return np.append(self.of_parts, self.of_groups)

    @property
    def precisions(self) -> int:
        """How many of them, from the first, are of a precision. The others are of random effects."""
        return len(self.of_parts) * (self.power < 0)

    def near(self, reference: Array) -> Self:
        """Return these dispersions with variances that level off far above those at a point.

        The coefficients' covariance does so in a hurdle whose precision goes to 0, where the likelihood is level too.
        An adjustment that kept growing would then have no maximum.
        """
        if self.power > 0:
            return self
        logs = self.power * self.shear.applied(reference[self.of_parts]) @ self.columns
        return replace(self, log_ceiling=logs + np.log(_CEILING))

    def _of_rows(self, point: Array) -> tuple[Array, Array]:
        """Return each row's weight times its softly capped dispersion variance, and how far the cap acts (0 to 1)."""
        logs = self.power * self.shear.applied(point[self.of_parts]) @ self.columns
        excess = _SHARPNESS * (logs - self.log_ceiling)
        return self.shares * np.exp(logs - np.logaddexp(0.0, excess) / _SHARPNESS), special.expit(excess)

    def variances(self, point: Array) -> tuple[Array, Array]:
        """Return the variances at a point on the internal scale, and their derivatives (variance, parameter)."""
        each, levelled = self._of_rows(point)
        weighted = self.columns * each
        slopes, count = self.products @ point[self.of_groups], len(self.of_parts)
        jacobian = np.zeros((count + len(slopes),) * 2)
        jacobian[:count, :count] = self.power * weighted * (1 - levelled) @ self.columns.T
        jacobian[:count, :count] @= self.shear.jacobian(point[self.of_parts])
        jacobian[count:, count:] = slopes
        return np.append(weighted.sum(axis=1), slopes @ point[self.of_groups] / 2), jacobian

    def curvature(self, point: Array, weights: Array) -> Array:
        """Return the Hessian, in the parameters, of a weighted sum of the variances."""
        count, found = len(self.of_parts), np.zeros((len(weights), len(weights)))
        each, levelled = self._of_rows(point)
        slopes = self.power * self.columns * each * (weights[:count] @ self.columns) * (1 - levelled)
        bends = self.power * slopes * (1 - (1 + _SHARPNESS) * levelled) @ self.columns.T
        found[:count, :count] = self.shear.hessian(point[self.of_parts], slopes.sum(axis=1), bends)
        found[count:, count:] = self.products.T @ weights[count:]
        return found

    def _errors_of_parts(self, fitted: Gaussian) -> Array:
        """Return the SEs of the parts' coefficients, after the shear."""
        if not self.shear:
            return fitted.errors[self.of_parts]
        sheared = self.shear.jacobian(fitted.point[self.of_parts]) @ np.eye(len(fitted.point))[self.of_parts]
        return fitted.mapped(sheared).errors

    def relative_errors(self, fitted: Gaussian) -> Array:
        """Return, for each parameter, about the SE of the log of the variance that it sets."""
        se, point = fitted.errors, fitted.point[self.of_groups]
        # An entry off the diagonal is measured against the SD of its effect.
        scale = np.sqrt(np.einsum("kii->ki", self.products).T @ (self.products @ point @ point / 4))
        of_groups = 2 * se[self.of_groups] / np.where(self.is_shape, 1.0, np.maximum(scale, 1e-12))
        return np.append(abs(self.power) * self._errors_of_parts(fitted), of_groups)

    def off_the_boundary(self, problem: Problem, fitted: Gaussian) -> Array:
        """Return the estimate, with any dispersion that it leaves open or at 0 moved to an ordinary value."""
        point = problem.off_the_boundary(fitted.point).copy()
        if (self._errors_of_parts(fitted) > _OPEN).any():
            guess = problem.first_guess()[self.of_parts]
            # An SD starts low, as a random term's does, since the adjustment is extrapolated from there.
            low = np.clip(point[self.of_parts], np.log(LEAST_FIRST_SD), guess)
            point[self.of_parts] = low if self.power > 0 else guess
        return point
