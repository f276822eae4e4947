"""The likelihood of clusters that share a random intercept, a chance of being all zeros, or both."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibayes.numerics import effect_totals, quadrature
from zibayes.numerics.cluster_totals import native_total
from zibayes.numerics.kernel import Kernel
from zibayes.numerics.likelihood import Likelihood, RowLikelihood
from zibayes.numerics.native import Native
from zibayes.numerics.rows import Array, Rows


@dataclass(frozen=True)
class Integrator:
    """Joins rows into each cluster's log-likelihood: by quadrature, or with no `sharpness` by a sum."""

    row_kernel: Kernel
    sharpness: tuple[float, float] | None

    def __call__(
        self, eta: Array, log_sigma: Array, data: Array, starts: Array, fineness: float = 1.0
    ) -> tuple[Array, Array, Array | None, Array | None]:
        """The log-likelihoods, their slopes in `eta` and `log_sigma`, and the quadrature's rules."""
        if self.sharpness is None:
            values, slopes = self.row_kernel.slope(eta[None], data)
            return np.add.reduceat(values, starts[:-1]), slopes[0], None, None
        eta, log_sigma, data = (np.require(x, float, ["C", "W"]) for x in (eta, log_sigma, data))
        return quadrature.integrate(
            self.row_kernel.slope_address, self.sharpness, fineness, eta, log_sigma, data, starts
        )

    def over_draws(
        self, eta: Array, log_sigma: Array, data: Array, starts: Array, fineness: float = 1.0
    ) -> Array:
        """The log-likelihoods alone, (..., cluster), from `eta` (..., row) and `log_sigma` (..., cluster)."""
        copies, rows = int(np.prod(eta.shape[:-1])), eta.shape[-1]
        tiled = np.append((rows * np.arange(copies)[:, None] + starts[:-1]).ravel(), eta.size)
        return self(eta.ravel(), log_sigma.ravel(), np.tile(data, copies), tiled, fineness)[0].reshape(
            log_sigma.shape
        )


@dataclass(frozen=True, eq=False)
class ClusterLikelihood(Likelihood):
    """The predictors are `main`, then `zero` if `inflated`, then log sigma if there is a random intercept.

    `outer` takes a susceptible cluster's log-likelihood and `zero`, with the cluster's successes as data.
    """

    integrator: Integrator
    outer: Kernel
    inflated: bool

    @property
    def cost(self) -> int:
        return len(self.rows) * (1 if self.integrator.sharpness is None else quadrature.USUAL_NODES)

    @cached_property
    def _successes(self) -> Array:
        return self.rows.per_unit(self.rows.data[:1])

    @cached_property
    def _zero_columns(self) -> Array:
        """The columns of `zero`, one value for each cluster."""
        own = self.rows.slices[1] if self.inflated else slice(0)
        return self.rows.columns[own][:, self.rows.bounds[:-1]]

    def _by_cluster(self, eta: Array) -> tuple[Array, Array, Array]:
        """`main` by row; and by cluster `zero`, if there is one, and log sigma."""
        first = eta[..., self.rows.bounds[:-1]]
        return eta[0], first[1 : 1 + self.inflated], first[-1]

    def _outer_predictors(self, inner: Array, coefficients: Array) -> Array:
        if not self.inflated:
            return inner[None]
        offset = self.rows.offset(1)[self.rows.bounds[:-1]]
        return np.stack([inner, coefficients[..., self.rows.slices[1]] @ self._zero_columns + offset])

    def _inner_arguments(self, coefficients: Array) -> tuple[Array, Array, Array, Array]:
        rows, main = self.rows, self.rows.slices[0]
        log_sigma = coefficients[..., -1:] + np.zeros(len(rows.weights))  # unused without a random intercept
        return (
            coefficients[..., main] @ rows.columns[main] + rows.offset(0),
            log_sigma,
            rows.data,
            rows.bounds,
        )

    def pointwise(self, coefficients: Array, fineness: float = 1.0) -> Array:
        main, zero, log_sigma = self._by_cluster(self.rows.predictors(coefficients))
        inner = self.integrator.over_draws(main, log_sigma, self.rows.data, self.rows.bounds, fineness)
        return self.outer.value(np.concatenate([inner[None], zero]), self._successes) + self.constants

    def numerical_error(self, coefficients: Array) -> float:
        return float(
            self.rows.weights @ np.abs(self.pointwise(coefficients, 2.0) - self.pointwise(coefficients))
        )

    def value_and_gradient(self, coefficients: Array) -> tuple[float, Array]:
        rows = self.rows
        inner, row_slopes, sigma_slopes, _ = self.integrator(*self._inner_arguments(coefficients))
        values, slopes = self.outer.slope(self._outer_predictors(inner, coefficients), self._successes)
        slopes *= rows.weights
        pieces = [
            rows.columns[rows.slices[0]] @ (row_slopes * rows.per_row(slopes[0])),
            self._zero_columns @ slopes[-1],
        ]
        if sigma_slopes is not None:
            pieces.append(np.array([sigma_slopes @ slopes[0]]))
        return float(values @ rows.weights) + self.constant, np.concatenate(pieces)

    def native(self, with_gradient: bool = True) -> Native:
        inner = self.integrator
        if self.rows.has_effects:
            return effect_totals.of_clusters(
                self.rows, inner.row_kernel, self.outer, inner.sharpness, self.inflated
            )
        return native_total(
            self.rows, inner.row_kernel, self.outer, inner.sharpness, self.inflated, with_gradient
        )

    def batched(self) -> Callable[[Array], Array]:
        return self.native(with_gradient=False).values

    def at_predictors(self, eta: Array) -> tuple[Array, Array]:
        rows, (main, zero, log_sigma) = self.rows, self._by_cluster(eta)
        inner, row_slopes, sigma_slopes, _ = self.integrator(main, log_sigma, rows.data, rows.bounds)
        values, (pull, *of_cluster) = self.outer.slope(np.vstack([inner, zero]), self._successes)
        of_cluster += [] if sigma_slopes is None else [sigma_slopes * pull]
        return values, np.array(
            [row_slopes * rows.per_row(pull), *(rows.per_row(own / rows.sizes) for own in of_cluster)]
        )

    def hessian(self, coefficients: Array) -> Array:
        rows, main = self.rows, self.rows.slices[0]
        arguments = self._inner_arguments(coefficients)
        inner, row_slopes, sigma_slopes, rules = self.integrator(*arguments)
        eta = self._outer_predictors(inner, coefficients)
        pull = self.outer.slope(eta, self._successes)[1][0] * rows.weights
        outer_hessian = [own * rows.weights for own in self.outer.curvatures(eta, self._successes)]

        scores = rows.per_unit(rows.columns[main] * row_slopes)
        own = np.arange(main.stop)
        if sigma_slopes is None:
            main_rows = Rows(
                rows.columns[main],
                rows.predictor[main],
                rows.offsets,
                rows.offset_of[:1],
                rows.data,
                rows.per_row(pull),
            )
            block = RowLikelihood(main_rows, np.zeros(len(rows)), self.integrator.row_kernel).hessian(
                coefficients[main]
            )
        else:
            scores, own = np.vstack([scores, sigma_slopes]), np.append(own, len(coefficients) - 1)
            address = self.integrator.row_kernel.curvature_address
            block = quadrature.second_moments(address, *arguments, rows.columns[main], inner, rules, pull)
            block -= (scores * pull) @ scores.T

        hessian = np.zeros((len(coefficients), len(coefficients)))
        hessian[np.ix_(own, own)] = block + (scores * outer_hessian[0][0]) @ scores.T
        if self.inflated:
            zero = rows.slices[1]
            hessian[zero, zero] = (self._zero_columns * outer_hessian[1][1]) @ self._zero_columns.T
            hessian[zero, own] = (self._zero_columns * outer_hessian[0][1]) @ scores.T
            hessian[own, zero] = hessian[zero, own].T
        return hessian
