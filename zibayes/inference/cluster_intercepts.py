"""The random intercepts of a `ClusteredZIB`, given the data. No fit holds them, since they are integrated out.

They are found by the general machinery, from the same clusters with the intercept as an ordinary random term.
"""

from dataclasses import replace

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.maximum import mixed_maximum
from zibayes.estimation.mixed.unclear_effects import unclear_levels, warn_of_unclear_levels
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.inference.default import quadratic_of
from zibayes.inference.intervals import normal_quantile
from zibayes.numerics.cluster_likelihood import ClusterLikelihood
from zibayes.numerics.links import capped_exp
from zibayes.numerics.mixed.covariances import Block, Covariances
from zibayes.numerics.mixed.loadings import Loadings
from zibayes.numerics.mixed.marginal import MarginalLikelihood
from zibayes.numerics.mixed.modes import Mode
from zibayes.numerics.rows import Array, Grouping
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.specification import Specification

_STEP = 1e-5
_EFFECT_DRAWS, _SWEEPS = 100, 4  # of any further random effects, and the Metropolis sweeps between two
_GRID = np.linspace(-1, 1, 81)
_REACH = 6.0  # of the grid, in SDs of the intercepts
_ROW_DENSITIES, _FEWEST_DRAWS = (
    2e7,
    200,
)  # that a posterior's table may evaluate, unless it then has too few draws


class _Intercepts:
    """Takes coefficient vectors on the data's scale, which end with any further random effects."""

    def __init__(self, specification: Specification) -> None:
        rows, problem = specification.sample.rows, specification.problem
        self._rows = problem.with_effects(rows) if isinstance(problem, MixedProblem) else rows
        term = Grouping(rows.unit_of_row, np.ones((1, len(rows))), np.zeros(1, dtype=np.int64))
        # Each copy of a weighted cluster has an intercept of its own, so one copy stands for all.
        rows = replace(rows.with_unit_weights(), groupings=(term,), smooths=())
        rows = rows.of_predictors(np.arange(len(rows.offset_of)) < len(rows.offset_of) - 1)
        given = specification.family.without_random_intercept().likelihood(rows)
        covariances = Covariances((Block(0, slice(0, 1), term.predictor, np.eye(1)),))
        self.likelihood = MarginalLikelihood.of(given, covariances)

    def _split(self, point: Array) -> tuple[Array, Loadings, float]:
        """Return the linear predictors without the intercepts, the loadings, and the intercepts' SD."""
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


def _of_posterior(posterior: Posterior, level: float) -> Array:
    """Average the intercepts' exact densities over evenly spaced draws, on a grid that is finest near their modes."""
    specification, points = posterior.specification, posterior.plug_ins
    largest_sd = capped_exp(points[:, len(specification.names) - 1].max())
    if specification.random:
        points = np.hstack([points, posterior.chains.all_effects])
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


def _modes_and_ses(
    result: Result, intercepts: _Intercepts, coefficients: Gaussian
) -> tuple[Mode, Array, Array]:
    """Return the mode at the centre of a distribution of the coefficients, the intercepts there, and their SEs."""
    point, directions = coefficients.point, coefficients.root.T
    if result.specification.random:
        effects = mixed_maximum(result).conditional
        drawn = effects.draws(_EFFECT_DRAWS * _SWEEPS, np.random.default_rng(0))[::_SWEEPS]
        spread = np.pad((drawn - drawn.mean(axis=0)) / np.sqrt(len(drawn)), [(0, 0), (len(point), 0)])
        directions = np.vstack([np.hstack([directions, directions @ effects.slopes.T]), spread])
        point = np.append(point, effects.modes + effects.slopes @ (point - result.point))
    mode, modes, sds = intercepts.mode(point)
    variances = sds**2 + (intercepts.slopes(mode, point, directions) ** 2).sum(axis=0)
    is_lost = coefficients.unbounded[len(result.specification.names) - 1]  # sigma has no finite estimate
    return mode, modes, np.where(is_lost, np.nan, np.sqrt(variances))


@np.errstate(all="ignore")
def intercept_limits(result: Result, level: float) -> Array:
    """Return the estimate, SE, lower and upper limit of each cluster's intercept, along the first axis.

    They are defined as for a random term: from the posterior, or else about the modes given the estimate.
    """
    if isinstance(result, Posterior):
        return _of_posterior(result, level)
    specification, wald = result.specification, quadratic_of(result)
    intercepts = _Intercepts(specification)
    mode, modes, se = _modes_and_ses(result, intercepts, wald.reported)
    _, centres, wider = (
        (mode, modes, se) if wald.fitted is None else _modes_and_ses(result, intercepts, wald.gaussian)
    )
    if specification.family.may_have_several_modes:
        unclear = specification.unit_labels()[unclear_levels(intercepts.likelihood, mode, 0)]
        warn_of_unclear_levels(specification.family, str(specification.design.cluster), unclear.to_list())
    margin = normal_quantile(level) * np.maximum(se, wider)
    return np.array([modes, se, np.minimum(centres - margin, modes), np.maximum(centres + margin, modes)])
