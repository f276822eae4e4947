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
from zibayes.inference.correlated_adjustment import CorrelatedCoxReid
from zibayes.inference.cox_reid import LEAST_SHARE, CoxReid, Satterthwaite
from zibayes.inference.dispersions import Dispersions
from zibayes.inference.linear_model import LinearModel
from zibayes.inference.orthogonal import stretches
from zibayes.numerics.arrays import absolute_power, positive_part
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

_SECANT = 0.05  # on the internal scale
_AMPLE = 100  # observations of a dispersion for each coefficient; the correction is then under 0.5%
_LEAST_INFORMATION = 0.25  # on the internal scale; a direction with less is too open for a quadratic
_AT_PEAK = 0.05  # in SEs; the search for the peak ends about so near
_LARGEST_SHIFT = 0.5  # in SEs; the peak itself can lie far along the ridge of no inflation
_ALONG_THE_RIDGE = 1.0  # in SEs of the inflation; a sound adjustment moves it by under 0.7
_HUGE_SD = 10.0  # on the internal scale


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
    if problem.random and problem.random.covariances.shapes:  # `CorrelatedCoxReid` needs no steps in those
        there += [here] * (len(positions) - first)
    elif first < len(positions):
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
    share = positive_part(share, LEAST_SHARE)
    elasticities, axes = linalg.eigh(np.tensordot(variances, slopes, 1), share)
    shrink = share @ axes / np.sqrt(np.maximum(elasticities, 1.0)) @ axes.T
    return shrink @ slopes @ shrink.T


def _cox_reid(
    problem: Problem, objective: Objective, dispersions: Dispersions, start: Array, blocks: list[Array]
) -> CoxReid | None:
    """Build the adjustment for some blocks of coefficients, by differences at `start`. Return None on failure."""
    if (stepped := _informations(problem, objective, dispersions, start)) is None:
        return None
    (here, there, variances), reference = stepped, dispersions.variances(start)[0]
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

    found = CoxReid(dispersions, reference, slopes_to(there[0]), slopes_to(there[1]), basis, objective.prior)
    if problem.random and problem.random.covariances.shapes:
        return CorrelatedCoxReid.of(found, LinearModel.of(problem, start), label[:, None] == label)
    return found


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
    has_failed = objective.likelihood.watch_for_failure()
    best = maximise(objective, start, guess=guess, rough=is_costly, stop=has_failed)
    if has_failed() or not np.isfinite(best.value):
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
