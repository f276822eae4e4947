"""Cox and Reid's term of the adjusted log-likelihood, and the degrees of freedom that follow from it."""

from dataclasses import dataclass

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.inference.calibration import Calibration
from zibayes.inference.dispersions import Dispersions
from zibayes.inference.linear_model import LinearModel
from zibayes.numerics.arrays import absolute_power, positive_part, safe_divide
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Penalty
from zibayes.specification.problem import Problem

LEAST_SHARE = 1e-6  # of a variance at the reference point


@dataclass(frozen=True, eq=False)
class CoxReid:
    """Half the log determinant of the coefficients' covariance, added to any prior.

    The covariance is taken as linear in the dispersions' variances, as Kenward and Roger (1997) take it. It is the
    identity at the `reference` variances, in coordinates that `basis` takes to the internal scale.
    """

    dispersions: Dispersions
    reference: Array
    slopes: Array  # (variance, coordinate, coordinate), for coefficients orthogonal to the dispersions
    growth: Array  # the same for the coefficients as they are
    basis: Array  # (coefficient, coordinate)
    prior: Penalty | None

    def _expand(self, point: Array) -> tuple[float, Array, Array]:
        """Return the Cox-Reid term, the inverse covariance and the Jacobian of the dispersion variances at a point."""
        variances, jacobian = self.dispersions.variances(point)
        covariance = np.eye(self.slopes.shape[1]) + self.slopes.T @ (variances - self.reference)
        if not np.isfinite(covariance).all():
            return -np.inf, np.full(covariance.shape, np.nan), jacobian
        values, axes = np.linalg.eigh(covariance)
        inverse = axes * ((values > LEAST_SHARE) / np.maximum(values, LEAST_SHARE)) @ axes.T
        return float(np.log(np.maximum(values, LEAST_SHARE)).sum() / 2), inverse, jacobian

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        (value, inverse, jacobian), gradient = self._expand(point), np.zeros(len(point))
        gradient[self.dispersions.positions] = (self.slopes * inverse).sum(axis=(1, 2)) @ jacobian / 2
        more, steeper = self.prior.value_and_gradient(point) if self.prior else (0.0, 0.0)
        return value + more, gradient + steeper

    def hessian(self, point: Array, round_corners: bool = False) -> Array:
        (_, inverse, jacobian), positions = self._expand(point), self.dispersions.positions
        relative, found = inverse @ self.slopes, np.zeros((len(point), len(point)))
        direct = self.dispersions.curvature(point, np.einsum("kii->k", relative))
        through_variances = jacobian.T @ np.einsum("kij,lji->kl", relative, relative) @ jacobian
        found[np.ix_(positions, positions)] = (direct - through_variances) / 2
        return found + (self.prior.hessian(point, round_corners) if self.prior else 0.0)

    def change(self, start: Array, end: Array) -> Array:
        """Return how the covariance on the internal scale grows, between the dispersions of two points."""
        step = self.dispersions.variances(end)[0] - self.dispersions.variances(start)[0]
        return self.basis @ (self.growth.T @ step) @ self.basis.T

    def _prior_information(self, point: Array) -> Array:
        """Return what any prior says of the variances, from its curvature in the logs of the SDs."""
        positions, groups = self.dispersions.positions, self.dispersions.of_groups
        if self.prior is None:
            return np.zeros((len(positions),) * 2)
        curvature, gradient = -self.prior.hessian(point), self.prior.value_and_gradient(point)[1]
        curvature[groups, groups] -= safe_divide((gradient * point)[groups], point[groups] ** 2)
        inverse = np.linalg.pinv(self.dispersions.variances(point)[1])
        return inverse.T @ positive_part(curvature[np.ix_(positions, positions)]) @ inverse

    def _errors(self, problem: Problem, peak: Gaussian) -> tuple[Array, int]:
        """Return the independent errors (error, variance) of the variances, and the fewest groups of any factor.

        Those of a precision are from the curvature at the `peak`. Given them, those of random effects are from the
        expected information, less the share that the coefficients use up, as Kenward and Roger (1997) have it.
        """
        (_, inverse, jacobian), first = self._expand(peak.point), self.dispersions.precisions
        errors = np.linalg.qr((jacobian @ peak.scaled_axes[self.dispersions.positions]).T, mode="r")
        if first == len(jacobian):
            return errors, 0
        linear = LinearModel.of(problem, peak.point)
        root, fewest = linear.errors(), linear.fewest_groups
        relative = np.tensordot(root.T, inverse @ self.slopes[first:], 1)
        left = positive_part(np.eye(len(root)) - np.einsum("kij,lji->kl", relative, relative) / 2, 1 / fewest)
        left += root.T @ self._prior_information(peak.point)[first:, first:] @ root
        errors[first:, first:] = (root @ absolute_power(left, -0.5)).T
        return errors, fewest

    def degrees(
        self, problem: Problem, peak: Gaussian, widened: Gaussian, fitted: Gaussian
    ) -> "Satterthwaite":
        """Return the degrees of freedom along the axes of the `widened` distribution, from the dispersions' `peak`."""
        inverse, gradients = self._expand(peak.point)[1], widened.axes / widened.sds
        within, (errors, fewest) = self.basis.T @ gradients, self._errors(problem, peak)
        pulls = errors @ (self.slopes * inverse).sum(axis=(1, 2)) / 2
        changes = within.T @ np.tensordot(errors, self.growth, 1) @ within
        to_fitted = fitted.scaled_axes.T @ gradients
        return Satterthwaite(changes, np.tensordot(pulls, changes, 1), to_fitted, fewest)


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """Gives a variance v the degrees of freedom 2v² / Var(v), where its error comes from the dispersions."""

    changes: Array  # (error, axis, axis): of the covariance, for one SE in each independent error of the dispersions
    shift: Array  # (axis, axis): its change by the adjustment, to first order and with no boundary in the way
    to_fitted: Array  # takes loadings to those under the unadjusted covariance
    fewest: float  # groups of any factor, which is the least number of observations of a variance
    least_df: float = 1.0

    def _df(self, loadings: Array) -> Array:
        """Return the Satterthwaite degrees of freedom, perhaps under 1, of linear functions with these loadings."""
        flat = loadings.reshape(len(loadings), -1)
        noise = np.sum([((change @ flat) * flat).sum(axis=0) ** 2 for change in self.changes], axis=0)
        return _satterthwaite_df((flat**2).sum(axis=0) ** 2, noise).reshape(loadings.shape[1:])

    def __call__(self, loadings: Array) -> Array:
        return np.maximum(self._df(loadings), self.least_df)

    def _calibration(self, df: Array, fitted: Array, shift: Array) -> Calibration:
        """Return the map between likelihood ratios and t statistics, given the df and the two ratios from `_shares`."""
        count = np.maximum(df * (1 + shift), self.fewest)
        return Calibration(np.maximum(df, self.least_df), 1 / fitted, count)

    def _shares(self, loadings: Array) -> tuple[Array, Array]:
        """Return each function's unadjusted variance, and its first-order correction, over its adjusted variance."""
        variance = np.maximum((loadings**2).sum(axis=0), 1e-300)
        fitted = (np.tensordot(self.to_fitted, loadings, 1) ** 2).sum(axis=0)
        shift = (np.tensordot(self.shift, loadings, 1) * loadings).sum(axis=0)
        return np.where(fitted > 0, fitted / variance, 1.0), np.maximum(shift / variance, 0.0)

    def calibration(self, loadings: Array) -> Calibration:
        """Return the calibration of each function with these loadings."""
        return self._calibration(self._df(loadings), *self._shares(loadings))

    def joint(self, loadings: Array) -> Calibration:
        """Return the mean calibration of some orthonormal contrasts (axis, contrast), which only their span decides."""
        noise, (fitted, shift) = ((loadings.T @ self.changes @ loadings) ** 2).sum(), self._shares(loadings)
        return self._calibration(_satterthwaite_df(loadings.shape[1], noise), fitted.mean(), shift.mean())

    def heterogeneity(self, loadings: Array) -> float:
        """Return the mean likelihood ratio of some orthonormal contrasts, over that which `joint` implies.

        It is 1 if all rest on one variance, and more if some compare groups and others the rows within them.
        """
        fitted, joint = self.to_fitted @ loadings, self.joint(loadings)
        loadings = loadings @ np.linalg.eigh(fitted.T @ fitted)[1]
        changes, count = np.einsum("aj,eab,bj->ej", loadings, self.changes, loadings), loadings.shape[1]
        products = changes.T @ changes
        sharing = np.clip(products.sum(axis=1) / np.maximum(np.diag(products), 1e-300), 1, count)
        return float(self.calibration(loadings).mean_ratio(sharing).mean() / joint.mean_ratio(count))


def _satterthwaite_df(squared: Array | float, noise: Array) -> Array:
    """Return 2v² / Var(v) from v² and Var(v), or inf where the latter is negligible."""
    return np.divide(2 * squared, noise, out=np.full(noise.shape, np.inf), where=noise > 2e-9 * squared)
