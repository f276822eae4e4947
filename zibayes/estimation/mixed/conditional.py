"""The distribution of the random effects given the data and a point estimate.

It is normal about modes that move with the coefficients. So an effect's variance has two parts: its variance given
the coefficients, and what the coefficients' uncertainty adds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.smooths import degrees_at_mode, widened
from zibayes.estimation.mixed.unclear_effects import unclear_levels, warn_of_unclear_levels
from zibayes.numerics.integration import cholesky
from zibayes.numerics.integration.gauss_hermite import inverse_transposes
from zibayes.numerics.integration.modes import Mode
from zibayes.numerics.integration.structure import Batch, Structure
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem

# Near a correlation of 1 the modes carry much rounding, which a short step in its shape would take for a slope.
_STEP, _SHAPE_STEP, _EXTREME_SHAPE = 1e-5, 1e-2, 3.0
_SWEEPS = 40
_LEVEL_STEP, _SMOOTH_STEP = 2.4, 2.0  # the lengths of Metropolis steps, in conditional SDs


@dataclass(frozen=True, eq=False)
class ConditionalEffects:
    """Effects are in the data's units, and are numbered as `Structure` numbers them."""

    problem: MixedProblem
    point: Array  # on the internal scale
    mode: Mode
    # Whether the modes move with each coefficient, on the data's scale.
    follows: Array | bool = field(default=True, kw_only=True)

    @classmethod
    def at(cls, problem: MixedProblem, point: Array, follows: Array | bool = True) -> Self:
        """Find the modes of the effects at some coefficients on the internal scale."""
        return cls(problem, point, problem.likelihood.mode(point), follows=follows)

    @property
    def structure(self) -> Structure:
        return self.problem.likelihood.structure

    @cached_property
    def modes(self) -> Array:
        return self.problem.effects(self.point, self.mode.u)

    @cached_property
    def _steps(self) -> Array:
        """The step in each coefficient, for central differences."""
        steps, parameters = np.full(len(self.point), _STEP), self.problem.variance_parameters
        is_extreme = self.problem.random.covariances.is_shape & (
            np.abs(self.point[parameters]) > _EXTREME_SHAPE
        )
        steps[parameters][is_extreme] = _SHAPE_STEP
        return steps

    @cached_property
    def _moved_modes(self) -> tuple[Array, Array]:
        """Return the estimate with each coefficient stepped up and down, and the standardised effects' modes at each.

        Both are indexed (side, stepped coefficient, ...), for central differences.
        """
        likelihood = self.problem.likelihood
        points = self.point + np.multiply.outer([1, -1], np.diag(self._steps))

        @np.errstate(all="ignore")
        def modes_at(point: Array) -> Array:
            return likelihood.integrator.modes_near(self.mode, likelihood.rows.predictors(point))

        return points, np.array([list(map(modes_at, side)) for side in points])

    @cached_property
    def slopes(self) -> Array:
        """(effect, coefficient): how the modes move with the coefficients on the data's scale."""
        moves = np.subtract(*self.problem.effects(*self._moved_modes))
        return moves.T / (2 * self._steps) @ self.problem.coordinates.internal_from_data * self.follows

    def smooth_degrees(self, coefficients: Gaussian) -> Array:
        """Return each smooth's edf beyond its straight line. The `coefficients` are on the internal scale."""
        root, slopes = coefficients.root, np.subtract(*self._moved_modes[1])
        return degrees_at_mode(self.problem, self.mode, slopes.T / (2 * self._steps), root @ root.T)

    @property
    def gain_given_curves(self) -> float:
        """How much higher the log-likelihood is at the smooths' modes than integrated over them."""
        count = sum(self.structure.smooths)
        u, pivots = self.mode.u[-count:], self.mode.factor[self.structure.diagonal[-count:]]
        return float(u @ u / 2 + np.log(pivots).sum())

    @cached_property
    def _widened(self) -> tuple[Array, Array]:
        """Return the coefficients with each smooth's SD inflated by its uncertainty, and a Cholesky factor.

        The factor is that of the random effects' precision at those coefficients.
        """
        return widened(self.problem, self.point, self.mode)

    @property
    def widened_sds(self) -> Array:
        """Each smooth's SD, enlarged by its uncertainty, so that it is never 0."""
        return self._widened[0][self.problem.smooth_parameters]

    @cached_property
    def _inverse(self) -> Array:
        """Return the standardised effects' conditional covariance, only in their precision's sparsity pattern."""
        return cholesky.selected_inverse(self.structure.pattern, self._widened[1])

    @cached_property
    def _roots(self) -> list[Array]:
        """Return, for each grouping factor, the square root of its effects' covariance matrix."""
        return self.problem.random.covariances.roots(self._widened[0][self.problem.variance_parameters])

    @cached_property
    def smooth_axes(self) -> Array:
        """(effect, axis): a root of the smooths' covariance given the coefficients, and how the groups follow."""
        axes = cholesky.last_axes(self.structure.pattern, self._widened[1], sum(self.structure.smooths))
        return self.problem.effects(self._widened[0], axes.T).T if axes.size else axes

    @cached_property
    def _unclear(self) -> list[Array]:
        """For each grouping factor, which levels have effects that are far from normal given the data."""
        # A correlated effect has its neighbours to go by, and the fit has warned if that leaves it unclear.
        return [
            unclear_levels(self.problem.likelihood, self.mode, f)
            if self.problem.family.may_have_several_modes and not self.structure.fields_of(f)
            else np.zeros(count, dtype=bool)
            for f, count in enumerate(self.structure.of_groups.levels)
        ]

    def warn_if_unclear(self, levels: Sequence[Array]) -> None:
        """Warn if the effects of any of these `levels` of each factor are far from normal given the data."""
        for f, (factor, codes) in enumerate(zip(self.problem.random.factors, levels, strict=False)):
            seen = np.unique(codes[codes < len(factor)])
            unclear = seen[self._unclear[f][seen]] if len(seen) else seen
            warn_of_unclear_levels(self.problem.family, factor.name, [factor.levels[k] for k in unclear])

    def between(self, first: int, levels: Array, second: int, others: Array) -> Array:
        """Return the covariances (..., effect, effect) between levels of two factors, given the coefficients."""
        structure = self.structure
        a, b = structure.effects_of(first, levels), structure.effects_of(second, others)
        entries = cholesky.inverse_entries(
            structure.pattern, self._widened[1], self._inverse, a[..., :, None], b[..., None, :]
        )
        return self._roots[first] @ entries @ self._roots[second].T

    def root_of_sums(self, weights: sparse.csr_array) -> Array:
        """Return a root (sum, axis) of the covariance of some weighted sums of the effects, given the coefficients."""
        pairs = zip(self.structure.levels, self._roots, strict=True)
        lines = (
            weights @ sparse.block_diag([sparse.kron(sparse.eye_array(n), root) for n, root in pairs])
        ).toarray()
        for line in lines:
            cholesky.forward(self.structure.pattern, self._widened[1], line)
        return lines

    def of_a_new_group(self, coefficients: Gaussian) -> list[Array]:
        """Return each factor's covariance of a new level's effects, averaged over the uncertainty of its parameters."""
        parameters = self.problem.variance_parameters
        moves = coefficients.root[parameters].T
        roots = self.problem.random.covariances.roots(np.vstack([coefficients.point[parameters], moves]))
        return [np.einsum("sab,scb->ac", root, root) for root in roots]

    def standard_errors(self, coefficients: Gaussian) -> Array:
        """Return the SE of every effect, and NaN for those that rest on coefficients that have no finite estimate."""
        self.warn_if_unclear([np.arange(count) for count in self.structure.levels])
        structure, loadings = self.structure, (self.slopes @ coefficients.scaled_axes).T
        blocks = (self.between(f, np.arange(n), f, np.arange(n)) for f, n in enumerate(structure.levels))
        given = np.concatenate([np.diagonal(block, 0, 1, 2).ravel() for block in blocks])
        variances = given + (loadings[~coefficients.flat] ** 2).sum(axis=0)
        # An SD of 0 is not known to be 0, and its groups' effects are as uncertain as a new group's.
        of_factors = zip(self.of_a_new_group(coefficients), structure.levels, strict=True)
        new = np.concatenate([np.tile(np.diag(covariance), n) for covariance, n in of_factors])
        variances = np.where(given == 0, new, variances)
        is_lost = (loadings[coefficients.flat] ** 2).sum(axis=0) > variances
        return np.sqrt(np.where(is_lost, np.nan, variances))

    def _proposals(self) -> Iterator[tuple[Batch, Array, Array]]:
        """Yield blocks of effects for Metropolis updates: the batch, its indices, and its proposal covariance roots.

        Each grouping factor's levels come in batches, and then all smooths come as one block.
        """
        structure, mode = self.structure, self.mode
        precision = self.problem.likelihood.finder.precision(mode.loadings, mode.rows.curvatures)
        for f in range(len(structure.codes)):
            roots = _LEVEL_STEP * inverse_transposes(np.linalg.cholesky(precision[structure.level_slots[f]]))
            for batch in structure.batches(f):
                yield batch, structure.effects_of(f, batch.levels), roots[batch.levels]
        if count := sum(structure.smooths):
            root = _SMOOTH_STEP * cholesky.last_axes(structure.pattern, mode.factor, count)[-count:]
            yield (
                Batch(np.arange(1), structure.set_of_row),
                structure.size + np.arange(-count, 0)[None],
                root[None],
            )

    @np.errstate(all="ignore")
    def draws(self, count: int, rng: np.random.Generator, warm_up: int = _SWEEPS) -> Array:
        """Return a Markov chain (draw, effect) from the effects' exact distribution given the data and the estimate.

        It starts from the normal approximation. Each sweep takes a Metropolis step for each of the `_proposals`.
        """
        likelihood, mode, proposals = self.problem.likelihood, self.mode, list(self._proposals())
        u, prior = rng.standard_normal(self.structure.size), likelihood.finder.prior(mode.loadings)
        cholesky.backward(self.structure.pattern, mode.factor, u)
        u += mode.u
        values, found = likelihood.row_values(mode, u), np.empty((count, len(u)))
        for sweep in range(-warm_up, count):
            for batch, places, roots in proposals:
                trial, old = u.copy(), u[places]
                step = np.einsum("gab,gb->ga", roots, rng.standard_normal(old.shape))
                trial[places] = new = old + step / np.sqrt(old.shape[1])
                reached = likelihood.row_values(mode, trial)
                margins = batch.totals(reached - values) + rng.standard_exponential(len(places))
                accepted = prior.accepted(u, places, new - old, margins)
                u[places] = np.where(accepted[:, None], new, old)
                values = np.where(np.append(accepted, False)[batch.of_row], reached, values)
            found[max(sweep, 0)] = u
        return self.problem.effects(self.point, found)
