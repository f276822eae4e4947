"""Normal approximations along the ridges that lead away from a posterior's mode.

As the probability of a structural zero goes to 0, the other coefficients must move to explain the zeros. That
ridge is thin and curved, and can hold a percent of the posterior where no ray and no short run of NUTS goes. So
each such intercept is moved step by step, and the other coefficients are maximised at each.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective

WIDEST = 3.0  # an SD on the internal scale
_FIRST_STEP, _GROWTH, _MOST_STEPS = 1.5, 1.3, 12  # the first in SDs
_OVERLAP = 0.6  # a piece's SD along the ridge, as a share of its step
_NEGLIGIBLE = 9.0  # on the log scale, below the mode's mass
_NEWTON_STEPS, _HALVINGS, _CLOSE = 6, 8, 0.3  # the last is twice the gain that a further step promises


class Piece(NamedTuple):
    """A stretch of a ridge, on the free scale."""

    centre: Array
    root: Array  # the lower Cholesky factor of its covariance


def _covariance(information: Array) -> Array:
    curvatures, axes = np.linalg.eigh(information)
    return (axes / np.maximum(np.abs(curvatures), WIDEST**-2)) @ axes.T


def _across(information: Array, others: Array) -> Array:
    return others @ _covariance(others.T @ information @ others) @ others.T


def _crest(objective: Objective, point: Array, others: Array) -> tuple[Array, float, Array] | None:
    """Roughly the highest point that the columns of `others` lead to, with its value and information."""
    value, gradient = objective.value_and_gradient(point)
    for _ in range(_NEWTON_STEPS):
        if not np.isfinite(value) or not np.isfinite(information := objective.information(point, True)).all():
            return None
        step = _across(information, others) @ gradient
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
    """Centres and covariances on the internal scale, for as long as they hold any of the posterior."""
    others, variance = null_space(direction[None]), direction @ covariance @ direction
    tangent, step = covariance @ direction / variance, _FIRST_STEP * np.sqrt(variance)
    least = value + np.linalg.slogdet(covariance)[1] / 2 - _NEGLIGIBLE
    for _ in range(_MOST_STEPS):
        if (crest := _crest(objective, point + step * tangent, others)) is None:
            return
        point, value, information = crest
        across = _across(information, others)
        tangent = direction - across @ information @ direction
        step *= _GROWTH
        own = np.outer(tangent, tangent) * (_OVERLAP * step) ** 2 + across
        if not value + np.linalg.slogdet(own)[1] / 2 > least:
            return
        yield point, own


def follow_ridges(objective: Objective, scale: FreeScale, mode: Array) -> list[Piece]:
    """From a mode on the internal scale, both ways along each intercept in which the likelihood can level off."""
    value, covariance = objective.value_and_gradient(mode)[0], _covariance(objective.information(mode, True))
    pieces = []
    with np.errstate(all="ignore"):
        for direction in (sign * own for own in scale.open_ended for sign in (-1, 1)):
            for point, own in _walk(objective, mode, value, covariance, direction):
                centre, root = scale.normal(point, np.linalg.cholesky(own))
                triangle = np.linalg.qr(root.T, mode="r").T
                pieces.append(Piece(centre, triangle * np.sign(np.diag(triangle))))
    return pieces
