"""The distribution of the random effects given the data and a point estimate.

It is normal about modes that move with the coefficients. So an effect's variance has two parts: its variance given
the coefficients, and what the coefficients' uncertainty adds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.smooths import degrees_at_mode, widened
from zibayes.estimation.mixed.unclear_effects import unclear_levels, warn_of_unclear_levels
from zibayes.numerics.mixed import cholesky
from zibayes.numerics.mixed.modes import Mode
from zibayes.numerics.mixed.structure import Structure
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem

_STEP = 1e-5
_SWEEPS = 40
_SMOOTH_STEP = 2.0  # the length of a Metropolis step of the smooths, in their conditional SDs


@dataclass(frozen=True, eq=False)
class ConditionalEffects:
    """Effects are in the data's units, and are numbered as `Structure` numbers them."""

    problem: MixedProblem
    point: Array  # on the internal scale
    mode: Mode

    @classmethod
    def at(cls, problem: MixedProblem, point: Array) -> Self:
        """Find the modes of the effects at some coefficients on the internal scale."""
        return cls(problem, point, problem.likelihood.mode(point))

    @property
    def structure(self) -> Structure:
        return self.problem.likelihood.structure

    @cached_property
    def modes(self) -> Array:
        return self.problem.effects(self.point, self.mode.u)

    @cached_property
    def _moved_modes(self) -> tuple[Array, Array]:
        """The points (side, moved coefficient, coefficient) for central differences, and the modes of u at each."""
        likelihood, points = (
            self.problem.likelihood,
            self.point + np.multiply.outer([_STEP, -_STEP], np.eye(len(self.point))),
        )

        @np.errstate(all="ignore")
        def modes_at(point: Array) -> Array:
            return likelihood.integrator.modes_near(self.mode, likelihood.rows.predictors(point))

        return points, np.array([list(map(modes_at, side)) for side in points])

    @cached_property
    def slopes(self) -> Array:
        """(effect, coefficient): how the modes move with the coefficients on the data's scale."""
        moves = np.subtract(*self.problem.effects(*self._moved_modes))
        return moves.T / (2 * _STEP) @ self.problem.coordinates.internal_from_data

    def smooth_degrees(self, coefficients: Gaussian) -> Array:
        """Return each smooth's edf beyond its straight line. The `coefficients` are on the internal scale."""
        root, slopes = coefficients.root, np.subtract(*self._moved_modes[1])
        return degrees_at_mode(self.problem, self.mode, slopes.T / (2 * _STEP), root @ root.T)

    @cached_property
    def _widened(self) -> tuple[Array, Array]:
        """The coefficients with each smooth's SD widened, and the Cholesky factor of the effects' precision there."""
        return widened(self.problem, self.point, self.mode)

    @property
    def widened_sds(self) -> Array:
        """Each smooth's SD, enlarged by its uncertainty, so that it is never 0."""
        return self._widened[0][self.problem.smooth_parameters]

    @cached_property
    def _inverse(self) -> Array:
        """The entries of the covariance of u that lie in the sparsity pattern of its precision."""
        return cholesky.selected_inverse(self.structure.pattern, self._widened[1])

    @cached_property
    def _roots(self) -> list[Array]:
        """For each factor, the matrix that takes a level's standard normal u to its effects."""
        return self.problem.random.covariances.roots(self._widened[0][self.problem.variance_parameters])

    @cached_property
    def smooth_axes(self) -> Array:
        """(effect, axis): a root of the smooths' covariance given the coefficients, and how the groups follow."""
        size, count = self.structure.size, sum(self.structure.smooths)
        axes = np.eye(count, size, size - count)
        for axis in axes:
            cholesky.backward(self.structure.pattern, self._widened[1], axis)
        return self.problem.effects(self._widened[0], axes).T if count else axes.T

    @cached_property
    def _unclear(self) -> list[Array]:
        """For each grouping factor, which levels have effects that are far from normal given the data."""
        counts = self.structure.of_groups.levels
        if not self.problem.family.may_have_several_modes:
            return [np.zeros(count, dtype=bool) for count in counts]
        return [unclear_levels(self.problem.likelihood, self.mode, f) for f in range(len(counts))]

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

    def of_a_new_group(self, coefficients: Gaussian) -> list[Array]:
        """Return each factor's covariance of a new level's effects, averaged over the uncertainty of its parameters."""
        parameters = self.problem.variance_parameters
        moves = coefficients.root[parameters].T
        roots = self.problem.random.covariances.roots(np.vstack([coefficients.point[parameters], moves]))
        return [np.einsum("sab,scb->ac", root, root) for root in roots]

    def standard_errors(self, coefficients: Gaussian) -> Array:
        """Return the SE of every effect, and NaN for those that rest on coefficients that have no finite estimate."""
        self.warn_if_unclear([np.arange(count) for count in self.structure.levels])
        structure, loadings = self.structure, (self.slopes @ (coefficients.axes * coefficients.sds)).T
        blocks = (self.between(f, np.arange(n), f, np.arange(n)) for f, n in enumerate(structure.levels))
        given = np.concatenate([np.diagonal(block, 0, 1, 2).ravel() for block in blocks])
        variances = given + (loadings[~coefficients.flat] ** 2).sum(axis=0)
        # An SD of 0 is not known to be 0, and its groups' effects are as uncertain as a new group's.
        new = np.concatenate(
            [
                np.tile(np.diag(covariance), n)
                for covariance, n in zip(self.of_a_new_group(coefficients), structure.levels, strict=True)
            ]
        )
        variances = np.where(given == 0, new, variances)
        return np.sqrt(
            np.where((loadings[coefficients.flat] ** 2).sum(axis=0) > variances, np.nan, variances)
        )

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Return a Markov chain (draw, effect) from the effects' exact distribution given the data and the estimate.

        It starts from the normal approximation. Each sweep takes a Metropolis step for each batch of a factor's
        levels, and one for all smooths together.
        """
        likelihood, structure, mode = self.problem.likelihood, self.structure, self.mode
        u = rng.standard_normal(structure.size)
        cholesky.backward(structure.pattern, mode.factor, u)
        u += mode.u
        precision = likelihood.finder.precision(mode.loadings, mode.rows.curvatures)
        spreads = [
            np.linalg.inv(np.linalg.cholesky(precision[slots]))
            for slots in structure.level_slots[: len(structure.codes)]
        ]
        basis_size = sum(structure.smooths)
        smooth_root = cholesky.last_axes(structure.pattern, mode.factor, basis_size) if basis_size else None

        def row_values(u: Array) -> Array:
            with np.errstate(all="ignore"):
                return likelihood.finder.derivatives.first(likelihood.shifted(mode, u))[0]

        values, found = row_values(u), np.empty((count, len(u)))
        batches = [
            (f, batch, spread[batch.levels])
            for f, spread in enumerate(spreads)
            for batch in structure.batches(f)
        ]
        for sweep in range(-_SWEEPS, count):
            for f, batch, spread in batches:
                trial, old = u.copy(), structure.by_factor(u)[f][batch.levels]
                new = old + np.einsum("gba,gb->ga", spread, rng.standard_normal(old.shape)) * 2.4 / np.sqrt(
                    old.shape[1]
                )
                structure.by_factor(trial)[f][batch.levels] = new
                reached = row_values(trial)
                gains = batch.totals(reached - values) + (old**2 - new**2).sum(axis=1) / 2
                accepted = gains > -rng.standard_exponential(len(gains))
                structure.by_factor(u)[f][batch.levels] = np.where(accepted[:, None], new, old)
                values = np.where(np.append(accepted, False)[batch.of_row], reached, values)
            if smooth_root is not None:
                trial = u.copy()
                trial[-basis_size:] += (
                    smooth_root @ rng.standard_normal(basis_size) * _SMOOTH_STEP / np.sqrt(basis_size)
                )
                reached = row_values(trial)
                if (reached - values).sum() + (u @ u - trial @ trial) / 2 > -rng.standard_exponential():
                    u, values = trial, reached
            found[max(sweep, 0)] = u
        return self.problem.effects(self.point, found)
