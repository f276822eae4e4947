"""The precision Q of the standardised effects before any data. It is the identity, but for those that are correlated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from zibayes.numerics.integration.correlated.conditionals import Root
from zibayes.numerics.integration.structure import Field, Structure
from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array


@compiled
def _accept_in_turn(
    starts: Array, columns: Array, entries: Array, pull: Array, places: Array, steps: Array, margins: Array
) -> Array:
    """Return which levels take their steps, each given those taken before. `pull` is Q u, and is kept so."""
    accepted = np.zeros(len(places), dtype=np.bool_)
    for g in range(len(places)):
        cost = 0.0
        for a, i in enumerate(places[g]):
            cost += steps[g, a] * pull[i]
            for e in range(starts[i], starts[i + 1]):
                cost += 0.5 * steps[g, a] ** 2 * entries[e] if columns[e] == i else 0.0
        accepted[g] = cost < margins[g]
        for a, i in enumerate(places[g]):
            for e in range(starts[i], starts[i + 1] if accepted[g] else starts[i]):
                pull[columns[e]] += entries[e] * steps[g, a]
    return accepted


@dataclass(frozen=True, eq=False)
class PriorPrecision:
    """Q = R'R, at one shape for each of the structure's fields."""

    structure: Structure
    shapes: Array

    @cached_property
    def _roots(self) -> Sequence[tuple[Field, Root]]:
        pairs = zip(self.structure.fields, self.shapes, strict=True)
        return [(field, field.conditionals.root(shape)) for field, shape in pairs]

    @cached_property
    def roots(self) -> list[tuple[Field, sparse.csr_array]]:
        """Each field, with its rows of R."""
        return [(field, field.conditionals.matrix(root.values)) for field, root in self._roots]

    @cached_property
    def matrix(self) -> Array:
        """Q, laid out in the structure's pattern."""
        found = self.structure.identity
        for (field, root), slots in zip(self._roots, self.structure.field_slots, strict=True):
            products = root.values.swapaxes(1, 2) @ root.values
            products *= (1 + np.eye(products.shape[1])) / 2  # two entries share each slot off the diagonal
            found = found + np.bincount(slots.ravel(), products.ravel(), len(found))
            found[self.structure.diagonal[field.numbers]] -= 1.0
        return found

    @cached_property
    def log_roots(self) -> Array | float:
        """Half of the log determinant of Q, in each independent set."""
        found: Array | float = 0.0
        for field, root in self._roots:
            sets, logs = (
                self.structure.set_of_effect[field.owners],
                np.log(field.conditionals.own(root.values)),
            )
            found = found + np.bincount(sets, logs.ravel(), self.structure.sets)
        return found

    def whitened(self, u: Array) -> Array:
        """Return R u."""
        found = u.copy() if self.roots else u
        for field, root in self.roots:
            found[field.owners] = root @ u[field.numbers]
        return found

    def pull(self, whitened: Array) -> Array:
        """Return Q u, from R u."""
        found = whitened.copy() if self.roots else whitened
        for field, root in self.roots:
            found[field.numbers] = whitened[field.owners] @ root
        return found

    def shape_slopes(self, u: Array, adjoint: Array, in_precision: Array) -> list[Array]:
        """Return each field's terms (row of R,) of the log integral's derivative in its shape.

        The integral depends on Q through the effects' density, through the precision at the mode, in which its
        derivative is `in_precision`, and through the mode, for which the `adjoint` stands.
        """
        found = []
        for (field, root), slots in zip(self._roots, self.structure.field_slots, strict=True):
            conditionals = field.conditionals
            members = field.numbers[conditionals.filled]
            (r_u, r_a), (s_u, s_a) = (
                [np.einsum("grk,gk->gr", entries, x[members]) for x in (u, adjoint)] for entries in root
            )
            terms = 2 * np.einsum("grk,grk->gr", root.values @ in_precision[slots], root.slopes)
            terms += conditionals.own(root.slopes) / conditionals.own(root.values)
            found.append((terms - r_u * (s_u + s_a) - r_a * s_u).ravel())
        return found

    @cached_property
    def _symmetric(self) -> sparse.csr_array:
        """Q, whole."""
        lower = self.structure.pattern.as_sparse(self.matrix)
        return sparse.csr_array(lower + lower.T - sparse.diags_array(lower.diagonal()))

    def accepted(self, u: Array, places: Array, steps: Array, margins: Array) -> Array:
        """Return which levels may step, where each may lower the effects' log density by its margin.

        `places` and `steps` are (level, effect).
        """
        if not self.roots:
            return (steps * (u[places] + steps / 2)).sum(axis=1) < margins
        whole = self._symmetric
        return _accept_in_turn(whole.indptr, whole.indices, whole.data, whole @ u, places, steps, margins)
