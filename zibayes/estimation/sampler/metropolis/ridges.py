"""Normal approximations along the ridges that lead away from a posterior's mode.

As the probability of a structural zero goes to 0, the other coefficients must move to explain the zeros. That
ridge is thin and curved, and can hold a percent of the posterior where no ray and no short run of NUTS goes. So
each such intercept is moved step by step, and the other coefficients are maximised at each.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from zibayes.estimation.sampler.free_scale import WIDEST_SD, FreeScale, can_level_off
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

_FIRST_STEP, _GROWTH, _MOST_STEPS = 1.5, 1.3, 12  # the first in SDs
_OVERLAP = 0.6  # a segment's SD along the ridge, as a share of its step
_NEGLIGIBLE = 9.0  # on the log scale, below the mode's mass
_NEWTON_STEPS, _HALVINGS, _CLOSE = 6, 8, 0.3  # the last is twice the gain that a further step promises


class Segment(NamedTuple):
    """The normal approximation to one stretch of a ridge, on the free scale."""

    centre: Array
    root: Array  # the lower Cholesky factor of its covariance


def _covariance(information: Array) -> Array:
    """Invert an information matrix, with its curvatures made positive and no SD above `WIDEST_SD`."""
    curvatures, axes = np.linalg.eigh(information)
    return (axes / np.maximum(np.abs(curvatures), WIDEST_SD**-2)) @ axes.T


def _conditional_covariance(information: Array, others: Array) -> Array:
    """Return the covariance within the span of the columns of `others`, with the remaining direction held fixed."""
    return others @ _covariance(others.T @ information @ others) @ others.T


def _conditional_mode(objective: Objective, point: Array, others: Array) -> tuple[Array, float, Array] | None:
    """Roughly maximise along the columns of `others`. Return the point, its value and its information, if finite."""
    value, gradient = objective.value_and_gradient(point)
    for _ in range(_NEWTON_STEPS):
        if not np.isfinite(value) or not np.isfinite(information := objective.information(point, True)).all():
            return None
        step = _conditional_covariance(information, others) @ gradient
        if not gradient @ step > _CLOSE:
            break
        for trial in point + np.outer(0.5 ** np.arange(_HALVINGS), step):
            if (found := objective.value_and_gradient(trial))[0] > value:
                point, (value, gradient) = trial, found
                break
        else:
            break
    return point, value, information


def _walk(
    objective: Objective, point: Array, value: float, covariance: Array, direction: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield local means and covariances along a posterior ridge in one direction, until their mass is negligible."""
    others, variance = null_space(direction[None]), direction @ covariance @ direction
    tangent, step = covariance @ direction / variance, _FIRST_STEP * np.sqrt(variance)
    least = value + np.linalg.slogdet(covariance)[1] / 2 - _NEGLIGIBLE
    for _ in range(_MOST_STEPS):
        if (conditional := _conditional_mode(objective, point + step * tangent, others)) is None:
            return
        point, value, information = conditional
        across = _conditional_covariance(information, others)
        tangent = direction - across @ information @ direction
        step *= _GROWTH
        of_segment = np.outer(tangent, tangent) * (_OVERLAP * step) ** 2 + across
        if not value + np.linalg.slogdet(of_segment)[1] / 2 > least:
            return
        yield point, of_segment


def _constant_shifts(problem: Problem) -> Iterator[Array]:
    """Yield a unit vector that adds a constant to each linear predictor in which the likelihood can become flat."""
    intercepts = can_level_off(problem) & problem.residual_scale.is_intercept
    for k in np.unique(problem.rows.predictor[intercepts]):
        members = problem.rows.predictor == k
        direction = members * (problem.coordinates.internal_from_data @ (members & intercepts))
        yield direction / np.linalg.norm(direction)


def follow_ridges(problem: Problem, scale: FreeScale, mode: Array) -> list[Segment]:
    """Walk from a mode on the internal scale, both ways along each intercept in which the likelihood can level off."""
    objective, segments = problem.objective(with_prior=True), []
    value, covariance = objective.value_and_gradient(mode)[0], _covariance(objective.information(mode, True))
    with np.errstate(all="ignore"):
        for direction in (sign * shift for shift in _constant_shifts(problem) for sign in (-1, 1)):
            for point, of_segment in _walk(objective, mode, value, covariance, direction):
                centre, root = scale.normal(point, np.linalg.cholesky(of_segment))
                triangle = np.linalg.qr(root.T, mode="r").T
                segments.append(Segment(centre, triangle * np.sign(np.diag(triangle))))
    return segments
