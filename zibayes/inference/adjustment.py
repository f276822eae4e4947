"""Correct a maximum for its estimated dispersions, as REML and Satterthwaite's t do in a linear model.

Maximum likelihood makes a dispersion too small, since the coefficients fit some of the scatter. Cox and Reid (1987)
mend that by adding half the log determinant of the coefficients' covariance to the log-likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.optimiser.newton import maximise
from zibayes.inference.calibration import Calibration
from zibayes.inference.dispersions import Dispersions
from zibayes.inference.linear_model import LinearModel
from zibayes.inference.orthogonal import stretches
from zibayes.numerics.arrays import absolute_power, positive_part, safe_divide
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective, Penalty
from zibayes.specification.problem import Problem

_SECANT = 0.05  # on the internal scale
_AMPLE = 100  # observations of a dispersion for each coefficient; the correction is then under 0.5%
_LEAST_INFORMATION = 0.25  # on the internal scale; a direction with less is too open for a quadratic
_AT_PEAK = 0.05  # in SEs; the search for the peak ends about so near
_LARGEST_SHIFT = 0.5  # in SEs; the peak itself can lie far along the ridge of no inflation
_ALONG_THE_RIDGE = 1.0  # in SEs of the inflation; a sound adjustment moves it by under 0.7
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
        inverse = axes * ((values > _LEAST_SHARE) / np.maximum(values, _LEAST_SHARE)) @ axes.T
        return float(np.log(np.maximum(values, _LEAST_SHARE)).sum() / 2), inverse, jacobian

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
    fewest: int  # groups of any factor, which is the least number of observations of a variance

    def _df(self, loadings: Array) -> Array:
        """Return the Satterthwaite degrees of freedom, perhaps under 1, of linear functions with these loadings."""
        flat = loadings.reshape(len(loadings), -1)
        noise = np.sum([((change @ flat) * flat).sum(axis=0) ** 2 for change in self.changes], axis=0)
        return _satterthwaite_df((flat**2).sum(axis=0) ** 2, noise).reshape(loadings.shape[1:])

    def __call__(self, loadings: Array) -> Array:
        return np.maximum(self._df(loadings), 1.0)

    def _calibration(self, df: Array, fitted: Array, shift: Array) -> Calibration:
        """Return the map between likelihood ratios and t statistics, given the df and the two ratios from `_shares`."""
        return Calibration(np.maximum(df, 1.0), 1 / fitted, np.maximum(df * (1 + shift), self.fewest))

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


def _choices(problem: Problem, dispersions: Dispersions) -> list[list[Array]]:
    """Return the blocks of coefficients to adjust for: the mean's and, at a first try, any inflation's with random effects."""
    parts = problem.without_effects.parts
    inflation = np.flatnonzero([part.inflation for part in parts])
    mean = np.flatnonzero([not (part.inflation or part.is_dispersion) for part in parts])
    has_groups = any(problem.parts[j].inflation for j in dispersions.of_groups)
    return [[mean, inflation], [mean]] if has_groups and len(inflation) else [[mean]]


def _conditional_root(information: Array, block: Array) -> Array:
    """Return a square root (coefficient, axis) of a block's covariance given the rest, omitting flat directions."""
    curvatures, axes = np.linalg.eigh(information[np.ix_(block, block)])
    kept = curvatures > _LEAST_INFORMATION
    return np.eye(len(information))[:, block] @ axes[:, kept] / np.sqrt(curvatures[kept])


def _informations(
    problem: Problem, objective: Objective, dispersions: Dispersions, start: Array
) -> tuple[Array, Array, Array] | None:
    """Return the information at `start`, that after a step in each dispersion, and the variances there (step, variance).

    The second is given twice: for coefficients that are orthogonal to the dispersions, and for them as they are.
    For random effects the step is taken in the nearest linear model. Where groups hold little information, as with
    a rare outcome, the observed information would change mostly by chance. Return None on failure.
    """
    positions, first = dispersions.positions, dispersions.precisions
    if not np.isfinite(here := objective.information(start, rough=True)).all():
        return None
    # As a dispersion moves, the other coefficients follow it to their best values.
    root = _conditional_root(here, others := np.setdiff1d(range(len(start)), positions))
    moves = np.eye(len(start))[positions] - here[positions] @ root @ root.T
    moved = start + _SECANT * moves / np.maximum(np.abs(moves).max(axis=1, keepdims=True), 1.0)
    variances = np.array([dispersions.variances(point)[0] for point in moved])
    there = [objective.information(point, rough=True) for point in moved[:first]]
    if first < len(positions):
        lost = LinearModel.of(problem, start).lost_information
        whole = here + lost(dispersions.variances(start)[0][first:])
        there += [whole - lost(other) for other in variances[first:, first:]]
    if not np.isfinite(there).all():
        return None
    stretch, both = stretches(problem, start, moved[:first] - start, others), np.array([there, there])
    both[0, :first] = stretch.swapaxes(1, 2) @ both[0, :first] @ stretch
    return here, both, variances


def _at_most_proportional(slopes: Array, variances: Array, share: Array) -> Array:
    """Shrink the slopes of a covariance wherever the `share` that groups leave grows faster than these variances do.

    It does so in a hurdle whose counts are small. Its straight line would then reach 0 before they do, and bar the way
    to a higher precision.
    """
    share = positive_part(share, _LEAST_SHARE)
    elasticities, axes = linalg.eigh(np.tensordot(variances, slopes, 1), share)
    shrink = share @ axes / np.sqrt(np.maximum(elasticities, 1.0)) @ axes.T
    return shrink @ slopes @ shrink.T


def _cox_reid(
    problem: Problem, objective: Objective, dispersions: Dispersions, start: Array, blocks: list[Array]
) -> CoxReid | None:
    """Build the adjustment for some blocks of coefficients, by differences at `start`. Return None on failure."""
    if (found := _informations(problem, objective, dispersions, start)) is None:
        return None
    (here, there, variances), reference = found, dispersions.variances(start)[0]
    pieces = [_conditional_root(here, block) for block in blocks]
    basis, label = np.hstack(pieces), np.repeat(np.arange(len(pieces)), [piece.shape[1] for piece in pieces])
    if not len(label):
        return None
    chosen = np.flatnonzero([problem.parts[j].name == "precision" for j in dispersions.of_parts])

    def slopes_to(informations: Array) -> Array:
        changes = np.linalg.inv(basis.T @ informations @ basis * (label[:, None] == label)) - np.eye(
            len(label)
        )
        slopes = np.tensordot(np.linalg.pinv(variances - reference), changes, 1)
        if len(blocks) == 1:  # the inflation is left out, and so are its variances
            slopes[[problem.parts[j].inflation for j in dispersions.positions]] = 0.0
        of_groups = np.tensordot(reference[dispersions.precisions :], slopes[dispersions.precisions :], 1)
        slopes[chosen] = _at_most_proportional(
            slopes[chosen], reference[chosen], np.eye(len(label)) - of_groups
        )
        return slopes

    return CoxReid(dispersions, reference, slopes_to(there[0]), slopes_to(there[1]), basis, objective.prior)


@dataclass(frozen=True, eq=False)
class Adjusted:
    """What the adjustment finds, on the internal scale."""

    penalty: CoxReid
    peak: Gaussian  # at the adjusted maximum, which gives the limits of the dispersions
    widened: Gaussian  # the fit's coefficients, with the covariance that they have under those dispersions
    degrees: Satterthwaite


def _adjusted_maximum(objective: Objective, start: Array, fitted: Gaussian) -> Gaussian | None:
    """Return the normal approximation at the maximum of the adjusted objective, if one is found."""
    is_costly = objective.likelihood.has_costly_hessian
    is_near = is_costly and np.array_equal(start, fitted.point)
    guess = (fitted.axes / fitted.sds**2) @ fitted.axes.T if is_near else None
    best = maximise(objective, start, guess=guess, rough=is_costly)
    if not np.isfinite(best.value):
        return None
    # The rough Hessian can be singular or indefinite where the exact one is not, so the latter judges the end point.
    exact = np.nan_to_num(objective.information(best.point))
    gradient, information = objective.value_and_gradient(best.point)[1], absolute_power(exact)
    is_peak = np.linalg.eigvalsh(exact)[0] > 0 and gradient @ np.linalg.solve(exact, gradient) < _AT_PEAK**2
    if not (best.converged or is_peak):
        return None
    return laplace(objective, best.point, information, best.value)


def _with_dispersions_of(peak: Gaussian, fitted: Gaussian, problem: Problem, positions: Array) -> Gaussian:
    """Return `fitted` with the dispersions of the Cox-Reid maximum `peak`, and their SEs where those are smaller.

    The coefficients keep their estimates. At `peak` they can lie far along a ridge, such as that of no inflation.
    """
    point, shrink = fitted.point.copy(), np.ones(len(fitted.point))
    here, there = (it.errors[positions] for it in (fitted, peak))
    stays_at_zero = (point[positions] == 0) & (np.abs(peak.point[positions]) < _AT_PEAK * there)
    point[positions] = peak.point[positions] * ~stays_at_zero
    shrink[positions] = np.where(fitted.unbounded[positions], 1.0, np.minimum(there / here, 1.0))
    point *= problem.positive_signs(point)
    root = shrink[:, None] * fitted.root
    return replace(fitted.with_covariance(root @ root.T), point=point)


def _inflation_shift(peak: Gaussian, fitted: Gaussian, problem: Problem, dispersions: Dispersions) -> Array:
    """Return the bias of the coefficients that the dispersions imply, to be added to their mean squared error.

    Too little dispersion leaves too many zeros to the inflation, and the others follow it by their regression on it.
    That holds for a precision, and for the groups' SDs where the structural zeros are whole clusters.
    """
    if not ((dispersions.precisions or problem.family.is_clustered) and problem.family.zeros.is_latent):
        return np.zeros(len(fitted.point))
    covariance = fitted.root @ fitted.root.T
    is_inflation = np.array([part.inflation for part in problem.without_effects.parts])
    chosen = np.flatnonzero(is_inflation & ~fitted.unbounded[: len(is_inflation)])
    move = (peak.point - fitted.point)[chosen]
    pull = np.linalg.solve(covariance[np.ix_(chosen, chosen)], move)
    shift = covariance[:, chosen] @ pull / max(np.sqrt(move @ pull) / _LARGEST_SHIFT, 1.0)
    shift[dispersions.positions] = 0.0
    return shift


def _has_run_off(peak: Gaussian, fitted: Gaussian, penalty: CoxReid, blocks: list[Array]) -> bool:
    """Return whether the adjustment, which grows with an SD, has driven it out along a level likelihood.

    A rare inflation always has such a ridge, on which its intercept falls as its SD grows.
    """
    dispersions, moves = penalty.dispersions, np.abs(peak.point - fitted.point) / fitted.errors
    counted = np.intersect1d(dispersions.of_groups, dispersions.positions[penalty.slopes.any(axis=(1, 2))])
    is_huge = (peak.unbounded & (np.abs(peak.point) > _HUGE_SD))[counted].any()
    return bool(is_huge or any((moves[inflation] > _ALONG_THE_RIDGE).any() for inflation in blocks[1:]))


def adjusted(maximum: Maximum) -> Adjusted | None:
    """Adjust a maximum for its dispersions. Return None if it has none, if they are well known, or if that fails."""
    problem, fitted = maximum.problem, maximum.internal
    dispersions = Dispersions.of(problem)
    choices = _choices(problem, dispersions)
    if (dispersions.relative_errors(fitted) ** 2 < 2 / (_AMPLE * (2 + sum(map(len, choices[0]))))).all():
        return None
    start = dispersions.off_the_boundary(problem, fitted)
    for blocks in choices:
        objective = maximum.objective  # a fresh one, without the modes of an earlier search
        penalty = _cox_reid(problem, objective, dispersions.near(start), start, blocks)
        peak = penalty and _adjusted_maximum(replace(objective, prior=penalty), start, fitted)
        if penalty and peak and not _has_run_off(peak, fitted, penalty, blocks):
            break
    else:
        return None
    moved = _with_dispersions_of(peak, fitted, problem, dispersions.positions)
    shift = _inflation_shift(peak, fitted, problem, dispersions)
    added = positive_part(penalty.change(fitted.point, peak.point)) + np.outer(shift, shift)
    widened = moved.with_covariance(moved.root @ moved.root.T + added)
    return Adjusted(penalty, peak, widened, penalty.degrees(problem, peak, widened, moved))
