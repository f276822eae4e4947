"""Warm-up: the chains run in windows, and what they move by is fitted again after each.

Warm-up runs no chain itself. `tuned` fits the step size and the metric to a window's trace. An `Adaptation` tunes
anything else: it gives the moves to start a window with, is updated from its trace, and at the end gives the moves to sample with.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.moves import STATISTICS, Moves, Trace
from zibayes.estimation.sampler.nuts import Metric
from zibayes.numerics.kernels.native import Native
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem

# The previous metric counts as so many draws.
_DENSE_PRIOR_DRAWS, _DIAGONAL_PRIOR_DRAWS = 5.0, 10.0


def _matrix_power(matrix: Array, power: float) -> Array:
    """Raise a symmetric positive definite matrix to a power."""
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-12 * values[-1]) ** power) @ axes.T


def _updated_dense(root: Array, trace: Trace) -> Array:
    """Return a root of the geometric mean of the draws' covariance and the inverse of their gradients', as in nutpie.

    For a normal posterior it is exact from few draws. For others it lies between the bulk's scale and the tails'.
    """
    size, late = len(root), slice(trace.records.shape[1] // 5, None)
    positions = np.linalg.solve(root, trace.coefficients[:, late].reshape(-1, size).T)
    of_positions, of_gradients = (
        np.atleast_2d(np.cov(values)) * values.shape[1] + _DENSE_PRIOR_DRAWS * np.eye(size)
        for values in (positions, trace.gradients[:, late, :size].reshape(-1, size).T)
    )
    half, inverse_half = _matrix_power(of_gradients, 0.5), _matrix_power(of_gradients, -0.5)
    mean = inverse_half @ _matrix_power(half @ of_positions @ half, 0.5) @ inverse_half
    return root @ _matrix_power(mean, 0.5)


def _updated_diagonal(sds: Array, trace: Trace) -> Array:
    """Return each latent variable's new scale: (variance of its draws / mean square of its gradients) ** 0.25.

    Both are shrunk towards the values that the current scales, `sds`, imply.
    """
    of_positions = trace.latent.var(axis=(0, 1)) / sds**2 * trace.records.size
    of_gradients = (trace.gradients[..., trace.coefficients.shape[-1] :] ** 2).sum(axis=(0, 1))
    return sds * ((of_positions + _DIAGONAL_PRIOR_DRAWS) / (of_gradients + _DIAGONAL_PRIOR_DRAWS)) ** 0.25


def tuned(moves: Moves, trace: Trace) -> Moves:
    """Return the moves with their step size and their metric fitted to a window's trace."""
    (dense, diagonal), steps = moves.metric, trace.records["step_size"][:, trace.records.shape[1] // 2 :]
    metric = Metric(_updated_dense(dense, trace), _updated_diagonal(diagonal, trace))
    return replace(moves, metric=metric, step=float(np.exp(np.log(steps).mean())))


class Adaptation(ABC):
    """What one kind of model learns in warm-up, beyond the step size and the metric."""

    problem: Problem
    scale: FreeScale
    target: Native  # the log density in the present coordinates
    rerun_window: ClassVar[float]  # the share of `tune` in each of the two windows after a failed run
    first_thinning: ClassVar[int] = 1  # iterations for each draw, until a run fails

    @abstractmethod
    def windows(self, tune: int) -> Iterator[int]:
        """Yield the number of iterations in each window. The updates in between may end it early."""

    def start(self, moves: Moves, iterations: int) -> Moves:
        """Add any other steps to the NUTS moves of a window of so many iterations."""
        return moves

    @abstractmethod
    def update(self, moves: Moves, trace: Trace) -> Moves:
        """Learn from a window, to which the NUTS moves have been tuned already, and return those to go on with."""

    def end(self, moves: Moves) -> Moves:
        """Add any other steps to the NUTS moves of the sampling itself."""
        return moves

    @abstractmethod
    def update_from_failure(self, moves: Moves, trace: Trace) -> Moves:
        """Learn from a run that failed its checks, after `to_effects`, and return the NUTS moves to go on with."""

    def to_effects(self, trace: Trace) -> None:  # noqa: B027
        """Replace any latent variables in a trace by the random effects, in the data's units."""

    def diagnosed(self, trace: Trace) -> Chains:
        """Return the chains on the data's scale, with their diagnostics, from a trace after `to_effects`."""
        points, log_jacobians = self.scale.internal(trace.coefficients)
        draws = points @ self.problem.coordinates.data_from_internal.T
        statistics = {name: trace.records[name].copy() for name in STATISTICS}
        statistics["lp"] += self.problem.likelihood.constant - log_jacobians
        return Chains.diagnosed(draws, statistics, self.scale.random, trace.latent)
