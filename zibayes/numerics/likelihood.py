"""A kernel and a data set together: the log-likelihood as a function of the coefficients."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from zibayes.numerics.kernel import Kernel, weighted_total
from zibayes.numerics.rows import Array, Rows

_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A weighted sum of independent units' log densities."""

    rows: Rows
    constants: Array  # (unit,): the terms that no coefficient touches

    @cached_property
    def constant(self) -> float:
        return float(self.constants @ self.rows.weights)

    def take(self, units: Array) -> Self:
        """The likelihood of some of the units."""
        return replace(self, rows=self.rows.take(units), constants=self.constants[units])

    def reweighted(self, weights: Array) -> Self:
        """The same units under other weights; those with weight zero are left out."""
        return replace(self, rows=replace(self.rows, weights=weights)).take(np.flatnonzero(weights))

    @abstractmethod
    def pointwise(self, coefficients: Array) -> Array:
        """Unweighted log densities (..., unit), from coefficients (..., coefficient)."""

    @abstractmethod
    def value_and_gradient(self, coefficients: Array) -> tuple[float, Array]:
        """The log-likelihood and its gradient."""

    @abstractmethod
    def hessian(self, coefficients: Array) -> Array:
        """The matrix of second derivatives."""

    @abstractmethod
    def predictor_slopes(self, coefficients: Array) -> Array:
        """(predictor, row): summed over a unit's rows and times a column, these give its score."""

    def numerical_error(self, coefficients: Array) -> float:
        """An estimate of the error of the log-likelihood, beyond rounding."""
        return 0.0


@dataclass(frozen=True, eq=False)
class RowLikelihood(Likelihood):
    """Every row is independent."""

    kernel: Kernel

    def pointwise(self, coefficients: Array) -> Array:
        return self.kernel.value(self.rows.predictors(coefficients), self.rows.data) + self.constants

    def value_and_gradient(self, coefficients: Array) -> tuple[float, Array]:
        rows = self.rows
        value, gradient = weighted_total(
            self.kernel.slope_address,
            coefficients,
            rows.columns,
            rows.predictor,
            rows.offset,
            rows.takes_offset,
            rows.data,
            rows.weights,
        )
        return value + self.constant, gradient

    def hessian(self, coefficients: Array) -> Array:
        rows = self.rows
        lower = np.zeros((len(coefficients), len(coefficients)))
        for start in range(0, len(rows), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            columns, data = rows.columns[:, chunk], np.ascontiguousarray(rows.data[:, chunk])
            eta = replace(rows, columns=columns, offset=rows.offset[chunk]).predictors(coefficients)
            for k, unweighted in enumerate(self.kernel.curvatures(eta, data)):
                own, curvature = rows.slices[k], unweighted * rows.weights[chunk]
                for other, second in zip(rows.slices[k:], curvature[k:], strict=True):
                    lower[other, own] += (columns[other] * second) @ columns[own].T
        return np.tril(lower) + np.tril(lower, -1).T

    def predictor_slopes(self, coefficients: Array) -> Array:
        return self.kernel.slope(self.rows.predictors(coefficients), self.rows.data)[1]

    def scores(self, coefficients: Array) -> Array:
        """Each row's unweighted gradient, (coefficient, row)."""
        return self.rows.columns * self.predictor_slopes(coefficients)[self.rows.predictor]
