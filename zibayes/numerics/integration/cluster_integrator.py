"""The integral where some factors lie within clusters that are structural zeros as a whole.

The effects of those *inner* factors do not matter in a structural zero, so their integral passes inside the mixture:

    cluster's likelihood = P(structural) 1{all rows are 0} + P(susceptible) * integral over its inner effects.

That integral has independent rows and no second mode, and the ordinary integrator takes it. Laplace's method then
takes any *outer* effects, those of the other factors and of the smooths, with the inner ones integrated out.
"""

from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Self

import numpy as np

from zibayes.numerics.integration.clusters.cluster_likelihood import ClusterLikelihood
from zibayes.numerics.integration.covariances import Covariances
from zibayes.numerics.integration.integral import Integral, squared_pivots
from zibayes.numerics.integration.integrator import LAPLACE, Effects, Integrator
from zibayes.numerics.integration.loadings import shifted
from zibayes.numerics.integration.modes import TOLERANCE, Mode
from zibayes.numerics.integration.structure import is_nested
from zibayes.numerics.kernels.likelihood import Likelihood, RowLikelihood
from zibayes.numerics.rows import Array

# The tolerance of the inner modes, when the outer integral takes differences of their gradient.
_DIFFERENCED = 1e-13


def _inner_factors(given: Likelihood) -> int:
    """Count the leading grouping factors with independent levels that are nested in the clusters and absent from the `zero` predictor."""
    rows = given.rows
    # A subclass has an integral there already, and the copies of a weighted cluster share their effects.
    if type(given) is not ClusterLikelihood or (rows.weights != 1).any():
        return 0
    is_inner = (
        term.places is None and is_nested(term.codes, rows.unit_of_row) and given.zero not in term.predictor
        for term in rows.groupings
    )
    return len(list(takewhile(bool, is_inner)))


def _regrouped(values: Array, of_row: Array, wider_of_row: Array) -> Array:
    """Sum one value per group into coarser groups. `of_row` and `wider_of_row` give each row's group of each kind."""
    wider = np.empty(len(values), dtype=np.int64)
    wider[of_row] = wider_of_row
    return np.bincount(wider, values)


@dataclass(frozen=True, eq=False)
class _IntegratedClusters(ClusterLikelihood):
    """Clusters with their inner effects integrated out. Its last linear predictors are those effects' loadings."""

    inner: Integrator  # of the susceptible rows
    order: Array  # of the rows, as `inner` has them

    def susceptible(self, eta: Array) -> tuple[Array, Array]:
        integral, slopes = self.inner.evaluate(eta.take(self.order, axis=1)), np.empty(eta.shape)
        slopes[:, self.order] = integral.slopes()
        sets = self.inner.effects.structure.set_of_row
        return _regrouped(integral.values, sets, self.rows.unit_of_row[self.order]), slopes


@dataclass(eq=False, kw_only=True)
class ClusterIntegrator(Integrator):
    """Integrates the inner effects out of each cluster with `nodes` nodes, and then any outer effects."""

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
        clusters = _IntegratedClusters(outer_rows, given.constants, *mixture, Integrator(inner), order)
        outer = Integrator(Effects(clusters, of_outer)) if of_outer.blocks else None
        return cls(effects, clusters=clusters, outer=outer)

    def _with_parts(self, inner: Integrator, outer: Integrator | None) -> Self:
        """Return a copy with new integrators for the within-cluster (`inner`) and other (`outer`) random effects."""
        clusters = replace(self.clusters, inner=inner)
        outer = outer and replace(outer, effects=replace(outer.effects, given=clusters))
        return replace(self, nodes=inner.nodes, clusters=clusters, outer=outer)

    def afresh(self, nodes: int, start: Array | None) -> Self:
        inner = self.clusters.inner
        starts = [None, None] if start is None else np.split(start, [inner.effects.structure.size])
        outer = self.outer and self.outer.afresh(LAPLACE, starts[1])
        return self._with_parts(inner.afresh(nodes, starts[0]), outer)

    def with_nodes(self, nodes: int) -> Self:
        return self._with_parts(self.clusters.inner.with_nodes(nodes), self.outer)

    @property
    def for_quadrature(self) -> Effects:
        return self.clusters.inner.effects

    def mode(self, eta: Array) -> Mode:
        """Find the outer effects' mode, and the inner ones' given that, with the structural zeros allowed for."""
        finder, inner = self.effects.finder, self.clusters.inner.effects.structure
        u = np.append(np.zeros(inner.size), self.outer.mode(eta).u if self.outer else [])
        eta, loadings = self.effects.split(eta)
        of_inner = loadings.values * (loadings.effect < len(inner.numbers))[:, None]
        mode = finder.find(shifted(loadings, eta, u), loadings._replace(values=of_inner), 0 * u)
        u[: inner.size] = mode.u[: inner.size]
        return mode._replace(u=u, factor=finder.factor(loadings, mode.rows.curvatures)[0], loadings=loadings)

    def modes_near(self, mode: Mode, eta: Array) -> Array:
        return super().modes_near(mode, eta) if self.outer is None else self.mode(eta).u

    def evaluate(self, eta: Array) -> Integral:
        if self.outer is None:
            values, slopes = self.clusters.at_predictors(eta)
            integral, sets = Integral(values, lambda: slopes), self.clusters.rows.unit_of_row
        else:
            integral, sets = self.outer.evaluate(eta), self.outer.effects.structure.set_of_row
        inner, least = self.clusters.inner, integral.least_curvature
        by_laplace = self.nodes == LAPLACE or inner.effects.quadrature_factors < len(
            inner.effects.structure.codes
        )
        if by_laplace and inner.last is not None:
            least = min(least, float(squared_pivots(inner.effects.finder, inner.last).min()))
        values = _regrouped(integral.values, sets, self.effects.structure.set_of_row)
        return Integral(values, integral.slopes, least)


def integrator_for(given: Likelihood, covariances: Covariances) -> Integrator:
    """Choose the integrator that suits a model. It is set to Laplace's method."""
    effects, count = Effects(given, covariances), _inner_factors(given)
    return ClusterIntegrator.of(effects, count) if count else Integrator(effects)
