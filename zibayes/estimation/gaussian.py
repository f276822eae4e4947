"""The normal approximation at an optimum, and the directions in which there is none."""

from dataclasses import dataclass

import numpy as np

from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

_HUGE_SE = 300.0  # an SE of a linear predictor that only a flat likelihood gives


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A normal distribution for the coefficients, by its principal axes on the internal scale."""

    point: Array
    axes: Array  # (coefficient, axis), each of unit length on the internal scale
    sds: Array
    flat: Array  # for each axis, whether the objective does not curve down along it

    @classmethod
    def from_covariance(cls, point: Array, covariance: Array) -> "Gaussian":
        """Return the distribution with this mean and covariance, which has no flat axes."""
        variances, axes = np.linalg.eigh(covariance)
        return cls(point, axes, np.sqrt(np.maximum(variances, 1e-30)), np.zeros(len(point), dtype=bool))

    def mapped(self, matrix: Array) -> "Gaussian":
        """Return the distribution of `matrix @ coefficients`."""
        return Gaussian(matrix @ self.point, matrix @ self.axes, self.sds, self.flat)

    def to_data_scale(self, problem: Problem) -> "Gaussian":
        """Return the same distribution on the data's scale, from a problem's internal one."""
        return self.mapped(problem.coordinates.data_from_internal)

    def to_internal_scale(self, problem: Problem) -> "Gaussian":
        """Return the same distribution on a problem's internal scale, from the data's."""
        return self.mapped(problem.coordinates.internal_from_data)

    def with_sandwich(self, meat: Array) -> "Gaussian":
        """Return the distribution with covariance C @ meat @ C, where C is the present one. Flat axes stay as they are."""
        return self.with_covariance(self.root @ (self.root.T @ meat @ self.root) @ self.root.T)

    def with_covariance(self, covariance: Array) -> "Gaussian":
        """Return the distribution with another covariance, on the internal scale. Flat axes stay as they are."""
        regular = ~self.flat
        along_axes = self.axes[:, regular].T @ covariance @ self.axes[:, regular]
        inner = Gaussian.from_covariance(self.point[regular], along_axes)
        axes, sds = self.axes.copy(), self.sds.copy()
        axes[:, regular], sds[regular] = self.axes[:, regular] @ inner.axes, inner.sds
        return Gaussian(self.point, axes, sds, self.flat)

    @property
    def scaled_axes(self) -> Array:
        """(coefficient, axis): one SD along each axis, whether or not it is flat."""
        return self.axes * self.sds

    @property
    def errors(self) -> Array:
        """The SD of each coefficient, which is huge for those that have no finite estimate."""
        return np.linalg.norm(self.scaled_axes, axis=1)

    @property
    def root(self) -> Array:
        """(coefficient, axis): one SD along each axis that is not flat."""
        return self.scaled_axes[:, ~self.flat]

    def runs_off(self, loadings: Array) -> Array:
        """Return whether flat axes dominate the variance of quantities with `loadings` (axis, ...) for one SD of each."""
        return (loadings[self.flat] ** 2).sum(axis=0) > (loadings[~self.flat] ** 2).sum(axis=0)

    @property
    def unbounded(self) -> Array:
        """For each coefficient, whether it has no finite estimate."""
        return self.runs_off(self.scaled_axes.T)

    def is_flat_only_where(self, other: "Gaussian") -> bool:
        """Return whether each of its flat axes lies among those of another distribution, both on the internal scale."""
        overlap = other.axes[:, other.flat].T @ self.axes[:, self.flat]
        return bool(((overlap**2).sum(axis=0) > 0.999).all())

    @property
    def covariance(self) -> Array:
        """The covariance, with NaN for the coefficients that have none."""
        return np.where(self.unbounded | self.unbounded[:, None], np.nan, self.root @ self.root.T)


def _is_quadratic(objective: Objective, point: Array, value: float, one_sd: Array) -> bool:
    """Return whether the objective drops about as a parabola would, 0.3 SDs to each side of `point` along `one_sd`."""
    falls = [value - objective.value_and_gradient(point + side * one_sd)[0] for side in (-0.3, 0.3)]
    return all(0.02 < fall < 0.1 for fall in falls)  # 0.045 for an exact parabola


def laplace(objective: Objective, point: Array, information: Array, value: float | None = None) -> Gaussian:
    """Return the normal approximation at a maximum. Given the objective's `value`, axes that seem flat are probed too."""
    rows = objective.likelihood.rows
    curvatures, axes = np.linalg.eigh(np.nan_to_num(information))
    sds = np.maximum(curvatures, 1e-12) ** -0.5
    flat = np.zeros(len(point), dtype=bool)
    # Columns have unit mean square, so no predictor moves by more than this along a unit axis.
    largest_move = np.sqrt(rows.row_weights.sum() * len(point))
    for k in np.flatnonzero(sds * largest_move > _HUGE_SE):
        move = max(np.abs(axes[part, k] @ rows.columns[part]).max() for part in rows.slices)
        # One far outlier in a covariate also gives a huge SE, but leaves the objective quadratic.
        flat[k] = sds[k] * move > _HUGE_SE and (
            value is None or not _is_quadratic(objective, point, value, sds[k] * axes[:, k])
        )
    return Gaussian(point, axes, sds, flat)
