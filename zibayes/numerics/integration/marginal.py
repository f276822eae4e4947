"""The likelihood of the fixed effects and the covariance parameters, with the random effects integrated out."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from zibayes.numerics.integration.cluster_integrator import integrator_for
from zibayes.numerics.integration.covariances import Covariances
from zibayes.numerics.integration.derivatives import RowDerivatives
from zibayes.numerics.integration.gauss_hermite import RuleErrors
from zibayes.numerics.integration.integral import FLAT, Integral
from zibayes.numerics.integration.integrator import LAPLACE, Integrator
from zibayes.numerics.integration.loadings import Loadings, shifted
from zibayes.numerics.integration.modes import Mode, ModeFinder, weighted_products
from zibayes.numerics.integration.structure import Structure
from zibayes.numerics.kernels.kernel import add_gradient, fill_predictors
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.kernels.native import Native
from zibayes.numerics.rows import Array, runs

__all__ = ["LAPLACE", "MarginalLikelihood"]

_SAME_POINT, _NEAR = 1e-5, 0.1  # distances on the internal scale
_SHARD_ROWS, _SHARD_SETS = 25_000, 20
_STEP, _FLAT_STEP = 2e-6, 1e-3
_NEARLY_FLAT = 1e-4  # a share of the largest curvature, under which one-sided differences cannot be trusted
_MANY_GROUPS = 500
_SEVERAL_AXES = 10.0  # times the tolerance, in stages or with over two effects, where nodes are expensive
# Where so few nodes are enough, the integrands are nearly normal, and a rule's error changes slowly with the
# coefficients. Otherwise it can oscillate, and an accurate value says little of the derivatives.
_FEW_NODES = 11
_COARSER = 50.0  # times the tolerance: with few nodes, an error that leaves the SEs right to about 0.2%
_SETTLED = 0.2  # times the tolerance: a move of the estimate, in SEs, that does the same with many nodes
_LEAST_CURVATURE = 0.01


@dataclass
class _Memory:
    """What the last evaluations found, for the next to start from."""

    integrator: Integrator
    gradient: tuple[Array, Array] | None = None  # the last point, and the gradient there
    hessian: tuple[Array, Array] | None = None  # a point, and the Hessian there
    errors: tuple[Array, RuleErrors] | None = None  # a point, and the errors of quadrature there
    flat_modes: int = 0
    given_up: float = -np.inf
    shards: list["MarginalLikelihood"] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class MarginalLikelihood(Likelihood):
    """Its units are the independent sets of rows. `rows` has the loadings among its linear predictors."""

    _memory: _Memory = field(repr=False)
    set_weights: Array | None = None  # multiply the log of each set's integral; by default 1

    has_costly_hessian = True

    @classmethod
    def of(cls, given: Likelihood, covariances: Covariances, nodes: int = LAPLACE) -> Self:
        """Build it from the likelihood given the effects, whose rows have their groupings."""
        if given.rows.groupings:
            given = given.take(given.rows.units_by_level(0))
        integrator = integrator_for(given, covariances).with_nodes(nodes)
        return cls(covariances.with_loadings(given.rows), given.constants, _Memory(integrator))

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
        """Return the likelihood with only some of the grouping factors, and which of the coefficients it keeps."""
        rows, (covariances, kept) = self.given.rows, self.covariances.of_factors(factors)
        groupings = tuple(rows.groupings[f] for f in factors)
        given = replace(self.given, rows=replace(rows, groupings=groupings, smooths=()))
        return self.of(given, covariances), np.append(np.ones(len(rows.columns), dtype=bool), kept)

    def row_values(self, mode: Mode, u: Array) -> Array:
        """Return the rows' weighted log densities at the coefficients of a mode, with the effects `u`."""
        return self.finder.derivatives.first(shifted(mode.loadings, mode.rows.eta, u - mode.u))[0]

    def predictors_given_others(self, mode: Mode, factors: list[int]) -> Array:
        """Return predictors and loadings for `over_factors`, with the other factors' effects at a mode."""
        u, ends = mode.u.copy(), np.cumsum(self.covariances.widths)
        for f in factors:
            self.structure.by_factor(u)[f][:] = 0.0
        kept = np.isin(np.searchsorted(ends, mode.loadings.effect, side="right"), factors)
        order = self.rows.members(self.rows.units_by_level(factors[0]))
        eta = shifted(mode.loadings, mode.rows.eta, u - mode.u)
        return np.vstack([eta, mode.loadings.values[kept]]).take(order, axis=1)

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
        groupings = tuple(
            replace(term, codes=np.unique(copy * levels + term.codes, return_inverse=True)[1])
            for term, levels in zip(given.rows.groupings, self.structure.levels, strict=False)
        )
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
    def _shards(self) -> list["MarginalLikelihood"]:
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
        if self.nodes == LAPLACE:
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
        """How often Laplace's method has met a mode that is too flat for it, or none."""
        return self._memory.flat_modes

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

    def native(self) -> Native:
        return Native.from_python(self.value_and_gradient, len(self.rows.columns))

    def batched(self) -> Callable[[Array], Array]:
        return lambda points: self.pointwise(points) @ self._weights[0] - self.constant

    # ---- The number of nodes. A rule is judged by how far the next finer one differs from it.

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
        return effects.covariances.widths in ([1], [2]) and bool(effects.node_counts)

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

    # ---- Second derivatives

    def _gradient_at(self, coefficients: Array) -> Array:
        """Return the gradient, reusing the last one if it was at the same coefficients, as usual before a Hessian."""
        last = self._memory.gradient
        if last and np.array_equal(last[0], coefficients):
            return last[1]
        return self.value_and_gradient(coefficients)[1]

    def rough_hessian(self, coefficients: Array) -> Array:
        """Return a Hessian that leaves out the log determinant in the fixed effects, and so needs few differences."""
        here, mode, rows = self._gradient_at(coefficients), self.integrator.last, self.given.rows
        if mode is None or len(self._shards) > 1 or not self.given.row_kernel:
            return self.hessian(coefficients)
        fixed, hessian = len(rows.columns), np.zeros((len(coefficients), len(coefficients)))
        eta, columns = mode.rows.eta, rows.columns * np.sqrt(self._weights[1])
        curvatures = RowDerivatives(self.given, np.arange(len(eta))).expand(eta).curvatures
        direct, by_modes = weighted_products(
            self.structure.pattern, mode, curvatures, columns, rows.predictor
        )
        hessian[:fixed, :fixed] = by_modes @ by_modes.T - direct
        for j in range(fixed, len(coefficients)):
            step = _STEP * (np.arange(len(coefficients)) == j)
            hessian[j] = hessian[:, j] = (self.value_and_gradient(coefficients + step)[1] - here) / _STEP
        return hessian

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
        likelihood = self._for_hessian(coefficients)

        def gradients(steps: Array) -> Array:
            return np.array([likelihood.value_and_gradient(coefficients + step)[1] for step in steps])

        here = likelihood._gradient_at(coefficients)
        hessian = (gradients(_STEP * np.eye(len(coefficients))) - here) / _STEP
        hessian = (hessian + hessian.T) / 2
        if not np.isfinite(hessian).all():
            return hessian
        # The error above is a share of the largest curvature, which would hide a flat direction.
        curvatures, axes = np.linalg.eigh(hessian)
        is_flat = np.abs(curvatures) < _NEARLY_FLAT * np.abs(curvatures).max()
        if is_flat.any():
            steps, rotated = _FLAT_STEP * axes.T[is_flat], np.diag(curvatures)
            lines = (gradients(steps) - gradients(-steps)) @ axes / (2 * _FLAT_STEP)
            rotated[:, is_flat] = lines.T
            rotated[is_flat] = lines
            hessian = axes @ (rotated + rotated.T) / 2 @ axes.T
        self._memory.hessian = coefficients.copy(), hessian
        return hessian
