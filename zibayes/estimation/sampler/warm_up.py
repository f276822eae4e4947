"""Warm-up: the chains run in windows, and what they move by is fitted again after each.

Warm-up runs no chain itself. It gives the moves to start a window with, is updated from that window's trace, and at
the end gives the moves to sample with. It tunes the step size and the metric; an `Adaptation` tunes anything else.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from zibayes.estimation.sampler.moves import STEP, Moves
from zibayes.estimation.sampler.nuts import Metric
from zibayes.estimation.sampler.runner import Trace
from zibayes.estimation.sampler.settings import Settings
from zibayes.numerics.native import Native
from zibayes.numerics.rows import Array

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
        for values in (positions, trace.gradients[:, late].reshape(-1, size).T)
    )
    half, inverse_half = _matrix_power(of_gradients, 0.5), _matrix_power(of_gradients, -0.5)
    mean = inverse_half @ _matrix_power(half @ of_positions @ half, 0.5) @ inverse_half
    return root @ _matrix_power(mean, 0.5)


def _updated_diagonal(sds: Array, trace: Trace) -> Array:
    """Return the root of the same geometric mean for each latent variable, taken alone."""
    of_positions = trace.latent.var(axis=(0, 1)) / sds**2 * trace.records[..., STEP].size
    of_gradients = trace.squared_gradients.sum(axis=0)
    return sds * ((of_positions + _DIAGONAL_PRIOR_DRAWS) / (of_gradients + _DIAGONAL_PRIOR_DRAWS)) ** 0.25


class Adaptation(ABC):
    """What one kind of model learns in warm-up, beyond the step size and the metric."""

    target: Native  # the log density in the present coordinates
    rerun_window: ClassVar[float]  # the share of `tune` in each of the two windows after a failed run

    @abstractmethod
    def windows(self, settings: Settings) -> Iterator[int]:
        """Yield the number of iterations in each window. The updates in between may end it early."""

    def start(self, moves: Moves, iterations: int) -> Moves:
        """Add any other steps to the NUTS moves of a window of so many iterations."""
        return moves

    @abstractmethod
    def update(self, trace: Trace, metric: Metric) -> Metric:
        """Learn from a window, and return the metric to go on with. `metric` has already been fitted to it."""

    def end(self, moves: Moves) -> Moves:
        """Add any other steps to the NUTS moves of the sampling itself."""
        return moves

    @abstractmethod
    def update_from_failure(self, trace: Trace, metric: Metric) -> Metric:
        """Learn from a run that failed its checks, after `to_effects`, and return the metric to go on with."""

    @abstractmethod
    def describe(self, moves: Moves, acceptances: float) -> str:
        """Name the moves for the printed fit, given the mean number of accepted proposals in an iteration."""

    def faults(self, moves: Moves, trace: Trace) -> list[str]:
        """List any reasons to reject a run that the usual diagnostics cannot see."""
        return []

    def to_effects(self, trace: Trace) -> None:  # noqa: B027
        """Replace any latent variables in a trace by the random effects, in the data's units."""


@dataclass(eq=False)
class WarmUp:
    """What has been learnt of the posterior so far."""

    adaptation: Adaptation
    metric: Metric
    step: float
    iterations: int = 0  # of each chain

    def start(self, iterations: int, target_accept: float) -> Moves:
        """Return the moves for a window, in which the step size adapts to `target_accept`."""
        moves = Moves(self.adaptation.target, self.metric, self.step, target_accept=target_accept)
        return self.adaptation.start(moves, iterations)

    def update(self, trace: Trace) -> None:
        """Fit the step size, the metric and all else to a window's trace."""
        iterations, (dense, diagonal) = trace.records.shape[1], self.metric
        self.iterations += iterations
        self.step = float(np.exp(np.log(trace.records[:, iterations // 2 :, STEP]).mean()))
        metric = Metric(_updated_dense(dense, trace), _updated_diagonal(diagonal, trace))
        self.metric = self.adaptation.update(trace, metric)

    def update_from_failure(self, trace: Trace, thin: int) -> None:
        """Count a run that failed its checks as warm-up."""
        self.iterations += trace.records.shape[1] * thin
        self.metric = self.adaptation.update_from_failure(trace, self.metric)

    def end(self) -> Moves:
        """Return the moves to sample with, which no longer adapt."""
        return self.adaptation.end(Moves(self.adaptation.target, self.metric, self.step))
