"""The integrators: each evaluates the integral over the effects, by one rule, for models of one shape.

They take linear predictors that are followed by the loadings, as `Covariances.with_loadings` lays them out. Each
remembers its last modes, from which the next search starts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Protocol, Self

import numpy as np

from zibayes.numerics.likelihood import Likelihood
from zibayes.numerics.mixed.bases import Bases
from zibayes.numerics.mixed.cluster_modes import ClusterDerivatives, ClusterFinder
from zibayes.numerics.mixed.covariances import Covariances
from zibayes.numerics.mixed.derivatives import RowDerivatives
from zibayes.numerics.mixed.gauss_hermite import NODES, cluster_quadrature, quadrature, standard_rule
from zibayes.numerics.mixed.integral import Integral, laplace, least_curvature, total_slopes
from zibayes.numerics.mixed.loadings import Loadings
from zibayes.numerics.mixed.modes import TOLERANCE, Mode, ModeFinder
from zibayes.numerics.mixed.second_factor import copies_of_rows
from zibayes.numerics.mixed.stages import Stages
from zibayes.numerics.mixed.structure import Structure
from zibayes.numerics.rows import Array

LAPLACE = 1  # the number of nodes that stands for Laplace's method
_MOST_CELLS = 5e6  # the rows times nodes that are held in memory
_MOST_TERMS, _MOST_TERMS_A_ROW = 3e7, 1_000  # the row densities in one evaluation; the larger limit holds


class Evaluation(Protocol):
    """The integral at one value of the linear predictors. Each property is computed when it is first read."""

    @property
    def found(self) -> bool:
        """Whether the modes were found. If not, `values` and `slopes` mean nothing."""

    @property
    def values(self) -> Array:
        """Each independent set's log-likelihood, less its constant."""

    @property
    def mode(self) -> Mode:
        """The modes of all effects, given the data."""

    @property
    def least_curvature(self) -> float:
        """The least curvature of the log integrand in an effect that is left to Laplace's method; 1 without data."""

    def slopes(self) -> Array:
        """Return the gradient in each row's linear predictors, and then in its loadings."""


@dataclass(frozen=True, eq=False)
class _AtMode:
    """Laplace's approximation about a mode, or quadrature over the only factor."""

    finder: ModeFinder
    mode: Mode
    nodes: int

    @property
    def found(self) -> bool:
        return self.mode.found

    @cached_property
    def _integral(self) -> Integral:
        """The integral by Laplace's method or by quadrature, as the number of nodes says."""
        if self.nodes == LAPLACE:
            return laplace(self.finder, self.mode)
        rule = cluster_quadrature if isinstance(self.finder, ClusterFinder) else quadrature
        return rule(self.finder, self.mode, self.nodes)

    @property
    def values(self) -> Array:
        return self._integral.values

    @property
    def least_curvature(self) -> float:
        return least_curvature(self.finder, self.mode) if self.nodes == LAPLACE else 1.0

    def slopes(self) -> Array:
        if isinstance(self.finder, ClusterFinder):
            return self.finder.total_slopes(self.mode, self._integral.partials())
        return total_slopes(self.finder, self.mode, self._integral.partials())


@dataclass(frozen=True, eq=False)
class Effects:
    """A likelihood given the effects, with the layout of those effects. It is the same for every rule."""

    given: Likelihood
    covariances: Covariances
    tolerance: float = TOLERANCE  # of the search for the modes

    @cached_property
    def structure(self) -> Structure:
        rows = self.given.rows
        return Structure(
            tuple(term.codes for term in rows.groupings),
            self.covariances.widths,
            [len(term.columns) for term in rows.smooths],
            len(rows),
            None if self.given.row_kernel else rows.unit_of_row,
        )

    @cached_property
    def finder(self) -> ModeFinder:
        moved = np.unique(self.covariances.loadings[0])
        if self.given.row_kernel:
            return ModeFinder(RowDerivatives(self.given, moved), self.structure, self.tolerance)
        return ClusterFinder(
            ClusterDerivatives(self.given, moved, self.structure), self.structure, self.tolerance
        )

    @cached_property
    def placed(self) -> Loadings:
        """The loadings, with placeholders for their values and for the smooths' SDs."""
        structure, (predictor, effect), rows = self.structure, self.covariances.loadings, self.given.rows
        moved, groups = np.unique(predictor, return_inverse=True)[1], len(effect) - len(rows.smooths)
        smooth = np.repeat(np.arange(len(rows.smooths)), structure.smooths)
        bases = Bases(
            np.vstack([rows.columns[:0], *(term.columns for term in rows.smooths)]),
            np.ones(len(smooth)),
            predictor[groups + smooth],
            moved[groups + smooth],
            1.0 * (smooth == np.arange(len(rows.smooths))[:, None]),
            structure.tails,
        )
        places = structure.numbers, structure.slots, structure.pair
        return Loadings(rows.columns[:0], predictor[:groups], moved[:groups], effect[:groups], *places, bases)

    def split(self, eta: Array) -> tuple[Array, Loadings]:
        """Separate the given likelihood's linear predictors from the loadings."""
        bases, size = self.placed.bases, len(self.given.rows.offset_of)
        first = size + len(self.placed.effect)
        if len(bases.sds):
            bases = bases._replace(sds=eta[first:, 0].repeat(self.structure.smooths))
        return eta[:size], Loadings(eta[size:first], *self.placed[1:-1], bases)


@dataclass(eq=False)
class Integrator:
    """Integrates by Laplace's method or, if there is only one factor, by adaptive quadrature."""

    effects: Effects
    nodes: int = LAPLACE  # along each axis
    start: Array | None = None  # of the first search for the modes; by default 0
    last: Mode | None = None

    def afresh(self, nodes: int, start: Array | None) -> Self:
        """Return a copy with another number of nodes, whose first search begins at `start`."""
        return replace(self, nodes=nodes, start=start, last=None)

    def with_nodes(self, nodes: int) -> Self:
        """Return a copy with another number of nodes, which goes on from the same modes."""
        return replace(self, nodes=nodes)

    @property
    def node_counts(self) -> tuple[int, ...]:
        """The numbers of nodes that quadrature may take; none if it cannot be done."""
        structure, rows = self.effects.structure, self.effects.given.rows
        if len(structure.widths) > 1 or not structure.codes or structure.splits_clusters:
            return ()
        counts = NODES.get(width := structure.widths[0], ())
        if self.effects.given.row_kernel:
            return counts
        return _affordable(
            counts, lambda count: len(standard_rule(count, width)[0]) * len(rows) <= _MOST_CELLS
        )

    @property
    def quadrature_factors(self) -> int:
        """How many grouping factors, from the first, its quadrature takes."""
        return 1

    @property
    def has_cheap_quadrature(self) -> bool:
        """Whether quadrature has only one or two axes, and so is worth taking for every model."""
        return self.effects.covariances.widths in ([1], [2]) and bool(self.node_counts)

    def _first_guess(self, eta: Array, loadings: Loadings) -> Array:
        """Return the effects from which to search for the modes."""
        if self.last is not None:
            return self.effects.finder.extrapolate(self.last, eta, loadings)
        return np.zeros(self.effects.structure.size) if self.start is None else self.start

    def _starting_at(self, eta: Array, loadings: Loadings, u: Array) -> Evaluation:
        """Search for the modes from `u`, and integrate about them."""
        return _AtMode(self.effects.finder, self.effects.finder.find(eta, loadings, u), self.nodes)

    def modes_near(self, mode: Mode, eta: Array) -> Array:
        """Return the modes of u, to first order, at predictors and loadings that are near those of a mode."""
        return self.effects.finder.extrapolate(mode, *self.effects.split(eta))

    def evaluate(self, eta: Array) -> Evaluation:
        """Integrate at linear predictors and loadings. A search that fails is repeated from 0."""
        eta, loadings = self.effects.split(eta)
        evaluation = self._starting_at(eta, loadings, guess := self._first_guess(eta, loadings))
        if not evaluation.found and guess.any():
            evaluation = self._starting_at(eta, loadings, np.zeros(len(guess)))
        if evaluation.found:
            self.last = evaluation.mode
        return evaluation


def _affordable(counts: tuple[int, ...], fits: Callable[[int], bool]) -> tuple[int, ...]:
    """Return the leading node counts that fit, or none if only one does, since its error could not be checked."""
    counts = tuple(takewhile(fits, counts))
    return counts if len(counts) > 1 else ()


class StagedIntegrator(Integrator):
    """For several factors over independent rows. Its quadrature goes in the stages of `stages.py`."""

    @property
    def node_counts(self) -> tuple[int, ...]:
        structure = self.effects.structure
        widths, rows, copies = structure.widths, structure.length, copies_of_rows(structure)

        def fits(count: int) -> bool:
            inner = len(standard_rule(count, widths[0])[0])
            second = copies and copies * len(standard_rule(count, widths[1])[0])
            most_terms = max(_MOST_TERMS, _MOST_TERMS_A_ROW * rows)
            return max(inner * rows, second) <= _MOST_CELLS and inner * second <= most_terms

        return _affordable(NODES.get(widths[0], ()), fits)

    @property
    def quadrature_factors(self) -> int:
        return 1 + bool(copies_of_rows(self.effects.structure))

    @cached_property
    def _stages(self) -> Stages:
        """What the staged integral keeps from one evaluation to the next."""
        return Stages(self.effects.finder, self.effects.placed, self.nodes)

    def _first_guess(self, eta: Array, loadings: Loadings) -> Array:
        """Return the effects from which to search: in stages, the last modes as they stand."""
        if self.nodes == LAPLACE or self.last is None:
            return super()._first_guess(eta, loadings)
        return self.last.u  # extrapolation would head for the mode of all effects together, which differs

    def _starting_at(self, eta: Array, loadings: Loadings, u: Array) -> Evaluation:
        """Search for the modes from `u`, and integrate in stages unless the rule is Laplace's."""
        if self.nodes == LAPLACE:
            return super()._starting_at(eta, loadings, u)
        return self._stages.integral(eta, loadings, u)

    def modes_near(self, mode: Mode, eta: Array) -> Array:
        return super().modes_near(mode, eta) if self.nodes == LAPLACE else self.evaluate(eta).mode.u


def row_integrator(effects: Effects) -> Integrator:
    """Choose the integrator for rows that are independent given the effects, and sorted by the first factor."""
    has_stages = effects.structure.codes and len(effects.covariances.widths) > 1
    return StagedIntegrator(effects) if has_stages else Integrator(effects)
