"""The marginal likelihood that estimation uses, which can say how many nodes its quadrature needs."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from zibayes.numerics.mixed.fixed_rule import SAME_POINT, FixedRuleLikelihood
from zibayes.numerics.mixed.gauss_hermite import RuleErrors
from zibayes.numerics.mixed.integrators import LAPLACE
from zibayes.numerics.rows import Array

__all__ = ["LAPLACE", "MarginalLikelihood"]

_MANY_GROUPS = 500
_SEVERAL_AXES = (
    10.0  # times the tolerance, in stages or with over two effects, where each further node is expensive
)
# Where so few nodes are enough, the integrands are nearly normal, and a rule's error changes slowly with the
# coefficients. Otherwise it can oscillate, and an accurate value says little of the derivatives.
_FEW_NODES = 11
_NEAR = 0.1  # a distance on the internal scale
_COARSER = 50.0  # times the tolerance: with few nodes, an error that leaves the SEs right to about 0.2%
_SETTLED = 0.2  # times the tolerance: a move of the estimate, in SEs, that does the same with many nodes
_LEAST_CURVATURE = 0.01


@dataclass(frozen=True, eq=False)
class MarginalLikelihood(FixedRuleLikelihood):
    """Judges each rule by how far the next finer one differs from it."""

    @cached_property
    def node_counts(self) -> tuple[int, ...]:
        """The numbers of nodes that quadrature may take; none if it cannot be done."""
        if (
            self.given.row_kernel and len(self.covariances.widths) == 1
        ):  # its memory does not grow with the rows
            return self.integrator.node_counts
        return max(self._shards, key=lambda shard: len(shard.rows)).integrator.node_counts

    @property
    def quadrature_factors(self) -> int:
        """How many of the grouping factors, from the first, quadrature can take. Laplace's method takes the rest."""
        return self.integrator.quadrature_factors if self.node_counts else 0

    @property
    def has_cheap_quadrature(self) -> bool:
        """Whether quadrature has only one or two axes, and so is worth taking for every model."""
        return self.integrator.has_cheap_quadrature

    @property
    def _looseness(self) -> float:
        """The factor by which the tolerance is wider where nodes are expensive."""
        return 1.0 if self.has_cheap_quadrature else _SEVERAL_AXES

    @property
    def tolerance(self) -> float:
        """The errors of many groups add up, but move the estimate by less and less of its SE."""
        return super().tolerance * self._looseness * max(self.structure.levels[0] / _MANY_GROUPS, 1.0)

    def _values_with(self, coefficients: Array, nodes: int) -> Array:
        """Return each set's log-likelihood less its constant, by the rule with so many nodes."""
        return self.with_nodes(nodes)._values(coefficients)

    def _errors_near(self, coefficients: Array) -> RuleErrors:
        """Return the rules' errors, from an earlier point if that is near enough."""
        memory, near = self._memory, _NEAR if self.nodes <= _FEW_NODES else SAME_POINT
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
        """Return a copy with a coarser rule, if one is known to be accurate enough for the SEs."""
        errors = self._memory.errors
        if LAPLACE < self.nodes <= _FEW_NODES and errors and np.abs(coefficients - errors[0]).max() <= _NEAR:
            coarser = errors[1].fewest_within(_COARSER * self.tolerance / self._looseness)
            return self.with_nodes(coarser) if coarser < self.nodes else self
        return self
