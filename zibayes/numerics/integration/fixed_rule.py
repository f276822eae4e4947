"""The likelihood of the fixed effects and the covariance parameters, with the random effects integrated out.

Here the number of nodes is given. `marginal.py` adds the choice of that number, and the Hessian.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from zibayes.numerics.integration.cluster_integrator import integrator_for
from zibayes.numerics.integration.covariances import Covariances
from zibayes.numerics.integration.gauss_hermite import RuleErrors
from zibayes.numerics.integration.integral import FLAT, Integral
from zibayes.numerics.integration.integrator import LAPLACE, Integrator
from zibayes.numerics.integration.loadings import Loadings, shifted
from zibayes.numerics.integration.modes import Mode, ModeFinder
from zibayes.numerics.integration.structure import Structure
from zibayes.numerics.kernels.kernel import add_gradient, fill_predictors
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.kernels.native import Native
from zibayes.numerics.rows import Array, runs

_SHARD_ROWS, _SHARD_SETS = 25_000, 20
_MOST_FAILURES = 12


@dataclass
class _Memory:
    """What the last evaluations found, for the next to start from."""

    integrator: Integrator
    gradient: tuple[Array, Array] | None = None  # the last point, and the gradient there
    hessian: tuple[Array, Array] | None = None  # a point, and the Hessian there
    errors: tuple[Array, RuleErrors] | None = None  # a point, and the errors of quadrature there
    flat_modes: int = 0
    given_up: float = -np.inf
    shards: list[Any] = field(default_factory=list)  # of the likelihood's own class


@dataclass(frozen=True, eq=False)
class FixedRuleLikelihood(Likelihood):
    """Its units are the independent sets of rows. `rows` has the loadings among its linear predictors."""

    _memory: _Memory = field(repr=False)
    set_weights: Array | None = None  # multiply the log of each set's integral; by default 1

    @classmethod
    def of(cls, given: Likelihood, covariances: Covariances, nodes: int = LAPLACE) -> Self:
        """Build it from the likelihood given the effects, whose rows have their groupings."""
        if given.rows.groupings:
            given = given.take(given.rows.units_by_level(0))
        integrator = integrator_for(given, covariances).with_nodes(nodes)
        return cls(covariances.with_loadings(given.rows, shapes=True), given.constants, _Memory(integrator))

    def afresh(self, nodes: int, start: Array | None = None) -> Self:
        """Return a copy with so many nodes along each axis, and no memory but of where to `start` the effects."""
        return replace(self, _memory=_Memory(self.integrator.afresh(nodes, start)))

    def with_nodes(self, nodes: int) -> Self:
        """Return a copy with another number of nodes, which goes on from the same modes."""
        integrator = self.integrator.with_nodes(nodes)
        shards = [shard.with_nodes(nodes) for shard in self._memory.shards]
        memory = replace(self._memory, integrator=integrator, hessian=None, gradient=None, shards=shards)
        return replace(self, _memory=memory)

    def learn_from(self, other: Self) -> None:
        """Go on from where another copy left off."""
        self._memory.integrator = other.integrator.with_nodes(self.nodes)
        self._memory.hessian = other._memory.hessian

    def over_factors(self, factors: list[int]) -> tuple[Self, Array]:
        """Return the likelihood with only some factors, whose levels are independent, and which coefficients it keeps."""
        rows, (covariances, kept) = self.given.rows, self.covariances.of_factors(factors)
        groupings = tuple(rows.groupings[f] for f in factors)
        given = replace(self.given, rows=replace(rows, groupings=groupings, smooths=()))
        kept = np.append(np.ones(len(rows.columns), dtype=bool), kept & ~self.covariances.is_shape)
        return self.of(given, covariances.uncorrelated()), kept

    def row_values(self, mode: Mode, u: Array) -> Array:
        """Return the rows' weighted log densities at the coefficients of a mode, with the effects `u`."""
        return self.finder.derivatives.first(shifted(mode.loadings, mode.rows.eta, u - mode.u))[0]

    def given_others(self, mode: Mode, factor: int) -> tuple[Array, Array]:
        """Return predictors and loadings for `over_factors` of one factor, and the mode of its effects there.

        All other effects stay at a mode. A correlated effect takes its distribution given the other levels' data.
        """
        structure, loadings, move = self.structure, mode.loadings, np.zeros(len(mode.u))
        means, sds, own = 0 * move, 1 + move, slice(*structure.firsts[factor:][:2])
        if structure.fields_of(factor):
            means, sds = self.finder.without_own_data(mode)
        move[own] = (means - mode.u)[own]
        kept = np.searchsorted(np.cumsum(structure.widths), loadings.effect, side="right") == factor
        kept[self.covariances.shape_loadings] = False
        values = loadings.values[kept] * sds[structure.numbers[loadings.effect[kept]]]
        order = self.rows.members(self.rows.units_by_level(factor))
        return np.vstack([shifted(loadings, mode.rows.eta, move), values]).take(order, axis=1), -(move / sds)[
            own
        ]

    @property
    def integrator(self) -> Integrator:
        return self._memory.integrator

    @property
    def nodes(self) -> int:
        """The number of nodes along each axis; 1 for Laplace's method."""
        return self.integrator.nodes

    @property
    def covariances(self) -> Covariances:
        return self.integrator.effects.covariances

    @property
    def given(self) -> Likelihood:
        """The likelihood given the effects, with its rows in the same order."""
        return self.integrator.effects.given

    @property
    def without_effects(self) -> Likelihood:
        return self.given

    @property
    def structure(self) -> Structure:
        return self.integrator.effects.structure

    @property
    def finder(self) -> ModeFinder:
        """Finds the mode of all effects together."""
        return self.integrator.effects.finder

    # ---- Units. A smooth joins all rows, but it is no draw from a population, so resampling passes it over.

    @property
    def frequencies(self) -> Array:
        if not self.structure.codes:
            return self.given.frequencies
        return np.ones(self.structure.of_groups.sets) if self.set_weights is None else self.set_weights

    @property
    def _set_of_unit(self) -> Array:
        """Return the independent set of each row or cluster. Different sets share no random effects."""
        return self.structure.set_of_row[self.rows.bounds[:-1]]

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        """Return the weight of each independent set of rows (1 by default), and the same weights repeated by row."""
        weights = np.ones(self.structure.sets) if self.set_weights is None else self.set_weights
        return weights, weights[self.structure.set_of_row]

    @property
    def set_constants(self) -> Array:
        """For each set, the terms of its log-likelihood that no coefficient touches."""
        return np.bincount(self._set_of_unit, self.constants * self.rows.weights)

    @cached_property
    def constant(self) -> float:
        return float(self.set_constants @ self._weights[0])

    def take(self, units: Array) -> Self:
        """Return the likelihood of some sets. A set that is taken twice becomes two, each with its own effects."""
        if not self.structure.codes:
            return self.of(self.given.take(units), self.covariances)
        set_of_unit = self.structure.of_groups.set_of_row[self.rows.bounds[:-1]]
        sizes = np.bincount(set_of_unit)
        order, ends, sizes = np.argsort(set_of_unit, kind="stable"), np.cumsum(sizes), sizes[units]
        given = self.given.take(order[runs(ends[units], sizes)])
        copy = given.rows.per_row(np.repeat(np.arange(len(sizes)), sizes))
        groupings = tuple(term.in_copies(copy) for term in given.rows.groupings)
        given = replace(given, rows=replace(given.rows, groupings=groupings))
        taken = self.of(given, self.covariances, self.nodes)
        return taken if self.set_weights is None else replace(taken, set_weights=self.set_weights[units])

    def reweighted(self, weights: Array) -> Self:
        """Return the same sets under other weights. With smooths beside the groups, those must be whole numbers."""
        if not self.structure.codes:
            return self.of(self.given.reweighted(weights), self.covariances)
        if self.structure.smooths:  # all sets share one integral, so a weight can only repeat a set
            return self.take(np.repeat(np.arange(len(weights)), weights.astype(int)))
        if weights.all():
            return replace(self, _memory=_Memory(self.integrator.with_nodes(self.nodes)), set_weights=weights)
        return replace(self.take(kept := np.flatnonzero(weights)), set_weights=weights[kept])

    @property
    def _shards(self) -> list[Self]:
        """Return this likelihood cut into independent parts that fit the CPU cache, or [self] for small data."""
        if len(self.rows) < 2 * _SHARD_ROWS or self.structure.sets < _SHARD_SETS:
            return [self]
        if not self._memory.shards:
            sizes = np.bincount(self._set_of_unit)
            cuts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // _SHARD_ROWS)) + 1
            self._memory.shards = list(map(self.take, np.split(np.arange(len(sizes)), cuts)))
        return self._memory.shards

    # ---- The integral

    def split(self, eta: Array) -> tuple[Array, Loadings]:
        """Separate the family's linear predictors from the loadings."""
        return self.integrator.effects.split(eta)

    def _predictors(self, coefficients: Array) -> Array:
        """Return each row's fixed-effect linear predictors, followed by the loadings that scale its random effects."""
        rows, eta = self.rows, np.empty((len(self.rows.offset_of), len(self.rows)))
        point = np.require(coefficients, float, ["C", "W"])
        fill_predictors(eta, len(rows), point, rows.columns, 0, rows.predictor, rows.offsets, rows.offset_of)
        return eta

    @np.errstate(all="ignore")
    def _evaluate(self, eta: Array) -> Integral:
        """Integrate out the random effects, turning NaN into -inf, and count modes too flat for Laplace's method."""
        integral = self.integrator.evaluate(eta)
        if self.nodes == LAPLACE or self.integrator.propagates:
            self._memory.flat_modes += integral.least_curvature < FLAT
        return integral._replace(values=np.fmax(integral.values, -np.inf))

    @np.errstate(all="ignore")
    def mode(self, coefficients: Array) -> Mode:
        """Find the conditional modes, starting from the last ones."""
        return self.integrator.mode(self._predictors(coefficients))

    def start_at(self, coefficients: Array) -> Array:
        """Return the modes of the effects, for `afresh`. Large data are spared the search, and start at 0."""
        return self.mode(coefficients).u if len(self._shards) == 1 else np.zeros(self.structure.size)

    @property
    def flat_modes(self) -> int:
        """How often Laplace's method has met a mode that is too flat for it, or expectation propagation has failed."""
        return self._memory.flat_modes

    def watch_for_failure(self) -> Callable[[], bool]:
        """Expectation propagation keeps failing once a search has run to a huge SD."""
        most = self.flat_modes + _MOST_FAILURES if self.integrator.propagates else np.inf
        return lambda: self.flat_modes > most

    def least_curvature(self, coefficients: Array) -> float:
        """Return the least curvature of the log integrand in an effect left to Laplace's method; 1 without data."""
        if self.nodes != LAPLACE and len(self.covariances.widths) == 1:
            return 1.0
        return min(shard._evaluate(shard._predictors(coefficients)).least_curvature for shard in self._shards)

    @property
    def highest_given_up(self) -> float:
        """The highest value at which a search was given up, for the flat modes that it met."""
        return self._memory.given_up

    def give_up(self, value: float) -> None:
        """Record that a search was given up at this value."""
        self._memory.given_up = max(self._memory.given_up, value)

    def values_at(self, eta: Array) -> Array:
        """Return each set's log-likelihood less its constant, from the linear predictors and the loadings."""
        return self._evaluate(eta).values

    @np.errstate(all="ignore")
    def at_predictors(self, eta: Array) -> tuple[Array, Array]:
        """Return `values_at`, and the slopes. Those have the rows' weights in them, but not the sets'."""
        integral = self._evaluate(eta)
        return integral.values, integral.slopes()

    def _values(self, coefficients: Array) -> Array:
        """Return the marginal log-likelihood of each independent set of rows, less its constant."""
        return np.concatenate([shard.values_at(shard._predictors(coefficients)) for shard in self._shards])

    def pointwise(self, coefficients: Array) -> Array:
        return np.apply_along_axis(self._values, -1, coefficients) + self.set_constants

    def value_and_gradient(self, coefficients: Array) -> tuple[float, Array]:
        value, gradient = self.constant, np.zeros(len(coefficients))
        for shard in self._shards:
            values, slopes = shard.at_predictors(shard._predictors(coefficients))
            value += float(values @ shard._weights[0])
            if self.set_weights is not None:
                slopes *= shard._weights[1]
            add_gradient(shard.rows.columns, shard.rows.predictor, slopes, 0, len(shard.rows), gradient)
        self._memory.gradient = coefficients.copy(), gradient.copy()
        return value, gradient

    def _gradient_at(self, coefficients: Array) -> Array:
        """Return the gradient, reusing the last one if it was at the same coefficients, as usual before a Hessian."""
        last = self._memory.gradient
        if last and np.array_equal(last[0], coefficients):
            return last[1]
        return self.value_and_gradient(coefficients)[1]

    def native(self) -> Native:
        return Native.from_python(self.value_and_gradient, len(self.rows.columns))

    def batched(self) -> Callable[[Array], Array]:
        return lambda points: self.pointwise(points) @ self._weights[0] - self.constant
