"""The likelihood of the fixed effects and the covariance parameters, with the random effects integrated out."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import takewhile
from typing import Self, cast

import numpy as np

from zibayes.numerics.kernel import add_gradient, fill_predictors
from zibayes.numerics.likelihood import Likelihood
from zibayes.numerics.mixed import within_clusters
from zibayes.numerics.mixed.bases import Bases
from zibayes.numerics.mixed.covariances import Covariances
from zibayes.numerics.mixed.derivatives import RowDerivatives
from zibayes.numerics.mixed.gauss_hermite import NODES, RuleErrors, quadrature, standard_rule
from zibayes.numerics.mixed.integral import FLAT, Integral, laplace, least_curvature, total_slopes
from zibayes.numerics.mixed.loadings import Loadings, shifted
from zibayes.numerics.mixed.modes import Mode, ModeFinder, hessian_at_modes
from zibayes.numerics.mixed.second_factor import copies_of_rows
from zibayes.numerics.mixed.stages import StagedIntegral, Stages
from zibayes.numerics.mixed.structure import Structure
from zibayes.numerics.mixed.within_clusters import CurveDerivatives, CurveFinder
from zibayes.numerics.native import Native
from zibayes.numerics.rows import Array, runs

LAPLACE = 1  # node
_MANY_GROUPS = 500
_SEVERAL_AXES = (
    10.0  # times the tolerance, in stages or with over two effects, where each further node is expensive
)
_MOST_CELLS = 5e6  # in stages, the rows times nodes that are held in memory
_MOST_TERMS, _MOST_TERMS_A_ROW = 3e7, 1_000  # the row densities in one evaluation; the larger limit holds
# Where so few nodes are enough, the integrands are nearly normal, and a rule's error changes slowly with the
# coefficients. Otherwise it can oscillate, and an accurate value says little of the derivatives.
_FEW_NODES = 11
_NEAR, _SAME = 0.1, 1e-5  # on the internal scale
_COARSER = 50.0  # times the tolerance: with few nodes, an error that leaves the SEs right to about 0.2%
_SETTLED = 0.2  # times the tolerance: a move of the estimate, in SEs, that does the same with many nodes
_LEAST_CURVATURE = 0.01
_SHARD_ROWS, _SHARD_SETS = 25_000, 20
_STEP, _FLAT_STEP = 2e-6, 1e-3
_DOUBTFUL = (
    1e-4  # a curvature, as a share of the largest, under which one-sided differences cannot be trusted
)


@dataclass
class _Memory:
    """What the last evaluations found, for the next to start from."""

    start: Array
    mode: Mode | None = None
    errors: tuple[Array, RuleErrors] | None = None  # a point, and those of quadrature there
    gradient: tuple[Array, Array] | None = None  # the last point, and the gradient there
    flat_modes: int = 0
    given_up: float = -np.inf
    shards: list["MarginalLikelihood"] = field(default_factory=list)
    is_shard: bool = False
    hessian: tuple[Array, Array] | None = None  # a point, and the Hessian there


def _values_of_shards(modes: list[tuple["MarginalLikelihood", Mode]], nodes: int) -> Array:
    return np.concatenate([shard.values_at(mode, nodes) for shard, mode in modes])


@dataclass(frozen=True, eq=False)
class MarginalLikelihood(Likelihood):
    """Its units are the independent sets of rows. `rows` has the loadings among its linear predictors."""

    covariances: Covariances
    finder: ModeFinder
    nodes: int
    _memory: _Memory = field(repr=False)

    has_dear_hessian = True

    @classmethod
    def of(cls, given: Likelihood, covariances: Covariances, nodes: int = LAPLACE) -> Self:
        """From the likelihood given the effects, whose rows have their groupings."""
        if given.row_kernel and given.rows.groupings:
            given = given.take(np.argsort(given.rows.groupings[0].codes, kind="stable"))
        codes, smooths = tuple(own.codes for own in given.rows.groupings), given.rows.smooths
        structure = Structure(
            codes, covariances.widths, [len(own.columns) for own in smooths], len(given.rows)
        )
        moved = np.unique(covariances.loadings[0])
        if all(given.rows.is_of_units(own.columns) for own in smooths):
            finder = ModeFinder(RowDerivatives(given, moved), structure)
        else:
            finder = CurveFinder(CurveDerivatives(given, moved), structure)
        rows, memory = covariances.with_loadings(given.rows), _Memory(np.zeros(structure.size))
        return cls(rows, given.constants, covariances, finder, nodes, memory)

    def afresh(self, nodes: int, start: Array | None = None) -> Self:
        """With so many nodes along each axis, and with no memory but of where to `start` the effects."""
        start = np.zeros(self.structure.size) if start is None else start
        return replace(self, nodes=nodes, _memory=_Memory(start))

    def with_nodes(self, nodes: int) -> Self:
        """With another number of nodes, going on from the same modes."""
        shards = [own.with_nodes(nodes) for own in self._memory.shards]
        return replace(
            self, nodes=nodes, _memory=replace(self._memory, hessian=None, gradient=None, shards=shards)
        )

    def learn_from(self, other: Self) -> None:
        """Go on from where another copy of it left off."""
        self._memory.mode, self._memory.hessian = other._memory.mode, other._memory.hessian

    def over_factors(self, factors: list[int]) -> tuple[Self, Array]:
        """The likelihood with only some of the grouping factors, and which of the coefficients it keeps."""
        rows, (covariances, kept) = self.given.rows, self.covariances.of_factors(factors)
        given = replace(
            self.given, rows=replace(rows, groupings=tuple(rows.groupings[f] for f in factors), smooths=())
        )
        return self.of(given, covariances), np.append(np.ones(len(rows.columns), dtype=bool), kept)

    def shifted(self, mode: Mode, u: Array) -> Array:
        """The linear predictors at a mode, with other effects."""
        return shifted(mode.loadings, mode.rows.eta, u - mode.u)

    def predictors_given_others(self, mode: Mode, factors: list[int]) -> Array:
        """What `over_factors` takes as its predictors and loadings, with the other factors' effects at a mode."""
        u, ends = mode.u.copy(), np.cumsum(self.covariances.widths)
        for f in factors:
            self.structure.by_factor(u)[f][:] = 0.0
        kept = np.isin(np.searchsorted(ends, mode.loadings.effect, side="right"), factors)
        return np.vstack([self.shifted(mode, u), mode.loadings.values[kept]])

    @property
    def tolerance(self) -> float:
        """The errors of many groups add up, but move the estimate by less and less of its SE."""
        return super().tolerance * self._looseness * max(self.structure.levels[0] / _MANY_GROUPS, 1.0)

    @property
    def _looseness(self) -> float:
        return 1.0 if self.has_cheap_quadrature else _SEVERAL_AXES

    @property
    def given(self) -> Likelihood:
        """The likelihood given the effects, with its rows in the same order."""
        return self.finder.derivatives.likelihood

    @property
    def without_effects(self) -> Likelihood:
        return self.given

    @property
    def structure(self) -> Structure:
        return self.finder.structure

    @property
    def has_cheap_quadrature(self) -> bool:
        """Whether there is only one factor, with one or two effects, over independent rows."""
        return bool(self.structure.codes and self.given.row_kernel) and self.covariances.widths in ([1], [2])

    @property
    def _has_stages(self) -> bool:
        return len(self.covariances.widths) > 1

    @cached_property
    def node_counts(self) -> tuple[int, ...]:
        """The numbers of nodes that quadrature may take; none if it cannot be done."""
        widths = self.covariances.widths
        counts = NODES.get(widths[0], ()) if self.structure.codes and self.given.row_kernel else ()
        if not (counts and self._has_stages):
            return counts
        largest = max(self._shards, key=lambda shard: len(shard.rows))
        rows, copies = len(largest.rows), copies_of_rows(largest.structure)

        def fits(count: int) -> bool:
            inner = len(standard_rule(count, widths[0])[0])
            second = copies and copies * len(standard_rule(count, widths[1])[0])
            return max(inner * rows, second) <= _MOST_CELLS and inner * second <= max(
                _MOST_TERMS, _MOST_TERMS_A_ROW * rows
            )

        counts = tuple(takewhile(fits, counts))
        return counts if len(counts) > 1 else ()  # one rule could not be checked

    @property
    def quadrature_factors(self) -> int:
        """How many of the grouping factors, from the first, quadrature can take. Laplace's method takes the rest."""
        return 1 + bool(copies_of_rows(self.structure)) if self.node_counts else 0

    @property
    def moves_whole_units(self) -> bool:
        """Whether each group's effects are the same in all rows of a cluster. If not, the curvatures are only rough."""
        rows = self.given.rows
        return all(rows.is_of_units(own.codes) and rows.is_of_units(own.columns) for own in rows.groupings)

    # ---- Units. A smooth joins all rows, but it is no draw from a population, so resampling passes it over.

    @property
    def frequencies(self) -> Array:
        return np.ones(self.structure.of_groups.sets) if self.structure.codes else self.given.frequencies

    @property
    def _set_of_unit(self) -> Array:
        return self.structure.set_of_row[self.rows.bounds[:-1]]

    def _of_sets(self, order: Array, sizes: Array) -> Self:
        """Of the given likelihood's units in some order, where runs of these sizes are sets."""
        given = self.given.take(order)
        copy = given.rows.per_row(np.repeat(np.arange(len(sizes)), sizes))
        groupings = tuple(
            replace(own, codes=np.unique(copy * levels + own.codes, return_inverse=True)[1])
            for own, levels in zip(given.rows.groupings, self.structure.levels, strict=False)
        )
        return self.of(
            replace(given, rows=replace(given.rows, groupings=groupings)), self.covariances, self.nodes
        )

    def take(self, units: Array) -> Self:
        """A set that is taken twice becomes two, with effects of their own."""
        if not self.structure.codes:
            return self.of(self.given.take(units), self.covariances)
        set_of_unit = self.structure.of_groups.set_of_row[self.rows.bounds[:-1]]
        sizes = np.bincount(set_of_unit)
        order, ends, sizes = np.argsort(set_of_unit, kind="stable"), np.cumsum(sizes), sizes[units]
        return self._of_sets(order[runs(ends[units], sizes)], sizes)

    @property
    def _shards(self) -> list[Self]:
        """Large data are evaluated a run of sets at a time, whose arrays stay in the processor's cache."""
        if len(self.rows) < 2 * _SHARD_ROWS or self.structure.sets < _SHARD_SETS or self._memory.is_shard:
            return [self]
        if not self._memory.shards:
            sizes, order = np.bincount(self._set_of_unit), np.argsort(self._set_of_unit, kind="stable")
            ends = np.cumsum(sizes)
            cuts = np.flatnonzero(np.diff((ends - sizes) // _SHARD_ROWS)) + 1
            self._memory.shards = list(
                map(self._of_sets, np.split(order, ends[cuts - 1]), np.split(sizes, cuts))
            )
            for shard in self._memory.shards:
                shard._memory.is_shard = True
        return cast(list[Self], self._memory.shards)

    def reweighted(self, weights: Array) -> Self:
        if not self.structure.codes:
            return self.of(self.given.reweighted(weights), self.covariances)
        return self.take(np.repeat(np.arange(len(weights)), weights.astype(int)))

    # ---- The integral

    @cached_property
    def _placed(self) -> tuple[Loadings, Array]:
        """The loadings but for their values, and the smooth of each basis column."""
        structure, (predictor, effect), rows = self.structure, self.covariances.loadings, self.given.rows
        moved, groups = np.unique(predictor, return_inverse=True)[1], len(effect) - len(rows.smooths)
        smooth = np.repeat(np.arange(len(rows.smooths)), structure.smooths)
        bases = Bases(
            np.vstack([rows.columns[:0], *(own.columns for own in rows.smooths)]),
            np.ones(len(smooth)),
            predictor[groups + smooth],
            moved[groups + smooth],
            1.0 * (smooth == np.arange(len(rows.smooths))[:, None]),
            structure.tails,
        )
        placed = structure.numbers, structure.slots, structure.pair
        return Loadings(
            rows.columns[:0], predictor[:groups], moved[:groups], effect[:groups], *placed, bases
        ), smooth

    def split(self, eta: Array) -> tuple[Array, Loadings]:
        """The family's own linear predictors, and the loadings."""
        (loadings, smooth), own = self._placed, len(self.given.rows.offset_of)
        first = own + len(loadings.effect)
        bases = loadings.bases._replace(sds=eta[first + smooth, 0]) if len(smooth) else loadings.bases
        return eta[:own], Loadings(eta[own:first], *loadings[1:-1], bases)

    @property
    def _is_staged(self) -> bool:
        return self.nodes != LAPLACE and self._has_stages

    @cached_property
    def _stages(self) -> Stages:
        return Stages(self.finder, self._placed[0], self.nodes)

    @np.errstate(all="ignore")
    def _staged(self, eta: Array) -> StagedIntegral:
        (predictors, loadings), memory = self.split(eta), self._memory
        start = memory.start if memory.mode is None else memory.mode.u
        integral = self._stages.integral(predictors, loadings, start)
        if not integral.mode.found and start.any():
            integral = self._stages.integral(predictors, loadings, 0 * start)
        if integral.mode.found:
            memory.mode = integral.mode
        return integral

    @np.errstate(all="ignore")
    def mode_at(self, eta: Array) -> Mode:
        """The conditional modes, searched for from the last ones."""
        if self._is_staged:
            return self._staged(eta).mode
        (own, loadings), memory = self.split(eta), self._memory
        start = memory.start if memory.mode is None else self.finder.extrapolate(memory.mode, own, loadings)
        mode = self.finder.find(own, loadings, start)
        if not mode.found and start.any():
            mode = self.finder.find(own, loadings, 0 * memory.start)
        if mode.found:
            memory.mode = mode
        if self.nodes == LAPLACE:
            memory.flat_modes += least_curvature(self.finder, mode) < FLAT
        return mode

    @property
    def flat_modes(self) -> int:
        """How often Laplace's method has met a mode that is too flat for it, or none."""
        return self._memory.flat_modes

    def least_curvature(self, coefficients: Array) -> float:
        """Of the log integrand at the modes, in any effect that is left to Laplace's method. It is 1 without data."""
        if self._is_staged:
            return min(
                shard._staged(shard._predictors(coefficients)).least_curvature for shard in self._shards
            )
        if self.nodes != LAPLACE:
            return 1.0
        return min(least_curvature(shard.finder, shard.mode(coefficients)) for shard in self._shards)

    @property
    def highest_given_up(self) -> float:
        """The highest value at which a search was given up, for the flat modes that it met."""
        return self._memory.given_up

    def give_up(self, value: float) -> None:
        self._memory.given_up = max(self._memory.given_up, value)

    def _predictors(self, coefficients: Array) -> Array:
        rows, eta = self.rows, np.empty((len(self.rows.offset_of), len(self.rows)))
        fill_predictors(
            eta,
            len(rows),
            np.require(coefficients, float, ["C", "W"]),
            rows.columns,
            0,
            rows.predictor,
            rows.offsets,
            rows.offset_of,
        )
        return eta

    def mode(self, coefficients: Array) -> Mode:
        return self.mode_at(self._predictors(coefficients))

    @np.errstate(all="ignore")
    def integral(self, mode: Mode, nodes: int) -> Integral:
        """By Laplace's method, or by quadrature if there is only one factor."""
        return laplace(self.finder, mode) if nodes == LAPLACE else quadrature(self.finder, mode, nodes)

    @np.errstate(all="ignore")
    def values_at(self, mode: Mode, nodes: int) -> Array:
        """Each set's log-likelihood less its constant. The mode may have been found with other nodes."""
        if mode.found and nodes != LAPLACE and self._has_stages:
            stages = self._stages if nodes == self.nodes else Stages(self.finder, mode.loadings, nodes)
            staged = stages.integral(self.shifted(mode, 0 * mode.u), mode.loadings, mode.u)
            if staged.mode.found:
                return staged.values
        elif mode.found:
            return self.integral(mode, nodes).values
        return np.full(self.structure.sets, -np.inf)

    @np.errstate(all="ignore")
    def at_predictors(self, eta: Array) -> tuple[Array, Array]:
        """The slopes have their rows' weights in them."""
        if self._is_staged:
            if (staged := self._staged(eta)).mode.found:
                return staged.values, staged.slopes()
        elif (mode := self.mode_at(eta)).found:
            integral = self.integral(mode, self.nodes)
            slopes = within_clusters.total_slopes if isinstance(self.finder, CurveFinder) else total_slopes
            return integral.values, slopes(self.finder, mode, integral.partials())
        return np.full(self.structure.sets, -np.inf), np.full(eta.shape, np.nan)

    @property
    def set_constants(self) -> Array:
        return np.bincount(self._set_of_unit, self.constants * self.rows.weights)

    def _by_nodes(self, coefficients: Array) -> Callable[[int], Array]:
        """`values_at` the modes for some coefficients."""
        modes = [(shard, shard.mode(coefficients)) for shard in self._shards]
        return partial(_values_of_shards, modes)

    def pointwise(self, coefficients: Array) -> Array:
        values = np.array(
            [self._by_nodes(point)(self.nodes) for point in coefficients.reshape(-1, coefficients.shape[-1])]
        )
        return values.reshape(*coefficients.shape[:-1], -1) + self.set_constants

    def value_and_gradient(self, coefficients: Array) -> tuple[float, Array]:
        value, gradient = self.constant, np.zeros(len(coefficients))
        for shard in self._shards:
            values, slopes = shard.at_predictors(shard._predictors(coefficients))
            value += float(values.sum())
            add_gradient(shard.rows.columns, shard.rows.predictor, slopes, 0, len(shard.rows), gradient)
        self._memory.gradient = coefficients.copy(), gradient.copy()
        return value, gradient

    def native(self) -> Native:
        return Native.from_python(self.value_and_gradient, len(self.rows.columns))

    def batched(self) -> Callable[[Array], Array]:
        return lambda points: self.pointwise(points).sum(axis=-1) - self.constant

    def _errors_near(self, coefficients: Array) -> RuleErrors:
        """The rules' errors, from an earlier point if that is near enough."""
        memory, near = self._memory, _NEAR if self.nodes <= _FEW_NODES else _SAME
        if memory.errors is None or np.abs(coefficients - memory.errors[0]).max() > near:
            memory.errors = coefficients.copy(), RuleErrors(self.node_counts, self._by_nodes(coefficients))
        return memory.errors[1]

    def numerical_error(self, coefficients: Array) -> float:
        return 0.0 if self.nodes == LAPLACE else self._errors_near(coefficients).of(self.nodes)

    def enough_nodes(self, coefficients: Array, least: int = 0) -> int:
        """The fewest, from `least` up, that keep well within the tolerance."""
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

    def start_at(self, coefficients: Array) -> Array:
        """The modes of the effects, for `afresh`. Large data are spared the search, and start at 0."""
        return self.mode(coefficients).u if len(self._shards) == 1 else np.zeros(self.structure.size)

    def rough_hessian(self, coefficients: Array) -> Array:
        """In the fixed effects it leaves out the log determinant, and so needs no differences."""
        here, mode = self._gradient_at(coefficients), self._memory.mode
        if mode is None or len(self._shards) > 1 or not self.given.row_kernel:
            return self.hessian(coefficients)
        fixed, every = len(self.given.rows.columns), np.arange(len(mode.rows.eta))
        hessian = np.zeros((len(coefficients), len(coefficients)))
        curvatures = RowDerivatives(self.given, every).expand(mode.rows.eta).curvatures
        rows = self.given.rows
        hessian[:fixed, :fixed] = hessian_at_modes(
            self.structure.pattern, mode, curvatures, rows.columns, rows.predictor
        )
        for j in range(fixed, len(coefficients)):
            step = _STEP * (np.arange(len(coefficients)) == j)
            hessian[j] = hessian[:, j] = (self.value_and_gradient(coefficients + step)[1] - here) / _STEP
        return hessian

    def _gradient_at(self, coefficients: Array) -> Array:
        """A Hessian is mostly asked for where the last gradient was."""
        last = self._memory.gradient
        return (
            last[1]
            if last and np.array_equal(last[0], coefficients)
            else self.value_and_gradient(coefficients)[1]
        )

    def hessian(self, coefficients: Array) -> Array:
        """From differences of the exact gradient."""
        if self._memory.hessian is not None:
            gap, hessian = coefficients - self._memory.hessian[0], self._memory.hessian[1]
            if np.abs(gap).max() < _SAME:
                return hessian

        likelihood, errors = self, self._memory.errors
        if LAPLACE < self.nodes <= _FEW_NODES and errors and np.abs(coefficients - errors[0]).max() <= _NEAR:
            coarser = errors[1].fewest_within(_COARSER * self.tolerance / self._looseness)
            likelihood = self.with_nodes(coarser) if coarser < self.nodes else self

        def gradients(steps: Array) -> Array:
            return np.array([likelihood.value_and_gradient(coefficients + step)[1] for step in steps])

        here = likelihood._gradient_at(coefficients)
        hessian = (gradients(_STEP * np.eye(len(coefficients))) - here) / _STEP
        hessian = (hessian + hessian.T) / 2
        if not np.isfinite(hessian).all():
            return hessian
        # The error above is a share of the largest curvature, which would hide a flat direction.
        curvatures, axes = np.linalg.eigh(hessian)
        doubtful = np.abs(curvatures) < _DOUBTFUL * np.abs(curvatures).max()
        if doubtful.any():
            steps, rotated = _FLAT_STEP * axes.T[doubtful], np.diag(curvatures)
            lines = (gradients(steps) - gradients(-steps)) @ axes / (2 * _FLAT_STEP)
            rotated[:, doubtful] = lines.T
            rotated[doubtful] = lines
            hessian = axes @ (rotated + rotated.T) / 2 @ axes.T
        self._memory.hessian = coefficients.copy(), hessian
        return hessian
