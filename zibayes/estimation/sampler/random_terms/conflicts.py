"""Check whether the priors conflict with the data, where Laplace's method gives no marginal likelihood.

A wrong prior shows in one of two ways. Either the rows still pull against it, with the effects held at their
posterior means; or the effects have all moved the same way to make up for it. Both signs are conservative.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.optimiser.prior_conflict import FALSE_ALARMS, conflict_warning, conflict_warnings
from zibayes.exceptions import ZibayesWarning
from zibayes.numerics.likelihood import Likelihood
from zibayes.numerics.native import Native
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective

_STEP = 1e-4
_NEW_EFFECTS = 200


@dataclass(frozen=True, eq=False)
class _Shifted(Likelihood):
    """Another likelihood, with something known added to its linear predictors."""

    inner: Likelihood
    shift: Array

    def at_predictors(self, eta: Array) -> tuple[Array, Array]:
        return self.inner.at_predictors(eta + self.shift)

    def pointwise(self, coefficients: Array) -> Array:
        values = np.apply_along_axis(
            lambda point: self.at_predictors(self.rows.predictors(point))[0], -1, coefficients
        )
        return values + self.constants

    def value_and_gradient(self, coefficients: Array) -> tuple[float, Array]:
        rows, (values, slopes) = self.rows, self.at_predictors(self.rows.predictors(coefficients))
        gradient = rows.columns * slopes[rows.predictor] @ rows.per_row(rows.weights)
        return float(values @ rows.weights) + self.constant, gradient

    def hessian(self, coefficients: Array) -> Array:
        steps, at = _STEP * np.eye(len(coefficients)), self.value_and_gradient
        changes = np.array([at(coefficients + step)[1] - at(coefficients - step)[1] for step in steps])
        return (changes + changes.T) / (4 * _STEP)

    def native(self) -> Native:
        return Native.from_python(self.value_and_gradient, len(self.rows.columns))

    def batched(self) -> Callable[[Array], Array]:
        return lambda points: (self.pointwise(points) - self.constants) @ self.rows.weights


def _shift(problem: MixedProblem, effects: Array) -> Array:
    """Return what the effects add to the distinct rows' linear predictors."""
    rows, zeros = problem.fixed.likelihood.rows, np.zeros(len(problem.names))
    return problem.with_effects(rows).predictors(np.append(zeros, effects)) - rows.predictors(zeros)


def _conflict_in_likelihood(problem: MixedProblem, point: Array, effects: Array) -> list[ZibayesWarning]:
    """Warn if the priors hold the fixed effects away from the likelihood's maximum, with the random effects held fixed."""
    held, inner = copy.copy(problem.fixed), problem.fixed.likelihood
    held.likelihood = _Shifted(inner.rows, inner.constants, inner, _shift(problem, effects))
    mode = maximise(held.objective(with_prior=True), point[: len(held.names)])
    free = maximise(Objective(held.likelihood), mode.point)
    return conflict_warnings(held, mode.point, free, has_mle=False) if np.isfinite(free.value) else []


def _conflict_in_effects(problem: MixedProblem, point: Array, effects: Array) -> list[ZibayesWarning]:
    """Warn if the random effects have shifted along a prior's coefficient further than new effects would by chance."""
    rows, rng = problem.fixed.likelihood.rows, np.random.default_rng(0)
    combinations, information = problem.fixed.prior_axes(point[: len(rows.columns)])

    def along_priors(effects: Array) -> Array:
        """Regress the effects' shift on the orthonormal internal columns, for each combination that has a prior."""
        return combinations @ (
            rows.columns * _shift(problem, effects)[rows.predictor] @ rows.per_row(rows.weights)
        )

    new = [
        along_priors(problem.effects(point, rng.standard_normal(len(effects)))) for _ in range(_NEW_EFFECTS)
    ]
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
