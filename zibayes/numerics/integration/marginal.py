"""The marginal likelihood, which chooses how many nodes its value, its gradient and its Hessian need.

A rule is judged by how far the next finer one differs from it. The integral itself is in `fixed_rule.py`.
"""

from functools import cached_property, partial
from typing import Self

import numpy as np

from zibayes.numerics.integration import hessians
from zibayes.numerics.integration.fixed_rule import FixedRuleLikelihood
from zibayes.numerics.integration.gauss_hermite import RuleErrors
from zibayes.numerics.integration.integrator import LAPLACE
from zibayes.numerics.rows import Array

__all__ = ["LAPLACE", "MarginalLikelihood"]

_SAME_POINT, _NEAR = 1e-5, 0.1  # distances on the internal scale
_MANY_GROUPS = 500
_SEVERAL_AXES = 10.0  # times the tolerance, in stages or with over two effects, where nodes are expensive
# Where so few nodes are enough, the integrands are nearly normal, and a rule's error changes slowly with the
# coefficients. Otherwise it can oscillate, and an accurate value says little of the derivatives.
_FEW_NODES = 11
_COARSER = 50.0  # times the tolerance: with few nodes, an error that leaves the SEs right to about 0.2%
_SETTLED = 0.2  # times the tolerance: a move of the estimate, in SEs, that does the same with many nodes
_LEAST_CURVATURE = 0.01


class MarginalLikelihood(FixedRuleLikelihood):
    """A likelihood with the random effects integrated out, which knows the error of its rule."""

    has_costly_hessian = True

    @cached_property
    def node_counts(self) -> tuple[int, ...]:
        """The numbers of nodes that quadrature may take; none if it cannot be done."""
        if self.given.row_kernel and len(self.covariances.widths) == 1:  # no shard is needed to tell
            return self.integrator.for_quadrature.node_counts
        return max(self._shards, key=lambda shard: len(shard.rows)).integrator.for_quadrature.node_counts

    @property
    def quadrature_factors(self) -> int:
        """How many of the grouping factors, from the first, quadrature can take. Laplace's method takes the rest."""
        return self.integrator.for_quadrature.quadrature_factors if self.node_counts else 0

    @property
    def has_cheap_quadrature(self) -> bool:
        """Whether quadrature has only one or two axes, and so is worth taking for every model."""
        effects = self.integrator.for_quadrature
        return (
            effects.covariances.widths in ([1], [2])
            and bool(effects.node_counts)
            and not effects.structure.fields
        )

    @property
    def _strict_tolerance(self) -> float:
        """Return the error allowed in the log-likelihood if quadrature is cheap. It grows if groups are many."""
        return super().tolerance * max(self.structure.levels[0] / _MANY_GROUPS, 1.0)

    @property
    def tolerance(self) -> float:
        return self._strict_tolerance * (1.0 if self.has_cheap_quadrature else _SEVERAL_AXES)

    def _values_with(self, coefficients: Array, nodes: int) -> Array:
        """Return each independent set's marginal log-likelihood less its constant, with `nodes` nodes on each axis."""
        return self.with_nodes(nodes)._values(coefficients)

    def _errors_near(self, coefficients: Array) -> RuleErrors:
        """Return the quadrature error for each number of nodes, reusing that of an earlier point if near enough."""
        memory, near = self._memory, _NEAR if self.nodes <= _FEW_NODES else _SAME_POINT
        if memory.errors is None or np.abs(coefficients - memory.errors[0]).max() > near:
            point = coefficients.copy()
            memory.errors = point, RuleErrors(self.node_counts, partial(self._values_with, point))
        return memory.errors[1]

    def numerical_error(self, coefficients: Array) -> float:
        return 0.0 if self.nodes == LAPLACE else self._errors_near(coefficients).of(self.nodes)

    def enough_nodes(self, coefficients: Array, least: int = 0) -> int:
        """Return the fewest nodes, from `least` up, that keep well within the tolerance."""
        return self._errors_near(coefficients).fewest_within(self.tolerance / 2, least)

    def nodes_for_derivatives(self, coefficients: Array, information: Array) -> int:
        """Return the next finer rule if its gradient would move a maximum with this information, or else this rule."""
        finer = next((count for count in self.node_counts if count > self.nodes), None)
        if self.nodes <= _FEW_NODES or finer is None:
            return self.nodes
        change = self.with_nodes(finer).value_and_gradient(coefficients)[1] - self._gradient_at(coefficients)
        curvatures, axes = np.linalg.eigh(information)
        move = np.linalg.norm(change @ axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE)))
        return finer if move > _SETTLED * self.tolerance else self.nodes

    def _for_hessian(self, coefficients: Array) -> Self:
        """Return a copy with fewer quadrature nodes if that is known to be accurate enough for the SEs, else self."""
        errors = self._memory.errors
        if LAPLACE < self.nodes <= _FEW_NODES and errors and np.abs(coefficients - errors[0]).max() <= _NEAR:
            coarser = errors[1].fewest_within(_COARSER * self._strict_tolerance)
            return self.with_nodes(coarser) if coarser < self.nodes else self
        return self

    def hessian(self, coefficients: Array) -> Array:
        """Return the Hessian, from differences of the exact gradient."""
        if (last := self._memory.hessian) and np.abs(coefficients - last[0]).max() < _SAME_POINT:
            return last[1]
        hessian = hessians.by_differences(self._for_hessian(coefficients)._gradient_at, coefficients)
        if np.isfinite(hessian).all():
            self._memory.hessian = coefficients.copy(), hessian
        return hessian

    def rough_hessian(self, coefficients: Array) -> Array:
        """Return a Hessian that leaves out the log determinant in the fixed effects, and so needs few differences."""
        self._gradient_at(coefficients)  # so that the last modes are those at this point
        if (mode := self.integrator.last) is None or len(self._shards) > 1 or not self.given.row_kernel:
            return self.hessian(coefficients)
        of_fixed = hessians.at_modes(self.given, self.structure.pattern, mode, self._weights[1])
        return hessians.completed(of_fixed, self._gradient_at, coefficients)
