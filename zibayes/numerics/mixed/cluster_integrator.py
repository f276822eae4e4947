"""The integral where some factors lie within clusters that are structural zeros as a whole.

The effects of those *inner* factors do not matter in a structural zero, so their integral passes inside the mixture:

    cluster's likelihood = P(structural) 1{all rows are 0} + P(susceptible) * integral over its inner effects.

That integral has independent rows and no second mode, and the ordinary integrators take it. Laplace's method then
takes any *outer* effects, those of the other factors and of the smooths, with the inner ones integrated out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Self

import numpy as np

from zibayes.numerics.cluster_likelihood import ClusterLikelihood
from zibayes.numerics.likelihood import Likelihood, RowLikelihood
from zibayes.numerics.mixed.covariances import Covariances
from zibayes.numerics.mixed.integral import least_curvature
from zibayes.numerics.mixed.integrators import LAPLACE, Effects, Evaluation, Integrator, row_integrator
from zibayes.numerics.mixed.loadings import shifted
from zibayes.numerics.mixed.modes import TOLERANCE, Mode
from zibayes.numerics.mixed.structure import is_nested
from zibayes.numerics.rows import Array

_DIFFERENCED = (
    1e-13  # the tolerance of the inner modes, when the outer integral takes differences of their gradient
)


def inner_factors(given: Likelihood) -> int:
    """Count the leading factors whose integral can pass inside the mixture with structural zeros."""
    rows = given.rows
    # A subclass has an integral there already, and the copies of a weighted cluster share their effects.
    if type(given) is not ClusterLikelihood or (rows.weights != 1).any():
        return 0
    is_inner = (
        is_nested(term.codes, rows.unit_of_row) and given.zero not in term.predictor
        for term in rows.groupings
    )
    return len(list(takewhile(bool, is_inner)))


def _regrouped(values: Array, of_row: Array, wider_of_row: Array) -> Array:
    """Add up the values of some sets of rows over wider sets. The last two arguments give each row's sets."""
    wider = np.empty(len(values), dtype=np.int64)
    wider[of_row] = wider_of_row
    return np.bincount(wider, values)


@dataclass(frozen=True, eq=False)
class _IntegratedClusters(ClusterLikelihood):
    """Clusters with their inner effects integrated out. Its last linear predictors are those effects' loadings."""

    inner: Integrator  # of the susceptible rows
    order: Array  # of the rows, as `inner` has them

    def susceptible(self, eta: Array) -> tuple[Array, Array]:
        integral, slopes = self.inner.evaluate(eta.take(self.order, axis=1)), np.full(eta.shape, np.nan)
        if not integral.found:
            return np.full(len(self.rows.weights), np.nan), slopes
        slopes[:, self.order] = integral.slopes()
        sets = self.inner.effects.structure.set_of_row
        return _regrouped(integral.values, sets, self.rows.unit_of_row[self.order]), slopes


@dataclass(frozen=True, eq=False)
class _ClusterEvaluation:
    """The `Evaluation` of a `ClusterIntegrator`."""

    effects: Effects
    eta: Array
    values: Array
    outer: Evaluation | Array  # or the gradient itself, if there are no outer effects
    inner_curvature: float

    @property
    def found(self) -> bool:
        return bool(np.isfinite(self.values).all())

    @property
    def least_curvature(self) -> float:
        return min(self.inner_curvature, 1.0 if isinstance(self.outer, Array) else self.outer.least_curvature)

    def slopes(self) -> Array:
        return self.outer if isinstance(self.outer, Array) else self.outer.slopes()

    @cached_property
    def mode(self) -> Mode:
        """The outer effects at their mode, and the inner ones at theirs given those, structural zeros allowed for."""
        finder, (eta, loadings) = self.effects.finder, self.effects.split(self.eta)
        outer = np.empty(0) if isinstance(self.outer, Array) else self.outer.mode.u
        u = np.append(np.zeros(count := finder.structure.size - len(outer)), outer)
        is_inner = loadings.numbers[loadings.effect, :1] < count
        inner = loadings._replace(
            values=loadings.values * is_inner, bases=loadings.bases._replace(sds=0 * loadings.bases.sds)
        )
        mode = finder.find(shifted(loadings, eta, u), inner, 0 * u)
        u[:count] = mode.u[:count]
        factor = finder.factor(loadings, mode.rows.curvatures)[0]
        return Mode(u, mode.rows, mode.heights, factor, loadings, mode.found and self.found)


@dataclass(eq=False, kw_only=True)
class ClusterIntegrator(Integrator):
    """Its `nodes` are those of the inner integral."""

    clusters: _IntegratedClusters
    outer: Integrator | None

    @classmethod
    def of(cls, effects: Effects, count: int) -> Self:
        """Make the integrator for a model whose first `count` factors are inner ones."""
        given, covariances, rows = effects.given, effects.covariances, effects.given.rows
        assert isinstance(given, ClusterLikelihood)
        inner_rows = replace(rows, groupings=rows.groupings[:count], smooths=())
        of_inner = covariances.of_factors(list(range(count)))[0]
        of_outer = covariances.of_factors(list(range(count, len(covariances.widths))))[0]

        order, place = np.argsort(rows.groupings[0].codes, kind="stable"), np.cumsum(given.is_base) - 1
        susceptible = inner_rows.ungrouped().of_predictors(given.is_base).take(order)
        inner = Effects(
            RowLikelihood(susceptible, np.zeros(len(rows)), given.kernel),
            Covariances(tuple(replace(block, predictor=place[block.predictor]) for block in of_inner.blocks)),
            _DIFFERENCED if of_outer.blocks else TOLERANCE,
        )
        outer_rows = replace(
            of_inner.with_loadings(inner_rows), groupings=rows.groupings[count:], smooths=rows.smooths
        )
        mixture = given.kernel, given.outer, given.zero, given.looks_structural, given.rows_add_up
        clusters = _IntegratedClusters(outer_rows, given.constants, *mixture, row_integrator(inner), order)
        outer = Integrator(Effects(clusters, of_outer)) if of_outer.blocks else None
        return cls(effects, clusters=clusters, outer=outer)

    def _with_parts(self, inner: Integrator, outer: Integrator | None) -> Self:
        """Return a copy with these integrators, of which the outer is made to call the inner."""
        clusters = replace(self.clusters, inner=inner)
        outer = outer and replace(outer, effects=replace(outer.effects, given=clusters))
        return replace(self, nodes=inner.nodes, clusters=clusters, outer=outer)

    def afresh(self, nodes: int, start: Array | None) -> Self:
        inner = self.clusters.inner
        starts = [None, None] if start is None else np.split(start, [inner.effects.structure.size])
        return self._with_parts(
            inner.afresh(nodes, starts[0]), self.outer and self.outer.afresh(LAPLACE, starts[1])
        )

    def with_nodes(self, nodes: int) -> Self:
        return self._with_parts(self.clusters.inner.with_nodes(nodes), self.outer)

    @property
    def node_counts(self) -> tuple[int, ...]:
        return self.clusters.inner.node_counts

    @property
    def quadrature_factors(self) -> int:
        return self.clusters.inner.quadrature_factors

    @property
    def has_cheap_quadrature(self) -> bool:
        return self.clusters.inner.has_cheap_quadrature

    def modes_near(self, mode: Mode, eta: Array) -> Array:
        return super().modes_near(mode, eta) if self.outer is None else self.evaluate(eta).mode.u

    def _inner_curvature(self) -> float:
        """Return the least curvature at the last inner modes, or 1 if none is left to Laplace's method."""
        inner = self.clusters.inner
        by_quadrature = self.nodes != LAPLACE and inner.quadrature_factors == len(
            inner.effects.structure.codes
        )
        return (
            1.0 if by_quadrature or inner.last is None else least_curvature(inner.effects.finder, inner.last)
        )

    def evaluate(self, eta: Array) -> Evaluation:
        rows, sets = self.clusters.rows, self.effects.structure.set_of_row
        if self.outer is None:
            values, slopes = self.clusters.at_predictors(eta)
            values = _regrouped(values, rows.unit_of_row, sets)
            return _ClusterEvaluation(self.effects, eta, values, slopes, self._inner_curvature())
        outer, structure = self.outer.evaluate(eta), self.outer.effects.structure
        values = _regrouped(
            outer.values if outer.found else np.full(structure.sets, -np.inf), structure.set_of_row, sets
        )
        return _ClusterEvaluation(self.effects, eta, values, outer, self._inner_curvature())


def integrator_for(given: Likelihood, covariances: Covariances) -> Integrator:
    """Choose the integrator that suits a model. It is set to Laplace's method."""
    effects = Effects(given, covariances)
    if given.row_kernel:
        return row_integrator(effects)
    return ClusterIntegrator.of(effects, count) if (count := inner_factors(given)) else Integrator(effects)
