"""The random intercepts of a `ClusteredZIB`, given the data. No fit holds them, since they are integrated out.

They are found by the general machinery, from the same clusters with the intercept as an ordinary random term.
"""

from functools import partial

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.maximum import mixed_maximum
from zibayes.estimation.mixed.unclear_effects import unclear_levels, warn_of_unclear_levels
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.families.clustered import InterceptFamily
from zibayes.inference.group_effects import limits_about_modes
from zibayes.inference.linear_model import intercept_as_term
from zibayes.numerics.integration.clusters.cluster_likelihood import ClusterLikelihood
from zibayes.numerics.integration.loadings import Loadings
from zibayes.numerics.integration.modes import Mode
from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import capped_exp
from zibayes.specification.specification import Specification

_STEP = 1e-5
_EFFECT_DRAWS, _SWEEPS = 100, 4  # of any further random effects, and the Metropolis sweeps between two
_GRID = np.linspace(-1, 1, 81)
_REACH = 6.0  # of the grid, in SDs of the intercepts
# How many densities a posterior's table may evaluate, unless it then has too few draws.
_ROW_DENSITIES, _FEWEST_DRAWS = 2e7, 200


class _Intercepts:
    """The intercepts given the coefficients. Methods take vectors on the data's scale, which end with any further random effects."""

    def __init__(self, specification: Specification) -> None:
        rows, self._rows = specification.sample.rows, specification.rows_with_effects
        assert isinstance(specification.family, InterceptFamily)
        # Each copy of a weighted cluster has a separate intercept, so one copy stands for all.
        self.likelihood = intercept_as_term(specification.family, rows.with_unit_weights())

    def _split(self, point: Array) -> tuple[Array, Loadings, float]:
        """Return the linear predictors without the random intercepts, the intercepts' loadings, and their SD."""
        eta = self._rows.predictors(point)
        eta[-1] = capped_exp(eta[-1])
        return *self.likelihood.split(eta), float(eta[-1, 0])

    def mode(self, point: Array) -> tuple[Mode, Array, Array]:
        """Return the mode, the intercepts there, and their SDs given the coefficients."""
        eta, loadings, sigma = self._split(point)
        mode = self.likelihood.finder.find(eta, loadings, np.zeros(self.likelihood.structure.size))
        return mode, sigma * mode.u, sigma / mode.factor

    def slopes(self, mode: Mode, point: Array, directions: Array) -> Array:
        """Return (direction, cluster): how the intercepts at a mode move with the coefficients."""

        def moved(step: Array) -> Array:
            eta, loadings, sigma = self._split(point + step)
            return sigma * self.likelihood.finder.extrapolate(mode, eta, loadings)

        return np.array([moved(_STEP * way) - moved(-_STEP * way) for way in directions]) / (2 * _STEP)

    def log_densities(self, point: Array, grid: Array) -> Array:
        """Return the unnormalised log density of the intercepts at values (value, cluster), given the data."""
        (eta, _, sigma), given = self._split(point), self.likelihood.given
        assert isinstance(given, ClusterLikelihood)
        eta = np.repeat(eta[:, None], len(grid), axis=1)
        eta[0] += given.rows.per_row(grid)
        return given.values_at(eta) - (grid / sigma) ** 2 / 2


def _posterior_summary(posterior: Posterior, level: float) -> Array:
    """Return the posterior mean, SD, lower and upper limit (rows) of each cluster's random intercept (columns).

    Their exact conditional densities are averaged over evenly spaced draws, on a grid that is finest near the modes.
    """
    specification, points = posterior.specification, posterior.with_effects()
    largest_sd = capped_exp(points[:, len(specification.names) - 1].max())
    intercepts = _Intercepts(specification)
    _, centres, scales = intercepts.mode(points.mean(axis=0))
    angles = _GRID[:, None] * np.arcsinh((np.abs(centres) + _REACH * largest_sd) / scales)
    grid = centres + scales * np.sinh(angles)
    count = max(int(_ROW_DENSITIES / len(_GRID) / len(specification.sample.rows)), _FEWEST_DRAWS)
    mass, points = np.zeros(grid.shape), points[:: max(len(points) // count, 1)]
    for point in points:
        logs = intercepts.log_densities(point, grid)
        shares = np.exp(logs - logs.max(axis=0)) * np.cosh(angles)
        mass += shares / shares.sum(axis=0) / len(points)
    mean, below = (mass * grid).sum(axis=0), np.cumsum(mass, axis=0) - mass / 2
    tails = [0.5 - level / 2, 0.5 + level / 2]
    limits = [np.interp(tails, *pair) for pair in zip(below.T, grid.T, strict=True)]
    return np.vstack([mean, np.sqrt((mass * (grid - mean) ** 2).sum(axis=0)), np.transpose(limits)])


def _modes_and_ses(result: Result, intercepts: _Intercepts, coefficients: Gaussian) -> tuple[Array, Array]:
    """Return the random intercepts' modes, and SEs that include the coefficients' error. Warn if far from normal."""
    specification = result.specification
    point, directions = coefficients.point, coefficients.root.T
    if specification.random:
        effects = mixed_maximum(result).conditional
        drawn = effects.draws(_EFFECT_DRAWS * _SWEEPS, np.random.default_rng(0))[::_SWEEPS]
        spread = np.pad((drawn - drawn.mean(axis=0)) / np.sqrt(len(drawn)), [(0, 0), (len(point), 0)])
        directions = np.vstack([np.hstack([directions, directions @ effects.slopes.T]), spread])
        point = np.append(point, effects.modes + effects.slopes @ (point - result.point))
    mode, modes, sds = intercepts.mode(point)
    variances = sds**2 + (intercepts.slopes(mode, point, directions) ** 2).sum(axis=0)
    if specification.family.may_have_several_modes:
        unclear = specification.unit_labels()[unclear_levels(intercepts.likelihood, mode, 0)]
        warn_of_unclear_levels(specification.family, str(specification.design.cluster), unclear.to_list())
    is_lost = coefficients.unbounded[len(specification.names) - 1]  # sigma has no finite estimate
    return modes, np.where(is_lost, np.nan, np.sqrt(variances))


@np.errstate(all="ignore")
def intercept_limits(result: Result, level: float) -> Array:
    """Return the estimate, SE, lower and upper limit of each cluster's intercept, along the first axis.

    They are defined as for a random term: from the posterior, or else about the modes given the estimate.
    """
    if isinstance(result, Posterior):
        return _posterior_summary(result, level)
    intercepts = _Intercepts(result.specification)
    return limits_about_modes(result, level, partial(_modes_and_ses, result, intercepts))
