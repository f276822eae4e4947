"""The effective degrees of freedom (edf) of each smooth, and the uncertainty of its SD.

Both follow from V, the covariance of a smooth's standard normal effects given the data. Where the data say nothing
V is I, so I - V counts what they do say.
"""

import numpy as np

from zibayes.numerics.integration import cholesky
from zibayes.numerics.integration.marginal import MarginalLikelihood
from zibayes.numerics.integration.modes import Mode
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem

_SMALL_SD = 1e-3  # at 0 itself, I - V would be 0 however much the data say
_SD_DEGREE = 5


def _factor_at(likelihood: MarginalLikelihood, mode: Mode, sds: Array) -> Array:
    """Return the Cholesky factor of the effects' precision for other SDs of the smooths, with the same row curvatures."""
    values = mode.loadings.values.copy()
    values[-len(sds) :] = sds[:, None]
    return likelihood.finder.factor(mode.loadings._replace(values=values), mode.rows.curvatures)[0]


def _covariances(likelihood: MarginalLikelihood, factor: Array) -> list[Array]:
    """Return the covariance matrix of each smooth's standardised effects, given the data and the coefficients."""
    ends = np.cumsum(likelihood.structure.smooths)
    root = cholesky.last_axes(likelihood.structure.pattern, factor, ends[-1])[-ends[-1] :]
    return [block @ block.T for block in np.split(root, ends[:-1])]


def widened(problem: MixedProblem, point: Array, mode: Mode) -> tuple[Array, Array]:
    """Widen each smooth's variance v to sqrt(v² + SE(v)²). Return those coefficients, and the precision's factor there.

    An SD is often estimated at or near 0, where a band about a straight line would miss any gentle curve.
    """
    likelihood, smooths = problem.likelihood, problem.smooth_parameters
    if not problem.random.smooths:
        return point, mode.factor
    point, sds = point.copy(), np.maximum(np.abs(point[smooths]), _SMALL_SD)
    learnt = (np.eye(len(v)) - v for v in _covariances(likelihood, _factor_at(likelihood, mode, sds)))
    information = np.array([(share**2).sum() / 2 for share in learnt]) / sds**4
    # Where the data say nothing of it, as of a smooth in an inflation that vanishes, the prior's scale is the limit.
    most = (problem.random.priors.scales[-len(sds) :] + sds) ** 2
    variance_se = np.minimum(np.maximum(information, 1e-300) ** -0.5, most)
    point[smooths] = np.sqrt(np.hypot(point[smooths] ** 2, variance_se))
    return point, _factor_at(likelihood, mode, point[smooths])


def degrees_at_mode(problem: MixedProblem, mode: Mode, slopes: Array, covariance: Array) -> Array:
    """Return the edf of each smooth's penalised columns, as mgcv counts them: with the SDs taken as known.

    `slopes` (effect, coefficient) are those of the modes of u, and `covariance` is that of the coefficients.
    """
    structure, fixed = problem.likelihood.structure, problem.variance_parameters.start
    across, rest = covariance[:fixed, fixed:], covariance[fixed:, fixed:]
    given_sds = covariance[:fixed, :fixed] - across @ np.linalg.pinv(rest, hermitian=True) @ across.T
    added = structure.by_factor(((slopes[:, :fixed] @ given_sds) * slopes[:, :fixed]).sum(axis=1))
    pairs = zip(_covariances(problem.likelihood, mode.factor), added[len(structure.codes) :], strict=True)
    return np.array([max(len(v) - np.trace(v) - more.sum(), 0.0) for v, more in pairs])


def degrees_in_draws(problem: MixedProblem, points: Array, effects: Array) -> Array:
    """Return the posterior mean of each smooth's edf. The mean of u given an SD is fitted as a polynomial in its rank."""
    structure, found = problem.likelihood.structure, []
    of_smooths = structure.by_factor(effects)[len(structure.codes) :]
    for sds, coefficients in zip(points[:, problem.smooth_parameters].T, of_smooths, strict=True):
        ranks = 2 * np.argsort(np.argsort(sds)) / len(sds) - 1
        u, powers = coefficients[..., 0] / sds[:, None], np.polynomial.legendre.legvander(ranks, _SD_DEGREE)
        left = u - powers @ np.linalg.lstsq(powers, u, rcond=None)[0]
        found.append(max(u.shape[1] - (left**2).sum() / (len(u) - _SD_DEGREE - 1), 0.0))
    return np.array(found)
