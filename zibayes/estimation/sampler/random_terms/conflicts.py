"""Check whether the priors conflict with the data, where Laplace's method gives no marginal likelihood.

A wrong prior shows in one of two ways. Either the rows still pull against it, with the effects held at their
posterior means; or the effects have all moved the same way to make up for it. Both signs are conservative.
"""

import copy
from dataclasses import replace

import numpy as np
from scipy import special

from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.optimiser.prior_conflict import FALSE_ALARMS, conflict_warning, conflict_warnings
from zibayes.exceptions import ZibayesWarning
from zibayes.numerics.rows import Array, Rows
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective

_NEW_EFFECTS = 200


def _at_effects(problem: MixedProblem, rows: Rows, effects: Array) -> Array:
    """Return the rows' linear predictors from the random effects and offsets alone, with the fixed effects at 0."""
    return problem.with_effects(rows).predictors(np.append(np.zeros(len(problem.names)), effects))


def _conflict_in_likelihood(problem: MixedProblem, point: Array, effects: Array) -> list[ZibayesWarning]:
    """Warn if the priors hold the fixed effects away from the likelihood's maximum, with the random effects held fixed."""
    held, rows = copy.copy(problem.fixed), problem.fixed.likelihood.rows
    offsets = _at_effects(problem, rows, effects)
    rows = replace(rows, offsets=offsets, offset_of=np.arange(len(offsets)))
    held.likelihood = held.family.likelihood(rows)
    mode = maximise(held.objective(with_prior=True), point[: len(held.names)])
    free = maximise(Objective(held.likelihood), mode.point)
    return conflict_warnings(held, mode.point, free, has_mle=False) if np.isfinite(free.value) else []


def _conflict_in_effects(problem: MixedProblem, point: Array, effects: Array) -> list[ZibayesWarning]:
    """Warn if the random effects have shifted along a prior's coefficient further than new effects would by chance."""
    rows, rng = problem.fixed.likelihood.rows.without_offsets(), np.random.default_rng(0)
    combinations, information = problem.fixed.prior_axes(point[: len(rows.columns)])

    def along_priors(effects: Array) -> Array:
        """Regress the effects' shift on the orthonormal internal columns, for each combination that has a prior."""
        shift = _at_effects(problem, rows, effects)[rows.predictor]
        return combinations @ (rows.columns * shift @ rows.row_weights)

    new = [along_priors(problem.new_effects(point, rng)) for _ in range(_NEW_EFFECTS)]
    variances = np.var(new, axis=0)
    counted = (information > 0) & (variances > 1e-12 * problem.nobs**2)
    squares = np.divide(along_priors(effects) ** 2, variances, out=np.zeros(len(counted)), where=counted)
    if squares.max() <= special.chdtri(1, FALSE_ALARMS / max(int(counted.sum()), 1)):
        return []
    return [conflict_warning(problem.fixed, f"over {squares.max() / 2:.0f}", squares, has_mle=False)]


def conflicts_given_effects(problem: MixedProblem, point: Array, effects: Array) -> list[ZibayesWarning]:
    """Return any warning of a conflict, given the posterior means of the internal coefficients and of the effects."""
    if problem.priors.log_density is None:
        return []
    with np.errstate(all="ignore"):
        in_effects = _conflict_in_effects(problem, point, effects)
        return in_effects or _conflict_in_likelihood(problem, point, effects)
