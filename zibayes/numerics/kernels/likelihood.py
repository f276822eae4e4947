"""A kernel and a data set together: the log-likelihood as a function of the coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from zibayes.numerics.kernels import totals
from zibayes.numerics.kernels.kernel import Kernel, fill_predictors
from zibayes.numerics.kernels.native import Native
from zibayes.numerics.rows import Array, Rows

_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A weighted sum of independent units' log densities."""

    rows: Rows
    constants: Array  # (unit,): the terms that no coefficient touches

    has_costly_hessian: ClassVar[bool] = False  # whether it costs a gradient for each coefficient

    @property
    def frequencies(self) -> Array:
        """How often each independent unit occurs."""
        return self.rows.weights

    @property
    def without_effects(self) -> "Likelihood":
        """The likelihood of the fixed effects, with any random ones at zero."""
        return self

    @cached_property
    def constant(self) -> float:
        return float(self.constants @ self.rows.weights)

    @property
    def cost(self) -> int:
        """About how many rows' densities one evaluation takes."""
        return len(self.rows)

    def take(self, units: Array) -> Self:
        """Return the likelihood of some of the units."""
        return replace(self, rows=self.rows.take(units), constants=self.constants[units])

    def reweighted(self, weights: Array) -> Self:
        """Return the likelihood of the same units under other weights. Those with weight zero are left out."""
        return replace(self, rows=replace(self.rows, weights=weights)).take(np.flatnonzero(weights))

    @abstractmethod
    def pointwise(self, coefficients: Array) -> Array:
        """Return unweighted log densities (..., unit), from coefficients (..., coefficient)."""

    @abstractmethod
    def value_and_gradient(self, coefficients: Array) -> tuple[float, Array]:
        """Return the log-likelihood and its gradient."""

    @abstractmethod
    def native(self) -> Native:
        """Return the log-likelihood less its `constant`, with its gradient, for compiled code to call."""

    @abstractmethod
    def batched(self) -> Callable[[Array], Array]:
        """Return the log-likelihood less its `constant`, as a function of many points (point, coefficient)."""

    @abstractmethod
    def hessian(self, coefficients: Array) -> Array:
        """Return the matrix of second derivatives."""

    def rough_hessian(self, coefficients: Array) -> Array:
        """Return an approximate Hessian that is good enough to steer a search."""
        return self.hessian(coefficients)

    @abstractmethod
    def at_predictors(self, eta: Array) -> tuple[Array, Array]:
        """Return each unit's log density less its constant, and `predictor_slopes`, from linear predictors."""

    def predictor_slopes(self, coefficients: Array) -> Array:
        """Return the derivatives (predictor, row) of each unit's log density in its rows' linear predictors."""
        return self.at_predictors(self.rows.predictors(coefficients))[1]

    @property
    def row_kernel(self) -> Kernel | None:
        """The kernel that gives each row's term, if the rows are independent."""
        return None

    @property
    def tolerance(self) -> float:
        """The largest `numerical_error` that does not matter."""
        return 1e-3

    def watch_for_failure(self) -> Callable[[], bool]:
        """Return a function that says whether it has since failed so often that a search should be given up."""
        return lambda: False

    def numerical_error(self, coefficients: Array) -> float:
        """Return an estimate of the error of the log-likelihood, beyond rounding."""
        return 0.0


@dataclass(frozen=True, eq=False)
class RowLikelihood(Likelihood):
    """Every row is independent."""

    kernel: Kernel

    def pointwise(self, coefficients: Array) -> Array:
        return self.kernel.value(self.rows.predictors(coefficients), self.rows.data) + self.constants

    @property
    def _arguments(self) -> tuple[totals.Fixed, Array, Array]:
        """Return the fixed-effects design, the data and the weights, in the form that the compiled sums take."""
        rows = self.rows
        return (rows.columns, rows.predictor, rows.offsets, rows.offset_of), rows.data, rows.weights

    def value_and_gradient(self, coefficients: Array) -> tuple[float, Array]:
        address, gradient = self.kernel.address(derivatives=1), np.empty(len(coefficients))
        value = totals.weighted_total(address, coefficients, gradient, *self._arguments, None)
        return value + self.constant, gradient

    def native(self) -> Native:
        return totals.of_rows(self.rows, self.kernel)

    def batched(self) -> Callable[[Array], Array]:
        if self.kernel.rows_share_work:
            return self.native().values
        address = self.kernel.address(derivatives=0)
        return lambda points: totals.weighted_values(address, points, *self._arguments)

    def hessian(self, coefficients: Array) -> Array:
        rows, point = self.rows, np.array(coefficients[: len(self.rows.columns)], dtype=float)
        lower = np.zeros((len(coefficients), len(coefficients)))
        for start in range(0, len(rows), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            columns, data = rows.columns[:, chunk], np.ascontiguousarray(rows.data[:, chunk])
            eta = np.empty((len(rows.slices), data.shape[1]))
            fill_predictors(
                eta, data.shape[1], point, rows.columns, start, rows.predictor, rows.offsets, rows.offset_of
            )
            for k, unweighted in enumerate(self.kernel.curvatures(eta, data)):
                members, curvature = rows.slices[k], unweighted * rows.weights[chunk]
                for other, second in zip(rows.slices[k:], curvature[k:], strict=True):
                    lower[other, members] += (columns[other] * second) @ columns[members].T
        return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)

    def at_predictors(self, eta: Array) -> tuple[Array, Array]:
        return self.kernel.slope(eta, self.rows.data)

    @property
    def row_kernel(self) -> Kernel:
        return self.kernel
