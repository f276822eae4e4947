"""Hessians of a marginal log-likelihood, which has an exact gradient but no formula for its second derivatives."""

from collections.abc import Callable

import numpy as np

from zibayes.numerics.integration import cholesky
from zibayes.numerics.integration.cholesky import Pattern
from zibayes.numerics.integration.derivatives import RowDerivatives, weigh
from zibayes.numerics.integration.loadings import add_transposed
from zibayes.numerics.integration.modes import Mode
from zibayes.numerics.kernels.kernel import add_gradient, compiled
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array

Gradient = Callable[[Array], Array]

_STEP, _FLAT_STEP = 2e-6, 1e-3
_NEARLY_FLAT = 1e-4  # a share of the largest curvature, under which one-sided differences cannot be trusted
_IDLE = 1e-6  # a share too, under which a coefficient's slope does not answer to any step


def _forward_differences(gradient: Gradient, point: Array, first: int = 0) -> Array:
    """Return the Hessian's rows from the `first` on, by one-sided differences."""
    here, steps = gradient(point), _STEP * np.eye(len(point))[first:]
    return (np.array([gradient(point + step) for step in steps]) - here) / _STEP


def by_differences(gradient: Gradient, point: Array) -> Array:
    """Return the Hessian by one-sided differences of the gradient, and by central ones along nearly flat axes."""
    changes = _forward_differences(gradient, point)
    hessian = (changes + changes.T) / 2
    if not np.isfinite(hessian).all():
        return hessian
    # The error above is a share of the largest curvature, which would hide a flat direction.
    curvatures, axes = np.linalg.eigh(hessian)
    is_flat = np.abs(curvatures) < _NEARLY_FLAT * np.abs(curvatures).max()
    if not is_flat.any():
        return hessian
    steps, rotated = _FLAT_STEP * axes.T[is_flat], np.diag(curvatures)
    ahead, behind = (np.array([gradient(point + step) for step in side]) for side in (steps, -steps))
    lines = (ahead - behind) @ axes / (2 * _FLAT_STEP)
    rotated[:, is_flat] = lines.T
    rotated[is_flat] = lines
    hessian = axes @ (rotated + rotated.T) / 2 @ axes.T
    # The slope of a coefficient that has run off is tiny, and so is its rounding. That of the others is not, least of
    # all at a correlation of 1, and would mix them into the flat axis.
    idle = np.abs(changes).max(axis=0) < _IDLE * np.abs(curvatures).max()
    hessian[:, idle], hessian[idle] = changes[:, idle], changes[:, idle].T
    return (hessian + hessian.T) / 2


def completed(block: Array, gradient: Gradient, point: Array) -> Array:
    """Return the Hessian that has this first `block`, and the rest by one-sided differences of the gradient."""
    hessian = np.zeros((len(point), len(point)))
    hessian[: len(block), : len(block)] = block
    for j, line in enumerate(_forward_differences(gradient, point, len(block)), len(block)):
        hessian[j] = hessian[:, j] = line
    return hessian


@compiled
def _weighted_products(
    pattern: Pattern, mode: Mode, curvatures: Array, columns: Array, predictor: Array
) -> tuple[Array, Array]:
    """Return X'WX and X'WA L'⁻¹, for columns X and the mode's factor L. `curvatures` are in all predictors."""
    out, halves = np.zeros((len(columns), len(columns))), np.zeros((len(columns), len(mode.u)))
    weighted = np.empty(mode.rows.eta.shape)
    for j, column in enumerate(columns):
        for k in range(len(weighted)):
            weigh(weighted[k], curvatures[predictor[j], k], column, 1.0)
        add_gradient(columns, predictor, weighted, 0, len(column), out[j])
        cholesky.forward(pattern, mode.factor, add_transposed(mode.loadings, weighted, halves[j]))
    return out, halves


def at_modes(given: Likelihood, pattern: Pattern, mode: Mode, weights: Array) -> Array:
    """Return the Hessian in the fixed effects of the log integrand at its mode, as that mode follows them.

    `weights` (row,) multiply the logs of the integrals that the rows are in.
    """
    eta, columns = mode.rows.eta, given.rows.columns * np.sqrt(weights)
    curvatures = RowDerivatives(given, np.arange(len(eta))).expand(eta).curvatures
    direct, by_modes = _weighted_products(pattern, mode, curvatures, columns, given.rows.predictor)
    return by_modes @ by_modes.T - direct
