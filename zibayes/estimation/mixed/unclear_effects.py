"""Find the levels whose effects a normal distribution about their mode describes badly.

A group of zeros may have a low effect, or be structural with any effect at all. The density given the data then has
two modes, or a flat one. It is evaluated along each effect's axis, with the other factors at their modes.
Where a group's log-likelihood is concave, as in an ordinary GLMM, its effect has one mode and is at worst skewed.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from zibayes.exceptions import ApproximationWarning, first_few, plural, warn
from zibayes.families.family import Family
from zibayes.numerics.integration.marginal import MarginalLikelihood
from zibayes.numerics.integration.modes import Mode
from zibayes.numerics.rows import Array

_STEPS = np.arange(-9.75, 10, 0.5)  # in SDs of the normal approximation
_LEAST_COVERAGE = 0.85  # of the interval that reaches two such SDs either way
_LEAST_SPREAD = 0.5  # the root mean square distance from the mode, in those SDs
_TAIL, _ROUNDING = 1e-3, 1e-6  # of the mass, in which the shape does not matter; of a log-likelihood
_MOST_NAMED = 30


def unclear_levels(likelihood: MarginalLikelihood, mode: Mode, factor: int) -> Array:
    """Return, for each level, whether an effect has no clear mode, and its normal interval is too short or long."""
    structure = likelihood.structure
    precision = likelihood.finder.precision(mode.loadings, mode.rows.curvatures)
    covariance = np.linalg.pinv(precision[structure.level_slots[factor]], hermitian=True)

    levels, batches = structure.levels[factor], structure.batches(factor)

    def log_density(move: Array) -> Array:
        found = np.empty(levels)
        for batch in batches:
            u = mode.u.copy()
            effects = structure.by_factor(u)[factor]
            effects[batch.levels] += move[batch.levels]
            values = likelihood.row_values(mode, u)
            found[batch.levels] = batch.totals(values) - (effects[batch.levels] ** 2).sum(axis=1) / 2
        return np.where(np.isfinite(found), found, -np.inf)

    unclear = np.zeros(levels, dtype=bool)
    with np.errstate(all="ignore"):
        for j in range(structure.widths[factor]):
            axis = covariance[:, j] / np.sqrt(covariance[:, j, j, None])
            logs = np.array([log_density(step * axis) for step in _STEPS])
            mass = np.exp(logs - logs.max(axis=0))
            mass /= mass.sum(axis=0)
            misleads = ~(mass[np.abs(_STEPS) < 2].sum(axis=0) > _LEAST_COVERAGE)
            misleads |= _STEPS**2 @ mass < _LEAST_SPREAD**2
            bends = np.diff(logs, 2, axis=0) + (axis**2).sum(axis=1) * (_STEPS[1] - _STEPS[0]) ** 2
            below = mass.cumsum(axis=0)
            is_in_tail = (below[2:] < _TAIL) | (below[:-2] - mass[:-2] > 1 - _TAIL)
            unclear |= misleads & ~((bends < _ROUNDING) | is_in_tail).all(axis=0)
    return unclear


def warn_of_unclear_levels(family: Family, factor: str, levels: Sequence[Hashable]) -> None:
    """Warn that the normal intervals of these levels of a factor mislead, if there are any."""
    if levels:
        cause = "Their zeros could be of either kind, so their" if family.zeros.is_latent else "Their"
        message = (
            f"The estimates and intervals for {plural(len(levels), 'level')} of {factor!r} "
            f"({first_few(levels, _MOST_NAMED)}) cannot be trusted. {cause} effects "
            "have no one clear mode. The coefficients are not affected by this. For these groups, use sample()."
        )
        warn(ApproximationWarning(message))
