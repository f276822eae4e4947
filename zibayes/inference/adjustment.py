"""Correct a maximum for its estimated dispersions, as REML and Satterthwaite's t do in a linear model.

Maximum likelihood makes a dispersion too small, since the coefficients fit some of the scatter. Cox and Reid (1987)
mend that by adding half the log determinant of the coefficients' covariance to the log-likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np

from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.optimiser.newton import maximise
from zibayes.inference.calibration import Calibration
from zibayes.inference.dispersions import Dispersions
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective, Penalty
from zibayes.specification.problem import Problem

_SECANT = 0.05  # on the internal scale
_AMPLE = 100  # observations of a dispersion for each coefficient; the correction is then under 0.5%
_LEAST_INFORMATION = 0.25  # on the internal scale; a direction with less is too open for a quadratic
_AT_ZERO = 0.05  # in SEs; the search for the peak ends about so near
_LARGEST_SHIFT = 0.5  # in SEs; the peak itself can lie far along the ridge of no inflation
_HUGE_SD = 10.0  # on the internal scale
_LEAST_SHARE = 1e-6  # of a variance at the reference point


@dataclass(frozen=True, eq=False)
class CoxReid:
    """Half the log determinant of the coefficients' covariance, added to any prior.

    The covariance is taken as linear in the dispersions' variances, as Kenward and Roger (1997) take it. It is the
    identity at the `reference` variances, in coordinates that `basis` takes to the internal scale.
    """

    dispersions: Dispersions
    reference: Array
    slopes: Array  # (variance, coordinate, coordinate)
    basis: Array  # (coefficient, coordinate)
    prior: Penalty | None

    def _expand(self, point: Array) -> tuple[float, Array, Array]:
        """Return the value, the covariance's inverse, and the derivatives of the variances."""
        variances, jacobian = self.dispersions.variances(point)
        covariance = np.eye(self.slopes.shape[1]) + self.slopes.T @ (variances - self.reference)
        if not np.isfinite(covariance).all():
            return -np.inf, np.full(covariance.shape, np.nan), jacobian
        values, axes = np.linalg.eigh(covariance)
        inverse = axes * ((values > _LEAST_SHARE) / np.maximum(values, _LEAST_SHARE)) @ axes.T
        return float(np.log(np.maximum(values, _LEAST_SHARE)).sum() / 2), inverse, jacobian

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        (value, inverse, jacobian), gradient = self._expand(point), np.zeros(len(point))
        gradient[self.dispersions.positions] = (self.slopes * inverse).sum(axis=(1, 2)) @ jacobian / 2
        more, steeper = self.prior.value_and_gradient(point) if self.prior else (0.0, 0.0)
        return value + more, gradient + steeper

    def hessian(self, point: Array, round_corners: bool = False) -> Array:
        (_, inverse, jacobian), own = self._expand(point), self.dispersions.positions
        relative, found = inverse @ self.slopes, np.zeros((len(point), len(point)))
        direct = self.dispersions.curvature(point, np.einsum("kii->k", relative))
        found[own[:, None], own] = (
            direct - jacobian.T @ np.einsum("kij,lji->kl", relative, relative) @ jacobian
        ) / 2
        return found + (self.prior.hessian(point, round_corners) if self.prior else 0.0)

    def change(self, start: Array, end: Array) -> Array:
        """Return how the covariance on the internal scale grows, between the dispersions of two points."""
        step = self.dispersions.variances(end)[0] - self.dispersions.variances(start)[0]
        return self.basis @ (self.slopes.T @ step) @ self.basis.T

    def degrees(self, peak: Gaussian, widened: Gaussian, fitted: Gaussian, fewest: int) -> "Satterthwaite":
        """Return the degrees of freedom along the axes of the `widened` distribution, from the dispersions' `peak`."""
        _, inverse, jacobian = self._expand(peak.point)
        errors = np.linalg.qr((jacobian @ (peak.axes * peak.sds)[self.dispersions.positions]).T, mode="r")
        gradients = widened.axes / widened.sds
        within, pulls = self.basis.T @ gradients, errors @ (self.slopes * inverse).sum(axis=(1, 2)) / 2
        changes = within.T @ np.tensordot(errors, self.slopes, 1) @ within
        return Satterthwaite(
            changes, np.tensordot(pulls, changes, 1), (fitted.axes * fitted.sds).T @ gradients, fewest
        )


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """Gives a variance v the degrees of freedom 2v² / Var(v), where its error comes from the dispersions."""

    changes: Array  # (error, axis, axis): of the covariance, for one SE in each independent error of the dispersions
    shift: Array  # (axis, axis): its change by the adjustment, to first order and with no boundary in the way
    to_fitted: Array  # takes loadings to those under the fit's own covariance
    fewest: int  # groups of any factor, which is the least number of observations of a variance

    def _df(self, loadings: Array) -> Array:
        flat = loadings.reshape(len(loadings), -1)
        doubt = np.sum([((change @ flat) * flat).sum(axis=0) ** 2 for change in self.changes], axis=0)
        return _ratio(2 * (flat**2).sum(axis=0) ** 2, doubt).reshape(loadings.shape[1:])

    def __call__(self, loadings: Array) -> Array:
        return np.maximum(self._df(loadings), 1.0)

    def _calibration(self, df: Array, fitted: Array, shift: Array) -> Calibration:
        return Calibration(np.maximum(df, 1.0), 1 / fitted, np.maximum(df * (1 + shift), self.fewest))

    def _shares(self, loadings: Array) -> tuple[Array, Array]:
        """Return the fit's own variance, and the first-order shift, as shares of each adjusted variance."""
        variance = np.maximum((loadings**2).sum(axis=0), 1e-300)
        fitted = (np.tensordot(self.to_fitted, loadings, 1) ** 2).sum(axis=0)
        shift = (np.tensordot(self.shift, loadings, 1) * loadings).sum(axis=0)
        return np.where(fitted > 0, fitted / variance, 1.0), np.maximum(shift / variance, 0.0)

    def calibration(self, loadings: Array) -> Calibration:
        """Return that of each function."""
        return self._calibration(self._df(loadings), *self._shares(loadings))

    def joint(self, loadings: Array) -> Calibration:
        """Return the mean of some orthonormal contrasts' (axis, contrast), which only their span decides."""
        doubt = ((loadings.T @ self.changes @ loadings) ** 2).sum()
        df, (fitted, shift) = _ratio(np.array([2.0 * loadings.shape[1]]), doubt[None]), self._shares(loadings)
        return self._calibration(df, fitted.mean(), shift.mean())

    def heterogeneity(self, loadings: Array) -> float:
        """Return the mean likelihood ratio of some orthonormal contrasts, over that which `joint` implies.

        It is 1 if all rest on one variance, and more if some compare groups and others the rows within them.
        """
        fitted, joint = self.to_fitted @ loadings, self.joint(loadings)
        loadings = loadings @ np.linalg.eigh(fitted.T @ fitted)[1]
        each, changes = (
            self.calibration(loadings),
            np.einsum("aj,eab,bj->ej", loadings, self.changes, loadings),
        )
        products, count = changes.T @ changes, loadings.shape[1]
        sharing = np.clip(products.sum(axis=1) / np.maximum(np.diag(products), 1e-300), 1, count)
        return float(each.mean_ratio(sharing).mean() / joint.mean_ratio(count)[0])


def _ratio(squares: Array, doubt: Array) -> Array:
    return np.divide(squares, doubt, out=np.full(doubt.shape, np.inf), where=doubt > 1e-9 * squares)


def _blocks(problem: Problem, dispersions: Dispersions) -> list[Array]:
    """Return the sets of coefficients that compete with the dispersions: the mean's, and those of a `zero` with groups."""
    fixed = problem.without_effects
    is_inflation = np.array([part.inflation for part in fixed.parts])
    is_mean = ~is_inflation & np.array([not part.is_dispersion for part in fixed.parts])
    has_groups = any(problem.parts[j].inflation for j in dispersions.of_groups)
    return [np.flatnonzero(own) for own in (is_mean, is_inflation & has_groups) if own.any()]


def _firm_root(information: Array, block: Array) -> Array:
    """Return a root (coefficient, axis) of a block's covariance given the rest, but for its open directions."""
    curvatures, axes = np.linalg.eigh(information[np.ix_(block, block)])
    firm = curvatures > _LEAST_INFORMATION
    return np.eye(len(information))[:, block] @ axes[:, firm] / np.sqrt(curvatures[firm])


def _cox_reid(
    problem: Problem, objective: Objective, dispersions: Dispersions, start: Array
) -> CoxReid | None:
    """Measure how the covariance changes with each dispersion, near a point that is off the boundary."""
    own, here = dispersions.positions, objective.information(start, rough=True)
    if not np.isfinite(here).all():
        return None
    # As a dispersion moves, the other coefficients follow it to their best values.
    others, moves = np.setdiff1d(range(len(start)), own), np.eye(len(start))[own]
    root = _firm_root(here, others)
    moves -= here[own] @ root @ root.T
    moved = start + _SECANT * moves / np.maximum(np.abs(moves).max(axis=1, keepdims=True), 1.0)
    there = np.array([objective.information(point, rough=True) for point in moved])
    pieces = [_firm_root(here, block) for block in _blocks(problem, dispersions)]
    basis, label = np.hstack(pieces), np.repeat(np.arange(len(pieces)), [own.shape[1] for own in pieces])
    if not (len(label) and np.isfinite(there).all()):
        return None
    changes = np.linalg.inv(basis.T @ there @ basis * (label[:, None] == label)) - np.eye(len(label))
    reference = dispersions.variances(start)[0]
    steps = np.array([dispersions.variances(point)[0] - reference for point in moved])
    return CoxReid(
        dispersions, reference, np.tensordot(np.linalg.pinv(steps), changes, 1), basis, objective.prior
    )


@dataclass(frozen=True, eq=False)
class Adjusted:
    """What the adjustment finds, on the internal scale."""

    penalty: CoxReid
    peak: Gaussian  # at the adjusted maximum, which gives the dispersions' own limits
    widened: Gaussian  # the fit's coefficients, with the covariance that they have under those dispersions
    degrees: Satterthwaite


def _peak(objective: Objective, start: Array, fitted: Gaussian) -> Gaussian | None:
    """Return the normal approximation at the maximum of the adjusted objective, if one is found."""
    is_costly = objective.likelihood.has_costly_hessian
    is_near = is_costly and np.array_equal(start, fitted.point)
    guess = (fitted.axes / fitted.sds**2) @ fitted.axes.T if is_near else None
    best = maximise(objective, start, guess=guess, rough=is_costly)
    if not best.converged:
        return None
    # The rough Hessian can be near singular where the exact one is not, which would leave one degree of freedom.
    curvatures, axes = np.linalg.eigh(np.nan_to_num(objective.information(best.point)))
    return laplace(objective, best.point, axes * np.abs(curvatures) @ axes.T, best.value)


def _with_dispersions_of(
    peak: Gaussian, fitted: Gaussian, problem: Problem, dispersions: Dispersions
) -> Gaussian:
    """Return the fit's distribution, with the peak's dispersions, and their SEs where those are smaller.

    The coefficients keep their estimates. At the peak they can lie far along a ridge, such as that of no inflation.
    """
    own, point, shrink = dispersions.positions, fitted.point.copy(), np.ones(len(fitted.point))
    here, there = (np.linalg.norm((it.axes * it.sds)[own], axis=1) for it in (fitted, peak))
    stays_at_zero = (point[own] == 0) & (np.abs(peak.point[own]) < _AT_ZERO * there)
    point[own], shrink[own] = (
        peak.point[own] * ~stays_at_zero,
        np.where(fitted.unbounded[own], 1.0, np.minimum(there / here, 1.0)),
    )
    point *= problem.positive_signs(point)
    root = shrink[:, None] * fitted.root
    return replace(fitted.with_covariance(root @ root.T), point=point)


def _inflation_shift(peak: Gaussian, fitted: Gaussian, problem: Problem, dispersions: Dispersions) -> Array:
    """Return the bias of the coefficients that a part's dispersion implies, to be added to their mean squared error.

    Too little dispersion leaves too many zeros to the inflation, and the others follow it by their regression on it.
    """
    if not (len(dispersions.of_parts) and problem.family.zeros.is_latent):
        return np.zeros(len(fitted.point))
    covariance = fitted.root @ fitted.root.T
    is_inflation = np.array([part.inflation for part in problem.without_effects.parts])
    chosen = np.flatnonzero(is_inflation & ~fitted.unbounded[: len(is_inflation)])
    move = (peak.point - fitted.point)[chosen]
    pull = np.linalg.solve(covariance[np.ix_(chosen, chosen)], move)
    shift = covariance[:, chosen] @ pull / max(np.sqrt(move @ pull) / _LARGEST_SHIFT, 1.0)
    shift[dispersions.positions] = 0.0
    return shift


def adjusted(maximum: Maximum) -> Adjusted | None:
    """Return None if there is no dispersion, or if the data leave no doubt about it, or if no maximum is found."""
    problem, fitted = maximum.problem, maximum.internal
    dispersions = Dispersions.of(problem)
    competing = sum(map(len, _blocks(problem, dispersions)))
    if (dispersions.relative_errors(fitted) ** 2 < 2 / (_AMPLE * (2 + competing))).all():
        return None
    start, objective = (
        dispersions.off_the_boundary(problem, fitted),
        Objective(problem.likelihood, maximum.objective.prior),
    )
    penalty = _cox_reid(problem, objective, dispersions.near(start), start)
    peak = _peak(Objective(problem.likelihood, penalty), start, fitted) if penalty else None
    if (
        penalty is None
        or peak is None
        or (peak.unbounded & (np.abs(peak.point) > _HUGE_SD))[dispersions.of_groups].any()
    ):
        return None
    moved = _with_dispersions_of(peak, fitted, problem, dispersions)
    gains, axes = np.linalg.eigh(penalty.change(fitted.point, peak.point))
    shift = _inflation_shift(peak, fitted, problem, dispersions)
    added = axes * np.maximum(gains, 0.0) @ axes.T + np.outer(shift, shift)
    widened = moved.with_covariance(moved.root @ moved.root.T + added)
    fewest = (
        len(problem.random.smallest) if isinstance(problem, MixedProblem) and problem.random.factors else 0
    )
    return Adjusted(penalty, peak, widened, penalty.degrees(peak, widened, moved, fewest))
