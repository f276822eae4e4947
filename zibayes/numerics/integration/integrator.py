"""Evaluate the integral over the effects, by Laplace's method or by adaptive quadrature.

An integrator takes linear predictors that are followed by the loadings, as `Covariances.with_loadings` lays them out.
It remembers its last modes, from which the next search starts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Self

import numpy as np

from zibayes.numerics.integration.cluster_modes import ClusterDerivatives, ClusterFinder
from zibayes.numerics.integration.clusters.cluster_likelihood import ClusterLikelihood
from zibayes.numerics.integration.covariances import Covariances
from zibayes.numerics.integration.derivatives import RowDerivatives
from zibayes.numerics.integration.gauss_hermite import NODES, quadrature, standard_rule
from zibayes.numerics.integration.integral import Integral, laplace
from zibayes.numerics.integration.loadings import Loadings
from zibayes.numerics.integration.modes import TOLERANCE, Mode, ModeFinder
from zibayes.numerics.integration.propagation import Propagation
from zibayes.numerics.integration.second_factor import copies_of_rows
from zibayes.numerics.integration.stages import Stages
from zibayes.numerics.integration.structure import Structure
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array

LAPLACE = 1  # the number of nodes that stands for Laplace's method
_MOST_CELLS = 5e6  # the rows times nodes that are held in memory
_MOST_TERMS, _MOST_TERMS_A_ROW = 3e7, 1_000  # the row densities in one evaluation; the larger limit holds
_MANY_NODES = 100  # in a group's rule; a second search for its mode then costs little
_PROPAGATED_RULES = 6  # a cavity's width is limited, so finer rules would gain nothing
_NEAR = 0.05
_HIGHER = 1.0  # in log density; the nodes about a mode that is nearly the highest serve as well


def _are_near(first: Loadings, second: Loadings) -> bool:
    """Return whether two sets of loadings give the effects about the same precision."""
    return np.allclose(first.values, second.values, _NEAR) and np.allclose(
        first.shapes, second.shapes, atol=_NEAR
    )


@dataclass(frozen=True, eq=False)
class Effects:
    """A likelihood given the effects, with the layout of those effects. It is the same for every rule."""

    given: Likelihood
    covariances: Covariances
    tolerance: float = TOLERANCE  # of the search for the modes

    @cached_property
    def structure(self) -> Structure:
        return Structure.of(self.given.rows, self.covariances, has_clusters=not self.given.row_kernel)

    @cached_property
    def finder(self) -> ModeFinder:
        moved = np.unique(self.covariances.loadings[0])
        if self.given.row_kernel:
            return ModeFinder(RowDerivatives(self.given, moved), self.structure, self.tolerance)
        derivatives = ClusterDerivatives(self.given, moved, self.structure)
        return ClusterFinder(derivatives, self.structure, self.tolerance)

    @cached_property
    def placed(self) -> Loadings:
        """The loadings, with a placeholder for their values."""
        structure, (predictor, effect), rows = self.structure, self.covariances.loadings, self.given.rows
        moved, empty = np.unique(predictor, return_inverse=True)[1], rows.columns[:0]
        basis = np.vstack([empty, *(term.columns for term in rows.smooths)])
        spans = np.cumsum([0] * (len(structure.numbers) + 1) + list(structure.smooths))
        places = structure.numbers, structure.slots, structure.pair, structure.tails
        return Loadings(
            empty, predictor, moved, effect, basis, spans, *places, np.zeros(len(structure.fields))
        )

    def _counts_for_propagation(self) -> tuple[int, ...]:
        """Return the `node_counts` of a model with correlated effects. A cluster's rows must share all their effects."""
        rows, counts = self.given.rows, NODES.get(len(self.finder.derivatives.moved), ())[:_PROPAGATED_RULES]
        if self.given.row_kernel:
            return counts
        if type(self.given) is not ClusterLikelihood or self.structure.splits_clusters:
            return ()
        columns = np.vstack([term.columns for term in rows.random_terms])
        return counts if (columns == columns[:, rows.per_row(rows.bounds[:-1])]).all() else ()

    @property
    def node_counts(self) -> tuple[int, ...]:
        """The numbers of nodes that quadrature may take; none if it cannot be done."""
        structure, rows_are_independent = self.structure, self.given.row_kernel is not None
        widths, rows = structure.widths, structure.length
        if structure.fields:
            return self._counts_for_propagation()
        holds_clusters = len(widths) == 1 and not structure.splits_clusters
        if not structure.codes or not (rows_are_independent or holds_clusters):
            return ()
        counts, copies = NODES.get(widths[0], ()), copies_of_rows(structure)
        if rows_are_independent and len(widths) == 1:  # it holds only a run of rows at a time
            return counts

        def fits(count: int) -> bool:
            inner = len(standard_rule(count, widths[0])[0])
            second = copies and copies * len(standard_rule(count, widths[1])[0])
            most_terms = max(_MOST_TERMS, _MOST_TERMS_A_ROW * rows)
            return max(inner * rows, second) <= _MOST_CELLS and inner * second <= most_terms

        counts = tuple(takewhile(fits, counts))
        return counts if len(counts) > 1 else ()  # the error of a lone rule could not be checked

    @property
    def quadrature_factors(self) -> int:
        """How many grouping factors, from the first, quadrature takes."""
        structure = self.structure
        return len(structure.codes) if structure.fields else 1 + bool(copies_of_rows(structure))

    def split(self, eta: Array) -> tuple[Array, Loadings]:
        """Separate the given likelihood's linear predictors from the loadings and the shapes."""
        size, chosen = len(self.given.rows.offset_of), self.covariances.shape_loadings
        values = eta[size:].copy() if len(chosen) else eta[size:]
        shapes, values[chosen] = values[chosen, 0], 0.0
        return eta[:size], self.placed._replace(values=values, shapes=shapes)


@dataclass(eq=False)
class Integrator:
    """Integrates by the rule with so many nodes. Several factors go by `stages.py`, and correlated ones by `propagation.py`."""

    effects: Effects
    nodes: int = LAPLACE  # along each axis
    start: Array | None = None  # of the first search for the modes; by default 0
    last: Mode | None = None
    site_tolerance: float = (
        TOLERANCE  # of expectation propagation; a Hessian takes differences of its gradient
    )

    def afresh(self, nodes: int, start: Array | None) -> Self:
        """Return a copy with another number of nodes, whose first search begins at `start`."""
        return replace(self, nodes=nodes, start=start, last=None)

    def with_nodes(self, nodes: int) -> Self:
        """Return a copy with another number of nodes, which goes on from the same modes."""
        return replace(self, nodes=nodes)

    @property
    def for_quadrature(self) -> Effects:
        """The effects to which the number of nodes applies."""
        return self.effects

    @cached_property
    def _stages(self) -> Stages | None:
        """Return the staged quadrature for several grouping factors, or None for one factor or for Laplace's method."""
        if self.nodes == LAPLACE or len(self.effects.structure.widths) == 1 or self.propagates:
            return None
        return Stages(self.effects.finder, self.effects.placed, self.nodes)

    @property
    def propagates(self) -> bool:
        """Whether it integrates by expectation propagation, which needs the modes only for a start."""
        return self.nodes != LAPLACE and bool(self.for_quadrature.structure.fields)

    @cached_property
    def _propagation(self) -> Propagation:
        return Propagation(self.effects.finder, self.effects.placed, self.nodes, self.site_tolerance)

    @property
    def _has_many_nodes(self) -> bool:
        """Whether each group's nodes lie about its mode, and are so many that a second search for that costs little."""
        structure = self.effects.structure
        return not (self._stages or structure.fields) and self.nodes ** structure.widths[0] > _MANY_NODES

    def _search_from(
        self, eta: Array, loadings: Loadings, u: Array, earlier: Array | None = None
    ) -> tuple[Mode, Callable[[], Integral]]:
        """Find the random effects' modes, starting at `u`. Return them, and a function that integrates about them."""
        if self._stages:
            return self._stages.search(eta, loadings, u)
        finder, nodes = self.effects.finder, self.nodes
        mode = finder.find(eta, loadings, u, earlier=earlier)
        if nodes == LAPLACE:
            return mode, lambda: laplace(finder, mode)
        if self.propagates:
            return mode, lambda: self._propagation.integral(eta, mode)
        return mode, lambda: quadrature(finder, mode, nodes)

    def _search(self, eta: Array) -> tuple[Mode, Callable[[], Integral]]:
        """Find the random effects' modes from near the last ones, else from 0. Return them as `_search_from` does."""
        (eta, loadings), earlier = self.effects.split(eta), None
        if self.last is None:
            guess = np.zeros(self.effects.structure.size) if self.start is None else self.start
        elif self._stages:  # extrapolation would head for the mode of all effects together, which differs
            guess = self.last.u
        elif self.effects.structure.has_costly_factor and _are_near(self.last.loadings, loadings):
            guess, earlier = self.last.u, self.last.factor
        else:
            guess = self.effects.finder.extrapolate(self.last, eta, loadings)
        mode, integrate = self._search_from(eta, loadings, guess, earlier)
        if not mode.found and guess.any():
            mode, integrate = self._search_from(eta, loadings, np.zeros(len(guess)))
        elif self._has_many_nodes:
            # A group of zeros can have two modes, and the last one may have shrunk to a minor peak since.
            other = self.effects.finder.find(eta, loadings, np.zeros(len(guess)))
            if (
                is_higher := (other.heights > mode.heights + _HIGHER)[self.effects.structure.set_of_effect]
            ).any():
                mode, integrate = self._search_from(eta, loadings, np.where(is_higher, other.u, mode.u))
        if mode.found:
            self.last = mode
        return mode, integrate

    def mode(self, eta: Array) -> Mode:
        """Find the modes of all effects, at linear predictors and loadings."""
        return self._search(eta)[0]

    def modes_near(self, mode: Mode, eta: Array) -> Array:
        """Return the modes of u, to first order, at predictors and loadings that are near those of a mode."""
        if self._stages:
            return self.mode(eta).u
        return self.effects.finder.extrapolate(mode, *self.effects.split(eta))

    def evaluate(self, eta: Array) -> Integral:
        """Integrate at linear predictors and loadings. If no mode is found, the values and slopes are NaN."""
        mode, integrate = self._search(eta)
        if mode.found or self.propagates:
            return integrate()
        return Integral.failed(len(mode.heights), eta.shape)
